"""The verifier's own distances, written from their definitions. Nothing here serves the solver."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from kclust_jax.arrays import Floats, Indices
from kclust_jax.io.instance import Graph, Matrix, Points

_MEAN_EARTH_RADIUS_KM = 6371.0088


class Ruler(NamedTuple):
    """`measure` takes facilities (b,) and gives their distances to every client, (b, n).

    Two correct programs may disagree on a distance by `resolution`, however short it is.
    """

    measure: Callable[[Indices], Floats]
    resolution: float = 0.0


def _gaps(sites: Floats, clients: Floats, axis: int) -> Floats:
    return np.abs(sites[:, axis, None] - clients[:, axis])


def _squares(sites: Floats, clients: Floats) -> Floats:
    total = np.zeros((len(sites), len(clients)))
    for axis in range(sites.shape[1]):
        total += np.square(sites[:, axis, None] - clients[:, axis])
    return total


def _folded(fold: np.ufunc, sites: Floats, clients: Floats) -> Floats:
    total = _gaps(sites, clients, 0)
    for axis in range(1, sites.shape[1]):
        fold(total, _gaps(sites, clients, axis), out=total)
    return total


def _directions(points: Floats) -> Floats:
    points = points / np.abs(points).max(axis=1, keepdims=True)
    return points / np.sqrt(np.square(points).sum(axis=1, keepdims=True))


def _haversine(sites: Floats, clients: Floats) -> Floats:
    north, east = (np.sin(np.radians(_gaps(sites, clients, axis)) / 2) ** 2 for axis in (0, 1))
    widths = np.cos(np.radians(sites[:, :1])) * np.cos(np.radians(clients[:, 0]))
    return 2 * _MEAN_EARTH_RADIUS_KM * np.arcsin(np.sqrt(np.clip(north + widths * east, 0, 1)))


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


_METRICS: dict[str, Callable[[Floats, Floats], Floats]] = {
    name: formula
    for names, formula in (
        ("euclidean l2 minkowski", lambda a, b: np.sqrt(_squares(a, b))),
        ("sqeuclidean", _squares),
        ("manhattan cityblock l1", lambda a, b: _folded(np.add, a, b)),
        ("chebyshev chebychev infinity", lambda a, b: _folded(np.maximum, a, b)),
        ("cosine", lambda a, b: _squares(a, b) / 2),  # 1 - cos, between unit vectors
        ("haversine", _haversine),
        ("ATT", lambda a, b: np.sqrt(_squares(a, b) / 10)),
        ("GEO", _tsplib_geo),
        ("XRAY1", lambda a, b: _tsplib_xray(a, b, 1, 1, 1)),
        ("XRAY2", lambda a, b: _tsplib_xray(a, b, 1.25, 1.5, 1.15)),
    )
    for name in names.split()
}

_RESOLUTIONS = {"cosine": 1e-15, "correlation": 1e-15, "jensenshannon": 1e-8, "haversine": 1e-11}

_ROUNDINGS: dict[str, Callable[[Floats], Floats]] = {
    "none": lambda lengths: lengths,
    "floor": np.floor,
    "ceil": np.ceil,
    "nearest": lambda lengths: np.floor(lengths + 0.5),
}


def _between_points(points: Points) -> Ruler:
    clients = points.clients
    sites = clients if points.facilities is None else points.facilities
    if points.metric == "cosine":
        clients, sites = _directions(clients), _directions(sites)
    clients = np.asfortranarray(clients)

    def measure(facilities: Indices) -> Floats:
        if points.metric in _METRICS:
            lengths = _METRICS[points.metric](sites[facilities], clients)
        else:
            from scipy.spatial.distance import cdist

            lengths = np.maximum(cdist(clients, sites[facilities], points.metric).T, 0)
        if points.metric == "GEO":  # the formula puts a node 1 km from itself
            lengths[np.arange(len(facilities)), facilities] = 0
        return _ROUNDINGS[points.rounding](lengths)

    return Ruler(measure, _RESOLUTIONS.get(points.metric, 0.0))


def _along_edges(graph: Graph, nodes: int) -> Ruler:
    from scipy.sparse import csgraph, csr_array

    tails, heads = graph.ends.T.astype(np.int32)
    edges = csr_array((graph.lengths, (heads, tails)), shape=(nodes, nodes))
    directed = getattr(graph, "directed", False)
    return Ruler(lambda part: csgraph.dijkstra(edges, directed, graph.sites[part]))


def ruler(geometry: Points | Matrix | Graph, clients: int) -> Ruler:
    """The distances of `geometry`, which has `clients` clients."""
    if isinstance(geometry, Points):
        return _between_points(geometry)
    if isinstance(geometry, Graph):
        return _along_edges(geometry, clients)
    return Ruler(lambda part: np.array(geometry.distances[:, part].T, np.float64, order="C"))
