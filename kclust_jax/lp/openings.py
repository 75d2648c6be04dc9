"""Fractional openings: made valid, and priced."""

import math
from typing import NamedTuple

import numpy as np

from kclust_jax.arrays import Floats, Indices, dot
from kclust_jax.capacity.transport import transport
from kclust_jax.problem.problem import Problem, fees_of, fractional_costs
from kclust_jax.watch import Watch

SNAP = 1e-9
"""Openings this near 0 or 1 are solver noise."""


class Value(NamedTuple):
    """The cost of some openings, and the clients whom they leave unserved if it is `inf`."""

    cost: float
    unserved: Indices


def cleaned(problem: Problem, y: Floats) -> Floats:
    """`y` without its noise: in [0, 1], fixed facilities open, and a sum from 1 to k.

    With opening costs, a given k is the sum exactly.
    """
    y = np.where(y < SNAP, 0.0, np.where(y > 1 - SNAP, 1.0, y))
    y[problem.fixed] = 1
    most = math.inf if problem.k is None else problem.k
    least = 1 if problem.k is None or problem.opening_costs is None else problem.k
    # Closed facilities open only if the fractional ones cannot take what is lacking.
    for movable in (y > 0, y < 1):
        space = np.where(movable, 1 - y, 0)
        if (lacking := least - y.sum()) > 1e-15 * least and space.any():
            y += space * min(1, lacking / space.sum())
    free = np.ones(len(y), dtype=bool)
    free[problem.fixed] = False
    # Whole openings give way only if the fractional ones cannot.
    for movable in (y < 1, free):
        if (excess := y.sum() - most) > 0 and (mass := y[movable].sum()):
            y[movable] *= max(0, 1 - (excess + 1e-15 * most) / mass)
    return y


def value_of(problem: Problem, y: Floats, watch: Watch) -> Value:
    """The true cost of `y` (m,), with its opening costs.

    Under capacities it is the optimum of a transportation problem, and `inf` if `watch` expires
    before that is solved.
    """
    if problem.capacities is not None:
        flow = transport(problem, y, watch)
        return Value(flow.cost, flow.unserved) if flow else Value(math.inf, np.zeros(0, np.intp))
    costs = fractional_costs(problem, y)
    return Value(float(costs.sum() + dot(fees_of(problem), y)), np.flatnonzero(np.isinf(costs)))
