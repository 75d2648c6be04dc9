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
