"""A row per edge of a network."""

import numpy as np

from kclust_jax import checks
from kclust_jax.arrays import Floats, Indices
from kclust_jax.io import vocabulary
from kclust_jax.io.formats.source import WGS84, Labels, labels
from kclust_jax.io.instance import Graph, Instance, Places
from kclust_jax.io.kinds import amounts, coordinates, ids, pairs
from kclust_jax.io.numerals import MISSING, is_whole
from kclust_jax.io.options import ReadOptions, flag
from kclust_jax.io.tables import rules
from kclust_jax.io.tables.table import Table
from kclust_jax.io.text import quoted

BOTH, FORWARD, BACKWARD, CLOSED = range(4)


def _dialect(both: str, forward: str, backward: str = "", closed: str = "") -> dict[str, int]:
    ways = zip((both, forward, backward, closed), range(4), strict=True)
    return dict.fromkeys(MISSING, BOTH) | {
        word: way for words, way in ways for word in words.split()
    }


_DIALECTS = (
    _dialect(  # OpenStreetMap, and truth values as programs and spreadsheets write them
        "no n false f 0 0.0 both reversible alternating falsch faux falso nein non",
        "yes y true t 1 1.0 forward wahr vrai verdadero ja oui si sí",
        "-1 -1.0 reverse backward",
    ),
    _dialect("b", "f", "t"),  # Geofabrik's shapefiles
    _dialect("b", "ft", "tf", "n"),  # ArcGIS
)


def oneway_columns(table: Table) -> list[int]:
    """The columns that say which edges run one way."""
    spellings = ("oneway", "isoneway", "einbahn", "einbahnstrasse", "sensunique", "sentidounico")
    return [c for c in table.columns if "".join(vocabulary.words(table.names[c])) in spellings]


def _ways(table: Table, column: int, cells: Labels) -> Indices:
    """Which way each row (rows,) runs."""
    words = [name.lower() for name in cells.names]
    readings = [[known[w] for w in words] for known in _DIALECTS if known.keys() >= set(words)]
    if {"t", "f"}.isdisjoint(words):  # a lone N is "no"
        readings = readings[:1]
    if not readings or any(reading != readings[0] for reading in readings):
        odd = [name for name in cells.names if name.lower() not in _DIALECTS[0]] or cells.names
        raise table.error(
            f"{table.title(column)} has {checks.listed([quoted(name) for name in odd], 4)}, which "
            "could mean several things; write yes, no, or -1 for an edge that runs backward. "
            "--no-directed ignores the column"
        )
    return np.array(readings[0])[cells.codes]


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


def _arcs(ends: Indices, lengths: Floats, ways: Indices, nodes: int) -> tuple[Indices, Floats]:
    """One-way edges. A two-way row gives two, unless the file lists each way of all such roads."""
    keys = ends[ways == BOTH] @ [[nodes, 1], [1, nodes]]
    listed = np.isin(keys[:, 1], keys[:, 0]).all()
    along = (ways == BOTH) | (ways == FORWARD)
    against = (ways == BACKWARD) | ((ways == BOTH) & ~listed)
    return np.vstack([ends[along], ends[against, ::-1]]), np.append(
        lengths[along], lengths[against]
    )


def _shortest(table: Table, ends: Indices, lengths: Floats, nodes: int) -> tuple[Indices, Floats]:
    """Each edge once, at the least of its finite lengths."""
    order = np.argsort(lengths, kind="stable")
    keys = (ends[:, 0] * nodes + ends[:, 1])[order]
    _, shortest, edge = np.unique(keys, return_index=True, return_inverse=True)
    if longer := int((lengths[order] > lengths[order[shortest]][edge]).sum()):
        table.note(f"{longer:,} rows repeat an edge at a greater length; the shortest counts")
    keep = order[shortest][np.isfinite(lengths[order[shortest]])]
    return ends[keep], lengths[keep]


def _warn_of_two_lengths(table: Table, ends: Indices, lengths: Floats, nodes: int) -> None:
    """Rows for both ways of an edge suggest that a row is one way."""
    keys = ends @ [[nodes, 1], [1, nodes]]
    _, there, back = np.intersect1d(keys[:, 0], keys[:, 1], return_indices=True)
    proper = ends[there, 0] != ends[there, 1]
    there, back = there[proper], back[proper]
    most_twice = len(ends) / 2 < len(there) < len(np.unique(keys[ends[:, 0] != ends[:, 1], 0]))
    if most_twice or not np.allclose(lengths[there], lengths[back]):
        table.warn(
            "edges run both ways, but the rows for the two ways differ; if each row is one way, "
            "pass --directed"
        )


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


def read_edges(table: Table, options: ReadOptions) -> Instance:
    """Without names, the columns are one end, the other, and the length."""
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
    directed = table.source.directed if options.directed is None else options.directed
    marks = oneway_columns(table)[:1] if table.version > 1 else []
    known = _known_ends(table, options)
    distance = pairs.distance_column(table, options, known + marks, "edges")
    advice = "name an edge's two ends with --columns"
    columns = pairs.end_columns(table, known, [distance, *marks], advice)
    if len(known) > 2 or len({*columns, distance}) < 3:
        raise table.error("an edge's two ends and its length need a column each")
    if table.source.directed or options.directed is False:
        marks = []  # such a format has an edge for each way
    elif marks and table.source.directed is False and known == table.columns[:2]:
        table.warn("the graph is undirected, so its column of one-way roads cannot be followed")
        marks = []
    if (directed or marks) and not known and table.saying(vocabulary.HEAD, columns) == columns[:1]:
        columns.reverse()
    cells = table.load(columns + marks, [distance], rules.unreachable(options))
    table.require(cells.numbers, [distance], rules.DISTANCE)
    for column in columns:
        table.require_names(cells.texts[column], column)
    listed = [] if own is None else [row.cells[0] for row in own.source.records()]
    ends, nodes = _numbered_nodes(cells.texts[columns[0]], cells.texts[columns[1]], listed)
    lengths = cells.numbers[:, 0].astype(np.float64)
    ways = np.full(len(ends), FORWARD if directed else BOTH)
    if marks:
        ways = _ways(table, marks[0], cells.texts[marks[0]])
    if one_way := bool(directed or (ways != BOTH).any()):
        ends, lengths = _arcs(ends, lengths, ways, len(nodes))
    else:
        if options.directed is None:
            _warn_of_two_lengths(table, ends, lengths, len(nodes))
        ends.sort(axis=1)
    ends, lengths = _shortest(table, ends, lengths, len(nodes))
    how = f"two-way edges between {table.title(*columns)}"
    if one_way:
        how = f"one-way edges from {table.title(columns[0])} to {table.title(columns[1])}"
        how += f", as {table.title(*marks)} says" if marks else ""
    table.note(
        f"a network of {len(nodes):,} nodes and {len(ends):,} {how}; lengths in "
        f"{table.title(distance)}"
    )
    ids.note_unused(table, [*columns, distance, *marks])
    ids.warn_of_lookalikes(table, nodes)
    graph = Graph(ends, lengths, np.arange(len(nodes)), one_way)
    return Instance(graph, nodes, nodes, places=None if own is None else _node_places(own, nodes))
