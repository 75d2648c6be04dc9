"""The verifier's cells in a graph: districts, each with the part of the network that matters to it.

METIS only proposes the districts. Any others would give the same distances, more slowly.
"""

from collections.abc import Iterable, Iterator
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from kclust_jax.arrays import Floats, Indices, row_blocks
from kclust_jax.io.instance import Graph
from kclust_jax.proof.cells import BLOCK, Cell

DISTRICT_NODES = 192
"""Larger districts need fewer searches in all, and more sums for each pair."""

BRANCHES = 4
"""The parts of a group of districts. Each costs a search and a copy of its network."""

SEARCH_ENTRIES = 1 << 22
"""The distances that one call to Dijkstra's search may return."""


def _shortest_once(tails: Indices, heads: Indices, lengths: Floats, size: int) -> sparse.csr_array:
    order = np.argsort(lengths, kind="stable")
    kept = order[np.unique((tails.astype(np.int64) * size + heads)[order], return_index=True)[1]]
    ends = tails[kept].astype(np.int32), heads[kept].astype(np.int32)
    return sparse.csr_array((lengths[kept].astype(np.float64), ends), shape=(size, size))


class Streets:
    """A graph, with its edges turned round: a search from a site finds the ways to it."""

    def __init__(self, graph: Graph, size: int) -> None:
        ends, lengths = graph.ends, graph.lengths
        if not graph.directed:
            ends, lengths = np.vstack([ends, ends[:, ::-1]]), np.tile(lengths, 2)
        self.backward = _shortest_once(ends[:, 1], ends[:, 0], lengths, size)
        self.sites, self.size = graph.sites, size

    def measure(self, facilities: Indices) -> Floats:
        return dijkstra(self.backward, indices=self.sites[facilities])

    def nearest(self, facilities: Indices) -> Floats:
        return dijkstra(self.backward, indices=self.sites[facilities], min_only=True)

    @cached_property
    def districts(self) -> Indices:
        """Each node's district (n,). Those with close numbers lie close together."""
        import pymetis

        heads, tails = self.backward.tocoo().coords
        both = np.append(tails, heads), np.append(heads, tails)
        apart = both[0] != both[1]
        links = _shortest_once(both[0][apart], both[1][apart], np.ones(apart.sum()), self.size)
        count = 1 + self.size // DISTRICT_NODES
        adjacency = pymetis.CSRAdjacency(links.indptr, links.indices)
        return np.asarray(pymetis.part_graph(count, adjacency, recursive=True).vertex_part)

    def cell(self, facilities: Indices, reach: Floats) -> Cell:
        """`facilities`, with the clients that have one of them within `reach` (n,)."""
        reach = np.minimum(reach, self.backward.data.sum())
        # A client's reach, less the way to a node, is what it has to spare there. One search from
        # an extra node, which leads to each client by what its reach falls short, finds the most.
        farthest, clients = max(reach.max(), 0.0), np.flatnonzero(reach >= 0)
        heads, tails = self.backward.tocoo().coords
        forward = _shortest_once(
            np.append(tails, np.full(len(clients), self.size)),
            np.append(heads, clients),
            np.append(self.backward.data, farthest - reach[clients]),
            self.size + 1,
        )
        spare = np.maximum(farthest * (1 + 1e-9) - dijkstra(forward, indices=self.size)[:-1], 0)
        limits = np.stack([reach + 1e-9 * np.abs(reach), spare])
        return Districts(self, facilities, np.arange(self.size), self.backward, limits)


class Districts(Cell):
    """The facilities of some districts, in the network of the `nodes` on a client's way to them.

    `limits` (2, n) are each node's reach, and the most that any client has to spare there.
    """

    def __init__(
        self,
        streets: Streets,
        facilities: Indices,
        nodes: Indices,
        backward: sparse.csr_array,
        limits: Floats,
    ) -> None:
        self._streets, self._limits, self.facilities = streets, limits, facilities
        reach, spare = limits.take(nodes, axis=1)
        starts = np.searchsorted(nodes, streets.sites[facilities])
        least = dijkstra(backward, indices=starts, min_only=True, limit=spare.max())
        self._wider, self._kept = backward, np.flatnonzero(least <= spare)
        self._nodes, least = nodes[self._kept], least[self._kept]
        self._near = np.flatnonzero(least <= reach[self._kept])
        self.clients, self.least = self._nodes[self._near], least[self._near] * (1 - 1e-10)

    @cached_property
    def _backward(self) -> sparse.csr_array:
        return self._wider[self._kept][:, self._kept]

    def parts(self) -> Iterable[Cell] | None:
        streets = self._streets
        homes = streets.districts[streets.sites[self.facilities]]
        if len(homes) <= BRANCHES or (span := np.ptp(homes)) == 0:
            return None
        branches = (homes - homes.min()) * BRANCHES // (span + 1)
        groups = (self.facilities[branches == branch] for branch in np.unique(branches))
        return (
            Districts(streets, group, self._nodes, self._backward, self._limits) for group in groups
        )

    def measure(self) -> Iterator[tuple[slice, slice, Floats]]:
        streets, backward = self._streets, self._backward
        sites = np.searchsorted(self._nodes, streets.sites[self.facilities])
        homes = streets.districts[self._nodes]
        inside = np.isin(homes, homes[sites])
        heads, tails = backward.tocoo().coords
        gates = np.unique(heads[inside[heads] & ~inside[tails]])
        if 2 * len(gates) >= len(sites) or not len(gates):
            for rows in row_blocks(len(sites), len(homes), SEARCH_ENTRIES):
                yield rows, slice(None), dijkstra(backward, indices=sites[rows])[:, self._near]
            return
        # A way stays in the district, or enters it for the last time at a gate.
        members = np.flatnonzero(inside)
        within = dijkstra(backward[members][:, members], indices=np.searchsorted(members, sites))
        onward = within[:, np.searchsorted(members, gates)]
        to_gates = dijkstra(backward, indices=gates).take(self._near, axis=1)
        for columns in row_blocks(len(self._near), len(sites), BLOCK):
            near = self._near[columns]
            block = onward[:, :1] + to_gates[0, columns]
            through = np.empty_like(block)
            for gate in range(1, len(gates)):
                np.add(onward[:, gate, None], to_gates[gate, columns], out=through)
                np.minimum(block, through, out=block)
            if (local := np.flatnonzero(inside[near])).size:
                direct = within[:, np.searchsorted(members, near[local])]
                block[:, local] = np.minimum(block[:, local], direct)
            yield slice(None), columns, block
