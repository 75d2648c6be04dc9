"""A row per trip from a client to a site."""

import numpy as np

from kclust_jax import checks
from kclust_jax.arrays import Floats
from kclust_jax.io import vocabulary
from kclust_jax.io.formats.source import Cells, Labels, first_rows
from kclust_jax.io.instance import Instance, Matrix
from kclust_jax.io.kinds import amounts, ids, pairs
from kclust_jax.io.kinds.own_place import fill_own_places
from kclust_jax.io.options import ReadOptions
from kclust_jax.io.tables import rules
from kclust_jax.io.tables.table import Table
from kclust_jax.io.text import quoted

_ADVICE = "name them with --client-column and --site-column"


def _varies(ids: Labels, values: np.ndarray) -> np.ndarray:
    """The rows (rows,) whose value differs from the first one given for their id."""
    return values != values[first_rows(ids.codes, len(ids.names))][ids.codes]


def _named_clients(
    table: Table, ends: list[int], client: frozenset[str], site: frozenset[str]
) -> list[int]:
    """Those of `ends` that the words `client` and `site` make the clients."""
    clients, sites = table.saying(client, ends), table.saying(site, ends)
    clients, sites = [c for c in clients if c not in sites], [c for c in sites if c not in clients]
    if len(clients) != 1 and len(sites) == 1:
        return [column for column in ends if column not in sites]
    return clients


def _orient(table: Table, ends: list[int], cells: Cells, demand: np.ndarray | None) -> list[int]:
    """`ends` as client, site. "Origin" and "destination" do not say which is which."""
    if table.header is None:
        return ends
    clients = _named_clients(table, ends, vocabulary.CLIENT, vocabulary.SITE)
    if len(clients) != 1 and demand is not None:  # a weight belongs to its client
        clients = [column for column in ends if not _varies(cells.texts[column], demand).any()]
    if len(clients) != 1:
        clients = _named_clients(table, ends, vocabulary.TRAVELLER, vocabulary.SERVICE)
    if len(clients) != 1:
        likely = table.names[(table.saying(vocabulary.TAIL, ends) or ends)[0]]
        raise table.error(
            f"either of {table.title(*ends)} could hold the clients; name that one, as in "
            f"--client-column {quoted(likely)}"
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
            f"{lengths[rows[0]]:g} on {table.place(rows[0])}; keep one of the two"
            + (
                f". If other columns hold the two ends, {_ADVICE}" if len(table.columns) > 3 else ""
            ),
            other,
        )
    return matrix


def _require_ends(table: Table, ends: list[int], cells: Cells, guessed: list[int]) -> None:
    """An end that is new in every row names the trips, unless the other end is all one."""
    for column in ends:
        table.require_names(cells.texts[column], column)
    if table.version == 1 or min(len(cells.texts[column].names) for column in ends) == 1:
        return
    for column in guessed:
        spare = any(other not in ends for other in table.saying(vocabulary.ID | vocabulary.END))
        if spare and cells.texts[column].distinct:
            raise table.error(
                f"{table.title(column)} is new in every row, so the clients and sites may be in "
                f"other columns; {_ADVICE}"
            )


def _per_end(table: Table, role: str, owners: Labels, values: Floats) -> Floats:
    """One of `values` (rows,) for each of `owners`, which must agree in all its rows."""
    if (changes := _varies(owners, values)).any():
        row = int(np.argmax(changes))
        owner = "client" if role in amounts.OF_CLIENTS else "site"
        name, noun = quoted(owners.names[owners.codes[row]]), amounts.ROLES[role].noun
        raise table.error(f"{owner} {name} has another {noun} here than in its first row", row)
    return values[first_rows(owners.codes, len(owners.names))]


def read_trips(table: Table, options: ReadOptions) -> Instance:
    """Without names, the columns are client, site and distance."""
    taken = amounts.columns_in(table, options, amounts.ROLES)
    given = list(taken.values())
    client = [table.find(name, "--client-column") for name in [options.client_column] if name]
    site = [table.find(name, "--site-column") for name in [options.site_column] if name]
    distance = pairs.distance_column(table, options, given + client + site, "trips")
    ends = pairs.end_columns(table, client + site, [distance, *given], _ADVICE)
    if len({*ends, distance, *given}) < 3 + len(set(given)):
        raise table.error("the client, the site, the distance and the weight need a column each")
    spare = [column for column in table.numeric if column not in (*ends, distance)]
    witness = [] if "weights" in taken else table.saying(vocabulary.WEIGHT, spare)[:1]
    witness = [column for column in witness if column not in given]
    cells = table.load(ends + witness, [distance], rules.unreachable(options), amounts=given)
    table.require(cells.numbers[:, :1], [distance], rules.DISTANCE)
    found = amounts.checked(table, taken, cells.numbers[:, 1:])
    _require_ends(table, ends, cells, ends[len(client + site) :])
    if site and not client:
        ends.reverse()
    elif not client:
        demand = cells.texts[witness[0]].codes if witness else found.get("demands")
        ends = _orient(table, ends, cells, found.get("weights", demand))
    clients, sites = (cells.texts[column] for column in ends)
    table.note(
        f"trips between {len(clients.names):,} clients in {table.title(ends[0])} and "
        f"{len(sites.names):,} sites in {table.title(ends[1])}; distances in "
        f"{table.title(distance)}"
    )
    ids.note_unused(table, [*ends, distance, *given])
    ids.warn_of_lookalikes(table, clients.names)
    ids.warn_of_lookalikes(table, sites.names)
    for role, values in found.items():
        found[role] = _per_end(
            table, role, clients if role in amounts.OF_CLIENTS else sites, values
        )
    matrix = _trip_matrix(table, clients, sites, np.asarray(cells.numbers[:, 0], np.float64))
    fill_own_places(table, options, matrix, clients.names, sites.names)
    if missing := np.count_nonzero(np.isinf(matrix)):
        table.note(f"{missing:,} of {matrix.size:,} pairs have no trip, and count as unreachable")
    return Instance(Matrix(matrix), clients.names, sites.names, **found)
