"""Tables whose format names and types its columns: GIS layers, Parquet, GeoJSON and GraphML."""

import math
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from kclust_jax import checks
from kclust_jax.arrays import Indices
from kclust_jax.io.formats.source import Cells, Labels, Record, Source, first_rows, labels, spelled

GEOMETRY = "geometry"
"""The name for a layer's column of shapes. Its cells are WKB in hexadecimal."""

_ROWS_AT_ONCE = 256


def _text(value: Any) -> str:
    if isinstance(value, float):
        return "" if math.isnan(value) else spelled(value)
    if isinstance(value, bytes):
        return value.hex()
    return "" if value is None else str(value).strip()


class Coded:
    """A column whose rows (rows,) hold `words[codes]`, so that a long text is kept once."""

    def __init__(self, codes: Indices, words: list[Any]) -> None:
        self._codes, self._words = codes, np.array([*map(_text, words)], object)

    def __len__(self) -> int:
        return len(self._codes)

    def __getitem__(self, rows: slice) -> np.ndarray:
        return self._words[self._codes[rows]]

    def labels(self) -> Labels:
        first = first_rows(self._codes, len(self._words))
        order = np.argsort(first)[: np.count_nonzero(first < len(self))]
        merged, places = labels(self._words[order]), np.empty_like(first)
        places[order] = merged.codes
        return Labels(places[self._codes], merged.names)


Column = np.ndarray | Coded


def _texts(column: np.ndarray) -> list[str]:
    return [_text(value) for value in column.tolist()]


def _labels(column: Column) -> Labels:
    if isinstance(column, Coded):
        return column.labels()
    if column.dtype.kind not in "iuf":
        return labels(_texts(column))
    import pandas as pd

    codes, values = pd.factorize(column, use_na_sentinel=False)
    return Coded(codes, values.tolist()).labels()


class Columns(Source):
    """Named columns of one length. A row's line is its number, from 1."""

    def __init__(self, path: Path, columns: Sequence[tuple[str, Column]], description: str) -> None:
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
        values = np.empty((self._length, len(numbers)))
        for place, column in enumerate(self._columns[number] for number in numbers):
            if isinstance(column, Coded) or column.dtype.kind not in "iuf":
                return None
            values[:, place] = column
        return Cells({column: _labels(self._columns[column]) for column in texts}, values)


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
