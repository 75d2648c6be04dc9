"""Validation of what users pass in. Every failure is a `ValueError` or a `TypeError`."""

import math
import numbers
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from kclust_jax.arrays import Floats, Indices

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


class TooLargeError(ValueError):
    """A request that cannot fit in memory."""


def memory_limit() -> int:
    """The bytes that one request may take: half of the machine's or the container's memory."""
    import psutil

    total = psutil.virtual_memory().total
    for path in _CONTAINER_LIMITS:
        try:
            total = min(total, int(Path(path).read_text()))
        except (OSError, ValueError):  # no container, or no limit
            continue
    return total // 2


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


def coordinates(name: str, value: Any) -> Floats:
    """`value` as a private (count, dimension) array of finite coordinates."""
    if hasattr(value, "toarray"):
        require_memory(
            8 * math.prod(value.shape),
            f"{name}, of shape {value.shape} once dense,",
            "Reduce the dimension first, or pass distances to Problem.from_distances.",
        )
        value = value.toarray()
    array = numeric(name, value)
    if array.ndim != 2 or array.size == 0:
        raise ValueError(
            f"{name} has shape {array.shape}; expected (count, dimension), both at least 1"
        )
    reject_entries(name, array, ~np.isfinite(array), "coordinates must be finite")
    return np.array(array, dtype=np.float64, order="C")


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
