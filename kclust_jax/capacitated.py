"""The stages of `solve` where there are capacities.

The `Incumbent` keeps the bound alone here, as its centers heed no capacity. A `Plan` keeps the
answer.
"""

import math

import numpy as np

from kclust_jax import stages
from kclust_jax.arrays import Floats, Indices
from kclust_jax.capacity import steps
from kclust_jax.capacity.answer import Answer, distances_to
from kclust_jax.capacity.plan import Plan, sooner
from kclust_jax.capacity.sites import Sites
from kclust_jax.lp import ascent
from kclust_jax.lp.ascent import State
from kclust_jax.lp.certificate import Certificate
from kclust_jax.problem.problem import Problem, demands_of, opening_cost, room, weighted
from kclust_jax.results import Solution, relative_gap, status
from kclust_jax.search.improve import roundings
from kclust_jax.search.incumbent import Incumbent
from kclust_jax.watch import Watch

ROUGH = 5e-3
"""The LP's own gap at which it is rounded. Whole answers are seldom nearer to it than that."""
ROUNDINGS = 3
"""Of the LP's openings, as starts."""
EARLY_SHARE = 0.75
"""The share of a time limit after which all else gives way to the search under capacities."""
EARLY_PART, LAST_PART = 0.5, 0.1
"""Before and after that search, the LP goes on while its own gap is this share of the answer's."""
SPELL, LEAST_PROGRESS = 8, 0.1
"""It also ends once so many rounds have closed less than this share of the answer's gap."""


def _of_size(problem: Problem, centers: Indices, y: Floats) -> Indices:
    """`centers` and the fixed facilities, cut or filled up to k by the openings `y` (m,)."""
    scores = np.clip(y, 0, 1)
    scores[centers] += 2
    scores[problem.fixed] = np.inf
    return np.argsort(-scores, kind="stable")[: problem.k or (scores >= 2).sum()]


def _roomy(problem: Problem, y: Floats) -> Indices:
    """Centers that can hold the total demand, as far as possible those that `y` opens most."""
    sizes, total = room(problem), demands_of(problem).sum()
    free = ~np.isin(np.arange(len(y)), problem.fixed)
    order = np.lexsort((-sizes, -y, free))
    needed = 1 + int((np.cumsum(sizes[order]) < total).sum())
    if problem.k is None:
        return order[: max(needed, round(y.sum()), len(problem.fixed))]
    return (order if needed <= problem.k else np.lexsort((-y, -sizes, free)))[: problem.k]


def _starts(best: Incumbent, state: State | None, y: Floats, seed: int) -> list[Indices]:
    """The best centers without capacities, which are the answer if none binds; and roundings."""
    problem, stopped = best.problem, best.watch.stopped
    free, drawn = best, []
    if state is not None:
        if not stopped:
            free = Incumbent(problem, best.tol, sooner(best.watch, EARLY_SHARE), best.table)
            free.certify(best.certificate)
            stages.search(free, state, seed)
        drawn = roundings(problem, best.table, y, seed, 1 if stopped else ROUNDINGS)
    starts = [free.centers, *(_of_size(problem, one, y) for one in drawn)]
    sizes, total = room(problem), demands_of(problem).sum()
    starts = [np.sort(one) for one in starts if len(one) and sizes[one].sum() >= total]
    if len(starts) <= ROUNDINGS:
        starts.append(np.sort(_roomy(problem, y)))
    return list({one.tobytes(): one for one in starts}.values())


def _relax(best: Incumbent, state: State) -> State:
    rough = Incumbent(best.problem, max(best.tol, ROUGH), best.watch, best.table)
    state = stages.relax(rough, state, roughly=False)
    best.certify(state.certificate, state.likely)
    return state


def _tighten(best: Incumbent, state: State, cost: float, part: float, watch: Watch) -> State:
    """Resume the LP until its own gap is that `part` of the gap to `cost`, or it stalls."""

    def gap(now: State) -> float:
        return relative_gap(cost, best.rounded(now.likely))

    def enough(now: State) -> bool:
        return gap(now) <= best.tol or now.gap <= part * gap(now) or now.rounds >= last

    before = math.inf
    while gap(state) < before * (1 - LEAST_PROGRESS):
        before, last = gap(state), state.rounds + SPELL
        state = ascent.ascend(state, enough, watch)
        best.certify(state.certificate, state.likely)
    return state


def _tolls(certificate: Certificate) -> Floats:
    assert certificate.tolls is not None
    return certificate.tolls


def _solution(best: Incumbent, plan: Plan, iterations: int) -> Solution:
    problem, centers = best.problem, np.sort(plan.best.centers)
    labels = plan.best.with_centers_at_home().labels_among(centers)
    distances = distances_to(problem, centers, labels)
    cost = float(weighted(problem, distances).sum()) + opening_cost(problem, centers)
    bound = min(best.bound, cost)
    return Solution(
        centers=centers,
        labels=labels,
        distances=distances,
        cost=cost,
        lower_bound=bound,
        multipliers=best.certificate.multipliers,
        status=status(relative_gap(cost, bound) <= best.tol, best.watch.stopped),
        iterations=iterations,
        capacity_multipliers=best.certificate.tolls,
    )


def solved(
    best: Incumbent, state: State | None, init: Indices | None, seed: int
) -> tuple[Solution, State | None]:
    """The stages, from the LP's first `state`. A problem with a closed form has none."""
    problem, watch = best.problem, best.watch
    if state is not None:
        state = _relax(best, state)
    elif not watch.stopped:
        stages.settle(best)
    y = np.zeros(problem.n_facilities) if state is None else state.y
    sites = Sites(problem, y, np.random.default_rng(seed))
    watch.stage = "search"
    starts = _starts(best, state, y, seed)
    plan = Plan(Answer.nearest(problem, starts[0]), best.tol, watch)
    if best.certificate.proves_infeasible(problem):
        raise plan.failure(proven=True)
    if init is not None:
        steps.match(plan, init)
    steps.draft(plan, starts, sites, _tolls(best.certificate))
    if state is not None:
        state = _tighten(best, state, plan.cost, EARLY_PART, sooner(watch, EARLY_SHARE))
    guides = sites, best.certificate.multipliers, _tolls(best.certificate)
    steps.improve(plan, *guides)
    if plan.cost == math.inf:
        steps.rescue(plan)
        steps.improve(plan, *guides)
    if state is not None:
        state = _tighten(best, state, plan.cost, LAST_PART, watch)
    return _solution(best, plan, 1 if state is None else state.rounds), state
