"""A node with one set of centers left needs no search: what its clients pay is its best proof."""

import numpy as np

from kclust_jax.arrays import ALL, Floats, Indices, row_blocks
from kclust_jax.branching.bounds import Duals, States, Verdict, judge
from kclust_jax.branching.pool import Pool, income
from kclust_jax.capacity.assignment import flow_to
from kclust_jax.problem.problem import demands_of, nearest_costs
from kclust_jax.watch import Watch


def _judged(pool: Pool, states: States, paid: Floats, tolls: Floats) -> tuple[Duals, Verdict]:
    """No client offers a center more than it `paid` (n,), so centers gain their income alone."""
    problem = pool.problem
    duals = Duals(paid, None if problem.capacities is None else tolls)
    gains = income(problem, pool.facilities, duals.tolls)
    return duals, judge(paid, gains, pool.opening_costs, states, problem.k)


def prove(
    pool: Pool, states: States, centers: Indices, cost: float, watch: Watch
) -> tuple[Duals, Verdict]:
    """Duals whose bound is the cost of `centers`, with clients split where capacities bind, or at
    least the best known `cost`. `centers` is the one choice that `states` (size,) allow."""
    problem, tolls = pool.problem, np.zeros(len(states))
    paid = np.full(problem.n_clients, 2 * cost)
    if len(centers):
        paid = np.minimum(paid, nearest_costs(problem, centers, 1)[1][:, 0])
    untolled = _judged(pool, states, paid, tolls)
    if problem.capacities is None or untolled[1].bound >= cost:
        return untolled
    if (flow := flow_to(problem, centers, watch)) is None:
        return untolled
    prices = np.where(np.isfinite(problem.capacities[centers]), np.maximum(flow.prices, 0), 0)
    tolls, paid = tolls.copy(), np.full(problem.n_clients, np.inf)
    tolls[np.searchsorted(pool.facilities, centers)] = prices
    for part in row_blocks(len(centers), problem.n_clients):
        charges = problem.costs(ALL, centers[part]) + np.outer(demands_of(problem), prices[part])
        paid = np.minimum(paid, charges.min(axis=1))
    return _judged(pool, states, paid, tolls)
