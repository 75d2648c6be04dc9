"""Gower's distance, for tables that mix numbers, categories and missing values."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from kclust_jax import checks
from kclust_jax.arrays import Floats, Mask, row_blocks

MOSTLY = 0.8
"""A column of text in which this share of the distinct values are numerals is likely numbers."""


def _frame(name: str, value: Any) -> Any:
    import pandas as pd

    if not isinstance(value, pd.DataFrame):
        if hasattr(value, "toarray"):
            value = checks.coordinates(name, value)
        value = value if isinstance(value, np.ndarray) else np.array(value, dtype=object)
    checks.require_table(name, value)
    return pd.DataFrame(value).infer_objects()


def _numbers(column: Any) -> Floats | None:
    """`column` as floats with NaN for missing values, or None if it holds categories."""
    import pandas as pd

    if isinstance(column.dtype, pd.CategoricalDtype):
        return None
    if column.isna().all():
        return np.full(len(column), np.nan)
    kind = pd.api.types.infer_dtype(column, skipna=True)
    if kind in ("date", "datetime"):  # Python's own, as databases and Parquet give them
        column = pd.to_datetime(column.astype(object), utc=True)
    if column.dtype.kind in "mM":
        origin = pd.Timestamp(0, tz=column.dt.tz) if column.dtype.kind == "M" else pd.Timedelta(0)
        return (column - origin).dt.total_seconds().to_numpy(np.float64, na_value=np.nan)
    if kind in ("integer", "floating", "mixed-integer-float", "decimal"):
        return pd.to_numeric(column).to_numpy(np.float64, na_value=np.nan)
    return None


def _warn_of_numerals(name: Any, levels: Any) -> None:
    """Numbers become text through one "?" among them, or in an array beside text."""
    import pandas as pd

    numerals = pd.to_numeric(levels.astype(str), errors="coerce").notna()
    if numerals.sum() > 2 and numerals.mean() >= MOSTLY:
        others = "" if numerals.all() else f" and {checks.listed(levels[~numerals].map(repr), 3)}"
        warnings.warn(
            f"column {name!r} holds numbers{others} as text, so gower reads each value as a "
            "category. Convert it with pandas.to_numeric, or with astype('category') if that is "
            "meant",
            stacklevel=1,
        )


def _marked(categorical: Any, columns: Any) -> Mask:
    """The `columns` that `categorical` marks: by a mask, by name or by position."""
    entries = [categorical] if isinstance(categorical, str) else list(categorical)
    if entries and all(isinstance(entry, bool | np.bool_) for entry in entries):
        if len(entries) != len(columns):
            raise ValueError(
                f"categorical has {len(entries)} entries; expected {len(columns)}, one per column"
            )
        return np.array(entries)
    if all(entry in columns for entry in entries):
        return np.array(columns.isin(entries))
    if unknown := [entry for entry in entries if isinstance(entry, str) and entry not in columns]:
        raise ValueError(
            f"categorical names {unknown[0]!r}; the columns are {checks.listed(columns)}"
        )
    return np.isin(np.arange(len(columns)), checks.indices("categorical", entries, len(columns)))


@dataclass(frozen=True, eq=False)
class Gower:
    """The mean, over the columns that two rows both have, of a difference from 0 to 1.

    Attributes:
        columns: The table's column labels.
        levels: For each column, its categories, or None if it holds numbers.
        ranges: (d,) the span of each column of numbers or ordered categories; 0 for a column whose
            values are just equal or not.
        weights: (d,) each column's weight in the mean.
    """

    columns: Any
    levels: tuple[Any, ...]
    ranges: Floats
    weights: Floats

    @classmethod
    def of(cls, tables: list[Any], categorical: Any = (), weights: Any = None) -> "Gower":
        """Learn the kinds and ranges of the columns from `tables`, taken together."""
        import pandas as pd

        frames = [_frame("points", table) for table in tables]
        columns = frames[0].columns
        frames = [_aligned("facilities", frame, columns) for frame in frames]
        whole = pd.concat(frames, ignore_index=True)
        levels: list[Any] = []
        ranges = np.zeros(len(columns))
        for place, marked in enumerate(_marked(categorical, columns)):
            column = whole.iloc[:, place]
            values = None if marked else _numbers(column)
            if values is not None:
                levels.append(None)
            elif not marked and getattr(column.dtype, "ordered", False):
                levels.append(column.cat.categories)
                values = column.cat.codes.to_numpy(np.float64)[column.notna()]
            else:
                levels.append(pd.Index(column.dropna().unique().astype(object)))
                if not (marked or isinstance(column.dtype, pd.CategoricalDtype)):
                    _warn_of_numerals(columns[place], levels[-1])
                continue
            present = values[np.isfinite(values)]
            # A constant column adds 0 to every distance, whatever stands for its range.
            ranges[place] = (np.ptp(present) if len(present) else 0) or np.inf
        weights = np.ones(len(columns)) if weights is None else checks.numeric("weights", weights)
        if weights.shape != ranges.shape or not (weights.min() >= 0 and 0 < weights.sum() < np.inf):
            raise ValueError(
                f"gower's weights are {weights}; expected {len(columns)} finite numbers of at "
                "least 0, one per column and not all 0"
            )
        return cls(columns, tuple(levels), ranges, weights.astype(np.float64))

    def coded(self, name: str, table: Any) -> Floats:
        """`table` as numbers (count, d): a category as its code, a missing value as NaN."""
        frame = _aligned(name, _frame(name, table), self.columns)
        coded = np.empty(frame.shape)
        for place, levels in enumerate(self.levels):
            column = frame.iloc[:, place]
            if levels is None:
                values = _numbers(column)
            else:
                # A new category gets -1, which differs from all known ones but has no rank.
                codes = levels.get_indexer(column.astype(object))
                values = np.where(column.isna(), np.nan, codes)
                if self.ranges[place] and (values < 0).any():
                    values = None
            if values is None:
                kind = "numbers" if levels is None else f"the ranks {checks.listed(levels)}"
                raise ValueError(f"column {self.columns[place]!r} of {name} must hold {kind}")
            coded[:, place] = values
        checks.require_coordinates(name, coded, missing=True)
        return coded

    def block(self, a: Floats, b: Floats) -> Floats:
        """Distances between coded rows, (len(a), len(b))."""
        sums = np.zeros((len(a), len(b)))
        for rows in row_blocks(*sums.shape, entries=1 << 15):
            for place, (span, weight) in enumerate(zip(self.ranges, self.weights, strict=True)):
                gaps = np.abs(a[rows, place, None] - b[:, place])
                gaps = gaps * (weight / span) if span else np.minimum(gaps, 1) * weight
                sums[rows] += np.fmax(gaps, 0, out=gaps)  # a missing value adds 0
        shared = (~np.isnan(a) * self.weights) @ ~np.isnan(b).T
        if not shared.all():
            warnings.warn(
                "some rows have no column in which both hold a value; gower puts them at "
                "distance 1, the largest",
                stacklevel=1,
            )
        return np.divide(sums, shared, out=np.ones_like(sums), where=shared > 0)


def _aligned(name: str, frame: Any, columns: Any) -> Any:
    """`frame` under `columns`: matched by name where both have names, and otherwise by position."""
    import pandas as pd

    named = not (isinstance(frame.columns, pd.RangeIndex) or isinstance(columns, pd.RangeIndex))
    if frame.shape[1] != len(columns) or (named and set(frame.columns) != set(columns)):
        raise ValueError(
            f"{name} has the columns {checks.listed(frame.columns)}; expected "
            f"{checks.listed(columns)}"
        )
    if named and not frame.columns.equals(columns):
        return frame[columns]
    return frame.set_axis(columns, axis=1)
