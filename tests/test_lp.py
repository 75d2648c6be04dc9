"""The two LP paths on problems of some size, side constraints, and the dual kernel."""

import cvxpy as cp
import jax
import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.spatial.distance import cdist

import kclust_jax as kc
import plain
from kclust_jax.lp import lists
from kclust_jax.lp.compiling import compiled_round
from kclust_jax.problem.space import Pairs
from kclust_kernels import dual
from kclust_kernels.executors import EAGER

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


@pytest.mark.parametrize("total", [0.5, 7, 29.5])
def test_projection_is_the_nearest_feasible_point(total):
    point = np.random.default_rng(1).normal(size=30) * 2
    y = cp.Variable(30)
    cp.Problem(cp.Minimize(cp.sum_squares(y - point)), [y >= 0, y <= 1, cp.sum(y) == total]).solve(
        solver="SCS", eps=1e-9
    )
    found = dual.project(EAGER, np.append(point, -np.inf), total, 50.0)[0]
    np.testing.assert_allclose(found, np.append(y.value, 0), atol=1e-6)


@pytest.mark.parametrize("compiled", [False, True])
def test_a_round_solves_its_smoothed_primal(compiled):
    """With one client whose hinges all stay in their rounded part, the saddle point is explicit:
    x_i = y_i (v - c_i) / τ, and y minimizes a smooth function."""
    costs, width, stiffness, previous = np.array([1.0, 1.5, 2.5]), 10.0, 2.0, np.full(3, 2 / 3)

    def multiplier(y):
        return (width + y @ costs) / y.sum()

    def primal(y):
        value = multiplier(y) - y @ (multiplier(y) - costs) ** 2 / (2 * width)
        return value + stiffness / 2 * np.square(y - previous).sum()

    budget = {"type": "eq", "fun": lambda y: y.sum() - 2}
    expected = minimize(primal, previous, bounds=[(0, 1)] * 3, constraints=budget, tol=1e-14).x
    one = np.ones(1)
    rows = lists.lay_out(
        Pairs(np.zeros(3, int), np.arange(3), costs), width * one, compiled=compiled
    )
    data = dual.Round(one, one, width * one, 99 * one, previous, stiffness, 2.0, 0.0, 1.0)
    with jax.enable_x64(True):
        run = compiled_round() if compiled else lambda *args: dual.proximal_round(EAGER, *args)
        values, y, _ = jax.device_get(run(rows, data, 40))
    np.testing.assert_allclose(y, expected, atol=1e-6)
    assert values[0] == pytest.approx(multiplier(expected))
