"""From distances to costs and back, and what centers or openings cost."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np

from kclust_jax.arrays import ALL, Floats, Indices, Selection
from kclust_jax.problem.limits import in_reach, reach
from kclust_jax.problem.space import Pairs

if TYPE_CHECKING:
    from kclust_jax.problem.problem import Problem


def has_whole_costs(problem: Problem) -> bool:
    """Whether every answer's cost is a whole number."""
    amounts = [np.array(problem.power), problem.weights, problem.opening_costs]
    return problem.space.integral and not any(
        np.any(np.mod(amount, 1)) for amount in amounts if amount is not None
    )


def weighted(problem: Problem, distances: Floats, clients: Selection = ALL) -> Floats:
    """The costs of `distances`, whose first axis runs over `clients`.

    A pair beyond `max_distance` costs `inf`. A client of weight 0 costs nothing, even at an
    unreachable facility.
    """
    if problem.max_distance < math.inf:
        distances = np.where(in_reach(problem, distances), distances, np.inf)
    weights = problem.weights[clients].reshape(-1, *[1] * (distances.ndim - 1))
    powers = distances if problem.power == 1 else distances**problem.power
    return (powers if weights.all() else np.where(weights > 0, powers, 0)) * weights


def radii(problem: Problem, costs: Floats) -> Floats:
    """The distance at which each client pays `costs` (n,); 0 for a client of weight 0.

    They end at `reach`, so that pairs at just `max_distance` lie within.
    """
    shares = np.zeros(problem.n_clients)
    np.divide(np.maximum(costs, 0), problem.weights, out=shares, where=problem.weights > 0)
    return np.minimum(
        shares if problem.power == 1 else shares ** (1 / problem.power), reach(problem)
    )


def pairs_below(problem: Problem, costs: Floats, facilities: Indices) -> Pairs:
    """The pairs of a client and one of `facilities` that cost less than `costs` (n,)."""
    pairs = problem.space.within(radii(problem, costs), facilities)
    return pairs._replace(values=weighted(problem, pairs.values, pairs.clients))


def nearest_costs(problem: Problem, facilities: Indices, count: int) -> tuple[Indices, Floats]:
    """Each client's `count` cheapest of `facilities`: positions and costs, both (n, count)."""
    positions, distances = problem.space.nearest(facilities, count)
    return positions, weighted(problem, distances)


def opening_cost(problem: Problem, centers: Indices) -> float:
    """What `centers` cost to open."""
    return 0.0 if problem.opening_costs is None else float(problem.opening_costs[centers].sum())


def total_cost(problem: Problem, centers: Indices) -> float:
    """The cost of opening `centers`, with each client at its nearest, whatever the capacities.

    It is `inf` if a client reaches none of them.
    """
    return float(nearest_costs(problem, centers, 1)[1].sum()) + opening_cost(problem, centers)


def fractional_costs(problem: Problem, y: Floats) -> Floats:
    """Each client's LP cost (n,) under the openings `y` (m,): its nearest unit of mass."""
    support = np.flatnonzero(y > 0)
    count = min(len(support), math.ceil(4 * len(support) / y.sum()))
    while True:
        positions, costs = nearest_costs(problem, support, count)
        mass = y[support][positions]
        missing = 1 - (np.cumsum(mass, axis=1) - mass)
        if count == len(support) or (missing[:, -1] <= mass[:, -1] + 1e-9).all():
            taken = np.where(missing > 1e-9, np.minimum(missing, mass), 0)
            return (taken * np.where(taken > 0, costs, 0)).sum(axis=1)
        count = min(len(support), 2 * count)
