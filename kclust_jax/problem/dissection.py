"""How a graph is cut into cells, and the tables of its `Network` are filled."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from kclust_jax import checks
from kclust_jax.arrays import Floats, Indices, Mask, ragged_ranges, ranks_within, row_blocks
from kclust_jax.problem.network import Network

CELL_SIZES = (128, 256, 512, 1024)
"""Places in a cell. Larger cells have fewer portals in all, but more each, which slows sums."""

FILL = 0.97
"""METIS aims at cells this full, so that hardly any overflows."""

PORTAL_EXCESS = 4
"""Cells grow while the table between portals is more than this many times those within cells."""

PORTAL_SHARE = 1 / 3
"""Where more of the nodes than this are portals, the tables save nothing over searching."""

MOST_GATES = 128
"""Where a cell has more portals than this on average, a sum is slower than a search's step."""

MOST_BRIDGES = 1 << 17
"""A node whose elimination makes more edges than this shows that searching would be faster."""

RUN = 16
"""Every aligned run of this many places in a cell lies close together."""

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


def network_of(edges: sparse.csr_array, directed: bool, check: Check) -> Network | None:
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
    keys = np.append(cut.cells[tails[beside]] * nodes + heads[beside], cut.cells[own] * nodes + own)
    owners, gates = np.divmod(np.unique(keys), nodes)
    counts = np.bincount(owners, minlength=cut.cells.max() + 1)
    needed = 8 * (portals**2 + len(counts) * size * (size + 2 * counts.max()))
    slow = portals > PORTAL_SHARE * nodes or counts.mean() > MOST_GATES
    if slow or needed > checks.memory_limit() / 2:
        return None
    listed = np.full((len(counts), max(counts.max(), 1)), portals)
    listed[np.arange(listed.shape[1]) < counts[:, None]] = np.searchsorted(own, gates)
    cells, shortcuts = _within_cells(edges, cut, counts, listed, check)
    return _joined(cells, shortcuts, edges[own][:, own].tocoo(), directed, check)


def _within_cells(
    edges: sparse.csr_array, cut: Cut, counts: Indices, portals: Indices, check: Check
) -> tuple[Network, Floats]:
    """The ways that stay in a cell, and those among its portals (cells, most, most)."""
    members = np.full((len(counts), cut.size), -1)
    exits, entries = np.full((2, *portals.shape, cut.size), np.inf)
    inner = np.full((*members.shape, cut.size), np.inf)
    shortcuts = np.full((*portals.shape, portals.shape[1]), np.inf)
    groups = np.split(np.argsort(cut.cells, kind="stable"), np.cumsum(np.bincount(cut.cells)))
    nodes = np.flatnonzero(cut.is_portal)
    for cell, count in enumerate(counts):
        check()
        gates = nodes[portals[cell, :count]]
        area = np.union1d(groups[cell], gates)
        lengths = csgraph.dijkstra(_part(edges, area))
        own, gates = np.searchsorted(area, groups[cell]), np.searchsorted(area, gates)
        own = own[_compact_order(lengths[own][:, own], cut.size)]
        members[cell, : len(own)] = area[own]
        inner[cell, : len(own), : len(own)] = lengths[own][:, own].T
        exits[cell, :count, : len(own)] = lengths[:, gates][own].T
        entries[cell, :count, : len(own)] = lengths[gates][:, own]
        shortcuts[cell, :count, :count] = lengths[gates][:, gates]
    return Network(members, counts, portals, exits, entries, inner, np.zeros((0, 0))), shortcuts


def _joined(
    cells: Network, shortcuts: Floats, direct: sparse.coo_array, directed: bool, check: Check
) -> Network:
    """`cells` with the ways between all portals: by `shortcuts`, and by `direct` edges."""
    homes, first, second = np.nonzero(np.isfinite(shortcuts))
    names, outer = _all_paths(
        np.append(direct.col, cells.portals[homes, second]),
        np.append(direct.row, cells.portals[homes, first]),
        np.append(direct.data, shortcuts[homes, first, second]),
        direct.shape[0],
        directed,
        check,
    )
    portals = np.append(names, len(names))[cells.portals]
    for cell, count in enumerate(cells.counts):  # the best way may leave the cell and return
        check()
        own, inner = portals[cell, :count], cells.inner[cell]
        across = outer[own[:, None], own]
        for gate in np.flatnonzero((across < shortcuts[cell, :count, :count].T).any(axis=1)):
            there = (across[gate, :, None] + cells.exits[cell, :count]).min(axis=0)
            np.minimum(inner, cells.entries[cell, gate, :, None] + there, out=inner)
    return replace(cells, portals=portals, outer=outer)
