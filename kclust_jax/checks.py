"""Validation of what users pass in. Every failure is a `ValueError` or a `TypeError`."""

import math
import numbers
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from kclust_jax import machine
from kclust_jax.arrays import Floats, Indices

LARGEST_COORDINATE = 1e150
"""Squares of larger coordinates overflow."""

NOISE = 1e-6
"""A distance less than this below 0 can be float32's rounding of 0, as in one minus a cosine."""

NARROW_COLUMNS, CROWDED_SHARE = 64, 0.25
"""Sparse rows with so few columns, or with this share of them filled, gain nothing by it."""


class TooLargeError(ValueError):
    """A request that cannot fit in memory."""


def memory_limit() -> int:
    """The bytes that one request may take: half of what this process may use."""
    return machine.memory() // 2


def require_memory(size: float, what: str, advice: str) -> None:
    """Refuse `what` if its `size` in bytes passes the limit; `advice` says what to do instead."""
    if size > (limit := memory_limit()):
        raise TooLargeError(
            f"{what} needs about {size / 1e9:,.1f} GB, and the limit is {limit / 1e9:,.1f} GB "
            f"(half of the memory). {advice}"
        )


def _scalar(name: str, value: Any) -> Any:
    if getattr(value, "shape", None) == ():
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, not {value!r}")
    return value


def _span(low: float, high: float) -> str:
    return f"at least {low}" if high == math.inf else f"from {low} to {high}"


def integer(name: str, value: Any, low: int, high: float = math.inf) -> int:
    """`value` as a whole number from `low` to `high`."""
    value = _scalar(name, value)
    if not (low <= value <= high and value % 1 == 0):
        raise ValueError(f"{name} is {value}; it must be a whole number, {_span(low, high)}")
    return int(value)


def number(
    name: str, value: Any, low: float, high: float = math.inf, *, strict: bool = False
) -> float:
    """`value` as a finite number from `low` to `high`, which `strict` excludes."""
    value = float(_scalar(name, value))
    if not (math.isfinite(value) and (low < value < high if strict else low <= value <= high)):
        span = _span(low, high)
        if strict:
            span = f"above {low}" + ("" if high == math.inf else f" and below {high}")
        raise ValueError(f"{name} is {value:g}; it must be a finite number, {span}")
    return value


def seed(value: Any) -> int:
    """`value` as a seed of up to 64 bits."""
    return integer("seed", value, 0, 2**64 - 1)


def tolerance(value: Any) -> float:
    """`value` as a relative gap."""
    return number("tol", value, 0, 1)


def choice(name: str, value: Any, options: Collection[str]) -> str:
    """`value` as one of `options`."""
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{name} is {value!r}; choose from {', '.join(map(repr, options))}")
    return value


def numeric(name: str, value: Any) -> np.ndarray:
    """`value` as an array of real numbers. An array that already is one is not copied."""
    if isinstance(value, np.ma.MaskedArray):
        value = np.ma.filled(value.astype(np.float64), np.nan)
    try:
        array = np.asarray(value)
    except ValueError:
        shapes = [np.shape(np.asarray(row, dtype=object)) for row in value]
        odd = next((row for row, shape in enumerate(shapes) if shape != shapes[0]), 0)
        raise ValueError(
            f"{name} is ragged: row 0 has shape {shapes[0]}, row {odd} has shape {shapes[odd]}"
        ) from None
    if array.dtype.kind == "O" and array.ndim:
        try:
            array = array.astype(np.float64)
        except (TypeError, ValueError) as error:
            raise TypeError(f"{name} must hold only numbers: {error}") from None
    if array.dtype.kind not in "biuf":
        raise TypeError(f"{name} must hold real numbers, not {array.dtype.name} values")
    return array


def reject_entries(name: str, array: np.ndarray, bad: np.ndarray, rule: str, row: int = 0) -> None:
    """Name the first entry of `array` that `bad` marks. `row` is the offset of a block."""
    if bad.any():
        place = np.unravel_index(np.argmax(bad), bad.shape)
        column = f", column {place[1]}" if len(place) > 1 else ""
        raise ValueError(f"{name} has {array[place]:g} at row {place[0] + row}{column}; {rule}")


def require_table(name: str, table: Any) -> None:
    """Reject anything but rows and columns, at least one of each."""
    if len(table.shape) != 2 or 0 in table.shape:
        raise ValueError(
            f"{name} has shape {table.shape}; expected (count, dimension), both at least 1"
        )


