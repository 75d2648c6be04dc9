"""The verifier's own distances, written from their definitions. Nothing here serves the solver."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from kclust_jax.arrays import Floats, Indices
from kclust_jax.io.instance import Graph, Matrix, Points
from kclust_jax.proof import sparse_rows
from kclust_jax.proof.cells import Box, Cell, Embedding, Features

_EARTH_DIAMETER_KM = 2 * 6371.0088

BOX_DIMENSION = 5
"""Up to this dimension, boxes rule out most pairs."""


class Ruler(NamedTuple):
    """A geometry's distances.

    Attributes:
        measure: Takes facilities (b,) and gives their distances from every client, (b, n), anew.
        resolution: Two correct programs may disagree on a distance by this, however short it is.
        whole: Whether every finite distance is known to be a whole number.
        cell: Takes facilities and each client's reach (n,), if there is a way to skip far pairs.
        nearest: Takes facilities and gives each client's distance (n,) to the nearest, if there
            is a faster way than to measure all.
    """

    measure: Callable[[Indices], Floats]
    resolution: float = 0.0
    whole: bool = False
    cell: Callable[[Indices, Floats], Cell] | None = None
    nearest: Callable[[Indices], Floats] | None = None


def _gaps(sites: Floats, clients: Floats, axis: int) -> Floats:
    return np.abs(sites[:, axis, None] - clients[:, axis])


def _directions(points: Floats) -> Floats:
    points = points / np.abs(points).max(axis=1, keepdims=True)
    return points / np.sqrt(np.square(points).sum(axis=1, keepdims=True))


def _on_globe(points: Floats) -> Floats:
    north, east = np.radians(points).T
    return np.column_stack(
        [np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)]
    )


def _root(squares: Floats) -> Floats:
    return np.sqrt(squares, out=squares)


def _arc(squares: Floats) -> Floats:
    """The arcs over chords of the unit sphere, a quarter of whose squares are the haversines."""
    squares *= 0.25
    angles = np.arcsin(_root(np.minimum(squares, 1, out=squares)), out=squares)
    angles *= _EARTH_DIAMETER_KM
    return angles


def _arc_slope(chords: Floats) -> Floats:
    return _EARTH_DIAMETER_KM / np.sqrt(np.maximum(4 - chords * chords, 1e-300))


def _same(values: Floats) -> Floats:
    return values


def _tsplib_geo(sites: Floats, clients: Floats) -> Floats:
    def radians(points: Floats) -> Floats:
        minutes, degrees = np.modf(points)
        return 3.141592 * (degrees + 5.0 * minutes / 3.0) / 180.0

    here, there = radians(sites), radians(clients)
    east, north = np.cos(_gaps(here, there, 1)), np.cos(_gaps(here, there, 0))
    both = np.cos(here[:, :1] + there[:, 0])
    return 6378.388 * np.arccos(np.clip(((1 + east) * north - (1 - east) * both) / 2, -1, 1)) + 1


def _tsplib_xray(sites: Floats, clients: Floats, *speeds: float) -> Floats:
    angles = [_gaps(sites, clients, axis) for axis in range(3)]
    angles[0] = np.minimum(angles[0], np.abs(360 - angles[0]))
    times = np.stack([angle / speed for angle, speed in zip(angles, speeds, strict=True)])
    return 100.0 * times.max(axis=0)


# How the points are placed, then an `Embedding`'s order, finish and slope.
_NORMS: dict[str, tuple[Callable, float, Callable, Callable | None]] = {
    name: norm
    for names, norm in (
        ("euclidean l2 minkowski", (_same, 2, _root, np.ones_like)),
        ("sqeuclidean", (_same, 2, _same, lambda norms: 2 * norms)),
        ("manhattan cityblock l1", (_same, 1, _same, np.ones_like)),
        ("chebyshev chebychev infinity", (_same, np.inf, _same, None)),
        ("cosine", (_directions, 2, lambda squares: squares / 2, _same)),  # that is 1 - cos
        ("haversine", (_on_globe, 2, _arc, _arc_slope)),
        ("ATT", (_same, 2, lambda squares: _root(squares / 10), None)),
    )
    for name in names.split()
}

_FORMULAS: dict[str, Callable[[Floats, Floats], Floats]] = {
    "GEO": _tsplib_geo,
    "XRAY1": lambda a, b: _tsplib_xray(a, b, 1, 1, 1),
    "XRAY2": lambda a, b: _tsplib_xray(a, b, 1.25, 1.5, 1.15),
}

_RESOLUTIONS = {"cosine": 1e-15, "correlation": 1e-15, "jensenshannon": 1e-8, "haversine": 1e-11}

_ROUNDINGS: dict[str, Callable[[Floats], Floats]] = {
    "none": _same,
    "floor": np.floor,
    "ceil": np.ceil,
    "nearest": lambda lengths: np.floor(lengths + 0.5),
}


def _cell(space: Embedding, facilities: Indices, reach: Floats) -> Cell:
    clients = np.flatnonzero(reach >= 0)
    if space.clients.shape[1] > BOX_DIMENSION:
        return Features(space, facilities, clients, np.zeros(len(clients)), reach)
    return Box(space, facilities, clients, space.clients[clients].T.copy(), reach[clients])


def _nearest(space: Embedding, facilities: Indices) -> Floats:
    from scipy.spatial import KDTree

    sites = space.sites[facilities]
    closest = KDTree(sites).query(space.clients, p=space.order)[1]
    return space.finish(space.norms((sites[closest] - space.clients).T))


def _by_norm(points: Points, sites: Floats) -> Ruler:
    place, order, finish, slope = _NORMS[points.metric]
    rounding, rounded = _ROUNDINGS[points.rounding], points.rounding != "none"
    space = Embedding(
        np.ascontiguousarray(place(sites), np.float64),
        np.ascontiguousarray(place(points.clients), np.float64),
        order,
        lambda norms: rounding(finish(norms)),
        None if rounded else slope,
    )
    low = space.clients.shape[1] <= BOX_DIMENSION
    return Ruler(
        lambda part: space.between(space.sites[part], space.clients),
        _RESOLUTIONS.get(points.metric, 0.0),
        rounded or (finish is _same and not (sites % 1).any() and not (points.clients % 1).any()),
        partial(_cell, space) if low or order == 2 else None,
        partial(_nearest, space) if low else None,
    )


def _gower(points: Points, sites: Floats) -> Callable[[Floats, Floats], Floats]:
    """The mean difference over the columns that both rows have; 1 if there is none."""
    everything = np.vstack([points.clients, sites])
    ranges = np.fmax.reduce(everything) - np.fmin.reduce(everything)

    def between(sites: Floats, clients: Floats) -> Floats:
        total, count = np.zeros((2, len(sites), len(clients)))
        for axis, span in enumerate(ranges):
            gaps = _gaps(sites, clients, axis)
            count += ~np.isnan(gaps)
            coded = points.categorical and points.categorical[axis]
            total += gaps > 0 if coded else np.nan_to_num(gaps / (span or 1))
        return np.where(count > 0, total / np.maximum(count, 1), 1)

    return between


def _by_scipy(metric: str, sites: Floats, clients: Floats) -> Floats:
    from scipy.spatial.distance import cdist

    lengths = np.maximum(
        cdist(clients, sites, "cityblock" if metric == "manhattan" else metric).T, 0
    )
    if metric in ("braycurtis", "dice", "sokalsneath"):  # 0 / 0
        lengths[np.outer(~sites.any(axis=1), ~clients.any(axis=1))] = 0
    return lengths


def _cosine(sites: Floats, clients: Floats) -> Floats:
    """A row of zeros has no direction, and counts as at a right angle to every row."""
    here, there = sites.any(axis=1), clients.any(axis=1)
    lengths = np.ones((len(sites), len(clients)))
    squares = _by_scipy("sqeuclidean", _directions(sites[here]), _directions(clients[there]))
    lengths[np.ix_(here, there)] = squares / 2
    return lengths


def _on_sparse_rows(metric: str) -> sparse_rows.Between:
    between = _cosine if metric == "cosine" else partial(_by_scipy, metric)
    if metric in _NORMS:
        return partial(sparse_rows.by_norm, between, _NORMS[metric][1])
    return partial(sparse_rows.in_dense_parts, between)


def _between_points(points: Points) -> Ruler:
    clients = points.clients
    sites = clients if points.facilities is None else points.facilities
    formula = _FORMULAS.get(points.metric, partial(_by_scipy, points.metric))
    if sparse.issparse(clients):
        formula = _on_sparse_rows(points.metric)
    elif points.metric == "cosine" and not (clients.any(axis=1).all() and sites.any(axis=1).all()):
        formula = _cosine
    elif points.metric == "gower":
        formula = _gower(points, sites)
    elif points.metric in _NORMS:
        return _by_norm(points, sites)
    # These formulas can put a point at some distance from itself, where it is at none.
    exempt = points.metric == "GEO" or (
        points.metric in ("cosine", "gower") and points.facilities is None
    )

    def measure(facilities: Indices) -> Floats:
        lengths = formula(sites[facilities], clients)
        if exempt:
            lengths[np.arange(len(facilities)), facilities] = 0
        return _ROUNDINGS[points.rounding](lengths)

    return Ruler(measure, _RESOLUTIONS.get(points.metric, 0.0), points.rounding != "none")


def _along_edges(graph: Graph, nodes: int) -> Ruler:
    from kclust_jax.proof.streets import Streets

    streets = Streets(graph, nodes)
    return Ruler(streets.measure, 0.0, not (graph.lengths % 1).any(), streets.cell, streets.nearest)


def ruler(geometry: Points | Matrix | Graph, clients: int) -> Ruler:
    """The distances of `geometry`, which has `clients` clients."""
    if isinstance(geometry, Points):
        return _between_points(geometry)
    if isinstance(geometry, Graph):
        return _along_edges(geometry, clients)
    # Rounding noise below 0 counts as 0.
    return Ruler(lambda part: np.array(geometry.distances[:, part].T.clip(0), float, order="C"))
