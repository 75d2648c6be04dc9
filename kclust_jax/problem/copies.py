"""Which rows of a table are equal."""

import math
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse

from kclust_jax.arrays import Indices, Mask, row_blocks

CACHE_ENTRIES = 1 << 15
"""Entries that stay in a core's own cache, with their temporaries."""


def _sort_keys(rows: np.ndarray) -> np.ndarray:
    """Each row as one string of bytes. The strings sort as the rows do, and far faster."""
    kind, size = rows.dtype.kind, rows.dtype.itemsize
    if kind == "f" and size > 8:
        return _sort_keys(rows.astype(np.float64))
    keys = np.empty(rows.shape, f">u{size}")
    sign = np.dtype(f"u{size}").type(1 << (8 * size - 1))
    for part in row_blocks(len(rows), rows.shape[1], CACHE_ENTRIES):
        block = rows[part] + 0.0 if kind == "f" else rows[part]  # the sum turns -0 into 0
        bits = block.astype(block.dtype.newbyteorder("="), copy=False).view(sign.dtype)
        if kind == "f":  # negative floats count down
            bits = bits ^ (bits.view(f"i{size}") >> (8 * size - 1)).view(sign.dtype) | ~bits & sign
        keys[part] = bits ^ sign if kind == "i" else bits
    return keys.view(f"V{size * rows.shape[1]}").ravel()


def sorted_rows(rows: Any) -> tuple[Indices, Mask]:
    """An order of `rows` that depends on their values alone, and where in it a new value begins.

    Dense rows come in lexicographic order. Python objects keep theirs, and all count as new.
    """
    count = rows.shape[0]
    if rows.dtype.kind not in "biuf" or 0 in rows.shape:
        return np.arange(count), np.ones(count, dtype=bool)
    if sparse.issparse(rows):
        entries = np.column_stack([-rows.indices, rows.data]).astype(np.float64, copy=False)
        text, ends = _sort_keys(entries).tobytes(), 16 * rows.indptr.astype(np.int64)
        keys = np.array([text[a:b] for a, b in pairwise(ends)], dtype=object)
        order = np.argsort(keys, kind="stable")
        return order, np.append(True, keys[order[1:]] != keys[order[:-1]])
    keys = _sort_keys(rows.reshape(count, -1))
    order, new = np.argsort(keys, kind="stable"), np.ones(count, dtype=bool)
    words = keys.view(f"u{math.gcd(keys.itemsize, 8)}").reshape(count, -1)
    for part in row_blocks(count - 1, words.shape[1], CACHE_ENTRIES):
        block = words[order[part.start : part.stop + 1]]
        new[1:][part] = (block[1:] != block[:-1]).any(axis=1)
    return order, new


def find_rows(rows: Any, wanted: Any) -> Indices:
    """For each of `wanted`, the first of `rows` that equals it, or -1."""
    count = rows.shape[0]
    if rows.dtype.kind not in "biuf":
        found = ((i for i, row in enumerate(rows) if np.array_equal(row, one)) for one in wanted)
        return np.array([next(places, -1) for places in found], dtype=np.intp)
    if sparse.issparse(rows):
        both = sparse.vstack([rows, sparse.csr_array(wanted)], format="csr")
    else:
        both = np.concatenate([rows, wanted.toarray() if sparse.issparse(wanted) else wanted])
    order, new = sorted_rows(both)
    firsts = np.empty_like(order)
    firsts[order] = order[new][np.cumsum(new) - 1]
    return np.where(firsts[count:] < count, firsts[count:], -1)


def spare_copies(rows: Any, kept: int) -> Indices:
    """The `rows` that equal at least `kept` earlier ones."""
    suspects = np.arange(rows.shape[0])
    if isinstance(rows, np.ndarray) and rows.ndim == 2 and rows.dtype.kind == "f":
        # Most rows differ from all others along any one direction.
        direction = np.random.default_rng(0).random(rows.shape[1])
        shadows = np.einsum("ij,j->i", rows, direction)
        _, groups, counts = np.unique(shadows, return_inverse=True, return_counts=True)
        suspects = np.flatnonzero(counts[groups] > kept)
        rows = rows[suspects]
    order, new = sorted_rows(rows)
    places = np.arange(len(order))
    return suspects[order[places - np.maximum.accumulate(places * new) >= kept]]
