"""A row per point: coordinates, a geometry or features, perhaps with an id and amounts."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from kclust_jax.arrays import Floats
from kclust_jax.io import vocabulary
from kclust_jax.io.formats.source import WGS84, Cells
from kclust_jax.io.instance import Instance, Places, Points
from kclust_jax.io.kinds import amounts, coordinates, ids, mixed, shapes
from kclust_jax.io.kinds.amounts import Taken
from kclust_jax.io.kinds.coordinates import globe, named_axes
from kclust_jax.io.options import ReadOptions
from kclust_jax.io.tables import rules
from kclust_jax.io.tables.second import second_table
from kclust_jax.io.tables.table import Table


class _Rows(NamedTuple):
    """One table's points (rows, d). Places on the earth have a `crs`, and run east, then north."""

    table: Table
    axes: list[int]
    points: Floats
    crs: str | None
    ids: list[str]
    amounts: dict[str, Any]
    id_note: str
    used: list[int]

    @property
    def shaped(self) -> bool:
        return _is_shape(self.table, self.axes)


def _is_shape(table: Table, axes: list[int]) -> bool:
    return len(axes) == 1 and axes[0] in table.shapes


def _place_columns(table: Table, free: list[int]) -> list[int]:
    """The geometry or the named coordinates. A layer's own geometry comes first."""
    named = named_axes(table, free)
    if table.shapes and (table.source.names is not None or not named):
        if len(table.shapes) > 1 and table.source.names is None:
            raise table.error(f"{table.title(*table.shapes)} are geometries; choose with --columns")
        return table.shapes[-1:]
    repeated = len({table.names[column].casefold() for column in named}) < len(named)
    if repeated or len(globe(table, free)) > 2:
        raise table.error(f"{table.title(*named)} are all coordinates; choose with --columns")
    return named


def no_numbers(table: Table) -> ValueError:
    return table.error(
        "found no column of numbers; check --separator and --header, or pass --metric gower to "
        "compare categories"
    )


def _axes(table: Table, options: ReadOptions, taken: list[int]) -> list[int]:
    """The columns of the clients' coordinates."""
    if options.columns:
        chosen = [table.find(name, "--columns") for name in options.columns]
        if len(set(chosen)) < len(chosen):
            raise table.error("--columns names a column twice")
        return globe(table, chosen) if len(chosen) == len(globe(table, chosen)) == 2 else chosen
    labels = ids.id_candidates(table, options.id_column, taken) if options.id_column else []
    free = [column for column in table.columns if column not in (*taken, *labels)]
    if _is_mixed(options):
        return mixed.features(table, free, options)
    if named := _place_columns(table, free):
        return named
    if joined := coordinates.joined_pairs(table, free):
        raise table.error(
            f"{table.title(joined[0])} seems to hold two coordinates in each cell. Split it into "
            "columns called latitude and longitude, or list the features with --columns"
        )
    axes = sorted(set(free).difference(ids.id_candidates(table, None, taken)))
    if not axes:
        raise no_numbers(table)
    if pair := coordinates.likely_axes(table, axes):
        raise table.error(
            f"{table.title(*pair)} look like coordinates, and the others like data about the "
            f"places. If so, pass {coordinates.flags_for(table, pair)}. If not, list all the "
            "features with --columns"
        )
    if options.weights is None and (doubtful := table.saying(vocabulary.WEIGHT, axes)):
        raise table.error(
            f"{table.title(doubtful[0])} could be a feature or the weights; name it with "
            "--weights, or list the features with --columns"
        )
    if options.id_column is None and len(axes) > 2 and ids.looks_like_row_numbers(table, axes[0]):
        raise ids.unclear_ids(table, axes[0])
    return axes


def _is_mixed(options: ReadOptions) -> bool:
    return (options.metric or "").lower() == "gower"


def _on_globe(table: Table, axes: list[int]) -> bool:
    return len(axes) == 2 and globe(table, axes) == axes


def _latitude_first(table: Table, axes: list[int]) -> list[int]:
    if len(axes) != 2:
        raise table.error(
            f"haversine takes two columns, not {table.title(*axes)}; name latitude and longitude "
            "with --columns"
        )
    if not _on_globe(table, axes) and len(plane := named_axes(table, axes)) == 2:
        return plane[::-1]  # x runs east, and y runs north
    return axes


