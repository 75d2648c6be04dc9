"""Jolt the centers and descend again, to find neighbors that gain only by moving together."""

import numpy as np

from kclust_jax.arrays import Indices
from kclust_jax.search import effort
from kclust_jax.search.candidates import caps_for, core_of
from kclust_jax.search.evolve import CANDIDATES
from kclust_jax.search.incumbent import Incumbent
from kclust_jax.search.swaps import Swaps

SHAKES, JOLT_SWEEPS = 8, 2
"""The most jolts, and the hot sweeps of each."""
HEAT = 8
"""Their temperature, over a center's share of the gap. It moves most centers that have a rival."""


def shake(best: Incumbent, ranking: Indices, seed: int) -> None:
    """Offer `best` what its centers become, among the first facilities of `ranking`."""
    problem, gap, k, watch = best.problem, best.cost - best.bound, len(best.centers), best.watch
    if best.proven or best.cost == np.inf:
        return
    watch.check()
    facilities = np.union1d(best.centers, ranking[: CANDIDATES * k])
    caps = caps_for(problem, best.table, best.centers, best.certificate.multipliers)
    core = core_of(problem, best.table, facilities, caps, watch)
    swaps, random = Swaps(watch), np.random.default_rng(seed)
    temperatures = np.full(JOLT_SWEEPS, HEAT * gap / k)
    for _ in range(SHAKES):
        jolted = swaps.anneal(core, core.mask(best.centers), temperatures, random)
        best.offer(facilities[swaps.descend(core, jolted)])
        if swaps.work > effort.sure(best) or watch.expired():
            break
    core.release()
