"""The stages of `solve`, in the order in which they run. Each improves the `Incumbent`."""

import math
from contextlib import suppress

import numpy as np

from kclust_jax.arrays import Indices
from kclust_jax.engine.host import HostTable
from kclust_jax.lp import ascent, closed_form, pricing
from kclust_jax.lp.ascent import State
from kclust_jax.lp.certificate import best_facilities
from kclust_jax.problem.problem import Problem
from kclust_jax.results import Relaxation, relative_gap
from kclust_jax.search.improve import draft, improve
from kclust_jax.search.incumbent import Incumbent
from kclust_jax.watch import Stopped, Watch

LP_SHARE = 0.7
"""The share of a time limit after which the LP gives way to the search."""
DEAR_WORK, MOST_SLACK = 10**8, 15
"""Where a round is more work than this, the LP settles for more tolerances than one: the square of
the excess, and at most the second figure. The last of a gap would take most of the time."""
ROUGH, PAUSE = 8, 2
"""On a device, the LP pauses for the search at so many tolerances, which is ample for rounding, or
at so many times what it would settle for."""
LP_PART, DEAR_PART = 0.25, 0.5
"""After the search, the LP goes on while its own gap is more than this share of the answer's; or
than the second, where rounds are so dear that it settles for the most."""
LAST_ROUNDS, NEAR = 12, 2.5
"""The most rounds spent on proving the answer optimal, and the widest gap, over the tolerance,
that they are likely to close."""
GRACE = 0.3
"""Seconds of swap search for a run that is stopped before it has any centers."""


def guess(problem: Problem, seed: int) -> Indices:
    """Random centers, for a run that is stopped before it knows any better."""
    scores = np.random.default_rng(seed).random(problem.n_facilities)
    return best_facilities(problem, scores - np.nextafter(scores.max(), 0))


def settle(best: Incumbent) -> None:
    """Solve a problem with at most one choice in closed form."""
    with suppress(Stopped):
        centers, certificate = closed_form.optimum(best.problem, best.table, best.watch)
        best.certify(certificate)
        best.offer(centers)


def _out_of_time(state: State, watch: Watch) -> bool:
    """Whether the LP must give way. Time is kept for a last bound, if one fits at all."""
    reserve = state.pass_seconds if watch.allows(state.pass_seconds, 1) else 0
    return not watch.allows(reserve, LP_SHARE)


def _slack(state: State) -> float:
    return min(max(state.work / DEAR_WORK, 1) ** 2, MOST_SLACK)


def relax(best: Incumbent, state: State, *, roughly: bool) -> State:
    """Run the LP until its openings are good enough to round, or its share of the time is spent."""
    watch, rough = best.watch, roughly and not isinstance(best.table, HostTable)

    def settled(state: State) -> bool:
        slack = max(ROUGH, PAUSE * _slack(state)) if rough else 1
        return state.gap <= slack * best.tol or relative_gap(best.cost, state.likely) <= best.tol

    state = ascent.ascend(state, lambda now: settled(now) or _out_of_time(now, watch), watch)
    if (
        state.rounds
        and not (settled(state) or state.exhausted)
        and watch.allows(state.pass_seconds, 1)
    ):
        with suppress(Stopped):
            state = ascent.certified(state, watch)[1]
    best.certify(state.certificate, state.likely)
    return state


def search(best: Incumbent, state: State, seed: int) -> None:
    """Round the LP's openings, and improve the roundings."""
    if not best.watch.stopped and best.gap > 0:
        best.watch.stage = "search"
        with suppress(Stopped):
            improve(best, state.y, seed)
    if not len(best.centers):
        draft(best, state.y, state.unsmoothed, seed, Watch(GRACE))


def follow_paper(best: Incumbent, state: State, seed: int) -> None:
    """The paper's whole chain in place of the search."""
    from kclust_jax.reduction import paper_centers

    bound, multipliers = state.certificate.bound, state.certificate.multipliers
    relaxation = Relaxation(state.y, state.estimate, bound, multipliers, "feasible", state.rounds)
    best.watch.stage = "paper"
    best.offer(paper_centers(best.problem, relaxation, seed=seed, stop=best.watch.expired))


def tighten(best: Incumbent, state: State, cost: float) -> State:
    """Resume the LP while that may prove the `cost` optimal, or narrows its gap markedly."""
    tol, last = best.tol, state.rounds + LAST_ROUNDS

    def enough(state: State) -> bool:
        gap, slack = relative_gap(cost, best.rounded(state.likely)), _slack(state)
        if gap <= tol * slack or state.gap <= tol / 4:
            return True
        # The LP's optimum lies near the middle of its own gap, or below.
        hopeful = relative_gap(cost, (state.estimate + state.likely) / 2) < tol and gap < NEAR * tol
        part = LP_PART if slack < MOST_SLACK else DEAR_PART
        return not (hopeful and state.rounds < last) and state.gap <= max(part * gap, tol * slack)

    if cost < math.inf:
        state = ascent.ascend(state, enough, best.watch)
    best.certify(state.certificate, state.likely)
    return state


def prove(best: Incumbent) -> None:
    """Make the bound the float64 value of L at its multipliers."""
    best.certify(pricing.exact(best.problem, best.table, best.certificate, Watch()))