def _totals(table: Table, axes: list[int], cells: Cells) -> list[int]:
    """The rows that are labelled as totals, and have no place."""
    if _is_shape(table, axes):
        codes, names = cells.texts[axes[0]]
        nowhere = codes == (names.index("") if "" in names else -1)
    else:
        nowhere = np.isnan(cells.numbers[:, : len(axes)]).all(axis=1)
    rows = [
        row
        for row in np.flatnonzero(nowhere).tolist()
        if any(
            vocabulary.says(n[codes[row]], vocabulary.STATISTIC)
            for codes, n in cells.texts.values()
        )
    ]
    if rows:
        more = f", as are {len(rows) - 1:,} more" if len(rows) > 1 else ""
        table.note(f"{table.place(rows[0])} is a total with no place, and is left out{more}")
    return rows


def _load(
    table: Table, axes: list[int], taken: Taken, id_column: str | None, codes: mixed.Codes | None
) -> _Rows:
    """The rows of one table. With `codes`, its columns may hold categories and gaps."""
    columns, crs = list(taken.values()), None
    candidates = ids.id_candidates(table, id_column, axes + columns)
    if codes is not None:
        cells, points = mixed.load(table, axes, candidates, columns, codes)
    else:
        texts, numbers = (axes, []) if _is_shape(table, axes) else ([], axes)
        aside = partial(_totals, table, axes) if table.source.headed else None
        placed = texts or named_axes(table, axes)
        gaps = rules.PLACES if placed else rules.FEATURES
        cells = table.load(candidates + texts, numbers, gaps, aside, columns)
        points = np.asarray(cells.numbers[:, : len(numbers)], dtype=np.float64)
        if texts:
            points, crs = shapes.centroids(table, axes[0], cells.texts[axes[0]])
        table.require(points, numbers or 2 * axes, rules.COORDINATE)
    found = amounts.checked(table, taken, cells.numbers[:, cells.numbers.shape[1] - len(taken) :])
    if id_column is not None and candidates:
        table.require_names(cells.texts[candidates[0]], candidates[0], distinct=True)
    names, labels, note = ids.row_ids(table, cells, candidates)
    return _Rows(table, axes, points, crs, names, found, note, [*axes, *columns, *labels])


def _matching_axes(sites: Table, table: Table, axes: list[int], metric: str | None) -> list[int]:
    """The columns of `sites` that stand for the clients' `axes`."""
    placed = _is_shape(table, axes) or metric == "haversine" or named_axes(table, axes) == axes
    if (placed and sites.shapes) or _is_shape(table, axes):
        found = _place_columns(sites, sites.columns)
        if _is_shape(sites, found) or (_is_shape(table, axes) and len(found) == 2):
            return found
    same = [sites.called(table.names[column]) if table.names[column] else [] for column in axes]
    if all(len(found) == 1 for found in same):
        return [found[0] for found in same]
    named = named_axes(sites, sites.columns)
    on_globe = bool(globe(sites, named))
    if len(named) == len(axes) and metric == "haversine":
        return _latitude_first(sites, named)
    if named_axes(table, axes) == axes and len(named) == len(axes):
        if on_globe == bool(globe(table, axes)):
            return named
    elif table.header is None or sites.header is None:
        labels = ids.id_candidates(sites, None, ())
        bare = [column for column in sites.numeric if column not in labels]
        if len(bare) == len(axes) and not on_globe:
            return bare
    raise sites.error(
        f"the facilities need the same coordinates as the clients, {table.title(*axes)}, but "
        f"this file has {sites.title(*sites.columns)}; give both files the same column names"
    )


def _east_first(rows: _Rows, north_first: bool) -> _Rows:
    """`rows` as places on a map. Columns that run north first are degrees."""
    if rows.shaped or not (north_first or _on_globe(rows.table, rows.axes)):
        return rows
    return rows._replace(points=rows.points[:, ::-1], crs=WGS84)


