"""The best centers found so far, at their true cost."""

import math

import numpy as np

from kclust_jax.arrays import Floats, Indices, row_blocks
from kclust_jax.lp.certificate import Certificate, cost_ceiling, unserved
from kclust_jax.problem.problem import Problem, weighted
from kclust_jax.results import Solution, relative_gap, status
from kclust_jax.watch import Watch


def _label_centers(problem: Problem, centers: Indices, labels: Indices, distances: Floats) -> None:
    """Among duplicates, give each center the label of its own cluster."""
    if (own := problem.space.own_clients()) is None:
        return
    strays = np.flatnonzero(labels[own[centers]] != np.arange(len(centers)))
    for part in row_blocks(len(strays), 1, entries=64):
        clusters = strays[part]
        clients = own[centers[clusters]]
        tied = problem.space.distances(clients, centers[clusters]).diagonal() <= distances[clients]
        labels[clients[tied]] = clusters[tied]


class Incumbent:
    """Takes offers of centers and certificates, keeps the best, and tells the watch."""

    def __init__(self, problem: Problem, tol: float, watch: Watch) -> None:
        self.problem, self.tol, self.watch = problem, tol, watch
        self.centers: Indices = np.zeros(0, dtype=np.intp)
        self.cost = self._penalized = watch.cost = math.inf
        self.certificate = Certificate.trivial(problem)
        self.bound = watch.lower_bound = 0.0

    @property
    def gap(self) -> float:
        return relative_gap(self.cost, self.bound)

    @property
    def proven(self) -> bool:
        return self.gap <= self.tol

    def offer(self, centers: Indices) -> bool:
        """Keep the k sorted `centers` if they are better. Says whether they were."""
        if np.array_equal(centers, self.centers):
            return False
        nearest = self.problem.space.nearest(centers, 1)
        labels, distances = nearest[0][:, 0], nearest[1][:, 0]
        costs = weighted(self.problem, distances)
        penalized = float(np.minimum(costs, cost_ceiling(self.problem)).sum())
        if not penalized < self._penalized:
            return False
        self.centers, self._labels, self._distances = centers, labels, distances
        self._penalized, self.cost = penalized, float(costs.sum())
        self.watch.cost = self.cost
        return True

    def certify(self, certificate: Certificate) -> None:
        """Keep `certificate` if it is stronger."""
        if certificate.bound > self.certificate.bound:
            self.certificate = certificate
            self.bound = self.watch.lower_bound = certificate.integer_bound(self.problem)

    def solution(self, iterations: int) -> Solution:
        problem, distances = self.problem, self._distances
        if self.cost == math.inf:
            lacking = np.flatnonzero(np.isinf(distances) & (problem.weights > 0))
            raise unserved(problem, lacking, self.certificate, self.watch.stopped)
        labels = np.where(np.isinf(distances), -1, self._labels)
        _label_centers(problem, self.centers, labels, distances)
        return Solution(
            centers=self.centers,
            labels=labels,
            distances=distances,
            cost=self.cost,
            lower_bound=min(self.bound, self.cost),
            multipliers=self.certificate.multipliers,
            status=status(self.proven, self.watch.stopped),
            iterations=iterations,
        )
