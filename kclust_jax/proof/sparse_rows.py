"""The verifier's distances between sparse rows, with no product and so no cancellation."""

from collections.abc import Callable
from typing import Any

import numpy as np

from kclust_jax.arrays import Floats, Indices, row_blocks

Between = Callable[[Floats, Floats], Floats]
"""From dense sites (b, d) and clients (n, d) to their distances (b, n)."""


def _remainders(clients: Any, columns: Indices, order: float) -> Floats:
    """The norm of each client outside `columns`."""
    outside = np.ones(clients.shape[1], dtype=bool)
    outside[columns] = False
    entries = np.append(np.abs(clients.data) * outside[clients.indices], 0)
    fold = np.maximum if order == np.inf else np.add
    totals = fold.reduceat(entries**2 if order == 2 else entries, clients.indptr[:-1])
    totals[np.diff(clients.indptr) == 0] = 0
    return np.sqrt(totals) if order == 2 else totals


def by_norm(between: Between, order: float, sites: Any, clients: Any) -> Floats:
    """Where a site is 0, only the norm of a client's entries counts, so one column holds them."""
    lengths = np.empty((sites.shape[0], clients.shape[0]))
    for place in range(len(lengths)):
        site = sites[[place]]
        rest = _remainders(clients, site.indices, order)
        for rows in row_blocks(clients.shape[0], site.nnz + 1):
            narrow = np.column_stack([clients[rows][:, site.indices].toarray(), rest[rows]])
            lengths[place, rows] = between(np.append(site.data, 0)[None], narrow)[0]
    return lengths


def in_dense_parts(between: Between, sites: Any, clients: Any) -> Floats:
    """Any other distance, a few dense rows at a time."""
    return np.block(
        [
            [
                between(sites[part].toarray(), clients[rows].toarray())
                for rows in row_blocks(*clients.shape)
            ]
            for part in row_blocks(*sites.shape)
        ]
    )
