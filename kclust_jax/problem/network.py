"""Exact shortest paths in a graph with small separators, such as roads, without searching.

The nodes are cut into cells. A portal is a node at one end of an edge between cells, so every way
out of a cell passes one of its few portals. Three kinds of tables are kept: within each cell,
between a cell's nodes and its portals, and between all portals. Any other distance is the least sum
of three entries: to a portal, on to another, and from there.
"""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from kclust_jax import checks
from kclust_jax.arrays import Floats, Indices, Mask, ragged_ranges, ranks_within, row_blocks
from kclust_jax.problem.space import smallest

CELL_SIZES = (128, 256, 512, 1024)
"""Places in a cell. Larger cells have fewer portals in all, but more each, which slows sums."""

FILL = 0.97
"""METIS aims at cells this full, so that hardly any overflows."""

PORTAL_EXCESS = 4
"""Cells grow while the table between portals is more than this many times those within cells."""

PORTAL_SHARE = 1 / 3
"""Where more of the nodes than this are portals, the tables save nothing over searching."""

MOST_BRIDGES = 1 << 17
"""A node whose elimination makes more edges than this shows that searching would be faster."""

RUN = 16
"""Every aligned run of this many places in a cell lies close together."""

CACHED_ENTRIES = 1 << 15
"""Sums in progress at once: few enough to stay in cache."""

TARGETS = 128
"""Targets that share one choice of the portals and cells near them."""


Check = Callable[[], None]
"""Is called every so often, and may raise to give up."""


class Cut(NamedTuple):
    """Each node's cell (n,), of at most `size` nodes, and whether it is a portal (n,)."""

    size: int
    cells: Indices
    is_portal: Mask


def _cut(links: sparse.csr_array, size: int) -> Cut:
    import pymetis

    nodes = links.shape[0]
    adjacency = pymetis.CSRAdjacency(links.indptr, links.indices)
    found = pymetis.part_graph(int(nodes / (size * FILL)) + 1, adjacency, recursive=True)
    parts = np.asarray(found.vertex_part)
    order = np.argsort(parts, kind="stable")
    cells = np.empty(nodes, dtype=np.intp)
    cells[order] = np.cumsum(ranks_within(parts[order]) % size == 0) - 1
    tails, heads = links.tocoo().coords
    tails, heads = (ends[cells[tails] != cells[heads]] for ends in (tails, heads))
    # Of each such edge, the end that has more of them is the portal.
    ranks = np.bincount(tails, minlength=nodes) * nodes + np.arange(nodes)
    is_portal = np.zeros(nodes, dtype=bool)
    is_portal[np.where(ranks[tails] > ranks[heads], tails, heads)] = True
    return Cut(size, cells, is_portal)


def _compact_order(lengths: Floats, size: int) -> Indices:
    """The nodes of `lengths` (count, count), halved again and again between two far ones."""
    lengths = np.minimum(lengths, lengths.T)
    lengths = np.minimum(lengths, 2 * lengths.max(where=np.isfinite(lengths), initial=1.0))
    order = np.arange(len(lengths))
    while size > RUN:
        for start in range(0, len(order), size):
            run = order[start : start + size]
            first = lengths[run[lengths[run[0], run].argmax()], run]
            run[:] = run[np.argsort(first - lengths[run[first.argmax()], run], kind="stable")]
        size //= 2
    return order


def _part(edges: sparse.csr_array, nodes: Indices) -> sparse.csr_array:
    """The edges among the sorted `nodes`. SciPy's own slicing takes time for the whole graph."""
    counts = edges.indptr[nodes + 1] - edges.indptr[nodes]
    found = ragged_ranges(edges.indptr[nodes], counts)
    heads = np.searchsorted(nodes[:-1], edges.indices[found])
    inside = nodes[heads] == edges.indices[found]
    starts = np.append(0, np.cumsum(inside))[np.append(0, np.cumsum(counts))]
    parts = edges.data[found[inside]], heads[inside].astype(np.int32), starts.astype(np.int32)
    return sparse.csr_array(parts, shape=(len(nodes), len(nodes)))


def _all_paths(
    tails: Indices, heads: Indices, lengths: Floats, size: int, directed: bool, check: Check
) -> tuple[Indices, Floats]:
    """New names (size,) for a graph's nodes, and under them all its shortest paths.

    This is Gaussian elimination with min for plus and plus for times, in the order of nested
    dissection. A last row and column of `inf` are added.
    """
    import pymetis

    names = np.arange(size)
    if (apart := tails != heads).any():
        links = sparse.csr_array((np.ones(apart.sum()), (tails[apart], heads[apart])), (size, size))
        links = sparse.csr_array(links + links.T)
        adjacency = pymetis.CSRAdjacency(links.indptr, links.indices)
        names[np.asarray(pymetis.nested_dissection(adjacency)[0])] = np.arange(size)
    paths = np.full((size + 1, size + 1), np.inf)
    np.minimum.at(paths, (names[tails], names[heads]), lengths)
    paths[names, names] = 0
    ends = tuple(end.astype(np.int32) for end in np.nonzero(paths < np.inf))
    edges = sparse.csr_array((paths[ends], ends), shape=paths.shape)
    neighbors = []
    for node in range(size):  # bridge each node by edges between its later neighbors
        check()
        out = node + 1 + np.flatnonzero(paths[node, node + 1 :] < np.inf)
        into = node + 1 + np.flatnonzero(paths[node + 1 :, node] < np.inf) if directed else out
        if len(out) * len(into) > MOST_BRIDGES:
            for rows in row_blocks(size, edges.nnz, 1 << 25):
                check()
                paths[rows] = csgraph.dijkstra(edges, indices=np.arange(rows.start, rows.stop))
            return names, paths
        bridges = paths[into, node, None] + paths[node, out]
        paths[into[:, None], out] = np.minimum(paths[into[:, None], out], bridges)
        neighbors.append((out, into))
    for node, (out, into) in reversed(list(enumerate(neighbors))):
        check()
        later = slice(node + 1, None)
        for ways, through in [(paths, out), (paths.T, into)][: 1 + directed]:
            sums = ways[through, later]
            sums += ways[node, through, None]
            ways[node, later] = sums.min(axis=0, initial=np.inf)
        if not directed:
            paths[later, node] = paths[node, later]
    return names, paths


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


