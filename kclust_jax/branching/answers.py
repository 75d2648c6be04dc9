"""The best answer that the tree has met, and the bound that would prove it."""

import math
from dataclasses import replace

import numpy as np

from kclust_jax import capacity
from kclust_jax.arrays import Indices
from kclust_jax.capacity.answer import distances_to
from kclust_jax.capacity.assignment import flow_to
from kclust_jax.problem.problem import Problem, has_whole_costs, opening_cost, total_cost, weighted
from kclust_jax.proof.tree import Tree
from kclust_jax.results import Solution, relative_gap, status
from kclust_jax.search.incumbent import Incumbent
from kclust_jax.watch import Watch

LEAST_TOLERANCE = 1e-9
"""Bounds give up a margin for rounding errors, so no smaller gap is pursued."""


class Answers:
    """Starts from a `solution`, and keeps any centers that cost less."""

    def __init__(self, problem: Problem, solution: Solution, tol: float, watch: Watch) -> None:
        self.problem, self.best, self.tol, self.watch = problem, solution, tol, watch
        self._whole = has_whole_costs(problem)
        self._seen = {solution.centers.tobytes()}

    @property
    def cutoff(self) -> float:
        """A node whose bound is this high needs no more work."""
        enough = self.best.cost * (1 - max(self.tol, LEAST_TOLERANCE) * (1 - 1e-6))
        return float(np.nextafter(math.ceil(enough) - 1, math.inf)) if self._whole else enough

    def proven(self, bound: float) -> float:
        """`bound` as it is reported: rounded up where costs are whole, and at most the cost."""
        bound = min(max(bound, 0), self.best.cost)
        return float(math.ceil(bound)) if self._whole else bound

    def offer(self, centers: Indices) -> None:
        """Keep the sorted `centers` if they cost less than the best."""
        if not len(centers) or centers.tobytes() in self._seen:
            return
        self._seen.add(centers.tobytes())
        problem = self.problem
        if not total_cost(problem, centers) < self.best.cost:
            return
        if problem.capacities is None:
            incumbent = Incumbent(problem, self.tol, Watch())
            incumbent.offer(centers)
            labels = incumbent.solution(0).labels
        elif (assigned := self._within_capacities(centers)) is not None:
            labels = assigned
        else:
            return
        distances = distances_to(problem, centers, labels)
        cost = float(weighted(problem, distances).sum()) + opening_cost(problem, centers)
        if cost < self.best.cost:
            self.best = replace(
                self.best, centers=centers, labels=labels, distances=distances, cost=cost
            )
            self.watch.cost = cost

    def _within_capacities(self, centers: Indices) -> Indices | None:
        """Labels (n,) for `centers`, unless even split clients would cost no less than the best."""
        flow = flow_to(self.problem, centers, self.watch)
        if flow is None or not flow.cost < self.best.cost:
            return None
        return capacity.assign(self.problem, centers, self.watch)

    def solution(self, bound: float, tree: Tree) -> Solution:
        """The best answer, with the `bound` that `tree` proves."""
        bound = self.watch.lower_bound = self.proven(max(bound, self.best.lower_bound))
        proven = relative_gap(self.best.cost, bound) <= self.tol
        return replace(
            self.best, lower_bound=bound, status=status(proven, self.watch.stopped), tree=tree
        )
