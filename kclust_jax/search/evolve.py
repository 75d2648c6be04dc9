"""From roundings to near-optimal centers: repair, swap and recombine, in generations."""

from collections.abc import Iterator
from itertools import count

import numpy as np

from kclust_jax.arrays import Floats, Indices, Mask
from kclust_jax.lp.certificate import best_facilities
from kclust_jax.problem.problem import fees_of
from kclust_jax.search import effort
from kclust_jax.search.candidates import caps_for, core_of, facilities_for
from kclust_jax.search.core import Core
from kclust_jax.search.incumbent import Incumbent
from kclust_jax.search.recombine import recombine
from kclust_jax.search.swaps import Swaps

BROOD = 4
"""New solutions in a generation. Recombining more at once is much slower, and little better."""
CANDIDATES = 6
"""Candidates per center, at least: those with the lowest reduced costs."""
CORE_PAIRS = 30_000
"""A core may grow to this many pairs, since a sweep over fewer is all overhead."""
HASTY_SWEEPS, HASTY_SLACKS = 25, 20
"""Where the search is sure of fewer sweeps, a parent's descent ends once one gains less than so
many slacks. Its last sweeps cost as much as its first, and the child gets a full descent."""
PATIENCE = 3
"""Generations in a row without a gain that end the search."""
WIDE_GAP, MOST_EXTRA_PATIENCE = 0.005, 3
"""Each such gap adds as much patience again: the LP then says less about where the optimum is."""
HOPELESS_GAP = 0.5
"""A wider gap after a brood means that clients are left out, which recombining does not mend."""
TIED_GAP = 0.001
"""A gap that outlasts the first generation and is this wide calls for annealing."""
FIRST_HEAT, LAST_HEAT, MOST_ANNEALING = 0.12, 0.02, 200
"""Annealing's first and last temperature, over the price of a center, and its most sweeps."""
ANNEALING_SHARE = 1 / 4
"""The share of the most effort that a brood's annealing may take."""


def first_core(
    best: Incumbent, y: Floats, starts: list[Indices], ranking: Indices
) -> tuple[Core, list[Mask]]:
    """The core around the openings `y` (m,), and the roundings among `starts` that it holds."""
    problem, table, centers = best.problem, best.table, max(round(y.sum()), 1)
    size = max(CANDIDATES * centers, facilities_for(problem, centers, CORE_PAIRS))
    support = np.flatnonzero(y)
    if len(support) > size:  # too wide to search whole: keep what a few roundings open
        starts = starts[: max(size // centers, BROOD)]
        support = np.concatenate(starts)
    facilities = np.unique(np.concatenate([support, best.centers, ranking[:size], problem.fixed]))
    samples = starts[: 1 + CORE_PAIRS // (3 * problem.n_clients)]
    caps = np.max(
        [caps_for(problem, table, one, best.certificate.multipliers) for one in samples], axis=0
    )
    core = core_of(problem, table, facilities, caps, best.watch)
    return core, [core.mask(start) for start in starts]


def _price(best: Incumbent) -> float:
    """What a center usually gains."""
    gains = best.certificate.gains
    worth = (gains + fees_of(best.problem))[best_facilities(best.problem, gains)]
    return float(np.median(worth)) if len(worth) else float(fees_of(best.problem).min())


def _offspring(
    best: Incumbent, core: Core, starts: list[Mask], swaps: Swaps, seed: int
) -> Iterator[Mask]:
    """A local optimum from each rounding in turn. Later ones are annealed, where gaps are wide."""
    random, price = np.random.default_rng(seed), _price(best)
    surcharge = 0 if core.k is None else price
    if len(starts) > BROOD and len(starts) * core.work < effort.sure(best) / 4:
        starts = sorted(starts, key=lambda start: core.cost(start) + surcharge * start.sum())
    for number in count():
        chosen = swaps.repair(core, starts[number % len(starts)])
        if number >= BROOD and best.gap > TIED_GAP and price > 0:
            affordable = ANNEALING_SHARE * effort.most(best, best.gap) / (BROOD * core.work)
            sweeps = int(min(MOST_ANNEALING, affordable, chosen.sum()))
            chosen = swaps.anneal(
                core, chosen, price * np.geomspace(FIRST_HEAT, LAST_HEAT, sweeps), random
            )
        hasty = HASTY_SWEEPS * core.work > effort.sure(best)
        yield swaps.descend(core, chosen, hasty * HASTY_SLACKS * effort.slack(best))


def evolve(best: Incumbent, core: Core, starts: list[Mask], seed: int) -> list[Indices]:
    """Recombine the best solution with one brood after another. Returns the last brood."""
    swaps, idle, first_gap = Swaps(best.watch), 0, 0.0
    offspring = _offspring(best, core, starts, swaps, seed)
    lowest = core.cost(core.mask(best.centers)) if len(best.centers) else np.inf

    def offer(chosen: Mask) -> None:
        nonlocal lowest
        if (cost := core.cost(chosen)) < lowest and best.offer(core.facilities[chosen]):
            lowest = cost

    def spent() -> bool:
        return swaps.work >= effort.most(best, first_gap)

    def settled() -> bool:
        """A brood is cheap beside the LP, so it is finished unless it could win next to nothing."""
        return best.cost - best.bound <= effort.slack(best)

    while True:
        before, brood = best.penalized, list[Mask]()
        while len(brood) < BROOD and not (brood and settled()) and not (brood[1:] and spent()):
            brood.append(next(offspring))
            offer(brood[-1])
            first_gap = first_gap or best.gap
            best.watch.check()
        if best.gap > HOPELESS_GAP:
            return []
        if not best.proven:
            parents = [core.mask(best.centers), *brood]
            offer(
                swaps.descend(
                    core, recombine(core, best.table, parents, effort.slack(best), best.watch)
                )
            )
        idle = 0 if best.penalized < before else idle + 1
        patience = PATIENCE * (1 + min(best.gap / WIDE_GAP, MOST_EXTRA_PATIENCE))
        if best.proven or idle >= patience or swaps.work >= effort.allowed(best, first_gap):
            return [core.facilities[one] for one in brood]
