"""A row per client and a column per site, with or without labels."""

import re
from collections import Counter

import numpy as np

from kclust_jax import checks
from kclust_jax.io import vocabulary
from kclust_jax.io.instance import Instance, Matrix, numbered
from kclust_jax.io.kinds import amounts, coordinates
from kclust_jax.io.kinds.ids import NO_COLUMN, looks_like_row_numbers, note_unused, unclear_ids
from kclust_jax.io.kinds.own_place import fill_own_places
from kclust_jax.io.kinds.side_rows import SITE_DATA, SideRows
from kclust_jax.io.numerals import MISSING, is_whole, parse
from kclust_jax.io.options import ReadOptions
from kclust_jax.io.tables import rules
from kclust_jax.io.tables.layout import unclear_header
from kclust_jax.io.tables.table import Table
from kclust_jax.io.text import quoted


def has_zero_diagonal(table: Table, values: list[int]) -> bool:
    """Whether the columns `values` are square, with zeros from corner to corner."""
    diagonal = (table.sampled(column)[row] for row, column in enumerate(values[: len(table.rows)]))
    zeros = all(0 in (parse(cell, "."), parse(cell, ",")) for cell in diagonal)
    return zeros and len(values) > 1 and table.count_rows(len(values) + 1) == len(values)


def timed_sites(table: Table) -> list[int]:
    """The columns of clock times, unless there is just one, which then labels the rows."""
    return table.clocks if len(table.clocks) > 1 else []


def _worded(table: Table) -> list[int]:
    """The columns that hold ids or remarks."""
    gaps = MISSING if table.version > 1 else {""}
    texts = [column for column in table.texts if column not in timed_sites(table)]
    return [c for c in texts if any(cell.lower() not in gaps for cell in table.sampled(c))]


def _label_column(table: Table, options: ReadOptions, free: list[int]) -> list[int]:
    """The column of client ids, if there is one."""
    if options.id_column is not None:
        absent = options.id_column == NO_COLUMN and not table.called(NO_COLUMN)
        return [] if absent else [table.find(options.id_column, "--id-column")]
    texts = _worded(table)
    first, name = free[0], table.names[free[0]]
    if first in texts or (table.header is not None and vocabulary.names_ids(name)):
        return [first]
    if texts == free[-1:]:
        return texts
    if has_zero_diagonal(table, free) or len(free) == 1:
        return []
    if table.source.headed and has_zero_diagonal(table, free[1:]):
        return [first]
    cells = table.sampled(first)
    codes = all(map(is_whole, cells)) and len(set(cells)) == len(cells)
    if table.header is not None:
        second = table.names[free[1]]
        # Sites are named alike: "s1" and "s2", "A" and "B", or "North depot" and "Bay depot".
        shared = set(vocabulary.words(name)) & set(vocabulary.words(second))
        if shared or len(name) == len(second) == 1 or (is_whole(name) and is_whole(second)):
            return []
    if looks_like_row_numbers(table, first) or (table.header is not None and codes):
        raise unclear_ids(table, first)
    return []


def _client_data(table: Table, free: list[int]) -> list[int]:
    """The columns that are named as a statistic of the row, a count of people or a coordinate."""
    numbers = [column for column in free if column in table.numeric]
    people = re.compile(r"(tot(al)?_?)?(pop(ulation)?|people|households|residents)_?\d*", re.I)
    return coordinates.globe(table, numbers) + [
        column
        for column in numbers
        if vocabulary.labels_row(table.names[column], vocabulary.STATISTIC | {"nearest"})
        or people.fullmatch(table.names[column])
    ]


