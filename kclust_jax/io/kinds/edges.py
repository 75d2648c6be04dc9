"""A row per edge of a network."""

import numpy as np

from kclust_jax.arrays import Floats, Indices
from kclust_jax.io import vocabulary
from kclust_jax.io.formats.source import WGS84, Labels, labels
from kclust_jax.io.instance import Graph, Instance, Places
from kclust_jax.io.kinds import amounts, coordinates, ids, one_way, pairs
from kclust_jax.io.numerals import is_whole
from kclust_jax.io.options import ReadOptions, flag
from kclust_jax.io.tables import rules
from kclust_jax.io.tables.table import Table


def _known_ends(table: Table, options: ReadOptions) -> list[int]:
    if options.columns:
        return [table.find(name, "--columns") for name in options.columns]
    # Where OSMnx merges the two ways of a road, only `from` and `to` keep its direction.
    stated = [*table.called("from"), *table.called("to")]
    if table.version > 1 and len(stated) == 2 and table.called("u") and table.called("v"):
        return stated
    return table.columns[:2] if table.source.kind == "edges" else []


def _numbered_nodes(first: Labels, second: Labels, others: list[str]) -> tuple[Indices, list[str]]:
    """The ends (rows, 2) as positions among the nodes, and the nodes' ids."""
    codes, nodes = labels(first.names + second.names + others)
    if all(map(is_whole, nodes)):  # numbered nodes keep their order
        order = np.argsort([int(node) for node in nodes], kind="stable")
        codes, nodes = np.argsort(order)[codes], [nodes[place] for place in order]
    return np.column_stack([codes[first.codes], codes[len(first.names) + second.codes]]), nodes


def _shortest(table: Table, ends: Indices, lengths: Floats, nodes: int) -> tuple[Indices, Floats]:
    """Each edge once, at the least of its finite lengths."""
    order = np.argsort(lengths, kind="stable")
    keys = (ends[:, 0] * nodes + ends[:, 1])[order]
    _, shortest, edge = np.unique(keys, return_index=True, return_inverse=True)
    if longer := int((lengths[order] > lengths[order[shortest]][edge]).sum()):
        table.note(f"{longer:,} rows repeat an edge at a greater length; the shortest counts")
    keep = order[shortest][np.isfinite(lengths[order[shortest]])]
    return ends[keep], lengths[keep]


def _node_places(nodes: Table, names: list[str]) -> Places | None:
    """Where the nodes `names` lie, by a network's own table of nodes."""
    rows = [cells for _, cells in nodes.source.records()]
    axes = coordinates.named_axes(nodes, nodes.columns)[:2]
    on_globe = bool(coordinates.globe(nodes, axes))
    at = {row[0]: [row[axis] for axis in (axes[::-1] if on_globe else axes)] for row in rows}
    try:
        points = np.array([at[name] for name in names], dtype=np.float64)
    except (KeyError, ValueError):  # a map is an extra: the distances do not need it
        return None
    crs = WGS84 if on_globe else nodes.source.crs
    return Places(points, points, crs) if axes and np.isfinite(points).all() else None


def _own_nodes(table: Table, options: ReadOptions) -> Table | None:
    """The network's own table of nodes, if it has one. Only there can amounts be columns."""
    own = None
    if table.source.nodes is not None:
        own = Table(table.source.nodes, table.notes, options, main=False)
    for role in amounts.columns_in(table, options, amounts.ROLES):
        if own is None or not amounts.columns_in(own, options, [role]):
            raise table.error(
                f"{role.replace('_', ' ')} belong to nodes, so {flag(role)} takes a file of node "
                f"ids and {role.replace('_', ' ')} here. For the edges' lengths, use "
                "--distance-column"
            )
    return own


def _columns(table: Table, options: ReadOptions) -> tuple[list[int], int, one_way.Directions]:
    """The columns of the two ends, start first, that of the lengths, and what tells the ways."""
    known = _known_ends(table, options)
    if table.shapes and not known and len(table.saying(pairs.ENDS)) < 2:
        raise table.error(
            "name the columns of each line's two ends with --columns. Lines are not joined by "
            "their shapes, so without such columns, build the network first, as OSMnx does"
        )
    telling = [*one_way.oneway_columns(table)[:1], *one_way.back_columns(table).values()]
    distance = pairs.distance_column(table, options, known + telling, "edges")
    advice = "name an edge's two ends with --columns"
    ends = pairs.end_columns(table, known, [distance, *telling], advice)
    if len(known) > 2 or len({*ends, distance}) < 3:
        raise table.error("an edge's two ends and its length need a column each")
    told = one_way.directions(table, options, known, distance)
    if any(told) and not known and table.saying(vocabulary.HEAD, ends) == ends[:1]:
        ends.reverse()
    return ends, distance, told


def read_edges(table: Table, options: ReadOptions) -> Instance:
    """Without names, the columns are one end, the other, and the length."""
    own = _own_nodes(table, options)
    columns, distance, told = _columns(table, options)
    measured = [distance, *told.back]
    used = [*columns, *measured, *told.marks]
    cells = table.load(columns + told.marks, measured, rules.unreachable(options))
    rule = rules.DISTANCE._replace(low=-np.inf) if told.back else rules.DISTANCE
    table.require(cells.numbers, measured, rule)
    for column in columns:
        table.require_names(cells.texts[column], column)
    listed = [] if own is None else [row.cells[0] for row in own.source.records()]
    ends, nodes = _numbered_nodes(cells.texts[columns[0]], cells.texts[columns[1]], listed)
    if arcs := one_way.arcs(table, told, cells, ends, len(nodes)):
        ends, lengths = arcs
        how = f"one-way edges from {table.title(columns[0])} to {table.title(columns[1])}"
        how += f", as {table.title(*told.marks)} says" if told.marks else ""
    else:
        lengths = cells.numbers[:, 0].astype(np.float64)
        if options.directed is None and table.source.directed is None:
            one_way.warn_of_unread(table, table.columns if told.marks else used)
            one_way.warn_of_two_lengths(table, ends, lengths, len(nodes))
        ends.sort(axis=1)
        how = f"two-way edges between {table.title(*columns)}"
    ends, lengths = _shortest(table, ends, lengths, len(nodes))
    table.note(
        f"a network of {len(nodes):,} nodes and {len(ends):,} {how}; lengths in "
        f"{table.title(*measured)}"
    )
    ids.note_unused(table, used)
    ids.warn_of_lookalikes(table, nodes)
    graph = Graph(ends, lengths, np.arange(len(nodes)), arcs is not None)
    return Instance(graph, nodes, nodes, places=None if own is None else _node_places(own, nodes))
