"""Shortest paths in a graph: stored, added up from a road network's tables, or searched."""

import warnings
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from kclust_jax import checks
from kclust_jax.arrays import (
    BLOCK_ENTRIES,
    Floats,
    Indices,
    Mask,
    Selection,
    row_blocks,
)
from kclust_jax.problem.dissection import Check, network_of
from kclust_jax.problem.network import Network
from kclust_jax.problem.space import Pairs, Space, smallest

STORED_ENTRIES = 4 * BLOCK_ENTRIES
"""A graph with at most this many pairs (64 MB) keeps its distances instead of searching again."""

NETWORK_SEARCHES = 500
"""A `Network` is made in less time than this many searches take."""

SETTLED_SHARE = 0.99
"""The share of the nodes whose nearest facilities the short searches are meant to find."""


def _edges(adjacency: Any, directed: bool) -> sparse.csr_array:
    """The validated edges, from row to column. Unless `directed`, each is there both ways."""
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
    keys, lengths = (rows * size + columns)[rows != columns], lengths[rows != columns]
    ordered = np.sort(keys)
    if (twice := ordered[1:][ordered[1:] == ordered[:-1]]).size:
        raise ValueError(
            f"adjacency repeats the entry at row {twice[0] // size}, column {twice[0] % size}. "
            "If these are parallel edges, keep the shortest; if they are to be added up, as "
            "SciPy does, call adjacency.sum_duplicates() first"
        )
    if not directed:
        keys, lengths = np.append(keys, keys % size * size + keys // size), np.tile(lengths, 2)
    order = np.lexsort((lengths, keys))
    keys, lengths = keys[order], lengths[order]
    repeated = np.diff(keys, prepend=-1) == 0
    if (repeated[1:] & ~np.isclose(lengths[1:], lengths[:-1])).any():
        warnings.warn(
            "some nodes are joined by edges of different lengths; the graph is undirected, so "
            "the shortest counts. For one-way travel, pass directed=True",
            stacklevel=4,
        )
    keep = ~repeated & np.isfinite(lengths)
    ends = tuple(end.astype(np.int32) for end in np.divmod(keys[keep], size))
    return sparse.csr_array((lengths[keep], ends), shape=(size, size))


class GraphSpace(Space):
    """A graph. Every node is a client, and `sites` are the facilities' nodes.

    A distance is the length of the shortest path from the client to the facility.
    """

    def __init__(self, adjacency: Any, facilities: Any = None, directed: bool = False) -> None:
        if not isinstance(directed, bool | np.bool_):
            raise TypeError(f"directed must be True or False, not {directed!r}")
        self.edges = _edges(adjacency, directed)
        self.directed = bool(directed)
        self._reversed = self.edges.T.tocsr() if directed else self.edges
        self._nodes = np.arange(self.edges.shape[0])
        self.sites = self._nodes
        if facilities is not None:
            self.sites = checks.indices("facilities", facilities, len(self._nodes))
            if not len(self.sites):
                raise ValueError("facilities has shape (0,); expected (count,), at least (1,)")
        self.shape = (len(self._nodes), len(self.sites))
        count, self._parts = csgraph.connected_components(self.edges, connection="strong")
        self.complete = count == 1
        self.searched = self.shape[0] * self.shape[1] > STORED_ENTRIES
        self._network: Network | None = None
        self._wants_network = self.searched or len(self.sites) > NETWORK_SEARCHES
        if not directed:
            self.pieces = (self._parts, self._parts[self.sites])
        self.stranded: Mask = np.isinf(
            csgraph.dijkstra(self._reversed, indices=self.sites, min_only=True)
        )
        self.integral = np.array_equal(self.edges.data, np.floor(self.edges.data))
        self.diameter = float(self.edges.data.sum()) / (1 if directed else 2)

    def one_way_fault(
        self, served: Mask, fixed: Indices, k: int | None, name: Callable[[Indices], str]
    ) -> str | None:
        """Why one-way edges keep every choice of `k` centers from the clients `served` (n,).

        A dead end is a strongly connected part from which no other part's facility can be
        reached. `name` puts clients into words.
        """
        if not self.directed:
            return None
        advice = (
            "give them a weight of 0, or keep only the network's largest strongly connected part"
        )
        if (stranded := np.flatnonzero(self.stranded & served)).size:
            return (
                f"no facility can be reached by {name(stranded)} along the one-way edges. "
                f"Offer a facility that they can reach, {advice}"
            )
        parts, (tails, heads) = self._parts, self.edges.tocoo().coords
        exits = tails[(parts[tails] != parts[heads]) & ~self.stranded[heads]]
        ends = np.setdiff1d(parts[served], np.append(parts[exits], parts[self.sites[fixed]]))
        if k is None or len(ends) + len(fixed) <= k:
            return None
        trapped = served & np.isin(parts, ends)
        largest = parts == np.bincount(parts).argmax()
        named = trapped & ~largest if (trapped & ~largest).any() else trapped
        return (
            f"{name(np.flatnonzero(named))} can reach no center outside their own dead end of the "
            f"one-way edges, so k must be at least {len(ends) + len(fixed)}, and it is {k}. "
            f"Raise k, {advice}"
        )

    def network(self, check: Check = lambda: None) -> Network | None:
        """The tables that replace searches, if the graph has small separators and needs many.

        The first call makes them, and meanwhile calls `check`.
        """
        if self._wants_network:
            self._network = network_of(self.edges, self.directed, check)
            self._wants_network = False
        return self._network

    @cached_property
    def _stored(self) -> Floats:
        return np.ascontiguousarray(self._paths(self._nodes, self.sites))

    def _paths(self, sources: Indices, targets: Indices) -> Floats:
        """The distances (sources, targets). Any search starts from the side with fewer nodes."""
        if min(len(sources), len(targets)) > 1 and (network := self.network()) is not None:
            return network.between(sources, targets)
        forward = len(sources) <= len(targets)
        edges, starts, ends = (
            (self.edges, sources, targets) if forward else (self._reversed, targets, sources)
        )
        result = np.empty((len(starts), len(ends)))
        for rows in row_blocks(len(starts), self.shape[0]):
            result[rows] = csgraph.dijkstra(edges, indices=starts[rows]).take(ends, axis=1)
        return result if forward else result.T

    def distances(self, clients: Selection, facilities: Selection) -> Floats:
        if not self.searched:
            return np.array(self._stored[clients][:, facilities], order="C")
        return self._paths(self._nodes[clients], self.sites[facilities])

    def facility_distances(self, rows: Indices, columns: Indices) -> Floats:
        """With one-way edges, the longer of the two ways: the rounding needs a metric."""
        there = self.distances(self.sites[rows], columns)
        if not self.directed:
            return there
        return np.maximum(there, self.distances(self.sites[columns], rows).T)

    def client_distances(self, rows: Indices, columns: Indices) -> Floats:
        there = self._paths(rows, columns)
        return np.maximum(there, self._paths(columns, rows).T) if self.directed else there

    def own_clients(self) -> Indices:
        return self.sites

    def nearest(self, facilities: Indices, count: int) -> tuple[Indices, Floats]:
        if not self.searched:
            return super().nearest(facilities, count)
        sources, size = self.sites[facilities], self.shape[0]
        if count == 1:
            shortest, _, origins = csgraph.dijkstra(
                self._reversed, indices=sources, min_only=True, return_predecessors=True
            )
            places = np.zeros(size, dtype=np.intp)
            places[sources] = np.arange(len(sources))
            return places[np.maximum(origins, 0), None], shortest[:, None]
        if (network := self.network()) is not None:
            return network.nearest(sources, count)
        return self._nearest_by_searches(sources, count)

    def _nearest_by_searches(self, sources: Indices, count: int) -> tuple[Indices, Floats]:
        """Searches end where most nodes have `count` of `sources`. The other nodes look farther."""
        few = np.random.default_rng(0).choice(sources, len(sources) // count, replace=False)
        spacing = csgraph.dijkstra(self._reversed, indices=few, min_only=True)
        limit = np.quantile(spacing, SETTLED_SHARE, method="higher")
        size = self.shape[0]
        positions, lengths = np.zeros((size, count), dtype=np.intp), np.full((size, count), np.inf)

        def merge(nodes: Indices, block: Floats, first: int) -> None:
            best, lengths[nodes] = smallest(np.hstack([lengths[nodes], block]), count)
            kept = np.take_along_axis(positions[nodes], np.minimum(best, count - 1), axis=1)
            positions[nodes] = np.where(best < count, kept, best - count + first)

        for part in row_blocks(len(sources), size):
            block = csgraph.dijkstra(self._reversed, indices=sources[part], limit=limit)
            nodes = np.flatnonzero(block.min(axis=0) < lengths[:, -1])
            merge(nodes, block.T[nodes], part.start)
        lacking = np.flatnonzero(np.isinf(lengths[:, -1]) & (limit < np.inf))
        lengths[lacking] = np.inf
        for part in row_blocks(len(sources), len(lacking), STORED_ENTRIES) if len(lacking) else ():
            merge(lacking, self._paths(lacking, sources[part]), part.start)
        return positions, lengths

    def near(self, radii: Floats, facilities: Indices) -> Iterator[Pairs]:
        if not self.searched:
            yield from super().near(radii, facilities)
        elif (network := self.network()) is not None:
            placed = network.placed(radii)
            for cells, positions, block in network.near(placed, self.sites[facilities]):
                flat = np.flatnonzero(block < placed[cells])
                clients = network.members[cells].take(flat)
                yield Pairs(clients, positions.take(flat // network.size), block.take(flat))
        else:
            limit = max(radii.max(), 0)
            for part in row_blocks(len(facilities), self.shape[0]):
                sources = self.sites[facilities[part]]
                block = csgraph.dijkstra(self._reversed, indices=sources, limit=limit)
                flat = np.flatnonzero(block < radii)
                positions, clients = np.divmod(flat, self.shape[0])
                yield Pairs(clients, positions + part.start, block.take(flat))