def require_same_columns(points: Any, facilities: Any) -> None:
    """Reject two tables of different widths."""
    if points.ndim == facilities.ndim == 2 and points.shape[1] != facilities.shape[1]:
        raise ValueError(
            f"facilities has shape {facilities.shape} and points has shape {points.shape}; they "
            "need the same number of columns"
        )


def require_coordinates(name: str, table: Any, *, missing: bool = False) -> None:
    """Reject a dense or CSR `table` with entries that are not finite, or too large to square.

    NaN passes if values may be `missing`.
    """
    entries = table.data if sparse.issparse(table) else table
    if entries.dtype.kind != "f" or not entries.size:
        return
    if -LARGEST_COORDINATE <= float(entries.min()) <= float(entries.max()) <= LARGEST_COORDINATE:
        return
    large = np.abs(entries) > np.float64(LARGEST_COORDINATE)
    if not (bad := large if missing else large | np.isnan(entries)).any():
        return
    place = int(np.argmax(bad))
    row, column = divmod(place, table.shape[1])
    if sparse.issparse(table):
        row, column = int(np.searchsorted(table.indptr, place, "right")) - 1, table.indices[place]
    rule = f"coordinates beyond {LARGEST_COORDINATE:g} overflow; rescale them"
    raise ValueError(
        f"{name} has {entries.flat[place]:g} at row {row}, column {column}; "
        + (rule if np.isfinite(entries.flat[place]) else "coordinates must be finite")
    )


def coordinates(name: str, value: Any, *, dtype: Any = np.float64, missing: bool = False) -> Floats:
    """`value` as a private (count, dimension) array of finite, or else `missing`, coordinates."""
    if hasattr(value, "toarray"):
        require_memory(
            8 * math.prod(value.shape),
            f"{name}, of shape {value.shape} once dense,",
            "Reduce the dimension first, or pass distances to Problem.from_distances.",
        )
        value = value.toarray()
    array = numeric(name, value)
    require_table(name, array)
    require_coordinates(name, array, missing=missing)
    return np.array(array, dtype=dtype, order="C")


def features(name: str, value: Any, *, dtype: Any = np.float64) -> Any:
    """Like `coordinates`, but wide sparse rows stay sparse: as CSR, sorted, with no stored 0."""
    if not sparse.issparse(value):
        return coordinates(name, value, dtype=dtype)
    require_table(name, value)
    if value.shape[1] <= NARROW_COLUMNS or value.nnz >= CROWDED_SHARE * math.prod(value.shape):
        return coordinates(name, value, dtype=dtype)
    table = sparse.csr_array(value, copy=True)
    numeric(name, table.data)
    table.sum_duplicates()
    table.eliminate_zeros()
    require_coordinates(name, table)
    return table.astype(dtype or table.dtype, copy=False)


def weights(value: Any, clients: int) -> Floats:
    """`value` as one weight per client; `None` weighs them all 1."""
    if value is None:
        return np.ones(clients)
    array = numeric("weights", value).astype(np.float64)
    if array.shape != (clients,):
        raise ValueError(f"weights has shape {array.shape}; expected ({clients},), one per client")
    bad = ~(np.isfinite(array) & (array >= 0))
    reject_entries("weights", array, bad, "a weight must be finite and at least 0")
    return array


def indices(name: str, value: Any, size: int) -> Indices:
    """`value` as distinct indices below `size`, in the order given."""
    array = numeric(name, sorted(value) if isinstance(value, set | frozenset) else value)
    if array.ndim != 1 or array.dtype.kind == "b":
        raise TypeError(f"{name} must be a list of indices, not {value!r}")
    bad = ~((array >= 0) & (array < size) & (np.floor(array) == array))
    if bad.any():
        raise ValueError(
            f"{name} has the entry {array[bad][0]}; an index is a whole number from 0 to {size - 1}"
        )
    distinct, counts = np.unique(array, return_counts=True)
    if (counts > 1).any():
        raise ValueError(f"{name} repeats the entry {distinct[counts > 1][0]}")
    return array.astype(np.intp)


def listed(items: Sequence[Any] | np.ndarray, most: int = 10) -> str:
    """The first few of `items`, for a message."""
    text = ", ".join(str(item) for item in items[:most])
    return text if len(items) <= most else f"{text} and {len(items) - most} more"
