"""Random small problems of every kind, against brute force and the dense LP."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.distance import cdist

import kclust_jax as kc
import plain

pytestmark = pytest.mark.filterwarnings("ignore:the diagonal holds")

KINDS = ("plane", "grid", "arbitrary", "stand-in", "unreachable")


@st.composite
def instances(draw):
    """A problem, its costs, and its fixed facilities."""
    random = np.random.default_rng(draw(st.integers(0, 2**32)))
    n, m = draw(st.integers(1, 18)), draw(st.integers(1, 11))
    k, kind = draw(st.integers(1, m)), draw(st.sampled_from(KINDS))
    fixed = tuple(random.choice(m, min(k, draw(st.sampled_from([0, 0, 1, 2]))), replace=False))
    options = {
        "power": draw(st.sampled_from([1, 1, 2, 2.5])),
        "weights": draw(
            st.sampled_from([None, random.integers(0, 4, n), 10 ** random.uniform(-2, 2, n)])
        ),
    }
    if kind in ("plane", "grid"):
        points = random.random((n + m, 2)) if kind == "plane" else random.integers(0, 3, (n + m, 2))
        distances = cdist(points[:n], points[n:])
        problem = kc.Problem.from_points(
            points[:n], k, facilities=points[n:], fixed=fixed, **options
        )
    else:
        distances = random.integers(0, 30, (n, m)).astype(float)
        if kind != "arbitrary":
            far = random.random((n, m)) < 0.5
            far[np.arange(n), random.integers(m, size=n)] = False
            distances[far] = np.inf if kind == "unreachable" else 9999
        problem = kc.Problem.from_distances(distances, k, fixed=fixed, **options)
    return problem, plain.cost_matrix(distances, **options), fixed


@settings(max_examples=150)
@given(instances(), st.integers(0, 2**64 - 1))
def test_bound_is_below_the_optimum_and_cost_meets_it(instance, seed):
    problem, costs, fixed = instance
    optimum = plain.optimum(costs, problem.k, fixed)
    if optimum == np.inf:
        with pytest.raises(ValueError, match="leaves out client"):
            kc.solve(problem, seed=seed)
        return
    solution = kc.solve(problem, seed=seed)
    plain.check_solution(solution, costs, problem.k, fixed)
    assert solution.lower_bound <= optimum * (1 + 1e-12)
    assert optimum * (1 - 1e-12) <= solution.cost <= optimum * (1 + 2e-4)


@pytest.mark.parametrize("solver", ["auto", "jax", "highs", "scs"])
@settings(max_examples=40)
@given(instances())
def test_every_solver_reaches_the_dense_optimum(solver, instance):
    problem, costs, fixed = instance
    expected = plain.lp_value(costs, problem.k, fixed)
    if expected is None:
        with pytest.raises(ValueError, match=r"larger k|raise k"):
            kc.solve_lp(problem, solver=solver)
        return
    found = kc.solve_lp(problem, solver=solver)
    assert 0 <= found.y.min() <= found.y.max() <= 1
    assert found.y.sum() <= problem.k + 1e-12
    assert (found.y[list(fixed)] == 1).all()
    # Either side may forgive each client 1e-9 of mass, at any of its costs.
    forgiven = 1e-9 * np.where(np.isfinite(costs), costs, 0).max(axis=1).sum()
    forgiven = min(forgiven, 1e-6 * found.value)
    assert found.value == pytest.approx(
        plain.fractional_cost(costs, found.y), rel=1e-9, abs=forgiven
    )
    proven = plain.bound(costs, problem.k, found.multipliers, fixed)
    assert found.lower_bound == pytest.approx(proven, abs=1e-10 * found.multipliers.sum())
    assert found.lower_bound <= expected * (1 + 1e-7)
    assert found.value == pytest.approx(expected, rel=2e-4, abs=1e-9)
    assert found.lower_bound == pytest.approx(expected, rel=2e-4, abs=1e-9)
