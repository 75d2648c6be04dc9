"""`solve_lp`: either solver, one result type, and a bound that trusts neither."""

import math
from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from kclust_jax import checks
from kclust_jax.arrays import Floats, Indices
from kclust_jax.lp import closed_form
from kclust_jax.lp.ascent import Ascent
from kclust_jax.lp.certificate import Certificate, best_facilities, unserved
from kclust_jax.lp.pricing import Pricer
from kclust_jax.problem.problem import (
    Problem,
    fractional_costs,
    is_small,
    nearest_costs,
    require_problem,
)
from kclust_jax.problem.space import Pairs
from kclust_jax.results import Relaxation, relative_gap, status
from kclust_jax.watch import Stopped, Watch

if TYPE_CHECKING:
    from kclust_jax.lp.cvxpy_model import Constraints

SOLVERS = ("auto", "jax", "scs", "highs")
SNAP = 1e-9
"""Openings this near 0 or 1 are solver noise."""
POLISH_ENTRIES = 100_000
"""A larger program takes HiGHS longer than many more rounds would."""
FALSE_ALARMS = (3, 9, 27)
"""HiGHS steps in when the lists have so often shown a closed gap that the true cost denies."""


class _Best:
    """The cheapest openings and the strongest certificate seen."""

    def __init__(self, problem: Problem, tol: float) -> None:
        self.problem, self.tol = problem, tol
        self.y, self.value, self.rounds = np.zeros(0), math.inf, 0
        self.certificate = Certificate.trivial(problem)

    @property
    def converged(self) -> bool:
        return relative_gap(self.value, self.certificate.bound) <= self.tol

    def offer(self, y: Floats) -> None:
        y = _feasible(self.problem, y)
        value = float(fractional_costs(self.problem, y).sum())
        if value < self.value or self.value == math.inf:
            self.y, self.value = y, value

    def offer_centers(self, centers: Indices) -> None:
        self.offer(np.bincount(centers, minlength=self.problem.n_facilities).astype(float))

    def result(self, watch: Watch) -> Relaxation:
        if self.value == math.inf:
            lacking = np.flatnonzero(np.isinf(fractional_costs(self.problem, self.y)))
            raise unserved(self.problem, lacking, self.certificate, watch.stopped)
        return Relaxation(
            y=self.y,
            value=self.value,
            lower_bound=min(self.certificate.bound, self.value),
            multipliers=self.certificate.multipliers,
            status=status(self.converged, watch.stopped),
            iterations=self.rounds,
        )


def _feasible(problem: Problem, y: Floats) -> Floats:
    """`y` without its noise: in [0, 1], fixed facilities open, and a sum from 1 to k."""
    y = np.where(y < SNAP, 0.0, np.where(y > 1 - SNAP, 1.0, y))
    y[problem.fixed] = 1
    if y.sum() < 1:
        y = y / y.sum() if y.any() else np.full(len(y), 1 / len(y))
    free = np.ones(len(y), dtype=bool)
    free[problem.fixed] = False
    # Whole openings give way only if the fractional ones cannot.
    for movable in (y < 1, free):
        if (excess := y.sum() - problem.k) > 0 and (mass := y[movable].sum()):
            y[movable] *= max(0, 1 - (excess + 1e-15 * problem.k) / mass)
    return y


