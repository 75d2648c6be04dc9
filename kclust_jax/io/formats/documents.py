"""JSON: GeoJSON, and the answer of OSRM's table service.

GeoJSON does not go through GDAL, which would fetch a reference system that a file links to.
"""

import json
import math
import re
from pathlib import Path
from typing import Any

import numpy as np

from kclust_jax import checks
from kclust_jax.io.formats import guards
from kclust_jax.io.formats.columns import GEOMETRY, Columns, columns_of
from kclust_jax.io.formats.npy import Array
from kclust_jax.io.formats.source import WGS84, Source
from kclust_jax.io.instance import Places
from kclust_jax.io.text import FileError, quoted

BYTES_PER_BYTE = 30
"""The memory that Python's objects take, at most, for each byte of JSON."""

_OSRM_TABLES = {"durations": "seconds", "distances": "meters"}
_NOT_STRUCTURE = bytes(set(range(256)).difference(b'"[]{}'))


def _depth(text: bytes) -> int:
    """How deep the brackets outside strings go."""
    plain = text.replace(b"\\\\", b"").replace(b'\\"', b"").translate(None, _NOT_STRUCTURE)
    brackets = np.frombuffer(b"".join(plain.split(b'"')[::2]), np.uint8)
    steps = np.where(np.isin(brackets, list(b"[{")), np.int8(1), np.int8(-1))
    return int(steps.cumsum().max(initial=0))


def open_json(path: Path, text: bytes, distance_column: str | None) -> Source:
    """`distance_column` chooses between OSRM's durations and distances."""
    checks.require_memory(BYTES_PER_BYTE * len(text), f"Reading {path}", "Save it as Parquet.")
    if _depth(text) > guards.DEEPEST:
        raise guards.too_deep(path, "the JSON")
    with guards.damage(path, "JSON file"):
        document = json.loads(text)
    if isinstance(document, dict) and document.get("type") in ("FeatureCollection", "Feature"):
        shapely = guards.geo_module("shapely", f"{path}: GeoJSON")
        with guards.damage(path, "GeoJSON file"):
            return _features(path, document, shapely)
    if isinstance(document, dict) and not document.keys().isdisjoint(["code", *_OSRM_TABLES]):
        with guards.damage(path, "OSRM table"):
            return _osrm_table(path, document, distance_column)
    raise FileError(
        path, "this JSON holds neither GeoJSON features nor an OSRM table; save its table as CSV"
    )


def _features(path: Path, document: dict[str, Any], shapely: Any) -> Columns:
    rows, shapes = [], []
    for feature in document.get("features", [document]):
        own = {"id": feature["id"]} if "id" in feature else {}
        rows.append(own | (feature.get("properties") or {}))
        shape = feature.get("geometry")
        shapes.append(shape and shapely.geometry.shape(shape))
    geometry = shapely.to_wkb(np.fromiter(shapes, object, len(shapes)))
    source = Columns(path, [*columns_of(path, rows), (GEOMETRY, geometry)], "of GeoJSON")
    source.crs = _named_crs(path, document["crs"]) if document.get("crs") else WGS84
    return source


def _named_crs(path: Path, crs: dict[str, Any]) -> str:
    """The reference system that older GeoJSON may name."""
    properties = crs.get("properties", {})
    name = str(properties.get("name") or f"{crs.get('type')}:{properties.get('code')}")
    if name.endswith("CRS84"):
        return WGS84
    if code := re.search(r"(EPSG|ESRI)\b.*?(\d+)$", name[-80:], re.I):
        return f"{code[1].upper()}:{code[2]}"
    raise FileError(path, f"its crs is {quoted(crs)}; only a name with an EPSG code is understood")


def _osrm_table(path: Path, document: dict[str, Any], wanted: str | None) -> Array:
    """Sources are the clients, and destinations the sites. `null` means no route."""
    if document.get("code", "Ok") != "Ok":
        failure = quoted(document.get("message", document["code"]), 200)
        raise FileError(path, f"OSRM answered with the error {failure}, and no table")
    held = [name for name in _OSRM_TABLES if name in document]
    found = [name for name in held if wanted is None or wanted.lower() in (name, name[:-1])]
    if not held:
        raise FileError(path, "found neither durations nor distances; use OSRM's table service")
    if len(found) != 1:
        choices = " or ".join(f"--distance-column {name}" for name in held)
        raise FileError(path, f"this OSRM table holds {' and '.join(held)}; pass {choices}")
    rows = document[found[0]]
    if not rows or not all(isinstance(row, list) and 0 < len(row) == len(rows[0]) for row in rows):
        raise ValueError(f"its {found[0]} are not rows of one length")
    if not {type(value) for row in rows for value in row} <= {int, float, type(None)}:
        raise ValueError(f"its {found[0]} are not all numbers")
    matrix = np.array(rows, dtype=np.float64)
    matrix[np.isnan(matrix)] = math.inf
    source = Array(path, matrix, f"of OSRM {found[0]}, in {_OSRM_TABLES[found[0]]}")
    source.kind = "matrix"
    starts, ends = (
        np.array([stop["location"] for stop in document.get(side) or ()], dtype=np.float64)
        for side in ("sources", "destinations")
    )
    if (starts.shape, ends.shape) == tuple((count, 2) for count in matrix.shape):
        source.places = Places(starts, ends, WGS84)
    return source
