"""A row per client and a column per site, with or without labels."""

import math
from collections import Counter

import numpy as np

from kclust_jax.io import table as rules
from kclust_jax.io import vocabulary
from kclust_jax.io.instance import Instance, Matrix, numbered
from kclust_jax.io.kinds import has_zero_diagonal
from kclust_jax.io.layout import unclear_header
from kclust_jax.io.numerals import is_whole
from kclust_jax.io.options import ReadOptions
from kclust_jax.io.points import NO_COLUMN, looks_like_row_numbers, note_unused, unclear_ids
from kclust_jax.io.table import Table
from kclust_jax.io.text import quoted


def blank_distance(options: ReadOptions) -> float | str:
    """The value of an empty distance, or the advice for one."""
    if options.blank_unreachable:
        return math.inf
    return "; fill it in, or pass --blank-unreachable if empty means that there is no way"


def _label_column(table: Table, options: ReadOptions, free: list[int]) -> list[int]:
    """The column of client ids, if there is one."""
    if options.id_column is not None:
        absent = options.id_column == NO_COLUMN and not table.called(NO_COLUMN)
        return [] if absent else [table.find(options.id_column, "--id-column")]
    texts = [column for column in table.texts if any(table.sampled(column))]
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


def _site_columns(table: Table, options: ReadOptions, free: list[int]) -> list[int]:
    if options.columns:
        return [table.find(name, "--columns") for name in options.columns]
    for column in free:
        name = table.names[column]
        weights = options.weights is None and vocabulary.is_only(name, vocabulary.WEIGHT)
        if weights or vocabulary.is_summary(name):
            advice = "name it with --weights, or " if weights else ""
            raise table.error(
                f"{table.title(column)} may not be a site; {advice}list the sites with --columns"
            )
    # Remarks are left out. A site that most clients cannot reach still has some number.
    filled = [column for column in table.texts if any(table.sampled(column))]
    return sorted(
        set(free) - {column for column in filled if not _has_digits(table.sampled(column))}
    )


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


def read_matrix(table: Table, options: ReadOptions, weight: list[int]) -> Instance:
    """`weight` holds the column of weights, if there is one."""
    free = [column for column in table.columns if column not in weight]
    label = _label_column(table, options, free) if free else []
    sites = _site_columns(table, options, [column for column in free if column not in label])
    if not sites:
        raise table.error("found no column of distances; check --separator and --header")
    if label and table.header is None and options.header is None and table.source.headed:
        first = [table.sampled(column)[0] for column in sites]
        could_be_ids = all(map(is_whole, first)) and len(set(first)) == len(first)
        if could_be_ids and not has_zero_diagonal(table, sites):
            raise unclear_header(table.path, table.rows[0].line, main=True)
    cells = table.load(label, sites + weight, blank_distance(options))
    distances = cells.numbers[:, : len(sites)]
    table.require(distances, sites, rules.DISTANCE)
    table.require(cells.numbers[:, len(sites) :], weight, rules.WEIGHT)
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
    note_unused(table, [*label, *sites, *weight])
    weights = cells.numbers[:, -1].astype(np.float64) if weight else None
    return Instance(Matrix(distances), client_ids, site_ids, weights)


def _numbering(clients_named: bool, sites_named: bool) -> str:
    unnamed = [
        who for who, named in (("clients", clients_named), ("sites", sites_named)) if not named
    ]
    return f"; {' and '.join(unnamed)} count from 0" if unnamed else ""
