"""Under capacities a facility cannot take every offer. Its toll turns the poorest away."""

import jax
import numpy as np

from kclust_jax.arrays import Floats, Indices, padded
from kclust_jax.engine import Table
from kclust_jax.lp.certificate import Certificate, price_of
from kclust_jax.problem.problem import Problem, demands_of, fees_of
from kclust_jax.watch import Watch
from kclust_kernels.tolls import least_gains

BATCH, FEWEST = 8, 500
"""Facilities in one call, per center and at least. Their blocks fit where a working set's were."""


def _least_gains(
    problem: Problem, table: Table, multipliers: Floats, facilities: Indices, watch: Watch
) -> tuple[Floats, Floats]:
    """The likely gains of `facilities` at their best tolls, and those tolls."""
    assert problem.capacities is not None
    demands, count = demands_of(problem), len(facilities)
    unit, load = float(multipliers.mean()) or 1.0, float(demands.mean()) or 1.0
    blocks = table.blocks(multipliers, facilities, multipliers, np.full(len(demands), unit), watch)
    sizes = np.minimum(problem.capacities[facilities] / load, 2 * len(demands))
    # In these units neither offers nor loads sum to more than the number of clients.
    terms = table.tiled(demands / load), padded(sizes, table.slots(count)), 2.0**52 / len(demands)
    gains, tolls = jax.device_get(table.call(least_gains, blocks, *terms))
    table.recycle(blocks)
    return gains[:count] * unit, tolls[:count] * (unit / load)


def tolled(problem: Problem, table: Table, free: Certificate, watch: Watch) -> Certificate:
    """What the multipliers of `free`, which has no tolls, likely prove with the best ones.

    Only facilities that could be among the best get a toll.
    """
    gains, fees = free.gains.copy(), fees_of(problem)
    tolls, doubtful = np.zeros(len(gains)), gains > -fees
    size = max(BATCH * (problem.k or 0), FEWEST)
    keys = -gains
    keys[problem.fixed] = -np.inf
    order = np.argsort(keys, kind="stable")
    while len(batch := order[doubtful[order]][:size]):
        gains[batch], tolls[batch] = _least_gains(problem, table, free.multipliers, batch, watch)
        gains[batch] -= fees[batch]
        doubtful[batch] = False
        price = price_of(problem, np.where(doubtful, -fees, gains))
        order = order[(gains[order] > price) | np.isin(order, problem.fixed)]
    return Certificate.of(problem, free.multipliers, gains, tolls)
