"""The best centers found so far, at their true cost."""

import math

import numpy as np

from kclust_jax.arrays import Indices
from kclust_jax.lp.certificate import Certificate, cost_ceiling, unserved
from kclust_jax.problem.problem import Problem, weighted
from kclust_jax.results import Solution, relative_gap, status
from kclust_jax.watch import Watch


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
        labels, distances = (array[:, 0] for array in self.problem.space.nearest(centers, 1))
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
        if (own := problem.space.own_clients()) is not None:
            # Among duplicates, each center is labelled with its own cluster.
            for part in np.array_split(np.arange(problem.k), -(-problem.k // 64)):
                clients = own[self.centers[part]]
                if (part := part[labels[clients] != part]).size:
                    clients = own[self.centers[part]]
                    itself = problem.space.distances(clients, self.centers[part]).diagonal()
                    tied = itself <= distances[clients]
                    labels[clients[tied]] = part[tied]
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
