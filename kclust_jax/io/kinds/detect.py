"""Which kind of table a file is. Without evidence for one kind, the user is asked."""

import math
import re
from collections import Counter

from kclust_jax.io import numerals, vocabulary
from kclust_jax.io.kinds import amounts, coordinates, ids, pairs, shapes
from kclust_jax.io.kinds.matrix import has_zero_diagonal, timed_sites
from kclust_jax.io.kinds.one_way import oneway_columns
from kclust_jax.io.kinds.points import no_numbers
from kclust_jax.io.kinds.side_rows import SITE_DATA
from kclust_jax.io.options import ReadOptions
from kclust_jax.io.tables.table import Table

MAP_DIMENSION = 3
"""So few unlabelled columns are coordinates: nobody needs a solver to pick among 3 sites."""

SIGNED_VALUES = 3
"""So many different negative numbers are measurements. Fewer may be codes for "no route"."""

_CODE = re.compile(r"-(10*|9+)([.,]0*|[.,]9+)?")


def find_kind(table: Table, options: ReadOptions) -> str:
    """One of "points", "matrix", "trips" and "edges"."""
    if options.client_column or options.site_column:
        return "trips"
    if options.metric:
        return "points"
    if options.directed is not None:
        return "edges"
    paired = _lists_pairs(table)
    if (options.blank_unreachable or options.unreachable or options.skip_rows) and not paired:
        if pairs.grids(table, table.columns) and pairs.measures(table):
            return _kind_of_pairs(table, options)
        return "matrix"
    if paired or options.distance_column:
        return _kind_of_pairs(table, options)
    if _places(table):
        return "points"
    if table.shapes:
        raise table.error(
            "the geometries are lines. For a network, pass --kind edges, with columns for each "
            "line's two ends; for the lines' midpoints, pass --kind points"
        )
    values = _value_columns(table, options)
    if not values and table.clocks:
        return _kind_of_pairs(table, options)
    if not values:
        raise no_numbers(table)
    if _is_matrix(table, values):
        return "matrix"
    if _is_points(table, values) or coordinates.joined_pairs(table, table.columns):
        return "points"
    if table.header is not None and pairs.grids(table, table.columns):
        raise table.error(
            "two columns cross two sets of ids, so each row may be a trip from a client to a "
            "site; pass --kind trips, or else --kind edges, --kind points or --kind matrix"
        )
    advice = "pass --kind points or --kind matrix"
    if codes := _codes(table, values):
        advice += f", with --unreachable={codes[0]} if that means no way"
    if options.id_column is None and ids.looks_like_row_numbers(table, values[0]):
        advice += f", with --id-column {values[0] + 1} if that column holds ids"
    if len(table.columns) == 3:
        advice += ". For a row per pair, pass --kind trips or --kind edges"
    raise table.error(
        "the numbers could be each row's coordinates, or its distances to a site per column; "
        + advice
    )


def _codes(table: Table, values: list[int]) -> list[str]:
    """The cells that may stand for "no route"."""
    return [cell for column in values for cell in table.sampled(column) if _CODE.fullmatch(cell)]


def _value_columns(table: Table, options: ReadOptions) -> list[int]:
    """The columns that would be features, or sites."""
    if options.columns:
        return [table.find(name, "--columns") for name in options.columns]
    given = amounts.columns_in(table, options, amounts.ROLES).values()
    values = sorted({*table.numeric, *timed_sites(table)}.difference(given))
    if table.header is None:
        return values
    return [column for column in values if not vocabulary.names_ids(table.names[column])]


def _places(table: Table) -> list[int]:
    """The columns that say where each row is."""
    areas = [column for column in table.shapes if not shapes.holds_lines(table, column)]
    return coordinates.named_axes(table, table.columns) + areas


def _lists_pairs(table: Table) -> bool:
    """Whether the names speak of two ends and a distance, or the rows are two ids and a number."""
    axes, measures = set(_places(table)), set(pairs.measures(table))
    lengths = set(table.saying(vocabulary.DISTANCE))
    others = [c for c in table.columns if c not in lengths | measures | axes]
    ends = table.saying(vocabulary.END | vocabulary.NODE, others)
    clients, sites = (table.saying(role, others) for role in (vocabulary.CLIENT, vocabulary.SITE))
    tails, heads = (table.saying(role, others) for role in (vocabulary.TAIL, vocabulary.HEAD))
    if tails and heads and tails != heads and (measures or oneway_columns(table)):
        return True
    if axes:
        return bool(lengths) and (len(ends) > 1 or (bool(clients and sites) and clients != sites))
    roles = table.saying(vocabulary.TRAVELLER | vocabulary.SERVICE, others)
    if measures and len(roles) > 1:
        bare = set(table.numeric) <= {*measures, *roles, *table.saying(vocabulary.WEIGHT)}
        if (bare and _names_both_sides(table, roles)) or pairs.grids(table, roles, fill=0):
            return True
    if lengths:
        named = {*ends, *clients, *sites, *table.saying(vocabulary.ID, others)}
        return len(named) > 1 and len(lengths) <= len(others)
    lone_number = len(table.numeric) + len(table.clocks) == 1
    return len(table.columns) == 3 and (len(ends) == 2 or lone_number)


