"""Which table serves a problem, and in what precision."""

from typing import Any

import numpy as np

from kclust_jax import checks
from kclust_jax.engine.device import power_of_two
from kclust_jax.engine.features import FeatureTable, product_error
from kclust_jax.engine.host import HostTable
from kclust_jax.engine.matrix import MatrixTable
from kclust_jax.engine.nearby import NearbyTable
from kclust_jax.engine.placement import Placement
from kclust_jax.engine.roads import RoadTable
from kclust_jax.engine.rows import FetchedTable, held_rows
from kclust_jax.engine.searched import SearchedTable, searches_are_local
from kclust_jax.engine.table import Table
from kclust_jax.problem.matrix import MatrixSpace
from kclust_jax.problem.metrics import Norm
from kclust_jax.problem.points import PointSpace
from kclust_jax.problem.problem import Problem, is_small
from kclust_jax.problem.space import Space
from kclust_jax.watch import Watch

BYTES_PER_CLIENT, BYTES_PER_FACILITY = 2000, 300
"""What a whole solve holds, most of it in each client's blocks."""
SINGLE_TOLERANCE = 1e-5
"""A smaller tolerance than this needs float64."""
SINGLE_POWER, SINGLE_SPAN = 2, 1e8
"""So does a higher power, or a diameter so many times the distance between neighbors."""
TOLERABLE_BLUR = 0.01
"""The worst error of a matrix product, over a squared distance between neighbors. The usual error
is fifty times less."""
SAMPLE = (1024, 8)
"""The clients and the facilities from which that distance is judged."""


def _spread(count: int, most: int) -> np.ndarray:
    return np.sort(np.random.default_rng(0).choice(count, min(count, most), replace=False))


def _spacing(space: Space) -> float:
    """A usual distance from a facility to a near client."""
    block = space.distances(*map(_spread, space.shape, SAMPLE))
    least = np.where(block > 0, block, np.inf).min(axis=0)
    return float(np.median(least[least < np.inf])) if (least < np.inf).any() else 1.0


def table_for(
    problem: Problem,
    tol: float,
    watch: Watch,
    *,
    compiled: bool = False,
    placement: Placement | None = None,
) -> Table:
    """The table for `problem` at any k. A small one stays in NumPy, unless it must be `compiled`.

    It lies on one device of this process, unless a `placement` is given. May raise `Stopped`.
    """
    space = problem.space
    checks.require_memory(
        BYTES_PER_CLIENT * space.shape[0] + BYTES_PER_FACILITY * space.shape[1],
        f"Solving for {space.shape[0]:,} clients and {space.shape[1]:,} facilities",
        "Merge nearby clients into weights, or solve a sample.",
    )
    if is_small(problem) and not compiled:
        return HostTable(problem)
    placement = placement or Placement.local(problem)
    graph: Any = space  # GraphSpace is not imported here, as it would load SciPy's graphs
    network = graph.network(watch.check) if hasattr(space, "network") else None
    spacing = _spacing(space)
    single = tol >= SINGLE_TOLERANCE and problem.power <= SINGLE_POWER
    single = single and space.diameter <= SINGLE_SPAN * spacing
    dtypes = ["float32"] * single + ["float64"]
    if isinstance(space, PointSpace) and isinstance(norm := space.metric, Norm):
        if space.spatial_norm is not None:
            # A float32 distance would round to the wrong whole number.
            dtype = "float64" if norm.integral else dtypes[0]
            return NearbyTable(problem, placement, dtype)
        points = space.clients[_spread(len(space.clients), SAMPLE[0] // 8)]
        size = 2 * np.square(points - points.mean(axis=0)).sum(axis=1).mean()
        allowed = TOLERABLE_BLUR * norm.to_norm(np.array(spacing)) ** 2
        for dtype in () if norm.integral else dtypes:
            if product_error(points.shape[1], dtype) * size <= allowed:
                return FeatureTable(problem, placement, dtype)
    if network is not None and space.searched:
        return RoadTable(problem, placement, dtypes[0], network, graph.sites)
    how = problem, placement, dtypes[0], power_of_two(space.diameter or spacing)
    if space.searched and (held_rows(*how[:3]) <= space.shape[1] or searches_are_local(problem)):
        return SearchedTable(problem)
    matrix = space.row_major() if isinstance(space, MatrixSpace) else None
    if matrix is not None and held_rows(*how[:3]) > problem.n_facilities:
        return MatrixTable(*how, matrix, watch)
    return FetchedTable(*how, watch)
