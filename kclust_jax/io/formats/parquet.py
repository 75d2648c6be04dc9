"""Parquet and GeoParquet."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from kclust_jax import checks
from kclust_jax.io.formats import guards
from kclust_jax.io.formats.columns import Coded, Column, Columns
from kclust_jax.io.formats.source import WGS84
from kclust_jax.io.text import FileError

_INDEX = "__index_level_0__"  # pandas' name for an index that has none


def _require_room(path: Path, metadata: Any, packed: int) -> None:
    """Sizes come from the footer, before anything is unpacked. Runs of one value take no room."""
    groups = [metadata.row_group(group) for group in range(metadata.num_row_groups)]
    chunks = [group.column(column) for group in groups for column in range(group.num_columns)]
    size = sum(max(chunk.total_uncompressed_size, 8 * chunk.num_values) for chunk in chunks)
    guards.require_unpackable(path, size, packed)
    checks.require_memory(4 * size, f"Reading {path}", "Keep only the columns that are needed.")


def _values(column: Any, arrow: Any) -> Column:
    if arrow.types.is_dictionary(column.type):
        whole = column.combine_chunks()
        codes = whole.indices.cast("int64").fill_null(len(whole.dictionary)).to_numpy()
        return Coded(codes, [*whole.dictionary.to_pylist(), None])
    if arrow.types.is_floating(column.type) or arrow.types.is_integer(column.type):
        values = column.to_numpy()  # with nulls, floats: they would round the longest ids
        if not column.null_count or not (np.abs(values) >= 2**53).any():
            return values
    return np.fromiter(column.to_pylist(), object, len(column))


def open_parquet(path: Path, raw: bytes, notes: list[str]) -> Columns:
    """The flat columns. Of several geometries, only the primary one is kept."""
    arrow, parquet = (
        guards.geo_module(n, f"{path}: Parquet") for n in ("pyarrow", "pyarrow.parquet")
    )
    with guards.damage(path, "Parquet file"):
        file = parquet.ParquetFile(arrow.BufferReader(raw))
        _require_room(path, file.metadata, len(raw))
        geo = json.loads((file.metadata.metadata or {}).get(b"geo", "{}"))
        shapes = geo.get("columns", {})
        primary = shapes.pop(geo["primary_column"]) if shapes else None
        if primary is not None and primary["encoding"] != "WKB":
            raise FileError(path, "its geometries are GeoArrow; save it with the encoding WKB")
        schema = file.schema_arrow
        skipped = [f.name for f in schema if f.type.num_fields or f.name in shapes]
        names = [name for name in schema.names if name not in skipped]
        file = parquet.ParquetFile(arrow.BufferReader(raw), read_dictionary=names)
        table = file.read(names, use_threads=False)
        columns = [(name, _values(table[name], arrow)) for name in names]
        columns.sort(key=lambda column: column[0] != _INDEX)
    if skipped:
        notes.append(f"{path}: not read, as nested or a second geometry: {checks.listed(skipped)}")
    source = Columns(path, [(n.replace(_INDEX, ""), cells) for n, cells in columns], "of Parquet")
    if primary is not None:  # no entry means WGS 84, and null means unknown
        source.crs = primary["crs"] and json.dumps(primary["crs"]) if "crs" in primary else WGS84
    return source
