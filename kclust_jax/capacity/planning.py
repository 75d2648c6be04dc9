"""From the LP and some sets of centers to a good answer within all limits."""

import math
from collections.abc import Sequence

import numpy as np

from kclust_jax.arrays import Floats, Indices
from kclust_jax.capacity.answer import Answer, best_of
from kclust_jax.capacity.assignment import assigned, flow_to, refilled, rounded
from kclust_jax.capacity.exhaustive import exhaust
from kclust_jax.capacity.search import Search
from kclust_jax.problem.problem import (
    Problem,
    UnreachableError,
    demands_of,
    name_clients,
    room,
)
from kclust_jax.results import relative_gap
from kclust_jax.watch import Watch

START_CLIENTS, FEWEST_STARTS, MOST_STARTS = 4000, 3, 8
"""As many starts are assigned in earnest as have so many clients together."""
REASSIGN_VISITS = 6
"""Regions pass load on only to their neighbors. So all clients are assigned afresh whenever the
average one has been in so many."""
GRACE = 1.5
"""Seconds for a run that is stopped before it has any feasible answer."""
FIRST_GRACE = 0.4
"""Seconds in which a stopped run may still assign its first start, which may be the user's own."""


def _roomy(problem: Problem, y: Floats) -> Indices:
    """Centers that can hold the total demand, as far as possible those that `y` opens most."""
    sizes, total = room(problem), demands_of(problem).sum()
    free = ~np.isin(np.arange(len(y)), problem.fixed)
    order = np.lexsort((-sizes, -y, free))
    needed = 1 + int((np.cumsum(sizes[order]) < total).sum())
    if problem.k is None:
        return order[: max(needed, round(y.sum()), len(problem.fixed))]
    return (order if needed <= problem.k else np.lexsort((-y, -sizes, free)))[: problem.k]


def _failure(answer: Answer, proven: bool, stopped: bool) -> UnreachableError:
    problem, score = answer.problem, answer.score
    faults = []
    if score.stranded:
        stranded = name_clients(problem, np.flatnonzero(np.isinf(answer.costs)))
        faults.append(f"leaves out {stranded}, for want of a center in reach")
    if score.excess:
        count = (answer.spare < 0).sum()
        faults.append(f"overfills {count} of its centers by a demand of {score.excess:.6g} in all")
    remedy = "raise the capacities" if problem.k is None else "raise k or the capacities"
    verdict = (
        f"It is proven that no answer meets the limits: {remedy}"
        if proven
        else f"It is not proven that no answer meets the limits: {remedy}, or "
        + ("allow more time" if stopped else "try another seed")
    )
    return UnreachableError(
        f"the best answer found with {len(answer.centers)} centers {' and '.join(faults)}. "
        + verdict
    )


class _Planner:
    """Keeps the best answer, and knows when to stop."""

    def __init__(self, first: Answer, bound: float, tol: float, watch: Watch) -> None:
        self.best, self.bound, self.tol, self.watch = first, bound, tol, watch
        self._grace: Watch | None = None
        self.offer(first)

    def offer(self, answer: Answer) -> None:
        self.best = best_of(self.best, answer)
        self.watch.cost = self.best.score.cost if self.best.score.feasible else math.inf

    @property
    def clock(self) -> Watch:
        """The run's watch or, once that has expired with no feasible answer, a short extension."""
        if not self.watch.expired() or self.best.score.feasible:
            return self.watch
        self._grace = self._grace or Watch(GRACE)
        return self._grace

    @property
    def proven(self) -> bool:
        return self.best.score.feasible and relative_gap(self.watch.cost, self.bound) <= self.tol

    @property
    def done(self) -> bool:
        return self.clock.expired() or self.proven

    def try_starts(self, starts: Sequence[Indices], random: np.random.Generator) -> float:
        """Offer `starts`, roughly at first. Returns a cost that the first one cannot get below."""
        problem = self.best.problem
        for centers in starts:
            if self.best.score.feasible or self.clock.expired():
                break
            self.offer(refilled(Answer.nearest(problem, centers)))
        count = min(max(START_CLIENTS // problem.n_clients, FEWEST_STARTS), MOST_STARTS)
        floors = [self.reassign(centers, random) for centers in starts[:count]]
        return floors[0]

    def reassign(self, centers: Indices, random: np.random.Generator) -> float:
        """Offer a rounding of the flow to `centers`. Returns a cost that no assignment is below."""
        problem = self.best.problem
        flow = None if self.done else flow_to(problem, centers, self.clock)
        if flow is None:
            return 0
        if flow.cost < self.watch.cost or not self.best.score.feasible:
            self.offer(rounded(problem, flow, random))
        return flow.cost

    def improve(self, search: Search) -> None:
        turn = REASSIGN_VISITS
        while not (self.done or search.finished):
            search.visit()
            self.offer(search.answer)
            if search.visits >= turn or search.finished:
                self.reassign(self.best.centers, search.random)
                search.answer, turn = self.best, turn + REASSIGN_VISITS


def plan(
    problem: Problem,
    starts: Sequence[Indices],
    y: Floats,
    multipliers: Floats,
    capacity_multipliers: Floats | None,
    bound: float,
    tol: float,
    seed: int,
    watch: Watch,
    *,
    impossible: bool = False,
) -> tuple[Indices, Indices]:
    """Sorted centers, and each client's position (n,) among them, within all limits.

    The search ends within `tol` of the `bound`, when its work is done, or when `watch` expires.

    Args:
        starts: Sets of centers. The answer is no worse than the first with its `assign`.
        y, multipliers, capacity_multipliers: The LP's, which only steer the search.
        impossible: Whether the LP has proven that no answer meets the limits.

    Raises:
        UnreachableError: No answer within the limits was found. It says if that is proven.
    """
    random = np.random.default_rng(seed)
    y = np.clip(y, 0, 1)
    prices = np.zeros(len(y)) if capacity_multipliers is None else capacity_multipliers
    starts = [*starts[:2], _roomy(problem, y), *starts[2:]]
    starts = list(
        {np.sort(centers).tobytes(): centers for centers in starts if len(centers)}.values()
    )
    planner = _Planner(Answer.nearest(problem, starts[0]), bound, tol, watch)
    if impossible:
        raise _failure(planner.best, True, watch.stopped)
    floor = planner.try_starts(starts, random)
    if not planner.done:
        planner.improve(Search(planner.best, y, multipliers, prices, random))
    if floor < watch.cost and not planner.proven:
        planner.offer(assigned(problem, starts[0], Watch(max(watch.remaining, FIRST_GRACE))))
    if not planner.best.score.feasible:
        found, impossible = exhaust(problem, None, planner.clock)
        if found is None:
            raise _failure(planner.best, impossible, watch.stopped)
        planner.offer(found)
        planner.improve(Search(found, y, multipliers, prices, random))
    centers = np.sort(planner.best.centers)
    return centers, planner.best.with_centers_at_home().labels_among(centers)
