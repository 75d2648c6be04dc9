"""Tables whose format names and types its columns: GIS layers, Parquet, GeoJSON and GraphML."""

import math
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from kclust_jax import checks
from kclust_jax.io.formats.source import Cells, Record, Source, labels, spelled

GEOMETRY = "geometry"
"""The name for a layer's column of shapes. Its cells are WKB in hexadecimal."""

_ROWS_AT_ONCE = 256


def as_text(value: Any) -> str:
    """A typed value as a cell."""
    if isinstance(value, float):
        return "" if math.isnan(value) else spelled(value)
    if isinstance(value, bytes):
        return value.hex()
    return "" if value is None else str(value).strip()


def _texts(column: np.ndarray) -> list[str]:
    return [as_text(value) for value in column.tolist()]


class Columns(Source):
    """Named columns of one length. A row's line is its number, from 1."""

    def __init__(
        self, path: Path, columns: Sequence[tuple[str, np.ndarray]], description: str
    ) -> None:
        self.path, self.description = path, description
        self.names = [name for name, _ in columns]
        self._columns = [column for _, column in columns]
        self._length = len(self._columns[0]) if columns else 0

    def records(self) -> Iterator[Record]:
        for first in range(0, self._length, _ROWS_AT_ONCE):
            part = [_texts(column[first : first + _ROWS_AT_ONCE]) for column in self._columns]
            for line, cells in enumerate(zip(*part, strict=True), first + 1):
                yield Record(line, list(cells))

    def bulk(
        self, sample: list[Record], texts: Sequence[int], numbers: Sequence[int], *_: Any
    ) -> Cells | None:
        if any(self._columns[column].dtype.kind not in "iuf" for column in numbers):
            return None
        values = np.empty((self._length, len(numbers)))
        for place, column in enumerate(numbers):
            values[:, place] = self._columns[column]
        return Cells({column: labels(_texts(self._columns[column])) for column in texts}, values)


def columns_of(path: Path, rows: Sequence[Mapping[str, Any]]) -> list[tuple[str, np.ndarray]]:
    """A column for each key that any of `rows` has."""
    names = dict.fromkeys(name for row in rows for name in row)
    cells, filled = len(names) * len(rows), sum(map(len, rows))
    if cells > max(1 << 22, 100 * filled):
        raise checks.TooLargeError(
            f"{path}: its {len(rows):,} rows have {len(names):,} different attributes, nearly all "
            "empty. Keep only those that are needed."
        )
    return [
        (name, np.fromiter((row.get(name) for row in rows), object, len(rows))) for name in names
    ]
