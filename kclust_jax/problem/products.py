"""Distances by matrix products: Euclidean ones, on dense or sparse rows, and boolean ones."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from kclust_jax.arrays import Floats, row_blocks

CANCELLATION = 1e-4
"""A squared distance below this share of |a|² + |b|² has lost digits, and is computed again."""

OFF_CENTER = 4
"""Points are centered first if their mean's square is so many times their variance."""

HASHED = 8
"""With so many columns to a stored entry, as after hashing, dropping the empty ones pays."""

EXACT_COUNT = 1 << 24
"""Up to here, float32 counts exactly."""


def inner_products(a: Any, b: Any) -> Floats:
    """`a @ b.T` for sparse float64 rows, as an array."""
    from sklearn.utils.extmath import safe_sparse_dot

    if a.shape[1] > HASHED * (a.nnz + b.nnz):
        used = np.unique(b.indices)
        a, b = a[:, used], b[:, used]
    return safe_sparse_dot(a, b.T.tocsr(), dense_output=True)


def row_squares(rows: Any) -> Floats:
    """The squared length of each of the dense or sparse `rows`."""
    if sparse.issparse(rows):
        return sparse.csr_array((rows.data**2, rows.indices, rows.indptr), rows.shape).sum(axis=1)
    return np.einsum("ij,ij->i", rows, rows)


def squared_distances(a: Any, b: Any) -> Floats:
    """Squared Euclidean distances between float64 rows, both dense or both sparse."""
    left, right = a, b
    if sparse.issparse(a):
        squares, width = inner_products(a, -2 * b), 1 + a.nnz // a.shape[0] + b.nnz // b.shape[0]
    else:
        middle, width = b.mean(axis=0), a.shape[1]
        if (1 + OFF_CENTER) * (middle @ middle) > OFF_CENTER * row_squares(b).mean():
            left, right = a - middle, b - middle
        squares = left @ (-2 * right.T)
    sizes = row_squares(left)[:, None]
    squares += sizes
    squares += row_squares(right)
    # Points this close have nearly equal lengths, so one side's stands for both.
    suspects = np.flatnonzero(squares <= 2 * CANCELLATION * sizes)
    if len(suspects) > squares.size // 16 and not sparse.issparse(a):
        from scipy.spatial.distance import cdist

        return cdist(a, b, "sqeuclidean")
    for part in row_blocks(len(suspects), width):
        rows, columns = np.divmod(suspects[part], b.shape[0])
        squares[rows, columns] = row_squares(a[rows] - b[columns])
    return squares


def _share(part: Floats, whole: Any) -> Floats:
    """`part / whole` for counts, with 0 / 0 as 0."""
    return part / np.maximum(whole, 1)


def _yule(both: Floats, first: Floats, second: Floats, bits: int) -> Floats:
    discord = (first - both) * (second - both)
    return _share(2 * discord, discord + both * (bits - first - second + both))


OF_COUNTS: dict[str, Callable[[Floats, Floats, int], Floats]] = {
    "dice": lambda both, one, bits: _share(one, 2 * both + one),
    "hamming": lambda both, one, bits: one / bits,
    "jaccard": lambda both, one, bits: _share(one, both + one),
    "rogerstanimoto": lambda both, one, bits: 2 * one / (bits + one),
    "russellrao": lambda both, one, bits: (bits - both) / bits,
    "sokalsneath": lambda both, one, bits: _share(2 * one, both + 2 * one),
}
"""Distances from the numbers of bits set in both rows, set in just one, and in all."""

BOOLEAN = (*OF_COUNTS, "yule")


def between_bits(name: str, a: Any, b: Any) -> Floats:
    """The distance `name` of `BOOLEAN` between boolean rows, both dense or both sparse."""
    bits = a.shape[1]
    if sparse.issparse(a):
        a, b = a.astype(np.float64), b.astype(np.float64)
        both, first, second = inner_products(a, b), a.sum(axis=1), b.sum(axis=1)
    else:
        # A row of ones makes the product count each side's own bits as well.
        right = np.ones((len(b) + 1, bits), np.float32 if bits <= EXACT_COUNT else np.float64)
        right[:-1] = b
        counts = np.empty((len(a), len(right)))
        for rows in row_blocks(*a.shape):
            counts[rows] = a[rows].astype(right.dtype) @ right.T
        both, first, second = counts[:, :-1], counts[:, -1], np.count_nonzero(b, axis=1)
    if name == "yule":
        return _yule(both, first[:, None], second, bits)
    return OF_COUNTS[name](both, first[:, None] + second - 2 * both, bits)
