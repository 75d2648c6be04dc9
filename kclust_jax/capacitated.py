"""The stages of `solve` where there are capacities: the LP, a plan, and the proof."""

import numpy as np

from kclust_jax import capacity, stages
from kclust_jax.arrays import Floats, Indices
from kclust_jax.capacity.answer import distances_to
from kclust_jax.lp.ascent import State
from kclust_jax.problem.problem import Problem, opening_cost, weighted
from kclust_jax.results import Solution, relative_gap, status
from kclust_jax.search.improve import roundings
from kclust_jax.search.incumbent import Incumbent
from kclust_jax.watch import Watch

ROUNDINGS = 6
"""Of the LP's openings, as starts."""
SEARCH_SHARE = 0.75
"""The share of a time limit after which the search without capacities gives way."""


def _of_size(problem: Problem, centers: Indices, y: Floats) -> Indices:
    """`centers` and the fixed facilities, cut or filled up to k by the openings `y` (m,)."""
    scores = np.clip(y, 0, 1)
    scores[centers] += 2
    scores[problem.fixed] = np.inf
    return np.sort(np.argsort(-scores, kind="stable")[: problem.k or (scores >= 2).sum()])


def _starts(best: Incumbent, state: State | None, seed: int) -> list[Indices]:
    """The best centers without capacities, which are the answer if none binds; and roundings."""
    problem, watch = best.problem, best.watch
    if state is None:
        return [best.centers] if len(best.centers) else []
    starts = []
    if not watch.stopped:
        aside = Watch(callback=lambda _: watch.expired() or not watch.allows(0, SEARCH_SHARE))
        free = Incumbent(problem, best.tol, aside, best.table)
        free.certify(state.certificate, state.likely)
        stages.search(free, state, seed)
        starts.append(free.centers)
    drawn = roundings(problem, best.table, state.y, seed, 1 if watch.stopped else ROUNDINGS)
    return starts + [_of_size(problem, centers, state.y) for centers in drawn]


def _plan(
    best: Incumbent, state: State | None, init: Indices | None, seed: int
) -> tuple[Indices, Indices]:
    """Centers and labels within all limits, by the LP's `state` if there is one."""
    problem, watch, certificate = best.problem, best.watch, best.certificate
    watch.stage = "search"
    starts = ([] if init is None else [init]) + _starts(best, state, seed)
    y = np.zeros(problem.n_facilities) if state is None else state.y
    lp = y, certificate.multipliers, certificate.tolls, best.bound
    impossible = certificate.proves_infeasible(problem)
    return capacity.plan(problem, starts, *lp, best.tol, seed, watch, impossible=impossible)


def solved(
    best: Incumbent, state: State | None, init: Indices | None, seed: int
) -> tuple[Solution, State | None]:
    """The stages of `solve`. `best` keeps the bound alone, as its centers heed no capacity."""
    problem, watch = best.problem, best.watch
    if state is not None:
        state = stages.relax(best, state, roughly=True)
    elif not watch.stopped:
        stages.settle(best)
    centers, labels = _plan(best, state, init, seed)
    distances = distances_to(problem, centers, labels)
    cost = float(weighted(problem, distances).sum()) + opening_cost(problem, centers)
    if state is not None:
        state = stages.tighten(best, state, cost)
    bound = min(best.bound, cost)
    return Solution(
        centers=centers,
        labels=labels,
        distances=distances,
        cost=cost,
        lower_bound=bound,
        multipliers=best.certificate.multipliers,
        status=status(relative_gap(cost, bound) <= best.tol, watch.stopped),
        iterations=1 if state is None else state.rounds,
        capacity_multipliers=best.certificate.tolls,
    ), state
