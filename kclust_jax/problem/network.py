"""Exact shortest paths in a graph with small separators, such as roads, without searching.

The nodes are cut into cells. A portal is a node at one end of an edge between cells, so every way
out of a cell passes one of its few portals. Three kinds of tables are kept: within each cell,
between a cell's nodes and its portals, and between all portals. Any other distance is the least sum
of three entries: to a portal, on to another, and from there.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from kclust_jax.arrays import Floats, Indices, Mask, row_blocks
from kclust_jax.problem.space import smallest

CACHED_ENTRIES = 1 << 15
"""Sums in progress at once: few enough to stay in cache."""

TARGETS = 128
"""Targets that share one choice of the portals and cells near them."""


def min_plus(table: Floats, rows: Indices, offsets: Floats, counts: Indices) -> Floats:
    """For each item, the least of `table[rows[item, s]] + offsets[item, s]` for s below its count.

    `rows` and `offsets` are (items, most). Returns (items, the table's width).
    """
    result = np.empty((len(rows), table.shape[1]))
    order = np.argsort(-counts, kind="stable")
    for part in row_blocks(len(rows), table.shape[1], CACHED_ENTRIES):
        items = order[part]
        own_rows, own_offsets = rows[items].T, offsets[items].T[:, :, None]
        least = np.full((len(items), table.shape[1]), np.inf)
        for step, busy in enumerate(np.searchsorted(-counts[items], -np.arange(counts[items[0]]))):
            sums = table.take(own_rows[step, :busy], axis=0)
            sums += own_offsets[step, :busy]
            np.minimum(least[:busy], sums, out=least[:busy])
        result[items] = least
    return result


@dataclass(frozen=True, eq=False)
class Network:
    """The tables of a graph. A node's place is its cell times `size`, plus its rank there.

    Attributes:
        members: (cells, size) the node at each place, or -1.
        counts: (cells,) each cell's number of portals.
        portals: (cells, most) each cell's portals, then a spare one that leads nowhere.
        exits: (cells, most, size) from each node to each portal.
        entries: (cells, most, size) from each portal to each node.
        inner: (cells, size, size) to a node of a cell from another.
        outer: (portals + 1, portals + 1) to a portal from another.
    """

    members: Indices
    counts: Indices
    portals: Indices
    exits: Floats
    entries: Floats
    inner: Floats
    outer: Floats

    @property
    def size(self) -> int:
        return self.members.shape[1]

    @cached_property
    def places(self) -> Indices:
        """Each node's place (n,)."""
        return np.argsort(self.members, axis=None)[np.count_nonzero(self.members < 0) :]

    def _approaches(self, targets: Indices, spare: Floats) -> tuple[Indices, Floats]:
        """The ways to the places `targets` from portals that can be nearer than their `spare`.

        Returns each portal's column (portals + 1,) and the lengths (targets, columns). The other
        portals share the last column, which is `inf`.
        """
        cells, ranks = np.divmod(targets, self.size)
        most = self.counts[cells].max()
        gates, rows = np.unique(self.portals[cells, :most], return_inverse=True)
        table = self.outer[gates]
        near = np.append(np.flatnonzero(table.min(axis=0, initial=np.inf) < spare), len(spare) - 1)
        columns = np.full(len(spare), len(near) - 1)
        columns[near] = np.arange(len(near))
        offsets = self.entries[cells, :most, ranks]
        rows = rows.reshape(offsets.shape)
        return columns, min_plus(table.take(near, axis=1), rows, offsets, self.counts[cells])

    def between(self, sources: Indices, targets: Indices) -> Floats:
        """The distances (sources, targets) between nodes."""
        cells, ranks = np.divmod(self.places[sources], self.size)
        gates, exits = self.portals[cells], self.exits[cells, :, ranks]
        needed = np.zeros(len(self.outer))
        needed[gates] = np.inf
        result = np.empty((len(sources), len(targets)))
        for part in row_blocks(len(targets), 1, TARGETS):
            places = self.places[targets[part]]
            columns, ways = self._approaches(places, needed)
            block = min_plus(ways.T.copy(), columns[gates], exits, self.counts[cells])
            rows, ends = np.nonzero(cells[:, None] == places // self.size)
            block[rows, ends] = self.inner.reshape(-1, self.size)[places[ends], ranks[rows]]
            result[:, part] = block
        return result

    def placed(self, values: Floats) -> Floats:
        """The nodes' `values` (n,) at their places (cells, size), and 0 at the empty ones."""
        return np.append(values, 0)[self.members]

    def _spare(self, radii: Floats) -> Floats:
        """The most that is left of a radius (cells, size) at each cell's portals: (cells, most)."""
        used = self.portals < len(self.outer) - 1
        left = np.minimum(radii, 1e300)[np.nonzero(used)[0]] * (1 + 1e-12) - self.exits[used]
        spare = np.zeros(used.shape)
        spare[used] = left.max(axis=1)
        return spare

    @cached_property
    def _gaps(self) -> Floats:
        """From each portal to the nearest portal of each cell: (portals + 1, cells)."""
        nothing = np.zeros(self.portals.shape)
        return min_plus(self.outer, self.portals, nothing, self.counts).T.copy()

    def near_cells(self, radii: Floats) -> Mask:
        """Whether a node of one cell may have, through portals, a node of another within its
        radius (cells, size): (cells, cells)."""
        return min_plus(self._gaps, self.portals, -self._spare(radii), self.counts) < 0

    def near(self, radii: Floats, targets: Indices) -> Iterator[tuple[Indices, Indices, Floats]]:
        """The pairs of a cell and a target in which a node may be within its radius (cells, size).

        Yields their cells, their positions in `targets`, and the distances (pairs, size).
        """
        spare, at_portals = self._spare(radii), np.zeros(len(self.outer))
        owners, gates = np.nonzero(spare > 0)[0], self.portals[spare > 0]
        np.maximum.at(at_portals, gates, spare[spare > 0])
        exits, inner = self.exits.reshape(-1, self.size), self.inner.reshape(-1, self.size)
        order = np.argsort(self.places[targets], kind="stable")
        for group in row_blocks(len(targets), 1, TARGETS):
            positions = order[group]
            places = self.places[targets[positions]]
            yield places // self.size, positions, inner[places]
            columns, ways = self._approaches(places, at_portals)
            cells = np.unique(owners[columns[gates] < columns[-1]])
            most = self.counts[cells].max(initial=0)
            ways = ways.T.copy()[columns[self.portals[cells, :most]]]
            inside = (ways < spare[cells, :most, None]).any(axis=1)
            found, ends = np.nonzero(inside & (cells[:, None] != places // self.size))
            for part in row_blocks(len(found), self.size, 8 * CACHED_ENTRIES):
                own, offsets = cells[found[part]], ways[found[part], :, ends[part]]
                rows = own[:, None] * self.portals.shape[1] + np.arange(most)
                yield own, positions[ends[part]], min_plus(exits, rows, offsets, self.counts[own])

    def nearest(self, targets: Indices, count: int) -> tuple[Indices, Floats]:
        """Each node's `count` nearest `targets` in order: positions and distances (n, count)."""
        # No node needs to look beyond a portal's own nearest.
        beyond = np.append(np.full(len(self.outer) - 1, np.inf), 0)
        places = np.sort(self.places[targets])
        lows = np.full((len(self.outer), count), np.inf)
        for part in row_blocks(len(targets), 1, TARGETS):
            columns, ways = self._approaches(places[part], beyond)
            near = np.flatnonzero(columns < columns[-1])
            lows[near] = np.sort(np.hstack([lows[near], ways.T[:-1]]), axis=1)[:, :count]
            beyond[near] = lows[near, -1]
        radii = (self.exits + lows[self.portals, -1, None]).min(axis=1)
        radii = np.where(self.members < 0, 0, np.nextafter(radii, np.inf))
        positions = np.zeros((*radii.shape, count), dtype=np.intp)
        lengths = np.full(positions.shape, np.inf)
        cells, found, block = map(np.concatenate, zip(*self.near(radii, targets), strict=True))
        ends = np.cumsum(np.bincount(cells))
        for cell, rows in enumerate(np.split(np.argsort(cells, kind="stable"), ends[:-1])):
            if have := min(count, len(rows)):
                best, lengths[cell, :, :have] = smallest(block[rows].T.copy(), have)
                positions[cell, :, :have] = found[rows][best]
        return positions.reshape(-1, count)[self.places], lengths.reshape(-1, count)[self.places]
