"""A matrix that is computed as it is asked for, each entry once."""

from collections.abc import Callable, Iterator

import numpy as np

from kclust_jax import checks
from kclust_jax.arrays import Floats, Indices, Mask, Selection

STORE_BYTES = 4 * 10**9
"""The most that a store takes, and at most half of `checks.memory_limit`."""

BYTES_PER_ENTRY = 9


def _as_run(selection: Selection) -> Selection:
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
    rows, columns = _as_run(rows), _as_run(columns)
    if isinstance(rows, slice) or isinstance(columns, slice):
        return rows, columns
    return np.ix_(rows, columns)


def block_of(matrix: np.ndarray, rows: Selection, columns: Selection) -> Floats:
    """A new float64 block of `matrix`, in row-major order."""
    block = matrix[_index(rows, columns)]
    shared = np.may_share_memory(block, matrix)
    return np.array(block, dtype=np.float64, order="C", copy=shared or None)


def _rectangles(missing: Mask) -> Iterator[tuple[Indices, Indices]]:
    """Rows and columns whose products cover the true entries of `missing`, and no others."""
    rows, columns = (np.flatnonzero(missing.any(axis=axis)) for axis in (1, 0))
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
    """Entries that were asked for before. Memory is taken as they come."""

    def __init__(self, shape: tuple[int, int], symmetric: bool) -> None:
        self._values, self._known = np.empty(shape), np.zeros(shape, dtype=bool)
        self._symmetric = symmetric

    @staticmethod
    def fits(shape: tuple[int, int]) -> bool:
        """Whether a matrix of `shape` is within the budget."""
        return BYTES_PER_ENTRY * shape[0] * shape[1] <= min(STORE_BYTES, checks.memory_limit() // 2)

    def block(
        self, rows: Selection, columns: Selection, compute: Callable[[Indices, Indices], Floats]
    ) -> Floats:
        """A new (rows, columns) block. `compute` gives the parts of it that are not known yet."""
        if not self._known[_index(rows, columns)].all():
            down, across = (
                np.unique(np.arange(size)[side])
                for size, side in zip(self._known.shape, (rows, columns), strict=True)
            )
            for some, others in _rectangles(~self._known[_index(down, across)]):
                part = compute(down[some], across[others])
                self._keep(down[some], across[others], part)
                if self._symmetric:
                    self._keep(across[others], down[some], part.T)
        return block_of(self._values, rows, columns)

    def _keep(self, rows: Indices, columns: Indices, part: Floats) -> None:
        index = _index(rows, columns)
        self._values[index] = part
        self._known[index] = True
