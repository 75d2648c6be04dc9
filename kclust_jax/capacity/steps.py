"""The steps from some sets of centers to a good answer within all limits, in their order."""

import math
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from kclust_jax.arrays import Floats, Indices
from kclust_jax.capacity import coarse
from kclust_jax.capacity.answer import Answer
from kclust_jax.capacity.assignment import assigned, refilled, whole
from kclust_jax.capacity.exhaustive import exhaust
from kclust_jax.capacity.lloyd import settled
from kclust_jax.capacity.plan import Plan, sooner
from kclust_jax.capacity.prices import Market, cleared
from kclust_jax.capacity.regions.search import Search
from kclust_jax.capacity.sites import Sites
from kclust_jax.watch import Stopped, Watch

TRIAL_STEPS, MOST_STEPS = 3, 30
"""Lloyd's steps after which starts are compared, and those that the best of them may go on for."""
RESETTLE_VISITS = 3
"""Regions pass load on only to their neighbors. So all centers settle afresh whenever the average
client has been in so many."""
MOST_VISITS, COARSE_VISITS = 40, 6
"""The search ends after so many, if it still gains. What a coarse one gains later is mostly in the
packing of its groups, which does not carry over."""
COARSE_GAP = 0.009
"""Groups blur any smaller gap."""
COARSE_PROGRESS, COARSE_PATIENCE = 0.1, 2
"""The search is repeated on new groups while it closes this share of the gap. A gap of several
times the blur gets up to so many tries at that."""
COARSE_SHARE = 0.9
"""The share of a time limit after which the coarse search hands back its centers."""
OWN_GRACE = 0.4
"""Seconds in which a stopped run may still assign the user's own centers."""


def draft(plan: Plan, starts: Sequence[Indices], sites: Sites, tolls: Floats) -> None:
    """Offer a rough answer at once, and then the one of `starts` that settles best.

    `tolls` (m,) are the LP's prices of capacity.
    """
    problem = plan.problem
    for centers in starts:
        if plan.cost < math.inf or plan.clock.expired():
            break
        plan.offer(refilled(Answer.nearest(problem, centers)))
    markets = [
        settled(cleared(problem, start, tolls[start], plan.clock), sites, TRIAL_STEPS, plan.clock)
        for start in starts
        if not plan.done
    ]
    if markets:
        _settle(plan, min(markets, key=lambda market: market.floor), sites)


def _settle(plan: Plan, market: Market, sites: Sites) -> None:
    market = settled(market, sites, MOST_STEPS, plan.clock)
    if market.floor < plan.cost or plan.cost == math.inf:
        plan.offer(whole(market, sites.random, plan.clock))


def _search(plan: Plan, sites: Sites, multipliers: Floats, tolls: Floats, visits: int) -> None:
    """Region after region, until the average client has been in so many at most."""
    search, turn = Search(plan.best, sites, multipliers, tolls), RESETTLE_VISITS
    while not (plan.done or search.finished or search.visits >= visits):
        search.visit()
        plan.offer(search.answer)
        if search.visits >= turn and not plan.done:
            centers = plan.best.centers
            _settle(plan, cleared(plan.problem, centers, tolls[centers], plan.clock), sites)
            search.answer, turn = plan.best, 2 * turn


def _search_coarsely(plan: Plan, sites: Sites, tolls: Floats) -> None:
    """Search the coarse problem, and settle its best centers among all clients."""
    watch = sooner(plan.clock, COARSE_SHARE)
    problem, kept = coarse.coarsened(sites, plan.best.centers, watch)
    start = np.searchsorted(kept, plan.best.centers)
    small = Plan(Answer.nearest(problem, start), 0, watch)
    few = Sites(problem, sites.y[kept], sites.random)
    draft(small, [start], few, tolls[kept])
    _search(small, few, np.zeros(problem.n_clients), tolls[kept], COARSE_VISITS)
    centers = kept[small.best.centers]
    _settle(plan, cleared(plan.problem, centers, tolls[centers], plan.clock), sites)


def improve(plan: Plan, sites: Sites, multipliers: Floats, tolls: Floats) -> None:
    """Search, steered by the LP's `multipliers` (n,) and `tolls` (m,)."""
    if coarse.applies(plan.problem, len(plan.best.centers)):
        idle = 0
        with suppress(Stopped):
            while plan.gap > COARSE_GAP * (1 + idle) and idle < COARSE_PATIENCE and not plan.done:
                before = plan.gap
                _search_coarsely(plan, sites, tolls)
                idle = 0 if plan.gap < before * (1 - COARSE_PROGRESS) else idle + 1
        if plan.cost < math.inf:
            return
    _search(plan, sites, multipliers, tolls, MOST_VISITS)


def match(plan: Plan, centers: Indices) -> None:
    """Make the answer no worse than `centers` with their best assignment found."""
    plan.offer(assigned(plan.problem, centers, Watch(max(plan.watch.remaining, OWN_GRACE))))


def rescue(plan: Plan) -> None:
    """Have HiGHS find any answer within the limits.

    Raises:
        UnreachableError: It found none. The message says whether there can be one.
    """
    found, impossible = exhaust(plan.problem, None, plan.clock)
    if found is None:
        raise plan.failure(impossible)
    plan.offer(found)
