"""A row per pair: trips from clients to sites, or the edges of a network."""

from collections import Counter

import numpy as np

from kclust_jax import checks
from kclust_jax.arrays import Floats
from kclust_jax.io import table as rules
from kclust_jax.io import vocabulary
from kclust_jax.io.instance import Graph, Instance, Matrix
from kclust_jax.io.matrix import blank_distance
from kclust_jax.io.numerals import is_whole
from kclust_jax.io.options import ReadOptions
from kclust_jax.io.points import note_unused
from kclust_jax.io.source import Cells, Labels, first_rows, labels
from kclust_jax.io.table import Table
from kclust_jax.io.text import quoted

_ROLES = vocabulary.CLIENT | vocabulary.SITE


def _distance_column(table: Table, options: ReadOptions, taken: list[int], kind: str) -> int:
    if options.distance_column is not None:
        return table.find(options.distance_column, "--distance-column")
    free = [column for column in table.columns if column not in taken]
    if table.header is None and len(table.columns) >= 3 and free:
        found = [column for column in table.columns[2:] if column not in taken]
    else:
        ends = table.saying(_ROLES | vocabulary.END | vocabulary.NODE | vocabulary.ID)
        demands = table.saying(vocabulary.WEIGHT) if kind == "trips" else []
        numbers = [c for c in table.numeric if c not in taken and table.names[c]]
        found = table.saying(vocabulary.DISTANCE, numbers) or table.saying(
            vocabulary.DISTANCE, free
        )
        found = found or sorted(set(numbers).difference(ends, demands))
        if len(found) == len(table.columns) == 3 and kind == "edges":
            found = found[2:]
    if len(found) != 1:
        raise table.error(
            f"say which of {table.title(*found or table.columns)} holds the distances, with "
            "--distance-column"
        )
    return found[0]


def _end_columns(table: Table, known: list[int], taken: list[int], advice: str) -> list[int]:
    """The two columns of ids, starting with those `known`."""
    free = [column for column in table.columns if column not in (*known, *taken)]
    unweighted = sorted(set(free).difference(table.saying(vocabulary.WEIGHT)))
    for candidates in (
        [],
        free,
        table.saying(_ROLES, unweighted),
        table.saying(vocabulary.END | vocabulary.NODE, free),
        [column for column in unweighted if table.names[column]],
        table.saying(vocabulary.END | vocabulary.NODE | vocabulary.ID | _ROLES, free),
        sorted(set(free).intersection(table.texts)),
    ):
        if len(known) + len(candidates) == 2:
            return known + candidates
    raise table.error(f"expected two columns of ids among {table.title(*table.columns)}; {advice}")


def _varies(ids: Labels, values: np.ndarray) -> np.ndarray:
    """The rows (rows,) whose value differs from the first one given for their id."""
    return values != values[first_rows(ids.codes, len(ids.names))][ids.codes]


def _note_lookalikes(table: Table, names: list[str]) -> None:
    folded = Counter(map(str.casefold, names))
    if len(folded) < len(names):
        twins = [quoted(name) for name in names if folded[name.casefold()] > 1]
        table.note(f"the ids {checks.listed(twins, 4)} differ in case alone, and are kept apart")


def _orient(table: Table, ends: list[int], cells: Cells, demand: np.ndarray | None) -> list[int]:
    """`ends` as client, site. "Origin" and "destination" do not say which is which."""
    if table.header is None:
        return ends
    clients, sites = (table.saying(role, ends) for role in (vocabulary.CLIENT, vocabulary.SITE))
    clients, sites = [c for c in clients if c not in sites], [c for c in sites if c not in clients]
    if len(clients) != 1 and len(sites) == 1:
        clients = [column for column in ends if column not in sites]
    if len(clients) != 1 and demand is not None:  # a weight belongs to its client
        clients = [column for column in ends if not _varies(cells.texts[column], demand).any()]
    if len(clients) != 1:
        raise table.error(
            f"either of {table.title(*ends)} could hold the clients; name that one with "
            "--client-column"
        )
    return clients + [column for column in ends if column not in clients]


def _trip_matrix(table: Table, clients: Labels, sites: Labels, lengths: Floats) -> Floats:
    shape = (len(clients.names), len(sites.names))
    checks.require_memory(
        8 * shape[0] * shape[1],
        f"{table.path}, as a matrix of {shape[0]:,} clients by {shape[1]:,} sites,",
        "Drop sites, or give the network with --kind edges.",
    )
    matrix = np.full(shape, np.inf)
    places = clients.codes * shape[1] + sites.codes
    matrix.ravel()[places] = lengths
    missing = np.count_nonzero(np.isinf(matrix))
    repeats = matrix.size - missing < len(lengths)
    if repeats and (clashes := matrix.ravel()[places] != lengths).any():
        rows = np.flatnonzero(places == places[np.argmax(clashes)])
        other = rows[np.argmax(lengths[rows] != lengths[rows[0]])]
        raise table.error(
            f"the trip between {quoted(clients.names[clients.codes[other]])} and "
            f"{quoted(sites.names[sites.codes[other]])} is {lengths[other]:g} here, but "
            f"{lengths[rows[0]]:g} on line {table.line(rows[0])}; keep one of the two",
            other,
        )
    if missing:
        table.note(f"{missing:,} of {matrix.size:,} pairs have no trip, and count as unreachable")
        row = {name: place for place, name in enumerate(clients.names)}
        own = [matrix[row[name], place] for place, name in enumerate(sites.names) if name in row]
        if len(own) == shape[1] and np.isinf(own).all():
            table.note(
                "no place has a trip to itself; add rows of 0 if a site serves its own place"
            )
    return matrix


