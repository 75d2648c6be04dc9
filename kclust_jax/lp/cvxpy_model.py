"""The CVXPY front end: the LP on each client's nearest facilities, grown until none lacks any."""

import math
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from kclust_jax import checks
from kclust_jax.arrays import Floats
from kclust_jax.lp.openings import cleaned
from kclust_jax.problem.problem import (
    Problem,
    UnreachableError,
    fees_of,
    in_reach,
    needs_center,
    weighted,
)
from kclust_jax.watch import Watch

Constraints = Callable[[Any], Any]

BYTES_PER_PAIR = 3000
"""What CVXPY and a solver hold for one assignment variable and its constraint."""
SCS_STEPS = 4
"""SCS runs at the tolerance asked for, and then at ever a tenth: its residuals do not bound the
true gap."""
VIOLATION = 1e-6
"""The most by which y may miss a side constraint, relative to its terms where they pass 1."""
FINEST = 1e-10
"""SCS gets no further than this tolerance."""
SCS_INTERRUPTED = -5
"""The status of a run that Ctrl-C ended. SCS takes the signal itself, so Python never sees it."""
USUAL_CLUSTER = 8
"""With no k, the first lists are as long as if one in so many facilities were open."""


class Iterate(NamedTuple):
    """What one run of a solver gave.

    Attributes:
        y: (m,) cleaned openings; None if they miss a side constraint.
        multipliers: (n,) v.
        capacity_multipliers: (m,) u, where there are capacities.
    """

    y: Floats | None
    multipliers: Floats
    capacity_multipliers: Floats | None


def _facilities_per_center(problem: Problem) -> float:
    return USUAL_CLUSTER if problem.k is None else problem.n_facilities / problem.k


def _first_width(problem: Problem) -> int:
    return min(problem.n_facilities, 8 + math.ceil(3 * _facilities_per_center(problem)))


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
    """HiGHS where it takes the side constraints, and SCS otherwise."""
    import cvxpy

    y = cvxpy.Variable(problem.n_facilities)
    side = [*_side_constraints(constraints, y), y >= 0]
    try:
        cvxpy.Problem(cvxpy.Minimize(cvxpy.sum(y)), side).get_problem_data("HIGHS")
    except cvxpy.SolverError:
        return "scs"
    return "highs"


def _is_met(constraint: Any) -> bool:
    size = max(1.0, *(np.abs(term.value).max() for term in constraint.args))
    return bool(np.max(constraint.violation()) <= VIOLATION * size)