def _kind_of_pairs(table: Table, options: ReadOptions) -> str:
    if oneway_columns(table):
        return "edges"
    if _places(table):
        raise table.error(
            "the rows have both coordinates and a distance between two ends; pass --kind points, "
            "--kind trips or --kind edges"
        )
    if len(table.saying(vocabulary.NODE)) == 2:
        return "edges"
    roles = table.saying(vocabulary.CLIENT | vocabulary.SITE)
    # A network has no place for a client's weight in its rows.
    weighted = table.saying(vocabulary.WEIGHT) and len(table.columns) > 3
    given = amounts.columns_in(table, options, amounts.ROLES)
    if roles or weighted or given or options.self_distance is not None or _has_two_sides(table):
        return "trips"
    raise table.error(
        "each row could be a trip from a client to a site, or an edge of a network in which paths "
        "may be chained; pass --kind trips or --kind edges (or --kind points for features)"
    )


def _names_both_sides(table: Table, among: list[int]) -> bool:
    people, services = (table.saying(w, among) for w in (vocabulary.TRAVELLER, vocabulary.SERVICE))
    return bool(people and services) and people != services


def _has_two_sides(table: Table) -> bool:
    """Whether the ends are named as a person and a service, or have no id in common."""
    if _names_both_sides(table, table.columns):
        return True
    ends = table.saying(vocabulary.TAIL | vocabulary.HEAD)
    return any(
        {row[a] for row in table.peeked}.isdisjoint(row[b] for row in table.peeked)
        for a, b in pairs.grids(table, ends, fill=0.75)
    )


def _is_matrix(table: Table, values: list[int]) -> bool:
    if has_zero_diagonal(table, values) or has_zero_diagonal(table, values[1:]):
        return len(values) > 2 or table.header is not None
    sites = table.saying(vocabulary.SITE, values)
    names = {table.names[column] for column in values}
    if len(values) > 1 and "" not in names and names <= set(table.sampled(table.columns[0])):
        return True
    if any(vocabulary.labels_row(cell, SITE_DATA) for cell in table.sampled(table.columns[0])):
        return table.header is not None and len(values) > 1
    # "Store 1" and "Dahlia (Site 2)" are sites; "store_size" and "store_age" are features.
    numbered = all(
        any(map(str.isdigit, name)) or len(name.split()[-1]) == 1 for name in names if name
    )
    return len(values) > 1 and len(sites) == len(values) and numbered


def _is_signed(table: Table, values: list[int]) -> bool:
    """Whether the negative numbers are measurements, rather than codes or rounding noise."""
    cells = Counter(cell for column in values for cell in table.sampled(column))
    mark = numerals.proven_mark(cells) or "."
    numbers = {cell: numerals.parse(cell, mark) for cell in cells}
    if -1 in numbers.values() and set(numbers.values()) <= {-1, 0, 1}:  # votes, or signs
        return True
    noise = 1e-9 * max(filter(math.isfinite, numbers.values()), default=0)
    measured = [c for c in cells if numbers[c] < -abs(noise) and not _CODE.fullmatch(c)]
    if len(measured) >= SIGNED_VALUES or sum(numbers[cell] % 1 > 0 for cell in measured) > 1:
        return True
    # In a pair of columns, one such number will do, unless it repeats as a code would.
    return len(values) < MAP_DIMENSION and any(cells[cell] == 1 for cell in measured)


def _is_points(table: Table, values: list[int]) -> bool:
    if _is_signed(table, values):
        return True
    if all(vocabulary.is_only(table.names[column], vocabulary.FEATURE) for column in values):
        return True
    if table.saying(vocabulary.DISTANCE | vocabulary.SITE, values):
        return False
    if pairs.measures(table) and pairs.grids(table, table.columns):
        return False
    # Features come with a class at the end of each row; a matrix's rows have distinct labels.
    last = table.sampled(table.columns[-1])
    if values == table.columns[:-1] and any(last) and len(set(last)) < len(last):
        return table.columns[-1] not in table.numeric
    if len(values) > MAP_DIMENSION or any(any(table.sampled(column)) for column in table.texts):
        return False
    ends = all(numerals.is_whole(cell) for column in values[:2] for cell in table.sampled(column))
    return len(values) < MAP_DIMENSION or not (ends or _codes(table, values))
