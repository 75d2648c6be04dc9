"""The cheapest openings and the strongest certificate that an LP solver has shown."""

import math

import numpy as np

from kclust_jax.arrays import Floats, Indices
from kclust_jax.capacity.transport import transport
from kclust_jax.lp.certificate import Certificate, stronger, unserved
from kclust_jax.lp.openings import SNAP, cleaned, value_of
from kclust_jax.problem.problem import Problem, UnreachableError, name_clients, nearest_costs, room
from kclust_jax.problem.space import Pairs
from kclust_jax.program import Program, optimize
from kclust_jax.results import Relaxation, relative_gap, status
from kclust_jax.watch import Watch

POLISH_ENTRIES = 100_000
"""A larger program takes HiGHS longer than many more rounds would."""
GRACE = 1.5
"""Seconds past a time limit in which the last openings may still be priced under capacities."""


class Best:
    """`y` and its true `value`, and a `certificate`."""

    def __init__(self, problem: Problem, tol: float) -> None:
        self.problem, self.tol = problem, tol
        self.y, self.value, self.rounds = np.zeros(0), math.inf, 0
        self.certificate = Certificate.trivial(problem)
        self._unserved: Indices = np.zeros(0, np.intp)

    @property
    def gap(self) -> float:
        return relative_gap(self.value, self.certificate.bound)

    @property
    def converged(self) -> bool:
        return self.gap <= self.tol

    def certify(self, certificate: Certificate) -> None:
        self.certificate = stronger(self.certificate, certificate)

    def offer(self, y: Floats, watch: Watch) -> None:
        y = cleaned(self.problem, y)
        value, lacking = value_of(self.problem, y, Watch(max(watch.remaining, GRACE)))
        if value < self.value or self.value == math.inf:
            self.y, self.value, self._unserved = y, value, lacking

    def offer_centers(self, centers: Indices, watch: Watch) -> None:
        self.offer(np.bincount(centers, minlength=self.problem.n_facilities).astype(float), watch)

    def polish(self, y: Floats, watch: Watch) -> None:
        """Offer the best openings on the support of `y`. First-order openings miss a unit of mass
        by a hair, which is dear where the next facility is very far away, full or out of reach."""
        problem, y = self.problem, cleaned(self.problem, y)
        support = np.flatnonzero(y > SNAP)
        width = min(len(support), 8 + int(3 * len(support) / y.sum()))
        if problem.capacities is None and problem.opening_costs is None:
            found = self._polished(y, support, width, watch)
        elif problem.n_clients * width <= POLISH_ENTRIES or self.value == math.inf:
            flow = transport(problem, y, watch, reopen=True)
            found = flow.y if flow else None
        else:
            return
        if found is not None:
            self.offer(found, watch)

    def _polished(self, y: Floats, support: Indices, width: int, watch: Watch) -> Floats | None:
        """By the program in which clients share their sets of near facilities."""
        problem, bound = self.problem, self.certificate.bound
        positions, costs = nearest_costs(problem, support, width)
        mass = y[support][positions]
        near = (np.cumsum(mass, axis=1) - mass < 1.5) & np.isfinite(costs)
        clients, ranks = np.nonzero(near & (problem.weights > 0)[:, None])
        pairs = Pairs(clients, positions[clients, ranks], costs[clients, ranks])
        program = Program.of(pairs, np.full(problem.n_clients, np.inf), len(support))
        program = program.simplified(0.1 * self.tol * bound)
        if program.members.nnz > POLISH_ENTRIES and self.value < math.inf:
            return None
        budget = min(problem.k or len(support), len(support))
        opening = optimize(program, budget, np.isin(support, problem.fixed), bound, watch)
        if opening is None:
            return None
        return np.bincount(support, opening, problem.n_facilities).astype(float)

    def result(self, watch: Watch) -> Relaxation:
        problem = self.problem
        if not len(self.y):  # stopped before any openings were seen
            sizes = room(problem)
            order = np.lexsort((-sizes, ~np.isin(np.arange(len(sizes)), problem.fixed)))
            self.offer_centers(order[: problem.k], watch)
        if self.value == math.inf:
            raise self._failure(watch)
        return Relaxation(
            y=self.y,
            value=self.value,
            lower_bound=min(self.certificate.bound, self.value),
            multipliers=self.certificate.multipliers,
            status=status(self.converged, watch.stopped),
            iterations=self.rounds,
            capacity_multipliers=self.certificate.tolls,
        )

    def _failure(self, watch: Watch) -> ValueError:
        problem = self.problem
        if problem.capacities is None:
            return unserved(problem, self._unserved, self.certificate, watch.stopped)
        if not len(self._unserved):
            return ValueError("time_limit ran out before any y was shown to fit; raise it")
        verdict = (
            "The lower bound proves that no openings do"
            if self.certificate.proves_infeasible(problem)
            else "It is not proven that none do"
        )
        return UnreachableError(
            "no openings were found that serve everyone within the capacities: the last leave "
            f"out {name_clients(problem, self._unserved)}. {verdict}"
        )
