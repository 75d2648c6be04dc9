"""A row per point: coordinates or features, perhaps with an id and a weight."""

from collections.abc import Sequence

import numpy as np

from kclust_jax.arrays import Floats
from kclust_jax.io import table as rules
from kclust_jax.io import vocabulary
from kclust_jax.io.instance import Instance, Points, numbered
from kclust_jax.io.numerals import is_whole
from kclust_jax.io.opening import second_table
from kclust_jax.io.options import ReadOptions
from kclust_jax.io.table import Table

NO_COLUMN = "none"
"""The value of `id_column` for a table without ids."""

_PLANES = (("x", "y", "z"), ("easting", "northing"))
_AXIS_SUFFIXES = ("coord", "coordinate", "m", "km")


def _globe(table: Table, among: Sequence[int]) -> list[int]:
    """The latitude columns, then the longitude columns, if there are both."""
    north, east = (
        table.saying(name, among) for name in (vocabulary.LATITUDE, vocabulary.LONGITUDE)
    )
    return north + east if north and east and north != east else []


def named_axes(table: Table, among: Sequence[int]) -> list[int]:
    """The columns named as coordinates: latitude and longitude, or else x, y and any z."""
    if globe := _globe(table, among):
        return globe
    plain: dict[str, list[int]] = {}
    for column in among:
        words = [w for w in vocabulary.words(table.names[column]) if w not in _AXIS_SUFFIXES]
        if not any(map(str.isdigit, table.names[column])):
            plain.setdefault(" ".join(words), []).append(column)
    for plane in _PLANES:
        if plane[0] in plain and plane[1] in plain:
            return [column for axis in plane for column in plain.get(axis, ())]
    return []


def _id_candidates(table: Table, chosen: str | None, taken: Sequence[int]) -> list[int]:
    """The columns that may hold ids, likeliest first."""
    if chosen is not None:
        absent = chosen == NO_COLUMN and not table.called(chosen)
        return [] if absent else [table.find(chosen, "--id-column")]
    used = set(taken)
    free = [column for column in table.columns if column not in used]
    named = [c for c in free if table.names[c] and vocabulary.names_ids(table.names[c])]
    index = [column for column in free[:1] if table.header and not table.names[column]]
    ranked = [*table.called("id"), *table.called("name"), *named, *table.texts, *index]
    return [column for column in dict.fromkeys(ranked) if column not in used]


def _axes(table: Table, options: ReadOptions, weight: list[int]) -> list[int]:
    """The columns of the clients' coordinates."""
    if options.columns:
        chosen = [table.find(name, "--columns") for name in options.columns]
        if len(set(chosen)) < len(chosen):
            raise table.error("--columns names a column twice")
        return _globe(table, chosen) if len(chosen) == len(_globe(table, chosen)) == 2 else chosen
    ids = _id_candidates(table, options.id_column, weight) if options.id_column else []
    free = [column for column in table.columns if column not in (*weight, *ids)]
    if named := named_axes(table, free):
        repeated = len({table.names[column].casefold() for column in named}) < len(named)
        if repeated or len(_globe(table, free)) > 2:
            raise table.error(f"{table.title(*named)} are all coordinates; choose with --columns")
        return named
    axes = sorted(set(free).difference(_id_candidates(table, None, weight)))
    if not axes:
        raise table.error("found no column of numbers; check --separator and --header")
    if options.weights is None and (doubtful := table.saying(vocabulary.WEIGHT, axes)):
        raise table.error(
            f"{table.title(doubtful[0])} could be a feature or the weights; name it with "
            "--weights, or list the features with --columns"
        )
    if options.id_column is None and len(axes) > 2 and looks_like_row_numbers(table, axes[0]):
        raise unclear_ids(table, axes[0])
    return axes


def looks_like_row_numbers(table: Table, column: int) -> bool:
    """Whether the table's first column counts its rows, or has the leading zeros of a code."""
    cells = table.sampled(column)
    codes = any(cell[:1] == "0" and cell[1:2].isdigit() for cell in cells)
    first = table.source.headed and column == table.columns[0]
    steps = len(cells) > 3 and all(map(is_whole, cells)) and np.diff([*map(int, cells)]) == 1
    return first and (codes or bool(np.all(steps)))


