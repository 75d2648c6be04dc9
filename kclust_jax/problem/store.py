"""A matrix that is computed as it is asked for, each entry once."""

from collections.abc import Callable, Iterator
from threading import Lock

import numpy as np

from kclust_jax import checks
from kclust_jax.arrays import Floats, Indices, Mask, Selection

STORE_BYTES = 4 * 10**9
"""The most that a store takes, and at most half of `checks.memory_limit`."""

BYTES_PER_ENTRY = 9

Compute = Callable[[Indices, Indices], Floats]


def as_run(selection: Selection) -> Selection:
    """`selection` as a slice if it counts up by one: slices index without a copy."""
    if isinstance(selection, slice):
        return selection
    selection = np.asarray(selection)
    if selection.dtype.kind in "iu" and selection.ndim == 1 and len(selection):
        first, last = int(selection[0]), int(selection[-1])
        if first >= 0 and last - first == len(selection) - 1 and (np.diff(selection) == 1).all():
            return slice(first, last + 1)
    return selection


def _index(rows: Selection, columns: Selection) -> tuple[Selection, ...]:
    rows, columns = as_run(rows), as_run(columns)
    if isinstance(rows, slice) or isinstance(columns, slice):
        return rows, columns
    return np.ix_(rows, columns)


def block_of(matrix: np.ndarray, rows: Selection, columns: Selection) -> Floats:
    """A new float64 block of `matrix`, in row-major order."""
    block = matrix[_index(rows, columns)]
    shared = np.may_share_memory(block, matrix)
    return np.array(block, dtype=np.float64, order="C", copy=shared or None)


def _distinct(indices: Indices) -> Indices:
    """`indices` without repeats, and in their own order if they have none."""
    distinct = np.flatnonzero(np.bincount(indices))
    return indices if len(distinct) == len(indices) else distinct


def _rectangles(missing: Mask) -> Iterator[tuple[Indices, Indices]]:
    """Rows and columns whose products cover the true entries of `missing`, and no others."""
    rows, columns = (np.flatnonzero(missing.any(axis=axis)) for axis in (1, 0))
    if not len(rows):
        return
    if np.count_nonzero(missing) == len(rows) * len(columns):
        yield rows, columns
        return
    patterns = np.ascontiguousarray(np.packbits(missing[rows], axis=1))
    kinds = np.unique(patterns.view(f"V{patterns.shape[1]}").ravel(), return_inverse=True)[1]
    for alike in np.split(
        rows[np.argsort(kinds, kind="stable")], np.cumsum(np.bincount(kinds))[:-1]
    ):
        yield alike, np.flatnonzero(missing[alike[0]])


class Store:
    """Entries that were asked for before.

    The solver asks for a few facilities at a time. Each gets the next free line of the store, so
    memory is touched only as they come.
    """

    def __init__(self, shape: tuple[int, int], symmetric: bool) -> None:
        self._shape, self._symmetric = shape, symmetric
        self._values, self._known = np.empty(shape[::-1]), np.zeros(shape[::-1], dtype=bool)
        self._lines, self._lock = np.full(shape[1], -1), Lock()

    def __reduce__(self) -> tuple[type, tuple[tuple[int, int], bool]]:
        """A copy starts empty, so that a pickled problem stays small."""
        return Store, (self._shape, self._symmetric)

    @staticmethod
    def fits(shape: tuple[int, int]) -> bool:
        """Whether a matrix of `shape` is within the budget."""
        return BYTES_PER_ENTRY * shape[0] * shape[1] <= min(STORE_BYTES, checks.memory_limit() // 2)

    def block(self, rows: Selection, columns: Selection, compute: Compute) -> Floats:
        """A new (rows, columns) block. `compute` gives the parts of it that are not known yet."""
        with self._lock:
            lines = self._lines[columns]
            if (lines < 0).any() or not self._known[_index(lines, rows)].all():
                down, across = (
                    np.arange(size)[side]
                    for size, side in zip(self._shape, (rows, columns), strict=True)
                )
                part = self._fill(_distinct(down), _distinct(across), compute)
                if part is not None and part.shape == (len(down), len(across)):
                    return np.ascontiguousarray(part)
        return np.array(self._values[_index(self._lines[columns], rows)].T, order="C")

    def _fill(self, rows: Indices, columns: Indices, compute: Compute) -> Floats | None:
        """Compute what is missing, and return the last part of that."""
        new = columns[self._lines[columns] < 0]
        self._lines[new] = self._lines.max() + 1 + np.arange(len(new))
        lines, part = self._lines[columns], None
        if self._symmetric:
            self._mirror(rows[self._lines[rows] >= 0], columns)
        for some, others in _rectangles(~self._known[_index(lines, rows)]):
            part, index = compute(rows[others], columns[some]), _index(lines[some], rows[others])
            self._values[index], self._known[index] = part.T, True
        return part

    def _mirror(self, rows: Indices, columns: Indices) -> None:
        """Take over the entries that are known the other way round."""
        here, there = _index(self._lines[columns], rows), _index(self._lines[rows], columns)
        known, offered = self._known[here], self._known[there].T
        if (offered & ~known).any():
            theirs = self._values[there].T
            self._values[here] = (
                np.where(known, self._values[here], theirs) if known.any() else theirs
            )
            self._known[here] = known | offered
