"""The paper's whole chain: sparse instances, a pseudo-solution for each, and Algorithm 7."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from itertools import islice
from typing import Any

import numpy as np

from kclust_jax import checks
from kclust_jax.arrays import Floats, Indices
from kclust_jax.lp.relax import relax, solve_lp
from kclust_jax.problem.problem import Problem, UnreachableError, total_cost
from kclust_jax.reduction import constants
from kclust_jax.reduction.solve_sparse import SparseSolution, reduce_pseudo_solution
from kclust_jax.reduction.sparse_instances import (
    SparseInstance,
    densest_pairs,
    enumerate_instances,
)
from kclust_jax.results import Relaxation, relative_gap
from kclust_jax.rounding import sample_roundings
from kclust_jax.rounding.devices import this_process
from kclust_jax.rounding.schedule import Schedule, runnable
from kclust_jax.watch import Watch

PROVEN = 1e-9
"""At this gap the answer is optimal, and nothing is left to enumerate."""


@dataclass(frozen=True, eq=False, repr=False)
class Reduction:
    """What the paper's whole chain found.

    Attributes:
        centers: (k,) distinct facility indices, sorted.
        cost: Their cost; `inf` if they cut a client off.
        lower_bound: The LP's bound: no k centers cost less.
        instances: The sparse instances that were visited.
        candidates: The pairs (D, V) that were tried, in all of them.
        finished: Whether both enumerations ran to their end, or the bound proved the answer optimal
            before that.
    """

    centers: Indices
    cost: float
    lower_bound: float
    instances: int
    candidates: int
    finished: bool

    def __repr__(self) -> str:
        return (
            f"Reduction(k={len(self.centers)}, cost={self.cost:.10g}, "
            f"lower_bound={self.lower_bound:.10g}, instances={self.instances}, "
            f"candidates={self.candidates}, finished={self.finished})"
        )


def reduce_to_k(
    problem: Problem,
    t: int = constants.DEFAULT_T,
    *,
    instance_budget: int | None = constants.DEFAULT_INSTANCES,
    budget: int | None = constants.DEFAULT_CANDIDATES,
    pseudo_solver: Callable[[Problem], Any] | None = None,
    schedule: Schedule | None = None,
    seed: int = 0,
) -> Reduction:
    """Algorithm 6, then a pseudo-solution and Algorithm 7 for each of its instances.

    At most `instance_budget` instances are visited, and `budget` pairs (D, V) in each; `None` is
    all of them. `pseudo_solver` takes an instance and returns indices of its facilities. By default
    the instance's LP is rounded with `method="pseudo"`, under `schedule` and `seed`.
    """
    constants.require_plain(problem)
    if pseudo_solver is not None and not callable(pseudo_solver):
        raise TypeError(
            f"pseudo_solver must be a function of one Problem, not {pseudo_solver!r}; pass a "
            "ready pseudo-solution to solve_sparse"
        )
    chain = _Chain(
        problem,
        t=checks.integer("t", t, 1),
        instance_budget=constants.checked_budget("instance_budget", instance_budget, 1),
        budget=constants.checked_budget("budget", budget, 0),
        pseudo_solver=pseudo_solver,
        schedule=runnable(schedule),
        seed=checks.seed(seed),
    )
    return chain.run(solve_lp(problem))


def paper_centers(
    problem: Problem, relaxation: Relaxation, *, seed: int, stop: Callable[[], bool]
) -> Indices:
    """The k centers of the whole chain, under the default schedule and budgets.

    Once `stop()` is true the best answer so far is returned; before any, the largest openings.
    """
    constants.require_plain(problem)
    with this_process():
        return _Chain(problem, seed=seed, stop=stop).run(relaxation).centers


@dataclass
class _Chain:
    """The settings of one run, and its best answer so far."""

    problem: Problem
    t: int = constants.DEFAULT_T
    instance_budget: int | None = constants.DEFAULT_INSTANCES
    budget: int | None = constants.DEFAULT_CANDIDATES
    pseudo_solver: Callable[[Problem], Any] | None = None
    schedule: Schedule | None = None
    seed: int = 0
    stop: Callable[[], bool] = lambda: False

    best: Indices | None = field(default=None, init=False)
    cost: float = field(default=np.inf, init=False)
    instances: int = field(default=0, init=False)
    candidates: int = field(default=0, init=False)
    finished: bool = field(default=True, init=False)

    def run(self, relaxation: Relaxation) -> Reduction:
        problem, bound = self.problem, relaxation.lower_bound
        instances = self._instances(relaxation.y)
        for instance in islice(instances, self.instance_budget):
            if self.stop():
                self.finished = False
                break
            self.instances += 1
            self._visit(instance, relaxation)
            if relative_gap(self.cost, bound) <= PROVEN:
                self.finished = True
                break
        else:
            self.finished = self.finished and next(instances, None) is None
        if self.best is None:
            self.best = _largest_openings(problem, relaxation.y)
        cost = total_cost(problem, self.best)
        return Reduction(self.best, cost, bound, self.instances, self.candidates, self.finished)

    def _instances(self, y: Floats) -> Iterator[SparseInstance]:
        """Algorithm 6. First come the balls that hold mass of `y` but spare the first answer."""
        problem = self.problem
        yield next(enumerate_instances(problem, self.t, []))
        first = [] if self.best is None else densest_pairs(problem, self.best, np.flatnonzero(y))
        yield from islice(enumerate_instances(problem, self.t, first), 1, None)

    def _visit(self, instance: SparseInstance, relaxation: Relaxation) -> None:
        problem = instance.problem
        if self.pseudo_solver is not None:
            pseudo = constants.checked_facilities(problem, self.pseudo_solver(problem))
            self._reduce(instance, [pseudo], np.arange(problem.n_facilities), relaxation)
            return
        y = relaxation.y
        if instance.pairs:
            # The same y gives the same pseudo-solutions, which were reduced with more to choose.
            if np.count_nonzero(y[instance.facilities]) == np.count_nonzero(y):
                return
            watch = Watch(callback=lambda _: self.stop())
            try:
                y = relax(problem, "auto", constants.LP_TOLERANCE, None, watch).result(watch).y
            except UnreachableError:
                self.finished = self.finished and not watch.stopped
                return
        if self.stop():
            self.finished = False
            return
        roundings = sample_roundings(
            problem,
            y,
            constants.PSEUDO_SOLUTIONS,
            method="pseudo",
            seed=self.seed,
            schedule=self.schedule,
        )
        pseudo_solutions = [roundings.facilities[row] for row in np.unique(roundings.open, axis=0)]
        self._reduce(instance, pseudo_solutions, roundings.facilities, relaxation)

    def _reduce(
        self,
        instance: SparseInstance,
        pseudo_solutions: list[Indices],
        pool: Indices,
        relaxation: Relaxation,
    ) -> None:
        """Algorithm 7 without its enumeration first; then the budget goes to the cheapest."""

        def attempt(pseudo: Indices, budget: int | None) -> SparseSolution:
            found = reduce_pseudo_solution(
                instance.problem, pseudo, self.t, budget, relaxation.lower_bound, pool, self.stop
            )
            self.candidates += found.candidates
            if self.best is None or found.cost < self.cost:
                self.best, self.cost = instance.facilities[found.centers], found.cost
            return found

        unfinished, budget = [], self.budget
        for pseudo in pseudo_solutions:
            if self.best is not None and self.stop():
                self.finished = False
                return
            if not (found := attempt(pseudo, 0)).finished:
                unfinished.append((found.cost, pseudo))
        for _, pseudo in sorted(unfinished, key=lambda entry: entry[0]):
            if budget == 0 or not (found := attempt(pseudo, budget)).finished:
                self.finished = False
                return
            budget = None if budget is None else budget - found.candidates


def _largest_openings(problem: Problem, y: Floats) -> Indices:
    ranking = y.copy()
    ranking[problem.fixed] = np.inf
    return np.sort(np.argsort(-ranking, kind="stable")[: problem.k])