def _aligned(sides: list[_Rows], metric: str | None) -> tuple[list[_Rows], str]:
    """Places of which some are geometries, in the clients' reference system, and their metric."""
    first = sides[0]
    if first.points.shape[1] != 2:
        raise first.table.error("the facilities are geometries; name two axes with --columns")
    degrees = metric == "haversine" and not first.shaped
    sides = [_east_first(first, degrees), *(_east_first(other, False) for other in sides[1:])]
    crs = next((side.crs for side in sides if side.crs), None)
    if sides[0].crs is None and crs is not None:
        own = shapes.suited_metric(first.table, first.points, None) if first.shaped else "euclidean"
        if own == "haversine":
            crs = WGS84
        elif shapes.reference_system(first.table, crs).is_geographic:
            raise first.table.error(
                "the facilities are in degrees, and the clients in a plane with no reference "
                "system; pass --metric haversine if they are degrees too"
            )
    metric = metric or shapes.suited_metric(first.table, sides[0].points, crs)
    target = WGS84 if metric == "haversine" else crs
    for place, side in enumerate(sides):
        points, source = side.points, side.crs or crs
        if side.crs is None and place and crs and coordinates.could_be_degrees(*points.T):
            source = WGS84 if np.abs(sides[0].points).max() > 360 else source
        if source and target:
            points = shapes.transformed(points, source, target)
            side.table.require(points, 2 * side.axes, rules.COORDINATE)
        sides[place] = side._replace(
            points=points[:, ::-1] if metric == "haversine" else points, crs=target
        )
    return sides, metric


def _describe(rows: _Rows, metric: str) -> None:
    """Check the degrees of `rows`, and say how they were read."""
    table, how = rows.table, ""
    if metric == "haversine":
        table.require(rows.points[:, :1], rows.axes[:1], rules.LATITUDE)
        table.require(rows.points[:, 1:], rows.axes[-1:], rules.LONGITUDE)
        how = " as latitude and longitude, distances in km"
    table.note(f"points in {table.title(*rows.axes)}{how} ({metric}); {rows.id_note}")
    ids.note_unused(table, rows.used)


def _places(clients: _Rows, sites: _Rows, metric: str) -> Places | None:
    named = clients.shaped or named_axes(clients.table, clients.axes)
    if metric == "gower" or (clients.points.shape[1] != 2 and not named):
        return None
    if metric == "haversine" or (not sites.shaped and _on_globe(clients.table, clients.axes)):
        return Places(clients.points[:, ::-1], sites.points[:, ::-1], WGS84)
    return Places(clients.points[:, :2], sites.points[:, :2], clients.crs)


def read_points(table: Table, options: ReadOptions) -> Instance:
    """The sites' amounts are columns of the table of facilities, if there is one."""
    apart = options.facilities is not None
    taken = amounts.columns_in(table, options, amounts.OF_CLIENTS if apart else amounts.ROLES)
    axes = _axes(table, options, list(taken.values()))
    metric = options.metric and options.metric.lower()
    if not _is_shape(table, axes):
        metric = metric or ("haversine" if _on_globe(table, axes) else None)
        axes = _latitude_first(table, axes) if metric == "haversine" else axes
    codes = mixed.codes_for(table, axes) if _is_mixed(options) else None
    sides = [_load(table, axes, taken, options.id_column, codes)]
    if apart:
        sites = second_table(options, "facilities", table.notes)
        shared = options.id_column if sites.called(options.id_column or ids.NO_COLUMN) else None
        own = amounts.columns_in(sites, options, amounts.OF_SITES)
        sides.append(_load(sites, _matching_axes(sites, table, axes, metric), own, shared, codes))
    if any(side.shaped for side in sides):
        sides, metric = _aligned(sides, metric)
    metric = metric or "euclidean"
    for side in sides:
        _describe(side, metric)
    clients, last = sides[0], sides[-1]
    if len(axes) == 2 and clients.crs is None and (options.metric is None or metric == "haversine"):
        coordinates.hint_at_units(table, clients.points, metric == "haversine")
    names = [table.names[column] or f"column {column + 1}" for column in axes]
    points = Points(
        clients.points,
        last.points if apart else None,
        metric,
        axes=("east", "north") if clients.shaped else names,
        categorical=[known is not None for known in codes or ()],
    )
    found = clients.amounts | last.amounts
    return Instance(points, clients.ids, last.ids, places=_places(clients, last, metric), **found)