def unclear_ids(table: Table, column: int) -> ValueError:
    return table.error(
        f"{table.title(column)} could hold ids or values; pass --id-column {column + 1} or "
        f"--id-column {NO_COLUMN}"
    )


def _metric(table: Table, axes: list[int], metric: str | None) -> tuple[str, list[int]]:
    """The metric's name, and the axes in the order that it takes them."""
    globe = len(axes) == 2 and _globe(table, axes) == axes
    metric = (metric or ("haversine" if globe else "euclidean")).lower()
    if metric == "haversine" and len(axes) != 2:
        raise table.error(
            f"haversine takes two columns, not {table.title(*axes)}; name latitude and longitude "
            "with --columns"
        )
    if metric == "haversine" and not globe and len(plane := named_axes(table, axes)) == 2:
        return metric, plane[::-1]  # x runs east, and y runs north
    return metric, axes


def _load(
    table: Table, axes: list[int], weight: list[int], id_column: str | None, metric: str
) -> tuple[Floats, Floats | None, list[str]]:
    """The coordinates, weights and ids of one table."""
    candidates = _id_candidates(table, id_column, axes + weight)
    cells = table.load(candidates, axes + weight)
    points = np.asarray(cells.numbers[:, : len(axes)], dtype=np.float64)
    table.require(points, axes, rules.COORDINATE)
    if metric == "haversine":
        table.require(points[:, :1], axes[:1], rules.LATITUDE)
        table.require(points[:, 1:], axes[1:], rules.LONGITUDE)
    table.require(cells.numbers[:, len(axes) :], weight, rules.WEIGHT)
    if id_column is not None and candidates:
        table.require_names(cells.texts[candidates[0]], candidates[0], distinct=True)
    ids = [column for column in candidates if cells.texts[column].distinct][:1]
    order = " as latitude and longitude, distances in km" if metric == "haversine" else ""
    table.note(
        f"points in {table.title(*axes)}{order} ({metric}); "
        + (
            f"ids in {table.title(*ids)}"
            if ids
            else "no column of distinct ids, so rows count from 0"
        )
    )
    note_unused(table, [*axes, *weight, *ids])
    names = cells.texts[ids[0]].names if ids else numbered(len(points))
    return points, cells.numbers[:, -1].astype(np.float64) if weight else None, names


def note_unused(table: Table, used: Sequence[int]) -> None:
    """Tell the user of the columns that play no part."""
    if unused := sorted(set(table.columns).difference(used)):
        table.note(f"not used: {table.title(*unused)}")


def _matching_axes(sites: Table, table: Table, axes: list[int], metric: str) -> list[int]:
    """The columns of `sites` that stand for the clients' `axes`."""
    same = [sites.called(table.names[column]) if table.names[column] else [] for column in axes]
    if all(len(found) == 1 for found in same):
        return [found[0] for found in same]
    named = named_axes(sites, sites.columns)
    on_globe = bool(_globe(sites, named))
    if len(named) == len(axes) and metric == "haversine":
        return _metric(sites, named, metric)[1]
    if named_axes(table, axes) == axes and len(named) == len(axes):
        if on_globe == bool(_globe(table, axes)):
            return named
    elif table.header is None or sites.header is None:
        ids = _id_candidates(sites, None, ())
        bare = [column for column in sites.numeric if column not in ids]
        if len(bare) == len(axes) and not on_globe:
            return bare
    raise sites.error(
        f"the facilities need the same coordinates as the clients, {table.title(*axes)}, but "
        f"this file has {sites.title(*sites.columns)}; give both files the same column names"
    )


def read_points(table: Table, options: ReadOptions, weight: list[int]) -> Instance:
    """`weight` holds the column of weights, if there is one."""
    metric, axes = _metric(table, _axes(table, options, weight), options.metric)
    clients, weights, client_ids = _load(table, axes, weight, options.id_column, metric)
    facilities, facility_ids = None, client_ids
    if options.facilities is not None:
        sites = second_table(options, "facilities", table.notes)
        shared = options.id_column if sites.called(options.id_column or NO_COLUMN) else None
        facilities, _, facility_ids = _load(
            sites, _matching_axes(sites, table, axes, metric), [], shared, metric
        )
    names = [table.names[column] or f"column {column + 1}" for column in axes]
    points = Points(clients, facilities, metric, axes=names)
    return Instance(points, client_ids, facility_ids, weights)
