"""The CVXPY front end: the LP on each client's nearest facilities, grown until none lacks any."""

import math
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy import sparse

from kclust_jax import checks
from kclust_jax.arrays import Floats
from kclust_jax.problem.problem import Problem, UnreachableError, nearest_costs
from kclust_jax.watch import Watch

Constraints = Callable[[Any], Any]

BYTES_PER_PAIR = 3000
"""What CVXPY and a solver hold for one assignment variable and its constraint."""
ACCURACIES = (1, 0.1, 0.01, 0.001)
"""SCS's tolerances to try, over the one asked for: its residuals do not bound the true gap."""


def _first_width(problem: Problem) -> int:
    return min(problem.n_facilities, 8 + math.ceil(3 * problem.n_facilities / problem.k))


def require_room(problem: Problem, width: int | None = None) -> None:
    """Refuse a model with `width` facilities per client if it cannot fit in memory."""
    pairs = problem.n_clients * (width or _first_width(problem))
    checks.require_memory(
        pairs * BYTES_PER_PAIR,
        f"The CVXPY model of {problem.n_clients:,} clients, with {pairs:,} pairs,",
        'Use solver="jax", which takes no side constraints, or fewer facilities.',
    )


def _side_constraints(constraints: Constraints | None, y: Any) -> list[Any]:
    import cvxpy

    if constraints is None:
        return []
    given = constraints(y)
    if not isinstance(given, list | tuple) or not all(
        isinstance(one, cvxpy.Constraint) for one in given
    ):
        raise TypeError(f"constraints must return a list of CVXPY constraints, not {given!r}")
    if bent := [str(one) for one in given if not one.is_dcp()]:
        raise ValueError(f"constraints must be convex, and these are not: {checks.listed(bent)}")
    return list(given)


def best_solver(problem: Problem, constraints: Constraints) -> str:
    """HiGHS where the side constraints are linear, and SCS otherwise."""
    import cvxpy

    side = _side_constraints(constraints, cvxpy.Variable(problem.n_facilities))
    return "highs" if cvxpy.Problem(cvxpy.Minimize(0), side).is_lp() else "scs"


class _Model:
    """Each client has its `width` nearest facilities, and a slack at the next one's cost.

    Costs are in units of a typical one, and unreachable pairs are left out.
    """

    def __init__(self, problem: Problem, width: int, constraints: Constraints | None) -> None:
        import cvxpy

        require_room(problem, width)
        size = problem.n_facilities
        self.y = cvxpy.Variable(size)
        side = _side_constraints(constraints, self.y)
        self.served = np.flatnonzero(problem.weights > 0)
        near = nearest_costs(problem, np.arange(size), min(width + 1, size))
        facilities, costs = (array[self.served] for array in near)
        rows, ranks = np.nonzero(np.isfinite(costs))
        costs, self.slack = costs[rows, ranks], ranks == width
        usual = costs[(costs > 0) & (ranks <= size / problem.k)]
        self.unit = float(np.median(usual)) if len(usual) else float(costs.max(initial=0)) or 1.0
        side += [self.y >= 0, self.y <= 1, cvxpy.sum(self.y) <= problem.k]
        if len(problem.fixed):
            side.append(self.y[problem.fixed] == 1)
        self.x = cvxpy.Variable(len(costs), nonneg=True)
        owners = sparse.csr_array((np.ones(len(rows)), (rows, np.arange(len(rows)))))
        self.demand = owners @ self.x == 1
        real = np.flatnonzero(~self.slack)
        side += [self.demand, self.x[real] <= self.y[facilities[rows, ranks][real]]]
        self.program = cvxpy.Problem(cvxpy.Minimize(costs / self.unit @ self.x), side)

    def solve(self, solver: str, accuracy: float, watch: Watch) -> bool:
        """Run the solver, and say whether it left a solution."""
        import cvxpy

        seconds = min(max(watch.remaining, 1e-3), 1e9)
        options: dict[str, float] = {"time_limit": seconds}
        if solver == "scs":
            options = {"eps": accuracy, "time_limit_secs": seconds}
        try:
            with warnings.catch_warnings():  # accuracy is judged by the certificate
                warnings.filterwarnings("ignore", message="Solution may be inaccurate")
                self.program.solve(solver=solver.upper(), warm_start=True, **options)
        except cvxpy.SolverError as error:
            if watch.expired():
                return False
            raise ValueError(f"{solver} cannot solve this model: {error}") from error
        return self.y.value is not None


def solutions(
    problem: Problem, solver: str, tol: float, constraints: Constraints | None, watch: Watch
) -> Iterator[tuple[Floats, Floats]]:
    """Ever better openings (m,) and multipliers (n,), until the solver has no more to give."""
    width = _first_width(problem)
    accuracies = list(ACCURACIES if solver == "scs" else ACCURACIES[:1])
    model = _Model(problem, width, constraints)
    while accuracies:
        if not model.solve(solver, max(tol * accuracies[0], 1e-10), watch):
            if watch.expired():
                return
            if constraints is None:
                raise UnreachableError(
                    f"no {problem.k} centers can reach every client, even fractionally, so a "
                    "larger k is necessary"
                )
            raise ValueError(
                f"no openings that sum to at most k = {problem.k} meet the side constraints and "
                "serve every client"
            )
        multipliers = np.zeros(problem.n_clients)
        if model.demand.dual_value is not None:  # CVXPY's equality duals have the opposite sign
            multipliers[model.served] = -model.unit * model.demand.dual_value
        yield np.asarray(model.y.value), np.maximum(multipliers, 0)
        if watch.expired():
            return
        if np.asarray(model.x.value)[model.slack].max(initial=0) > max(tol, 1e-7):
            width = min(2 * width, problem.n_facilities)
            model = _Model(problem, width, constraints)
        else:
            accuracies.pop(0)
