"""The last passes of swaps, with the facilities that the first core left out."""

import numpy as np

from kclust_jax.arrays import Indices
from kclust_jax.search import effort
from kclust_jax.search.candidates import caps_for, core_of, facilities_for
from kclust_jax.search.incumbent import Incumbent
from kclust_jax.search.swaps import Swaps

PASS_PAIRS = 500_000
"""Pairs in one pass."""
BUILDING = 4
"""Building a core takes as long as so many sweeps."""
SHAKES, SHAKE_CENTERS, SHAKE_HEAT = 8, 32, 8
CANDIDATES = 6


def widen(best: Incumbent, ranking: Indices, sure: float) -> None:
    """Try swaps with every facility that the multipliers do not rule out, in the order of
    `ranking`. Past so much `sure` work, a pass that gains nothing is the last."""
    problem, certificate, swaps = best.problem, best.certificate, Swaps(best.watch)
    first_gap = best.gap
    reduced = certificate.reduced_costs(problem)
    size = max(facilities_for(problem, len(best.centers), PASS_PAIRS), 1)
    while swaps.work < effort.allowed(best, first_gap):
        ranking = ranking[reduced[ranking] < best.cost - certificate.bound]
        if not len(ranking):
            return
        best.watch.check()
        facilities, before = np.union1d(best.centers, ranking[:size]), best.cost
        caps = caps_for(problem, best.table, best.centers, certificate.multipliers)
        core = core_of(problem, best.table, facilities, caps, best.watch)
        best.offer(facilities[swaps.descend(core, core.mask(best.centers))])
        core.release()
        swaps.work += BUILDING * core.work
        if swaps.work > sure and before - best.cost < 2 * effort.slack(best):
            return
        ranking = ranking[size:]


def shake(best: Incumbent, ranking: Indices, seed: int) -> None:
    """Jolt the centers and descend again, to find neighbors that gain only by moving together."""
    problem, gap, k, watch = best.problem, best.cost - best.bound, len(best.centers), best.watch
    if k > SHAKE_CENTERS or not 0 < gap < np.inf:
        return
    watch.check()
    facilities = np.union1d(best.centers, ranking[: CANDIDATES * k])
    core = core_of(
        problem,
        best.table,
        facilities,
        caps_for(problem, best.table, best.centers, best.certificate.multipliers),
        watch,
    )
    swaps, random = Swaps(watch), np.random.default_rng(seed)
    temperatures = np.full(2, SHAKE_HEAT * gap / k)
    for _ in range(SHAKES):
        jolted = swaps.anneal(core, core.mask(best.centers), temperatures, random)
        best.offer(facilities[swaps.descend(core, jolted)])
        if swaps.work > effort.sure(best) or watch.expired():
            break
    core.release()
