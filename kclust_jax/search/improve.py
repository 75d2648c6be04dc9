"""The search's stages, in order."""

import numpy as np

from kclust_jax.arrays import Floats, Indices
from kclust_jax.engine import Table
from kclust_jax.problem.problem import Problem, is_small
from kclust_jax.rounding import open_sets
from kclust_jax.search import drift, effort
from kclust_jax.search.candidates import caps_for, core_of, ranking
from kclust_jax.search.cover import cover
from kclust_jax.search.evolve import evolve, first_core
from kclust_jax.search.incumbent import Incumbent
from kclust_jax.search.shake import shake
from kclust_jax.search.swaps import Swaps
from kclust_jax.search.widen import widen
from kclust_jax.watch import Watch

ROUNDINGS, FEWEST_ROUNDINGS, ROUNDED_FACILITIES = 32, 6, 3000
"""Roundings drawn: as many as open or close so many facilities in all, within these limits."""
DUST = 0.02
"""The smallest openings, with this share of the mass, are dropped before rounding. They would
lengthen every neighbor's list."""
DRIFTING_GAP = 0.005
"""While the gap is wider, the last brood drifts too, until one gains nothing."""
MOST_SHAKEN = 128
"""With more centers, a jolt does harm somewhere whenever it does good."""
COVERING_GAP = 0.05
"""A wider gap after the swaps comes of costs that are far from a metric."""


def roundings(
    problem: Problem, table: Table, y: Floats, seed: int, most: int = ROUNDINGS
) -> list[Indices]:
    """Sets of about k facilities, drawn from the openings `y` (m,) by Algorithm 1."""
    y = np.minimum(y, 1) if y.any() else y + 1 / len(y)
    sizes = np.sort(y[y > 0])
    kept = np.where(y >= sizes[np.searchsorted(sizes.cumsum(), DUST * y.sum())], y, 0)
    partly = kept < 1
    kept[partly] *= y[partly].sum() / (kept[partly].sum() or 1)
    kept = np.minimum(kept / min(kept.sum(), 1), 1)
    fractional = int(np.count_nonzero(kept % 1)) or 1
    count = min(max(ROUNDED_FACILITIES // fractional, FEWEST_ROUNDINGS), most)
    return open_sets(problem, kept, count, seed, table.between)


def draft(best: Incumbent, y: Floats, multipliers: Floats, seed: int, watch: Watch) -> None:
    """Offer `best` one rounding of `y`, repaired, with swaps until `watch` expires."""
    problem, table = best.problem, best.table
    (start,) = roundings(problem, table, y, seed, 1)
    favored = np.argsort(-y, kind="stable")[: max(np.count_nonzero(y), problem.k or 1)]
    facilities = np.union1d(start, favored)
    core = core_of(
        problem, table, facilities, caps_for(problem, table, start, multipliers), Watch()
    )
    swaps = Swaps(watch)
    best.offer(facilities[swaps.descend(core, swaps.repair(core, core.mask(start)))])
    core.release()


def improve(best: Incumbent, y: Floats, seed: int) -> None:
    """Offer `best` ever better centers, from the openings `y` (m,). May raise `Stopped`."""
    problem, watch = best.problem, best.watch
    favored = ranking(problem, best.certificate)
    starts = roundings(problem, best.table, y, seed)
    watch.check()
    core, masks = first_core(best, y, starts, favored)
    brood = evolve(best, core, masks, seed)
    core.release()
    covering = best.gap > COVERING_GAP or (is_small(problem) and not problem.complete)
    if covering and not (best.proven or watch.stopped):
        covered = cover(problem, best.centers, best.certificate.multipliers, seed, watch)
        if best.offer(covered) and not brood:
            return
    drifts = drift.applies(problem)
    shakes = not drifts and len(best.centers) <= MOST_SHAKEN
    if drifts and not best.proven:
        drift.drift(best, best.centers)
        for start in brood:
            if best.gap < DRIFTING_GAP or not drift.drift(best, start):
                break
    if shakes:
        shake(best, favored, seed)
    if is_small(problem) or not shakes:  # after shaking, a dear pass finds nothing more
        others = favored[~np.isin(favored, core.facilities)]
        widen(best, others, 0 if drifts else effort.sure(best))