class _Model:
    """Each client has its `width` nearest facilities, and a slack at the next one's cost.

    Costs are in units of a typical one, and unreachable pairs are left out.
    """

    def __init__(self, problem: Problem, width: int, constraints: Constraints | None) -> None:
        import cvxpy

        require_room(problem, width)
        self.problem, size = problem, problem.n_facilities
        self.y = y = cvxpy.Variable(size)
        self.side = _side_constraints(constraints, y)
        self.served = np.flatnonzero(needs_center(problem))
        near = problem.space.nearest(np.arange(size), min(width + 1, size))
        facilities, distances = near[0][self.served], near[1][self.served]
        rows, ranks = np.nonzero(in_reach(problem, distances))
        costs = weighted(problem, distances[rows, ranks], self.served[rows])
        fees = fees_of(problem)
        usual = costs[(costs > 0) & (ranks <= _facilities_per_center(problem))]
        self.unit = float(np.median(usual) if len(usual) else costs.max(initial=fees.max())) or 1.0
        rules, objective = [*self.side, y >= 0, y <= 1], fees / self.unit @ y
        if problem.k is not None:
            exact = problem.opening_costs is not None
            rules.append(cvxpy.sum(y) == problem.k if exact else cvxpy.sum(y) <= problem.k)
        if len(problem.fixed):
            rules.append(y[problem.fixed] == 1)
        self.slack = ranks == width
        self.x = self.demand = self.capacity = None
        if len(costs):
            self.x = cvxpy.Variable(len(costs), nonneg=True)
            owners = sparse.csr_array((np.ones(len(rows)), (rows, np.arange(len(rows)))))
            self.demand = owners @ self.x == 1
            real = np.flatnonzero(~self.slack)
            sites = facilities[rows, ranks][real]
            rules += [self.demand, self.x[real] <= y[sites]]
            rules += self._capacities(self.x[real], self.served[rows[real]], sites)
            objective += costs / self.unit @ self.x
        else:
            rules.append(cvxpy.sum(y) >= 1)
        self.program = cvxpy.Problem(cvxpy.Minimize(objective), rules)

    def _capacities(self, x: Any, clients: np.ndarray, sites: np.ndarray) -> list[Any]:
        """The rows `sum_j q_j x_ji <= Q_i y_i`, in units of the largest demand."""
        capacities, demands = self.problem.capacities, self.problem.demands
        if capacities is None or demands is None:
            return []
        self.limited = np.flatnonzero(capacities < demands.sum())
        if not len(self.limited):
            return []
        self.load_unit = demands.max()
        entries = demands[clients] / self.load_unit, (sites, np.arange(len(sites)))
        loads = sparse.csr_array(entries, shape=(len(capacities), len(sites)))[self.limited]
        sizes = sparse.diags_array(capacities[self.limited] / self.load_unit)
        self.capacity = loads @ x <= sizes @ self.y[self.limited]
        return [self.capacity]

    def solve(self, solver: str, accuracy: float, watch: Watch) -> str:
        """Run the solver, and return CVXPY's status."""
        import cvxpy

        try:
            data, chain, inverse = self.program.get_problem_data(solver.upper(), solver_opts={})
            seconds = min(max(watch.remaining, 1e-3), 1e9)
            options: dict[str, float] = {"time_limit": seconds}
            if solver == "scs":
                options = {"eps": accuracy, "time_limit_secs": seconds}
            raw = chain.solve_via_data(self.program, data, warm_start=True, solver_opts=options)
            if solver == "scs" and raw["info"]["status_val"] == SCS_INTERRUPTED:
                raise KeyboardInterrupt
            with warnings.catch_warnings():  # accuracy is judged by the certificate
                warnings.filterwarnings("ignore", message="Solution may be inaccurate")
                self.program.unpack_results(raw, chain, inverse)
        except cvxpy.SolverError as error:
            if watch.expired():
                return cvxpy.SOLVER_ERROR
            raise ValueError(f"{solver} cannot solve this model: {error}") from error
        return str(self.program.status)

    def iterate(self) -> Iterate:
        """The last run's result. Side constraints are tested on the very y that is handed out."""
        problem = self.problem
        self.y.value = y = cleaned(problem, np.asarray(self.y.value))
        multipliers = np.zeros(problem.n_clients)
        prices = None if problem.capacities is None else np.zeros(problem.n_facilities)
        # CVXPY's equality duals have the opposite sign.
        if self.demand is not None and self.demand.dual_value is not None:
            multipliers[self.served] = np.maximum(-self.unit * self.demand.dual_value, 0)
            if prices is not None and self.capacity is not None:
                scale = self.unit / self.load_unit
                prices[self.limited] = np.maximum(scale * self.capacity.dual_value, 0)
        return Iterate(y if all(map(_is_met, self.side)) else None, multipliers, prices)

    def slack_used(self) -> float:
        """The largest share that a client takes from beyond its list."""
        return 0.0 if self.x is None else np.asarray(self.x.value)[self.slack].max(initial=0)


def _impossible(problem: Problem, constraints: Constraints | None) -> ValueError:
    serve = "serve every client" + ("" if problem.capacities is None else " within the capacities")
    if constraints is not None:
        count = "" if problem.k is None else f" that sum to at most k = {problem.k}"
        return ValueError(f"no openings{count} meet the side constraints and {serve}")
    if problem.k is None:
        return UnreachableError(f"all facilities together cannot {serve}, even fractionally")
    if problem.capacities is not None:
        return UnreachableError(f"no {problem.k} centers can {serve}, even fractionally")
    return UnreachableError(
        f"no {problem.k} centers can reach every client, even fractionally, so a larger k is "
        "necessary"
    )


def iterates(
    problem: Problem, solver: str, tol: float, constraints: Constraints | None, watch: Watch
) -> Iterator[Iterate]:
    """Ever better results, until the solver has no more to give.

    With side constraints, one of them has a y that meets them, or this raises.
    """
    import cvxpy

    width, steps, met = _first_width(problem), 0, constraints is None
    model = _Model(problem, width, constraints)
    while True:
        accuracy = max(tol / 10**steps, FINEST)
        status = model.solve(solver, accuracy, watch)
        if status in (cvxpy.OPTIMAL, cvxpy.OPTIMAL_INACCURATE, cvxpy.USER_LIMIT):
            found = model.iterate()
            met = met or found.y is not None
            yield found
        elif status in (cvxpy.INFEASIBLE, cvxpy.settings.INFEASIBLE_OR_UNBOUNDED):
            raise _impossible(problem, constraints)  # no cost is negative, so none is unbounded
        elif not watch.expired():
            raise ValueError(
                f"{solver} gave up with the status {status!r}, which proves nothing about the "
                "problem; try another solver, or narrow the range of the costs"
            )
        if watch.expired():
            break
        if model.slack_used() > max(tol, 1e-7):
            width = min(2 * width, problem.n_facilities)
            model = _Model(problem, width, constraints)
            continue
        steps += 1
        if solver != "scs" or accuracy == FINEST or (steps >= SCS_STEPS and found.y is not None):
            break
    if not met:
        raise ValueError(
            "time_limit ran out before any y met the side constraints; raise it"
            if watch.stopped
            else f"{solver} found no y that meets the side constraints to {VIOLATION:g}; rescale "
            "them, or try the other solver"
        )
