"""Shortest paths in a network, searched on demand."""

import warnings
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from kclust_jax import checks
from kclust_jax.arrays import ALL, BLOCK_ENTRIES, Floats, Indices, Selection, row_blocks
from kclust_jax.problem.space import Pairs, Space, smallest

STORED_ENTRIES = 4 * BLOCK_ENTRIES
"""A graph with at most this many pairs (64 MB) keeps its distances instead of searching again."""


def _edges(adjacency: Any) -> sparse.csr_array:
    """The validated edges, each in both directions."""
    if not sparse.issparse(adjacency):
        raise TypeError(
            f"adjacency must be a SciPy sparse matrix, not {type(adjacency).__name__}; "
            "for a matrix of distances, use Problem.from_distances"
        )
    size = adjacency.shape[0]
    if adjacency.shape != (size, size) or size == 0:
        raise ValueError(
            f"adjacency has shape {adjacency.shape}; expected (nodes, nodes), at least (1, 1)"
        )
    checks.require_memory(400 * size, f"A graph of {size:,} nodes", "Drop the unused nodes.")
    edges = sparse.coo_array(adjacency)
    lengths = checks.numeric("adjacency", edges.data).astype(np.float64)
    rows, columns = edges.row.astype(np.int64), edges.col.astype(np.int64)
    if (bad := np.flatnonzero(~(lengths >= 0))).size:
        first = bad[np.argmin(rows[bad] * size + columns[bad])]
        raise ValueError(
            f"adjacency has {lengths[first]:g} at row {rows[first]}, column {columns[first]}; "
            "an edge's length must be at least 0"
        )
    keys = np.concatenate([rows * size + columns, columns * size + rows])
    order = np.lexsort((np.tile(lengths, 2), keys))
    keys, lengths = keys[order], np.tile(lengths, 2)[order]
    repeated = np.diff(keys, prepend=-1) == 0
    if (repeated[1:] & ~np.isclose(lengths[1:], lengths[:-1])).any():
        warnings.warn(
            "some nodes are joined by edges of different lengths; the graph is undirected, so "
            "the shortest counts. For one-way travel, pass a matrix to Problem.from_distances",
            stacklevel=4,
        )
    keep = ~repeated & np.isfinite(lengths)
    ends = tuple(end.astype(np.int32) for end in np.divmod(keys[keep], size))
    return sparse.csr_array((lengths[keep], ends), shape=(size, size))


class GraphSpace(Space):
    """An undirected graph. Every node is a client, and `sites` are the facilities' nodes."""

    def __init__(self, adjacency: Any, facilities: Any = None) -> None:
        self.edges = _edges(adjacency)
        self._nodes = np.arange(self.edges.shape[0])
        self.sites = self._nodes
        if facilities is not None:
            self.sites = checks.indices("facilities", facilities, len(self._nodes))
            if not len(self.sites):
                raise ValueError("facilities has shape (0,); expected (count,), at least (1,)")
        self.shape = (len(self._nodes), len(self.sites))
        count, pieces = csgraph.connected_components(self.edges, directed=False)
        self.complete = count == 1
        self.pieces = (pieces, pieces[self.sites])
        self.stranded = ~np.isin(*self.pieces)
        self.integral = np.array_equal(self.edges.data, np.floor(self.edges.data))
        self.diameter = float(self.edges.data.sum()) / 2

    @cached_property
    def _stored(self) -> Floats | None:
        if self.shape[0] * self.shape[1] > STORED_ENTRIES:
            return None
        return np.ascontiguousarray(self._paths(self.sites, self._nodes).T)

    def _paths(self, sources: Indices, targets: Indices, limit: float = np.inf) -> Floats:
        if len(sources) > len(targets):
            return self._paths(targets, sources, limit).T
        result = np.empty((len(sources), len(targets)))
        for rows in row_blocks(len(sources), self.shape[0]):
            found = csgraph.dijkstra(self.edges, indices=sources[rows], limit=limit)
            result[rows] = found.take(targets, axis=1)
        return result

    def distances(self, clients: Selection, facilities: Selection) -> Floats:
        if self._stored is not None:
            return np.array(self._stored[clients][:, facilities], order="C")
        return self._paths(self._nodes[clients], self.sites[facilities])

    def facility_distances(self, rows: Indices, columns: Indices) -> Floats:
        return self.distances(self.sites[rows], columns)

    def client_distances(self, rows: Indices, columns: Indices) -> Floats:
        return self._paths(rows, columns)

    def own_clients(self) -> Indices:
        return self.sites

    def cuts(self, facilities: int) -> list[tuple[slice, slice]]:
        if self._stored is not None:
            return super().cuts(facilities)
        return [(ALL, columns) for columns in row_blocks(facilities, self.shape[0])]

    def nearest(self, facilities: Indices, count: int) -> tuple[Indices, Floats]:
        if self._stored is not None:
            return super().nearest(facilities, count)
        # One search per facility, not per client: merge each block of columns into the best.
        positions = np.zeros((self.shape[0], 0), dtype=np.intp)
        lengths = np.zeros((self.shape[0], 0))
        for part in row_blocks(len(facilities), self.shape[0]):
            block = self._paths(self.sites[facilities[part]], self._nodes).T
            names = np.broadcast_to(np.arange(part.start, part.stop), block.shape)
            merged = np.hstack([lengths, block])
            best, lengths = smallest(merged, min(count, merged.shape[1]))
            positions = np.take_along_axis(np.hstack([positions, names]), best, axis=1)
        return positions, lengths

    def _near(self, radii: Floats, facilities: Indices) -> Iterator[Pairs]:
        if self._stored is not None:
            yield from super()._near(radii, facilities)
            return
        for part in row_blocks(len(facilities), self.shape[0]):
            block = self._paths(self.sites[facilities[part]], self._nodes, max(radii.max(), 0))
            positions, clients = np.nonzero(block < radii)
            yield Pairs(clients, positions + part.start, block[positions, clients])