def _site_columns(table: Table, options: ReadOptions, free: list[int]) -> list[int]:
    if options.columns:
        return [table.find(name, "--columns") for name in options.columns]
    data = _client_data(table, free) if table.version > 1 else []
    for column in free if table.version > 1 else ():
        if vocabulary.labels_row(table.names[column], SITE_DATA):
            raise table.error(
                f"{table.title(column)} may not be a site. If the rows are the sites, transpose "
                "the table, as a row is a client; if not, list the sites with --columns"
            )
    for column in free:
        name = table.names[column]
        weights = options.weights is None and vocabulary.is_only(name, vocabulary.WEIGHT)
        if weights or vocabulary.is_summary(name) or column in data:
            advice = "name it with --weights, or " if weights else ""
            raise table.error(
                f"{table.title(column)} may not be a site; {advice}list the sites with --columns"
            )
    # Remarks are left out. A site that most clients cannot reach still has some number.
    remarks = {column for column in _worded(table) if not _has_digits(table.sampled(column))}
    return sorted(set(free) - remarks)


def _has_digits(cells: list[str]) -> bool:
    return any(cell[:1].isdigit() for cell in cells)


def _site_ids(table: Table, sites: list[int]) -> list[str]:
    names = [table.names[column] for column in sites]
    if "" in names:
        raise table.error(f"{table.title(sites[names.index('')])} has distances but no name")
    name, count = Counter(names).most_common(1)[0]
    if count > 1:
        raise table.error(f"{count} columns are called {quoted(name)}; each site needs its own id")
    return names


def read_matrix(table: Table, options: ReadOptions) -> Instance:
    """The clients' amounts are columns, and those of the sites are rows."""
    taken = amounts.columns_in(table, options, amounts.OF_CLIENTS)
    given = list(taken.values())
    free = [column for column in table.columns if column not in given]
    label = _label_column(table, options, free) if free else []
    sites = _site_columns(table, options, [column for column in free if column not in label])
    if not sites:
        raise table.error("found no column of distances; check --separator and --header")
    if label and table.header is None and options.header is None and table.source.headed:
        first = [table.sampled(column)[0] for column in sites]
        could_be_ids = all(map(is_whole, first)) and len(set(first)) == len(first)
        if could_be_ids and not has_zero_diagonal(table, sites):
            raise unclear_header(table.path, table.rows[0].line, main=True)
    if options.skip_rows and not label:
        raise table.error("--skip-rows names rows by their ids, and this matrix has none")
    side_rows = SideRows(table, options, label[0], sites) if label and table.version > 1 else None
    gaps = rules.unreachable(options)
    cells = table.load(label, sites, gaps, side_rows, given)
    distances = cells.numbers[:, : len(sites)]
    # Rounding can leave a 0 just below it. The space decides how far, from the largest distance.
    table.require(distances, sites, rules.DISTANCE._replace(low=-checks.NOISE))
    found = amounts.checked(table, taken, cells.numbers[:, len(sites) :])
    found |= side_rows.amounts if side_rows else {}
    square = len(distances) == len(sites) and not distances.diagonal().any()
    client_ids, site_ids = numbered(len(distances)), numbered(len(sites))
    if table.header is not None:
        site_ids = _site_ids(table, sites)
        client_ids = site_ids if square else client_ids
    if label:
        table.require_names(cells.texts[label[0]], label[0], distinct=True)
        client_ids = cells.texts[label[0]].names
        site_ids = client_ids if square and table.header is None else site_ids
    table.note(
        f"a matrix of {len(client_ids):,} clients (rows) by {len(sites):,} sites (columns)"
        + (f"; client ids in {table.title(*label)}" if label else "")
        + (
            ""
            if square and (label or table.header)
            else _numbering(bool(label), bool(table.header))
        )
    )
    note_unused(table, [*label, *sites, *given])
    # A written `inf` is the file's own word, but a diagonal of blanks is just left out.
    if options.self_distance is not None or (
        label and table.header and (gaps.words or gaps.numbers)
    ):
        distances = np.array(distances, dtype=np.float64)
        fill_own_places(table, options, distances, client_ids, site_ids)
    places = None if options.columns else table.source.places
    return Instance(Matrix(distances), client_ids, site_ids, places=places, **found)


def _numbering(clients_named: bool, sites_named: bool) -> str:
    unnamed = [
        who for who, named in (("clients", clients_named), ("sites", sites_named)) if not named
    ]
    return f"; {' and '.join(unnamed)} count from 0" if unnamed else ""
