"""From multipliers to a certificate: price in float32 from above, then the few best in float64."""

import numpy as np

from kclust_jax.arrays import Floats, Indices
from kclust_jax.engine import Table
from kclust_jax.lp.certificate import Certificate, best_facilities, price_of
from kclust_jax.lp.tolls import tolled
from kclust_jax.problem.problem import Problem, demands_of, fees_of, radii, weighted
from kclust_jax.watch import Watch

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
    likely, sure = found
    if problem.capacities is not None:
        likely = tolled(problem, table, sure, watch)
        if len(facilities) == problem.n_facilities:
            sure = _exact(problem, table, sure, likely.tolls, watch)
    return likely, sure


def exact(problem: Problem, table: Table, certificate: Certificate, watch: Watch) -> Certificate:
    """`certificate`, with exact gains for every facility that could be among the best.

    Its bound is then L itself. One with tolls is exact from the start.
    """
    if certificate.tolls is not None:
        return certificate
    return _exact(problem, table, certificate, None, watch)


def _exact(
    problem: Problem, table: Table, free: Certificate, tolls: Floats | None, watch: Watch
) -> Certificate:
    """From the gains of `free`, which has no tolls. Those that it makes exact pay their `tolls`."""
    multipliers, gains, fees = free.multipliers, free.gains.copy(), fees_of(problem)
    doubtful = gains > -fees
    batch = best_facilities(problem, gains)
    while len(batch := batch[doubtful[batch]]):
        gains[batch] = _gains(problem, table, multipliers, batch, tolls, watch) - fees[batch]
        doubtful[batch] = False
        price = price_of(problem, np.where(doubtful, -fees, gains))
        batch = np.flatnonzero(doubtful & (gains > price + EQUAL_GAINS * abs(price)))
    return Certificate.of(problem, multipliers, gains, None if tolls is None else tolls * ~doubtful)


def _gains(
    problem: Problem,
    table: Table,
    multipliers: Floats,
    facilities: Indices,
    tolls: Floats | None,
    watch: Watch,
) -> Floats:
    gains, demands = np.zeros(len(facilities)), demands_of(problem)
    if tolls is not None:
        assert problem.capacities is not None
        tolls = tolls[facilities]
        gains += np.where(tolls > 0, problem.capacities[facilities], 0) * tolls
    for pairs in table.near(radii(problem, multipliers), facilities):
        watch.check()
        offers = multipliers.take(pairs.clients) - weighted(problem, pairs.values, pairs.clients)
        if tolls is not None:
            offers -= demands.take(pairs.clients) * tolls.take(pairs.facilities)
        gains += np.bincount(pairs.facilities, np.maximum(offers, 0), len(gains))
    return gains
