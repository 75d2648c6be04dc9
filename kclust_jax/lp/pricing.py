"""From multipliers to a certificate: price in float32 from above, then the few best in float64."""

import numpy as np

from kclust_jax.arrays import Floats, Indices, ranks_within
from kclust_jax.engine import Table
from kclust_jax.lp.certificate import Certificate, best_facilities, price_of
from kclust_jax.problem.problem import Problem, demands_of, fees_of, radii, weighted
from kclust_jax.problem.space import Pairs, joined
from kclust_jax.watch import Watch

KNAPSACK_PAIRS = 1 << 21
"""About so many pairs are sorted at once, to find the best tolls."""
EQUAL_GAINS = 1e-13
"""Gains within this share of each other need not be told apart."""


def priced(
    problem: Problem, table: Table, multipliers: Floats, facilities: Indices, watch: Watch
) -> tuple[Certificate, Certificate]:
    """What `multipliers` (n,) would likely prove, and what they surely prove, if no facility but
    `facilities` gained anything. Only the second, and only over all facilities, is a bound."""
    found = []
    for part in table.gains(multipliers, facilities, watch):
        gains = 0 - fees_of(problem)
        gains[facilities] += part
        found.append(Certificate.of(problem, multipliers, gains))
    if problem.capacities is not None:
        found = [exact(problem, table, found[1], watch)] * 2
    return found[0], found[1]


def exact(problem: Problem, table: Table, certificate: Certificate, watch: Watch) -> Certificate:
    """`certificate`, with exact gains for every facility that could be among the best.

    Its bound is then L itself. Where there are capacities, those facilities get their best tolls.
    """
    if certificate.tolls is not None:  # it has been here before
        return certificate
    multipliers, gains = certificate.multipliers, certificate.gains.copy()
    tolls = None if problem.capacities is None else np.zeros(len(gains))
    fees = fees_of(problem)
    doubtful = gains > -fees
    batch = best_facilities(problem, gains)
    while len(batch := batch[doubtful[batch]]):
        if tolls is None:
            gains[batch] = _gains(problem, table, multipliers, batch, watch) - fees[batch]
        else:
            gains[batch], tolls[batch] = _tolled_gains(problem, table, multipliers, batch, watch)
            gains[batch] -= fees[batch]
        doubtful[batch] = False
        price = price_of(problem, np.where(doubtful, -fees, gains))
        batch = np.flatnonzero(doubtful & (gains > price + EQUAL_GAINS * abs(price)))
    return Certificate.of(problem, multipliers, gains, tolls)


def _offers(problem: Problem, multipliers: Floats, pairs: Pairs) -> Floats:
    costs = weighted(problem, pairs.values, pairs.clients)
    return np.maximum(multipliers.take(pairs.clients) - costs, 0)


def _gains(
    problem: Problem, table: Table, multipliers: Floats, facilities: Indices, watch: Watch
) -> Floats:
    gains = np.zeros(len(facilities))
    for pairs in table.near(radii(problem, multipliers), facilities):
        watch.check()
        gains += np.bincount(pairs.facilities, _offers(problem, multipliers, pairs), len(gains))
    return gains


def _tolled_gains(
    problem: Problem, table: Table, multipliers: Floats, facilities: Indices, watch: Watch
) -> tuple[Floats, Floats]:
    """The least gains over all tolls, and those tolls.

    A facility takes the best offers per unit of demand. Its toll is the first that does not fit.
    """
    assert problem.capacities is not None
    gains, tolls = np.zeros((2, len(facilities)))
    reach, done, size = radii(problem, multipliers), 0, 256
    while done < len(facilities):
        watch.check()
        part = slice(done, done + size)
        capacities = problem.capacities[facilities[part]]
        pairs = joined(table.near(reach, facilities[part]))
        offers, demands = _offers(problem, multipliers, pairs), demands_of(problem)[pairs.clients]
        rates = np.divide(offers, demands, out=np.zeros(len(offers)), where=demands > 0)
        order = (
            Pairs(pairs.facilities, np.arange(len(rates)), rates.max(initial=0) - rates)
            .by_client()
            .facilities
        )
        sites, loads = pairs.facilities[order], np.cumsum(demands[order])
        loads -= (loads - demands[order])[np.arange(len(order)) - ranks_within(sites)]
        over = loads > capacities[sites]
        np.maximum.at(tolls[part], sites[over], rates[order][over])
        kept = np.maximum(offers - demands * tolls[part][pairs.facilities], 0)
        gains[part] = np.bincount(pairs.facilities, kept, len(capacities))
        gains[part] += np.where(tolls[part] > 0, capacities, 0) * tolls[part]
        done, size = done + size, max(size * KNAPSACK_PAIRS // (len(rates) + 1), 1)
    return gains, tolls
