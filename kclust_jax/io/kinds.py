"""Which kind of table a file is. Without evidence for one kind, the user is asked."""

from kclust_jax.io import vocabulary
from kclust_jax.io.numerals import is_whole, parse
from kclust_jax.io.options import ReadOptions
from kclust_jax.io.points import named_axes
from kclust_jax.io.table import Table

MAP_DIMENSION = 3
"""So few unlabelled columns are coordinates: nobody needs a solver to pick among 3 sites."""


def find_kind(table: Table, options: ReadOptions) -> str:
    """One of "points", "matrix", "trips" and "edges"."""
    if options.client_column or options.site_column:
        return "trips"
    if options.metric:
        return "points"
    if options.blank_unreachable and not _lists_pairs(table):
        return "matrix"
    if _lists_pairs(table) or options.distance_column:
        return _kind_of_pairs(table, options)
    if named_axes(table, table.columns):
        return "points"
    weight = table.called(options.weights) if isinstance(options.weights, str) else []
    values = [column for column in table.numeric if column not in weight]
    if table.header is not None:
        values = [column for column in values if not vocabulary.names_ids(table.names[column])]
    if not values:
        raise table.error("found no column of numbers; check --separator and --header")
    if _is_matrix(table, values):
        return "matrix"
    if _is_points(table, values):
        return "points"
    pairs = len(table.columns) == 3
    raise table.error(
        "the numbers could be each row's coordinates, or its distances to a site per column; "
        "pass --kind points or --kind matrix"
        + (". For a row per pair, pass --kind trips or --kind edges" if pairs else "")
    )


def _lists_pairs(table: Table) -> bool:
    """Whether the names speak of two ends and a distance, or the rows are two ids and a number."""
    lengths, axes = set(table.saying(vocabulary.DISTANCE)), set(named_axes(table, table.columns))
    others = [column for column in table.columns if column not in lengths and column not in axes]
    ends = table.saying(vocabulary.END | vocabulary.NODE, others)
    clients, sites = (table.saying(role, others) for role in (vocabulary.CLIENT, vocabulary.SITE))
    if axes:
        return bool(lengths) and (len(ends) > 1 or (bool(clients and sites) and clients != sites))
    if lengths:
        named = {*ends, *clients, *sites, *table.saying(vocabulary.ID, others)}
        return len(named) > 1 and len(lengths) <= len(others)
    return len(table.columns) == 3 and (len(ends) == 2 or len(table.numeric) == 1)


def _kind_of_pairs(table: Table, options: ReadOptions) -> str:
    if named_axes(table, table.columns):
        raise table.error(
            "the rows have both coordinates and a distance between two ends; pass --kind points, "
            "--kind trips or --kind edges"
        )
    if len(table.saying(vocabulary.NODE)) == 2:
        return "edges"
    roles = table.saying(vocabulary.CLIENT | vocabulary.SITE)
    # A network has no place for a client's weight in its rows.
    weighted = table.saying(vocabulary.WEIGHT) and len(table.columns) > 3
    if roles or weighted or (isinstance(options.weights, str) and table.called(options.weights)):
        return "trips"
    raise table.error(
        "each row could be a trip from a client to a site, or an edge of a network in which paths "
        "may be chained; pass --kind trips or --kind edges (or --kind points for features)"
    )


def has_zero_diagonal(table: Table, values: list[int]) -> bool:
    """Whether the columns `values` are square, with zeros from corner to corner."""
    diagonal = (table.sampled(column)[row] for row, column in enumerate(values[: len(table.rows)]))
    zeros = all(0 in (parse(cell, "."), parse(cell, ",")) for cell in diagonal)
    return zeros and len(values) > 1 and table.count_rows(len(values) + 1) == len(values)


def _is_matrix(table: Table, values: list[int]) -> bool:
    if has_zero_diagonal(table, values) or has_zero_diagonal(table, values[1:]):
        return len(values) > 2 or table.header is not None
    sites = table.saying(vocabulary.SITE, values)
    names = {table.names[column] for column in values}
    if len(values) > 1 and "" not in names and names <= set(table.sampled(table.columns[0])):
        return True
    # "Store 1" and "Dahlia (Site 2)" are sites; "store_size" and "store_age" are features.
    numbered = all(
        any(map(str.isdigit, name)) or len(name.split()[-1]) == 1 for name in names if name
    )
    return len(values) > 1 and len(sites) == len(values) and numbered


def _is_points(table: Table, values: list[int]) -> bool:
    if any(cell.startswith("-") for column in values for cell in table.sampled(column)):
        return True
    if all(vocabulary.is_only(table.names[column], vocabulary.FEATURE) for column in values):
        return True
    if table.saying(vocabulary.DISTANCE | vocabulary.SITE, values):
        return False
    # Features come with a class at the end of each row; a matrix's rows have distinct labels.
    last = table.sampled(table.columns[-1])
    if values == table.columns[:-1] and any(last) and len(set(last)) < len(last):
        return table.columns[-1] not in table.numeric
    if len(values) > MAP_DIMENSION or any(any(table.sampled(column)) for column in table.texts):
        return False
    ends = all(is_whole(cell) for column in values[:2] for cell in table.sampled(column))
    return len(values) < MAP_DIMENSION or not ends
