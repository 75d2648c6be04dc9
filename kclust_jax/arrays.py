"""Array types, and the shapes that work is cut into."""

import math
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Indices = NDArray[np.intp]
Mask = NDArray[np.bool_]
Selection = Indices | slice

ALL = slice(None)

BLOCK_ENTRIES = 1 << 21
"""Entries in one block of distances: 16 MB, so that a block and its temporaries stay in cache."""


def row_blocks(rows: int, columns: int, entries: int = BLOCK_ENTRIES) -> Iterator[slice]:
    """Slices that cut `rows` rows of `columns` entries into blocks of about `entries`."""
    step = max(1, entries // max(columns, 1))
    for start in range(0, rows, step):
        yield slice(start, min(start + step, rows))


def bucket(size: int, smallest: int = 8, steps: int = 2) -> int:
    """The next of 8, 12, 16, 24, 32, ... so that nearby sizes share one compiled program.

    There are `steps`, a power of two, from each power of two to the next.
    """
    size = max(size, smallest)
    step = max((1 << (size - 1).bit_length()) // (2 * steps), 1)
    return -(-size // step) * step


def padded(array: np.ndarray, size: int, fill: float = 0, axis: int = 0) -> np.ndarray:
    """`array`, lengthened to `size` along `axis` with `fill`.

    It starts on a 64-byte boundary, so a CPU device takes it over without a copy.
    """
    shape = list(array.shape)
    shape[axis] = size
    length = math.prod(shape) * array.itemsize
    raw = np.empty(length + 64, dtype=np.uint8)
    result = raw[-raw.ctypes.data % 64 :][:length].view(array.dtype).reshape(shape)
    before, cut = (ALL,) * (axis % array.ndim), array.shape[axis]
    given, rest = result[*before, :cut], result[*before, cut:]
    given[...], rest[...] = array, np.array(fill).astype(array.dtype)
    return result


def ragged_ranges(starts: Indices, lengths: Indices) -> Indices:
    """The ranges `start, ..., start + length - 1`, one after another."""
    ends = np.cumsum(lengths)
    return np.repeat(starts - ends + lengths, lengths) + np.arange(lengths.sum())


def stable_order(keys: Indices) -> Indices:
    """A stable argsort of indices. Sorting key and place as one integer is several times faster."""
    bits = len(keys).bit_length()
    packed = np.left_shift(keys, bits, dtype=np.int64)
    packed |= np.arange(len(keys))
    packed.sort()
    packed &= (1 << bits) - 1
    return packed


def ranks_within(groups: Indices) -> Indices:
    """Each entry's place in its run of equal `groups`."""
    places = np.arange(len(groups))
    starts = np.append(0, np.flatnonzero(groups[1:] != groups[:-1]) + 1)
    return places - np.repeat(starts, np.diff(starts, append=len(groups)))


def dot(first: np.ndarray, second: np.ndarray) -> float:
    """The product of two vectors. BLAS would wake its threads for long ones, which then spin on
    the cores that our kernels need, and its sum would depend on their number."""
    return float(np.einsum("i,i", first, second))
