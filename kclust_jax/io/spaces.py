"""From a file's plain arrays to the solver's spaces."""

from collections.abc import Callable
from functools import partial

import numpy as np

from kclust_jax.arrays import Floats
from kclust_jax.io.instance import Graph, Matrix, Points
from kclust_jax.problem import metrics
from kclust_jax.problem.matrix import MatrixSpace
from kclust_jax.problem.measure import measure_of
from kclust_jax.problem.points import PointSpace
from kclust_jax.problem.space import Space
from kclust_kernels.distances import finished

# TSPLIB fixes both values; with better ones its published optima would not hold.
_TSPLIB_PI = 3.141592
_TSPLIB_EARTH_RADIUS_KM = 6378.388


def _pseudo_euclidean(a: Floats, b: Floats) -> Floats:
    across, up = (np.subtract.outer(a[:, axis], b[:, axis]) for axis in (0, 1))
    return np.sqrt((across * across + up * up) / 10)


def _geographical(a: Floats, b: Floats) -> Floats:
    """Rows are latitude and longitude in DDD.MM, then the node's number.

    The format adds 1 km to every distance; the number exempts a node's distance to itself.
    """
    first, second = (
        _TSPLIB_PI * (np.trunc(side) + 5 * (side - np.trunc(side)) / 3) / 180 for side in (a, b)
    )
    q1 = np.cos(np.subtract.outer(first[:, 1], second[:, 1]))
    q2 = np.cos(np.subtract.outer(first[:, 0], second[:, 0]))
    q3 = np.cos(np.add.outer(first[:, 0], second[:, 0]))
    arcs = np.arccos(np.clip(0.5 * ((1 + q1) * q2 - (1 - q1) * q3), -1, 1))
    return np.where(np.equal.outer(a[:, 2], b[:, 2]), 0, _TSPLIB_EARTH_RADIUS_KM * arcs + 1)


def _motor_time(speeds: tuple[float, float, float], a: Floats, b: Floats) -> Floats:
    """The slowest of a diffractometer's three motors, of which the first turns full circle."""
    turn, tilt, swing = (np.abs(np.subtract.outer(a[:, axis], b[:, axis])) for axis in range(3))
    turn = np.minimum(turn, np.abs(turn - 360))
    return 100 * np.maximum(turn / speeds[0], np.maximum(tilt / speeds[1], swing / speeds[2]))


Block = Callable[[Floats, Floats], Floats]

_TSPLIB_METRICS: dict[str, Block] = {
    "ATT": _pseudo_euclidean,
    "GEO": _geographical,
    "XRAY1": partial(_motor_time, (1, 1, 1)),
    "XRAY2": partial(_motor_time, (1.25, 1.5, 1.15)),
}


def _rounded(block: Block, rounding: str, a: Floats, b: Floats) -> Floats:
    return finished(block(a, b), rounding, np)


def _point_space(points: Points) -> PointSpace:
    clients, rounding = points.clients, points.rounding
    if points.metric == "GEO":
        clients = np.column_stack([clients, np.arange(len(clients))])
    if points.metric == "gower" and rounding == "none":
        mixed = measure_of("gower", {"categorical": points.categorical}, clients, points.facilities)
        return PointSpace(clients, points.facilities, mixed)
    metric: metrics.Metric
    if points.metric in _TSPLIB_METRICS:
        block = partial(_rounded, _TSPLIB_METRICS[points.metric], rounding)
        metric = metrics.Formula(block, integral=rounding != "none")
    else:
        metric = metrics.resolve(points.metric)
        if rounding != "none":
            if not isinstance(metric, metrics.Norm) or metric.finish != "none":
                raise ValueError(
                    f"rounding applies to euclidean, manhattan and chebyshev distances, not to "
                    f"{points.metric}"
                )
            metric = metrics.Norm(metric.order, rounding)
    return PointSpace(clients, points.facilities, metric)


def to_space(geometry: Points | Matrix | Graph, clients: int) -> Space:
    """The space of `geometry`, which has `clients` clients."""
    if isinstance(geometry, Points):
        return _point_space(geometry)
    if isinstance(geometry, Matrix):
        return MatrixSpace(geometry.distances)
    from scipy import sparse

    from kclust_jax.problem.graph import GraphSpace

    edges = sparse.coo_array((geometry.lengths, tuple(geometry.ends.T)), shape=(clients, clients))
    return GraphSpace(edges, geometry.sites, geometry.directed)
