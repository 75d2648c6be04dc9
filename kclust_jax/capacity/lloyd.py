"""Lloyd's steps under capacities: prices turn clients from full centers, and centers follow."""

import numpy as np

from kclust_jax.arrays import Indices, stable_order
from kclust_jax.capacity.answer import reach_costs
from kclust_jax.capacity.prices import Market, cleared
from kclust_jax.capacity.sites import Sites
from kclust_jax.problem.problem import demands_of, fees_of, needs_center, room
from kclust_jax.watch import Watch

CANDIDATES = 32
"""The sites that a center tries in one step."""
PASSES = 2
"""Of pricing after a step, which leaves the old prices nearly right."""
LEAST_GAIN = 3e-4
"""A step that saves less than this share of the cost is the last."""


def _recentered(market: Market, sites: Sites) -> Indices:
    """Each center (k,) at the best site found that can hold its clients."""
    problem, centers = market.problem, market.centers.copy()
    labels, costs = market.choices()
    demands, sizes, fees = demands_of(problem), room(problem), fees_of(problem)
    needy = np.flatnonzero(needs_center(problem))
    needy = needy[stable_order(labels[needy])]
    clusters = np.split(needy, np.searchsorted(labels[needy], np.arange(1, len(centers))))
    for place in np.flatnonzero(~np.isin(centers, problem.fixed)):
        clients, center = clusters[place], centers[place]
        others = sites.near(clients, costs[clients], centers, CANDIDATES)
        load = min(demands[clients].sum(), sizes[center])
        tried = np.append(center, others[sizes[others] >= load])
        block = reach_costs(problem, problem.space.distances(clients, tried), clients)
        reached = block < np.inf
        totals = block.sum(axis=0, where=reached) + fees[tried]
        centers[place] = tried[np.lexsort((totals, -reached.sum(axis=0)))[0]]
    return centers


def settled(market: Market, sites: Sites, steps: int, watch: Watch) -> Market:
    """`market` after at most so many `steps`."""
    for _ in range(steps):
        if watch.expired():
            break
        before = market.floor
        market = cleared(market.problem, _recentered(market, sites), market.prices, watch, PASSES)
        if market.floor >= before * (1 - LEAST_GAIN) and not market.strays:
            break
    return market
