"""`solve_lp`: either solver, one result type, and a bound that trusts neither."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

from kclust_jax import checks
from kclust_jax.engine import Table, table_for, together
from kclust_jax.lp import ascent, closed_form, pricing
from kclust_jax.lp.best import Best
from kclust_jax.lp.by_cvxpy import by_cvxpy
from kclust_jax.lp.cvxpy_model import Constraints, best_solver
from kclust_jax.problem.problem import Problem, require_problem
from kclust_jax.results import Progress, Relaxation
from kclust_jax.watch import Stopped, Watch

SOLVERS = ("auto", "jax", "scs", "highs")
FALSE_ALARMS = (3, 9, 27)
"""HiGHS steps in when the lists have so often shown a closed gap that the true cost denies."""


def _closed_again(rounds: int, tol: float, state: ascent.State) -> bool:
    return state.rounds > rounds and state.gap <= tol


def _by_ascent(best: Best, table: Table, watch: Watch) -> None:
    problem, alarms = best.problem, 0
    state = first = ascent.start(problem, table, best.tol, 0, watch)
    while not (best.converged or state.exhausted or watch.stopped):
        state = ascent.ascend(state, partial(_closed_again, state.rounds, best.tol), watch)
        best.rounds, alarms = state.rounds, alarms + 1
        if state.certificate is not first.certificate:
            best.certify(pricing.exact(problem, table, state.certificate, Watch()))
            first = state
        best.offer(state.y, watch)
        if not (best.converged or watch.stopped) and (alarms in FALSE_ALARMS or state.exhausted):
            best.polish(state.y, watch)


def relax(
    problem: Problem, solver: str, tol: float, constraints: Constraints | None, watch: Watch
) -> Best:
    best = Best(problem, tol)
    if solver in ("scs", "highs"):
        by_cvxpy(best, solver, constraints, watch)
        return best
    with suppress(Stopped):
        table = table_for(problem, tol, watch, compiled=solver == "jax")
        if closed_form.applies(problem):
            centers, best.certificate = closed_form.optimum(problem, table, watch)
            best.offer_centers(centers, watch)
        else:
            _by_ascent(best, table, watch)
    return best


def solve_lp(
    problem: Problem,
    *,
    solver: str = "auto",
    tol: float = 1e-4,
    time_limit: float | None = None,
    constraints: Constraints | None = None,
    _callback: Callable[[Progress], Any] | None = None,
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
    watch = Watch(time_limit, _callback)
    if constraints is None:
        return together(
            problem,
            (solver, tol),
            watch,
            lambda: relax(problem, solver, tol, None, watch).result(watch),
        )
    if not callable(constraints):
        raise TypeError("constraints must be a function from y to a list of CVXPY constraints")
    if solver == "jax":
        raise ValueError('solver="jax" takes no side constraints; use "auto", "highs" or "scs"')
    if solver == "auto":
        solver = best_solver(problem, constraints)
    best = relax(problem, solver, tol, constraints, watch)
    if not best.converged:  # L(v) is highest at the multipliers of the plain LP
        plain = relax(problem, "auto", tol, None, watch)
        best.certify(plain.certificate)
    return best.result(watch)
