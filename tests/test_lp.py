"""The two LP paths on problems of some size, and side constraints."""

import cvxpy as cp
import numpy as np
import pytest
import scs
from scipy.spatial.distance import cdist

import kclust_jax as kc
import plain
from kclust_jax.watch import Watch

POINTS = np.random.default_rng(0).random((70, 6))
COSTS = cdist(POINTS, POINTS)
PROBLEM = kc.Problem.from_points(POINTS, 9)


@pytest.mark.parametrize("solver", ["auto", "jax", "highs", "scs"])
@pytest.mark.parametrize("tol", [1e-4, 1e-6])
def test_solvers_meet_the_tolerance(solver, tol):
    found, expected = kc.solve_lp(PROBLEM, solver=solver, tol=tol), plain.lp_value(COSTS, 9)
    assert found.status == "optimal"
    assert expected * (1 - tol) <= found.lower_bound <= expected <= found.value * (1 + 1e-9)
    assert found.value <= expected / (1 - tol)


@pytest.mark.parametrize("solver", ["auto", "highs", "scs"])
def test_side_constraints_hold_even_where_they_force_long_trips(solver):
    west = POINTS[:, 0] < 0.15
    found = kc.solve_lp(PROBLEM, solver=solver, constraints=lambda y: [y[~west] == 0])
    assert found.y[~west].max() < 1e-5
    assert found.value == pytest.approx(plain.lp_value(COSTS[:, west], 9), rel=1e-3)
    assert found.lower_bound == pytest.approx(plain.bound(COSTS, 9, found.multipliers))
    assert found.status == "feasible"


def test_conic_constraints_pick_a_solver_that_takes_them():
    found = kc.solve_lp(PROBLEM, constraints=lambda y: [cp.norm(y) <= 1.5])
    assert np.linalg.norm(found.y) == pytest.approx(1.5, abs=1e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"constraints": lambda y: [cp.sum(y) >= 10]}, "meet the side constraints"),
        ({"constraints": lambda y: y[0] == 1}, "must return a list"),
        ({"constraints": lambda y: [cp.square(y[0]) >= 0.5]}, "must be convex"),
        ({"constraints": [], "solver": "highs"}, "must be a function"),
        ({"constraints": lambda y: [], "solver": "jax"}, "takes no side constraints"),
    ],
)
def test_bad_constraints(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        kc.solve_lp(PROBLEM, **options)


@pytest.mark.parametrize("solver", ["auto", "highs", "scs"])
def test_no_time_still_gives_a_feasible_y_and_a_true_bound(solver):
    found = kc.solve_lp(PROBLEM, solver=solver, time_limit=0)
    assert found.status == "time_limit"
    assert found.y.sum() <= 9 + 1e-12
    assert found.lower_bound <= plain.lp_value(COSTS, 9) <= found.value < np.inf


def stop_early(monkeypatch, solver, steps):
    """End each run of `solver` after so many steps, with the clock then past its limit."""
    solve = cp.reductions.solvers.solving_chain.SolvingChain.solve_via_data

    def cut_short(chain, program, data, warm_start, solver_opts):
        limit = {"max_iters" if solver == "scs" else "simplex_iteration_limit": steps}
        monkeypatch.setattr(Watch, "allows", lambda *_: False)
        return solve(chain, program, data, warm_start, solver_opts=solver_opts | limit)

    monkeypatch.setattr(
        cp.reductions.solvers.solving_chain.SolvingChain, "solve_via_data", cut_short
    )


@pytest.mark.parametrize("solver", ["highs", "scs"])
def test_a_stopped_run_meets_the_side_constraints_or_says_so(solver):
    corner, outcomes = (POINTS[:, :2] < 0.4).all(axis=1), set()
    for steps in (1, 10, 50, 200, 5000):
        with pytest.MonkeyPatch.context() as monkeypatch:
            stop_early(monkeypatch, solver, steps)
            try:
                found = kc.solve_lp(
                    PROBLEM, solver=solver, tol=1e-8, constraints=lambda y: [y[corner].sum() >= 3]
                )
            except ValueError as error:
                outcomes.add(str(error))
            else:
                outcomes.add("met" if found.y[corner].sum() >= 3 - 3e-6 else "broken")
    assert outcomes == {"met", "time_limit ran out before any y met the side constraints; raise it"}


@pytest.mark.parametrize("tol", [0.1, 1e-4])
def test_a_loose_tolerance_does_not_loosen_the_side_constraints(tol):
    found = kc.solve_lp(PROBLEM, solver="scs", tol=tol, constraints=lambda y: [y[:7].sum() >= 4])
    assert found.y[:7].sum() >= 4 - 4e-6


def test_side_constraints_hold_where_nothing_costs_anything():
    problem = kc.Problem.from_points(POINTS, 2, weights=np.zeros(70))
    found = kc.solve_lp(problem, constraints=lambda y: [y[5] >= 0.75, y[0] == 0])
    assert (found.y[5] >= 0.75, found.y[0], found.value) == (True, 0, 0)


def test_ctrl_c_during_scs_is_an_interrupt(monkeypatch):
    solve = scs.solve

    def interrupted(*arguments, **options):
        result = solve(*arguments, **options | {"max_iters": 1})
        result["info"]["status_val"] = scs.SIGINT
        return result

    monkeypatch.setattr(scs, "solve", interrupted)
    with pytest.raises(KeyboardInterrupt):
        kc.solve_lp(PROBLEM, solver="scs")


@pytest.mark.parametrize("status", ["UNBOUNDED", "UNBOUNDED_INACCURATE", "INFEASIBLE_INACCURATE"])
def test_a_solver_that_gives_up_does_not_make_the_problem_impossible(monkeypatch, status):
    solve = scs.solve

    def lost(*arguments, **options):
        result = solve(*arguments, **options | {"max_iters": 1})
        result["info"]["status_val"] = getattr(scs, status)
        return result

    monkeypatch.setattr(scs, "solve", lost)
    with pytest.raises(ValueError, match=f"scs gave up with the status '{status.lower()}'"):
        kc.solve_lp(PROBLEM, solver="scs")
