"""The ratio that Algorithm 1 guarantees."""

import numpy as np

from kclust_jax.problem.points import PointSpace
from kclust_jax.problem.problem import Problem, require_problem

EUCLIDEAN_ALPHA = 11 / 3
"""α for Euclidean distances at power 2."""


def guarantee(problem: Problem) -> float | None:
    """The paper's α: Algorithm 1 costs each client at most α times its LP cost, in expectation.

    It needs a metric, so it is `None` where that is not known: for a matrix, a function, a directed
    graph, distances rounded down or to the nearest whole number, or a `max_distance` that may cut
    pairs off. It is `None` with capacities too.
    """
    from kclust_jax.problem.graph import GraphSpace

    require_problem(problem)
    space, power = problem.space, problem.power
    if problem.capacities is not None or (problem.max_distance < np.inf and not problem.complete):
        return None
    if isinstance(space, PointSpace) and (norm := space.norm):
        if norm.finish in ("floor", "nearest"):
            return None
        if norm.finish in ("square", "cosine"):  # these are a norm at twice the power
            power *= 2
        if norm.order == 2 and power == 2 and norm.finish not in ("arc", "ceil"):
            return EUCLIDEAN_ALPHA
    elif not isinstance(space, GraphSpace) or space.directed:
        return None
    with np.errstate(over="ignore"):
        return float(np.power(3.0, power) + 1) / 2