def _polish(best: _Best, y: Floats, watch: Watch) -> None:
    """Offer the best openings on the support of `y`. First-order openings miss a unit of mass by
    a hair, which is dear where the next facility is very far away or out of reach."""
    from kclust_jax.program import Program, optimize

    problem = best.problem
    support = np.flatnonzero(y > SNAP)
    width = min(len(support), 8 + 3 * len(support) // problem.k)
    positions, costs = nearest_costs(problem, support, width)
    mass = y[support][positions]
    near = (np.cumsum(mass, axis=1) - mass < 1.5) & np.isfinite(costs)
    clients, ranks = np.nonzero(near & (problem.weights > 0)[:, None])
    pairs = Pairs(clients, positions[clients, ranks], costs[clients, ranks])
    program = Program.of(pairs, np.full(problem.n_clients, np.inf), len(support))
    program = program.simplified(0.1 * best.tol * best.certificate.bound)
    if program.members.nnz > POLISH_ENTRIES and best.value < math.inf:
        return
    budget, locked = min(problem.k, len(support)), np.isin(support, problem.fixed)
    opening = optimize(program, budget, locked, best.certificate.bound, watch)
    if opening is not None:
        best.offer(np.bincount(support, opening, problem.n_facilities).astype(float))


def _by_ascent(best: _Best, pricer: Pricer, compiled: bool, watch: Watch) -> None:
    ascent = Ascent(best.problem, pricer, tol=best.tol, compiled=compiled)
    alarms = 0
    with suppress(Stopped):
        while not (best.converged or ascent.exhausted):
            ascent.step(watch)
            best.certificate, best.rounds = ascent.certificate, ascent.rounds
            if ascent.gap <= best.tol or ascent.exhausted:
                best.offer(ascent.y)
                alarms += 1
                if not best.converged and (alarms in FALSE_ALARMS or ascent.exhausted):
                    _polish(best, ascent.y, watch)
    if watch.stopped:
        best.offer(ascent.y)


def _by_cvxpy(
    best: _Best, pricer: Pricer, solver: str, constraints: "Constraints | None", watch: Watch
) -> None:
    from kclust_jax.lp import cvxpy_model

    problem = best.problem
    for y, multipliers in cvxpy_model.solutions(problem, solver, best.tol, constraints, watch):
        best.rounds += 1
        if constraints is not None:  # only the most accurate y is sure to meet them
            best.value = math.inf
        best.offer(y)
        gains = pricer.gains(multipliers, np.arange(problem.n_facilities), Watch())
        found = Certificate.of(problem, multipliers, gains)
        best.certificate = max(best.certificate, found, key=lambda one: one.bound)
        if constraints is None and relative_gap(best.value, found.bound) > 100 * best.tol:
            _polish(best, y, watch)
        if constraints is None and best.converged:
            return


def relax(
    problem: Problem, solver: str, tol: float, constraints: "Constraints | None", watch: Watch
) -> _Best:
    best, pricer = _Best(problem, tol), Pricer(problem)
    if solver in ("scs", "highs") and problem.weights.any():
        _by_cvxpy(best, pricer, solver, constraints, watch)
    elif constraints is not None:  # nothing costs anything, so any y that meets them will do
        best.offer(
            relax(replace(problem, weights=problem.weights + 1), solver, tol, constraints, watch).y
        )
    elif closed_form.applies(problem):
        with suppress(Stopped):
            centers, best.certificate = closed_form.optimum(problem, pricer, watch)
            best.offer_centers(centers)
    else:
        _by_ascent(best, pricer, solver == "jax" or not is_small(problem), watch)
    if not len(best.y):
        if constraints is not None:
            raise ValueError("time_limit ran out before any y met the side constraints; raise it")
        best.offer_centers(best_facilities(problem, np.zeros(problem.n_facilities)))
    return best


def solve_lp(
    problem: Problem,
    *,
    solver: str = "auto",
    tol: float = 1e-4,
    time_limit: float | None = None,
    constraints: "Constraints | None" = None,
) -> Relaxation:
    """Solve the LP relaxation until its cost and its bound agree to `tol`.

    Args:
        solver: "jax" is the tuned solver, compiled. "scs" and "highs" go through CVXPY. "auto" is
            the tuned solver, uncompiled on small problems, or CVXPY if there are `constraints`.
        time_limit: Seconds, after which the best y so far is returned with a valid bound.
        constraints: A function from the CVXPY variable y (m,) to a list of convex constraints.
            The bound does not draw on them, so the gap includes what they cost.
    """
    require_problem(problem)
    checks.choice("solver", solver, SOLVERS)
    tol = checks.tolerance(tol)
    watch = Watch(time_limit)
    if constraints is None:
        return relax(problem, solver, tol, None, watch).result(watch)
    if not callable(constraints):
        raise TypeError("constraints must be a function from y to a list of CVXPY constraints")
    if solver == "jax":
        raise ValueError('solver="jax" takes no side constraints; use "auto", "highs" or "scs"')
    if solver == "auto":
        from kclust_jax.lp.cvxpy_model import best_solver

        solver = best_solver(problem, constraints)
    best = relax(problem, solver, tol, constraints, watch)
    if not best.converged:  # L(v) is highest at the multipliers of the plain LP
        plain = relax(problem, "auto", tol, None, watch).certificate
        best.certificate = max(best.certificate, plain, key=lambda one: one.bound)
    return best.result(watch)
