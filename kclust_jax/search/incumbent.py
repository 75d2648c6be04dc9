"""The best centers found so far at their true cost, and the best bound."""

import math
from functools import cached_property

import numpy as np

from kclust_jax.arrays import Floats, Indices, row_blocks
from kclust_jax.engine import Table
from kclust_jax.engine.device import DeviceTable
from kclust_jax.engine.host import HostTable
from kclust_jax.engine.placement import Placement
from kclust_jax.lp.certificate import Certificate, cost_ceiling, unserved
from kclust_jax.problem.problem import Problem, has_whole_costs, in_reach, opening_cost, weighted
from kclust_jax.results import Solution, relative_gap, status
from kclust_jax.search.crowd import Crowd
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
    """Takes offers of centers and certificates, keeps the best, and tells the watch.

    Each client goes to its nearest center, whatever the capacities. Without a `table`, the
    problem's space finds it.
    """

    def __init__(
        self, problem: Problem, tol: float, watch: Watch, table: Table | None = None
    ) -> None:
        self.problem, self.tol, self.watch = problem, tol, watch
        self.table = table or HostTable(problem)
        self.centers: Indices = np.zeros(0, dtype=np.intp)
        self.cost = self.penalized = math.inf
        self.certificate = Certificate.trivial(problem)
        self.bound, self._whole = self.certificate.bound, has_whole_costs(problem)

    @cached_property
    def crowd(self) -> Crowd:
        """The clients as every drift of this solve sees them.

        The rehearsal's thread may ask first. It cannot see the caller's mesh or default device,
        so the table's placement is preferred.
        """
        if isinstance(self.table, DeviceTable):
            return Crowd(self.problem, self.table.placement)
        return Crowd(self.problem, Placement.local(self.problem))

    @property
    def gap(self) -> float:
        return relative_gap(self.cost, self.bound)

    @property
    def proven(self) -> bool:
        return self.gap <= self.tol

    def offer(self, centers: Indices) -> bool:
        """Keep the sorted `centers` if they are better. Says whether they were."""
        if np.array_equal(centers, self.centers):
            return False
        labels, distances = self.table.assign(centers)
        costs, fees = weighted(self.problem, distances), opening_cost(self.problem, centers)
        penalized = float(np.minimum(costs, cost_ceiling(self.problem)).sum()) + fees
        if not penalized < self.penalized:
            return False
        self.centers, self._labels, self._distances = centers, labels, distances
        self.penalized, self.cost = penalized, float(costs.sum()) + fees
        self.watch.cost = min(self.watch.cost, self.cost)
        return True

    def rounded(self, bound: float) -> float:
        """`bound`, rounded up where every cost is a whole number."""
        return float(math.ceil(bound)) if self._whole else bound

    def certify(self, certificate: Certificate, likely: float | None = None) -> None:
        """Keep an exact `certificate`. One that has yet to be made exact is kept unless it is
        weaker, and the bound that it will `likely` prove steers the search until then."""
        if likely is None or certificate.bound >= self.certificate.bound:
            self.certificate = certificate
            self.bound = self.rounded(certificate.bound if likely is None else likely)
        self.watch.lower_bound = max(
            self.watch.lower_bound, certificate.integer_bound(self.problem)
        )

    def solution(self, iterations: int) -> Solution:
        problem, reached = self.problem, in_reach(self.problem, self._distances)
        if self.cost == math.inf:
            lacking = np.flatnonzero(~reached & (problem.weights > 0))
            raise unserved(problem, lacking, self.certificate, self.watch.stopped)
        labels, distances = (
            np.where(reached, self._labels, -1),
            np.where(reached, self._distances, np.inf),
        )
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
