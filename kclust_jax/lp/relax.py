"""`solve_lp`: either solver, one result type, and a bound that trusts neither."""

from contextlib import suppress

from kclust_jax import checks
from kclust_jax.lp import closed_form
from kclust_jax.lp.ascent import Ascent
from kclust_jax.lp.best import Best
from kclust_jax.lp.by_cvxpy import by_cvxpy
from kclust_jax.lp.cvxpy_model import Constraints, best_solver
from kclust_jax.lp.pricing import Pricer
from kclust_jax.problem.problem import Problem, is_small, require_problem
from kclust_jax.results import Relaxation
from kclust_jax.watch import Stopped, Watch

SOLVERS = ("auto", "jax", "scs", "highs")
FALSE_ALARMS = (3, 9, 27)
"""HiGHS steps in when the lists have so often shown a closed gap that the true cost denies."""


def _by_ascent(best: Best, pricer: Pricer, compiled: bool, watch: Watch) -> None:
    ascent = Ascent(best.problem, pricer, tol=best.tol, compiled=compiled)
    alarms = 0
    with suppress(Stopped):
        while not (best.converged or ascent.exhausted):
            ascent.step(watch)
            best.certificate, best.rounds = ascent.certificate, ascent.rounds
            if ascent.gap <= best.tol or ascent.exhausted:
                best.offer(ascent.y, watch)
                alarms += 1
                if not best.converged and (alarms in FALSE_ALARMS or ascent.exhausted):
                    best.polish(ascent.y, watch)
    if watch.stopped:
        best.offer(ascent.y, watch)


def relax(
    problem: Problem, solver: str, tol: float, constraints: Constraints | None, watch: Watch
) -> Best:
    best, pricer = Best(problem, tol), Pricer(problem)
    if solver in ("scs", "highs"):
        by_cvxpy(best, solver, constraints, watch)
    elif closed_form.applies(problem):
        with suppress(Stopped):
            centers, best.certificate = closed_form.optimum(problem, pricer, watch)
            best.offer_centers(centers, watch)
    else:
        _by_ascent(best, pricer, solver == "jax" or not is_small(problem), watch)
    return best


def solve_lp(
    problem: Problem,
    *,
    solver: str = "auto",
    tol: float = 1e-4,
    time_limit: float | None = None,
    constraints: Constraints | None = None,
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
        solver = best_solver(problem, constraints)
    best = relax(problem, solver, tol, constraints, watch)
    if not best.converged:  # L(v) is highest at the multipliers of the plain LP
        plain = relax(problem, "auto", tol, None, watch)
        best.certify(plain.certificate, plain.prices)
    return best.result(watch)
