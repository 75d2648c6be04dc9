"""`solve` under every combination of limits, against the textbook model in HiGHS."""

import numpy as np
import pytest

import kclust_jax as kc
from kclust_jax.problem.problem import UnreachableError
from limits_cases import COMBINATIONS, case, check_limits

POINTS = np.random.default_rng(0).random((120, 2)) ** 2


def check(given, found):
    """Assert all that a `Solution` promises, but for how near the optimum it is."""
    assert found.cost == pytest.approx(check_limits(given, found.centers, found.labels))
    served = np.flatnonzero(found.labels >= 0)
    own = given.distances[served, found.centers[found.labels[served]]]
    np.testing.assert_allclose(found.distances[served], own)
    proven, noise = max(given.bound(found), 0), 1e-9 * (1 + found.multipliers.sum())
    assert proven - noise <= max(found.lower_bound, 0) <= np.ceil(proven) + noise
    assert (found.status == "optimal") == (found.gap <= 1e-4)


@pytest.mark.parametrize("limits", COMBINATIONS, ids="+".join)
def test_the_optimum_is_found_and_bounded(limits):
    for seed in range(6):
        given = case(seed, limits)
        expected = given.optimum(whole=True)
        if expected == np.inf:
            with pytest.raises(UnreachableError):
                kc.solve(given.problem())
            continue
        found = kc.solve(given.problem(), seed=seed)
        check(given, found)
        noise = 1e-6 * (1 + expected)
        assert found.lower_bound - noise <= expected <= found.cost + noise, seed
        assert found.cost <= 1.0001 * expected + noise, seed


@pytest.mark.parametrize("limits", COMBINATIONS, ids="+".join)
def test_with_no_time_the_limits_still_hold(limits):
    answers = 0
    for seed in range(4):
        given = case(seed, limits)
        try:
            found = kc.solve(given.problem(), time_limit=0)
        except UnreachableError as error:
            assert "not proven" in str(error) or given.optimum(whole=True) == np.inf
            continue
        check(given, found)
        answers += 1
    assert answers


def test_a_sweep_keeps_the_limits_at_each_k():
    problem = kc.Problem.from_points(POINTS[:40], 4, capacities=10, opening_costs=0.1)
    for k, found in zip((4, 5, 6), kc.sweep(problem, (4, 5, 6)), strict=True):
        assert len(found.centers) == k
        assert np.bincount(found.labels).max() <= 10
        assert found.cost == pytest.approx(found.distances.sum() + 0.1 * k)
        assert found.gap < 0.05
    with pytest.raises(UnreachableError, match="k must be at least 4"):
        kc.sweep(problem, (4, 3))


@pytest.mark.parametrize("capacity", [100, np.inf])
def test_capacities_that_never_bind_cost_nothing(capacity):
    free = kc.solve(kc.Problem.from_points(POINTS, 8))
    found = kc.solve(kc.Problem.from_points(POINTS, 8, capacities=capacity))
    assert (found.status, found.cost) == (free.status, pytest.approx(free.cost))


def test_the_seed_decides_the_answer_and_init_is_no_worse_even_with_no_time():
    problem = kc.Problem.from_points(POINTS[:60], 6, capacities=10)
    first, again = kc.solve(problem, seed=3), kc.solve(problem, seed=3)
    np.testing.assert_array_equal(first.centers[first.labels], again.centers[again.labels])
    assert kc.solve(problem, init=first.centers, time_limit=0).cost <= first.cost * (1 + 1e-9)


@pytest.mark.parametrize("points", [np.ones((6, 1)), np.arange(12.0)[:, None] ** 2 // 30])
def test_each_center_is_in_its_own_cluster_among_ties(points):
    for size in (len(points) // 3, len(points)):
        found = kc.solve(kc.Problem.from_points(points, 3, capacities=size))
        assert found.labels[found.centers].tolist() == [0, 1, 2]


def test_the_papers_chain_refuses_limits():
    with pytest.raises(ValueError, match="capacities"):
        kc.solve(kc.Problem.from_points(POINTS, 8, capacities=20), method="paper")