def read_trips(table: Table, options: ReadOptions, weight: list[int]) -> Instance:
    """Without names, the columns are client, site and distance."""
    client = [table.find(name, "--client-column") for name in [options.client_column] if name]
    site = [table.find(name, "--site-column") for name in [options.site_column] if name]
    distance = _distance_column(table, options, weight + client + site, "trips")
    advice = "name them with --client-column and --site-column"
    ends = _end_columns(table, client + site, [distance, *weight], advice)
    if len({*ends, distance, *weight}) < 3 + len(weight):
        raise table.error("the client, the site, the distance and the weight need a column each")
    spare = [column for column in table.numeric if column not in (*ends, distance)]
    witness = [] if weight else table.saying(vocabulary.WEIGHT, spare)[:1]
    cells = table.load(ends + witness, [distance, *weight], blank_distance(options))
    table.require(cells.numbers[:, :1], [distance], rules.DISTANCE)
    table.require(cells.numbers[:, 1:], weight, rules.WEIGHT)
    for column in ends:
        table.require_names(cells.texts[column], column)
    demand = cells.numbers[:, 1] if weight else None
    if site and not client:
        ends.reverse()
    elif not client:
        ends = _orient(table, ends, cells, cells.texts[witness[0]].codes if witness else demand)
    clients, sites = (cells.texts[column] for column in ends)
    table.note(
        f"trips between {len(clients.names):,} clients in {table.title(ends[0])} and "
        f"{len(sites.names):,} sites in {table.title(ends[1])}; distances in "
        f"{table.title(distance)}"
    )
    note_unused(table, [*ends, distance, *weight])
    _note_lookalikes(table, clients.names)
    _note_lookalikes(table, sites.names)
    if demand is not None:
        if (changes := _varies(clients, demand)).any():
            row = int(np.argmax(changes))
            name = quoted(clients.names[clients.codes[row]])
            raise table.error(f"client {name} has another weight here than in its first row", row)
        demand = demand[first_rows(clients.codes, len(clients.names))].astype(np.float64)
    matrix = _trip_matrix(table, clients, sites, np.asarray(cells.numbers[:, 0], np.float64))
    return Instance(Matrix(matrix), clients.names, sites.names, demand)


def read_edges(table: Table, options: ReadOptions, weight: list[int]) -> Instance:
    """Edges run both ways. Without names, the columns are one end, the other, and the length."""
    if weight:
        raise table.error(
            "weights belong to nodes, so --weights takes a file of node ids and weights here. "
            "For the edges' lengths, use --distance-column"
        )
    known = [table.find(name, "--columns") for name in options.columns]
    distance = _distance_column(table, options, known, "edges")
    ends = _end_columns(table, known, [distance], "name an edge's two ends with --columns")
    if len({*ends, distance}) < 3:
        raise table.error("an edge's two ends and its length need a column each")
    cells = table.load(ends, [distance], blank_distance(options))
    table.require(cells.numbers, [distance], rules.DISTANCE)
    for column in ends:
        table.require_names(cells.texts[column], column)
    first, second = (cells.texts[column] for column in ends)
    codes, nodes = labels(first.names + second.names)
    if all(map(is_whole, nodes)):  # numbered nodes keep their order
        order = np.argsort([int(node) for node in nodes], kind="stable")
        codes, nodes = np.argsort(order)[codes], [nodes[place] for place in order]
    pairs = np.column_stack([codes[first.codes], codes[len(first.names) + second.codes]])
    pairs.sort(axis=1)
    lengths = cells.numbers[:, 0].astype(np.float64)
    order = np.argsort(lengths, kind="stable")
    keys = (pairs[:, 0] * len(nodes) + pairs[:, 1])[order]
    _, shortest, edge = np.unique(keys, return_index=True, return_inverse=True)
    table.note(
        f"a network of {len(nodes):,} nodes and {len(shortest):,} two-way edges between "
        f"{table.title(*ends)}; lengths in {table.title(distance)}"
    )
    if longer := int((lengths[order] > lengths[order[shortest]][edge]).sum()):
        table.note(f"{longer:,} rows repeat an edge at a greater length; the shortest counts")
    note_unused(table, [*ends, distance])
    _note_lookalikes(table, nodes)
    keep = order[shortest][np.isfinite(lengths[order[shortest]])]
    return Instance(Graph(pairs[keep], lengths[keep], np.arange(len(nodes))), nodes, nodes)