class Network:
    """The tables of a graph. A node's place is its cell times `size`, plus its rank there.

    Attributes:
        members: (cells, size) the node at each place, or -1.
        places: (n,) each node's place.
        portals: (cells, most) each cell's `counts` portals, then a spare one that leads nowhere.
        exits: (cells, most, size) from each node to each portal.
        entries: (cells, most, size) from each portal to each node.
        inner: (cells, size, size) to a node of a cell from another.
        outer: (portals + 1, portals + 1) to a portal from another.
    """

    @classmethod
    def of(cls, edges: sparse.csr_array, directed: bool, check: Check) -> "Network | None":
        """The tables of `edges`, or `None` if they would not pay or would not fit in memory."""
        nodes = edges.shape[0]
        links = sparse.csr_array((np.ones(edges.nnz), edges.indices, edges.indptr), edges.shape)
        links = sparse.csr_array(links + links.T)
        for size in CELL_SIZES:
            check()
            cut = _cut(links, size)
            portals = int(cut.is_portal.sum())
            if portals > 2 * PORTAL_SHARE * nodes:
                return None
            if portals <= PORTAL_SHARE * nodes and portals**2 <= PORTAL_EXCESS * nodes * size:
                break
        tails, heads = links.tocoo().coords
        beside = ~cut.is_portal[tails] & cut.is_portal[heads]
        own = np.flatnonzero(cut.is_portal)
        keys = np.append(
            cut.cells[tails[beside]] * nodes + heads[beside], cut.cells[own] * nodes + own
        )
        owners, gates = np.divmod(np.unique(keys), nodes)
        most = np.bincount(owners, minlength=1).max()
        needed = 8 * (portals**2 + (cut.cells.max() + 1) * size * (size + 2 * most))
        if portals > PORTAL_SHARE * nodes or needed > checks.memory_limit() / 2:
            return None
        return cls(edges, directed, cut, owners, gates, check)

    def __init__(
        self,
        edges: sparse.csr_array,
        directed: bool,
        cut: Cut,
        owners: Indices,
        gates: Indices,
        check: Check,
    ) -> None:
        """The cell `owners[i]` has the portal at node `gates[i]`; `owners` is sorted."""
        self.size, cells = cut.size, cut.cells.max() + 1
        self.counts = np.bincount(owners, minlength=cells)
        nodes = np.flatnonzero(cut.is_portal)
        self.portals = np.full((cells, max(self.counts.max(), 1)), len(nodes))
        self.portals[np.arange(self.portals.shape[1]) < self.counts[:, None]] = np.searchsorted(
            nodes, gates
        )
        self.members = np.full((cells, self.size), -1)
        self.exits = np.full((*self.portals.shape, self.size), np.inf)
        self.entries = self.exits.copy()
        self.inner = np.full((cells, self.size, self.size), np.inf)
        shortcuts = self._fill_cells(edges, cut, nodes, check)
        self.places = np.argsort(self.members, axis=None)[-len(cut.cells) :]
        direct = edges[nodes][:, nodes].tocoo()
        homes, first, second = np.nonzero(np.isfinite(shortcuts))
        names, self.outer = _all_paths(
            np.append(direct.col, self.portals[homes, second]),
            np.append(direct.row, self.portals[homes, first]),
            np.append(direct.data, shortcuts[homes, first, second]),
            len(nodes),
            directed,
            check,
        )
        self.portals = np.append(names, len(nodes))[self.portals]
        for cell, count in enumerate(self.counts):  # the best way may leave the cell and return
            check()
            own, inner = self.portals[cell, :count], self.inner[cell]
            back = self.outer[own[:, None], own][:, :, None] + self.exits[cell, :count]
            for onward, there in zip(self.entries[cell], back.min(1, initial=np.inf), strict=False):
                np.minimum(inner, onward[:, None] + there, out=inner)

    def _fill_cells(
        self, edges: sparse.csr_array, cut: Cut, nodes: Indices, check: Check
    ) -> Floats:
        """Search each cell with its portals. Returns those between portals (cells, most, most)."""
        shortcuts = np.full((*self.portals.shape, self.portals.shape[1]), np.inf)
        groups = np.split(np.argsort(cut.cells, kind="stable"), np.cumsum(np.bincount(cut.cells)))
        for cell, count in enumerate(self.counts):
            check()
            members, gates = groups[cell], nodes[self.portals[cell, :count]]
            area = np.union1d(members, gates)
            lengths = csgraph.dijkstra(_part(edges, area))
            own, gates = np.searchsorted(area, members), np.searchsorted(area, gates)
            own = own[_compact_order(lengths[own][:, own], self.size)]
            self.members[cell, : len(own)] = area[own]
            self.inner[cell, : len(own), : len(own)] = lengths[own][:, own].T
            self.exits[cell, :count, : len(own)] = lengths[:, gates][own].T
            self.entries[cell, :count, : len(own)] = lengths[gates][:, own]
            shortcuts[cell, :count, :count] = lengths[gates][:, gates]
        return shortcuts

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
