"""Shortest paths in a network, searched on demand."""

import warnings
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from kclust_jax import checks
from kclust_jax.arrays import BLOCK_ENTRIES, Floats, Indices, Selection, ranks_within, row_blocks
from kclust_jax.problem.space import Pairs, Space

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
        self.searched = self.shape[0] * self.shape[1] > STORED_ENTRIES
        self.pieces: tuple[Indices, Indices] = (pieces, pieces[self.sites])
        self.stranded = ~np.isin(*self.pieces)
        self.integral = np.array_equal(self.edges.data, np.floor(self.edges.data))
        self.diameter = float(self.edges.data.sum()) / 2

    @cached_property
    def _stored(self) -> Floats:
        return np.ascontiguousarray(self._paths(self.sites, self._nodes).T)

    def _paths(self, sources: Indices, targets: Indices) -> Floats:
        if len(sources) > len(targets):
            return self._paths(targets, sources).T
        result = np.empty((len(sources), len(targets)))
        for rows in row_blocks(len(sources), self.shape[0]):
            found = csgraph.dijkstra(self.edges, indices=sources[rows])
            result[rows] = found.take(targets, axis=1)
        return result

    def distances(self, clients: Selection, facilities: Selection) -> Floats:
        if not self.searched:
            return np.array(self._stored[clients][:, facilities], order="C")
        return self._paths(self._nodes[clients], self.sites[facilities])

    def facility_distances(self, rows: Indices, columns: Indices) -> Floats:
        return self.distances(self.sites[rows], columns)

    def client_distances(self, rows: Indices, columns: Indices) -> Floats:
        return self._paths(rows, columns)

    def own_clients(self) -> Indices:
        return self.sites

    def nearest(self, facilities: Indices, count: int) -> tuple[Indices, Floats]:
        if not self.searched:
            return super().nearest(facilities, count)
        sources = self.sites[facilities]
        shortest, _, origins = csgraph.dijkstra(
            self.edges, indices=sources, min_only=True, return_predecessors=True
        )
        places = np.zeros(self.shape[0], dtype=np.intp)
        places[sources] = np.arange(len(sources))
        positions = np.repeat(places[np.maximum(origins, 0)][:, None], count, axis=1)
        lengths = np.full((self.shape[0], count), np.inf)
        lengths[:, 0] = shortest
        # Search ever farther for the clients that lack some, until each has all within its reach.
        pieces = self.pieces[0]
        wanted = np.minimum(np.bincount(pieces[sources], minlength=pieces.max() + 1), count)[pieces]
        lacking = wanted > 1
        margin = np.sqrt(count) * 2 * shortest.mean(where=np.isfinite(shortest))
        margin = margin or self.edges.data.max(initial=0) or 1.0
        while lacking.any():
            pairs = self.within(np.where(lacking, shortest + margin, 0), facilities).by_client()
            ranks = ranks_within(pairs.clients)
            pairs, ranks = pairs.where(ranks < count), ranks[ranks < count]
            positions[pairs.clients, ranks] = pairs.facilities
            lengths[pairs.clients, ranks] = pairs.values
            lacking = np.isfinite(lengths).sum(axis=1) < wanted
            margin *= 2
        return positions, lengths

    def near(self, radii: Floats, facilities: Indices) -> Iterator[Pairs]:
        if not self.searched:
            yield from super().near(radii, facilities)
            return
        limit = max(radii.max(), 0)
        for part in row_blocks(len(facilities), self.shape[0]):
            block = csgraph.dijkstra(self.edges, indices=self.sites[facilities[part]], limit=limit)
            flat = np.flatnonzero(block < radii)
            positions, clients = np.divmod(flat, self.shape[0])
            yield Pairs(clients, positions + part.start, block.take(flat))
