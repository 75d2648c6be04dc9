"""The capacitated search on its own, steered by HiGHS's LP, against the textbook model."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist

import kclust_jax as kc
import plain
from kclust_jax import capacity
from kclust_jax.capacity.transport import transport
from kclust_jax.problem.problem import UnreachableError
from kclust_jax.watch import Watch
from limits_cases import COMBINATIONS, case, check_limits

RANDOM = np.random.default_rng(0)
POINTS, DEMANDS = RANDOM.random((300, 2)) ** 2, RANDOM.integers(1, 20, 300)


def blindly(problem, start, watch=None, bound=0.0, tol=1e-4):
    """`plan` with no LP to steer by."""
    n, m = problem.space.shape
    y = np.full(m, len(start) / m)
    return capacity.plan(problem, [start], y, np.zeros(n), None, bound, tol, 0, watch or Watch())


@pytest.mark.parametrize("limits", [c for c in COMBINATIONS if "capacities" in c], ids="+".join)
def test_small_plans_are_optimal_from_any_start_or_proven_impossible(limits):
    for seed in range(100, 105):
        given = case(seed, limits)
        expected = given.optimum(whole=True)
        try:
            problem = given.problem()
        except UnreachableError:
            assert expected == np.inf, seed
            continue
        others = np.setdiff1d(np.arange(problem.n_facilities), problem.fixed)
        start = np.append(problem.fixed, others)[: given.k]
        if expected == np.inf:
            with pytest.raises(UnreachableError, match="It is proven"):
                blindly(problem, start)
        else:
            cost = check_limits(given, *blindly(problem, start, bound=expected, tol=1e-9))
            assert cost == pytest.approx(expected), seed


def test_assign_finds_the_cheapest_labels_for_centers_in_any_order():
    centers, demands = np.array([17, 3, 25, 8]), DEMANDS[:30]
    size = np.ceil(1.02 * demands.sum() / 4)
    problem = kc.Problem.from_points(POINTS[:30], 4, capacities=size, demands=demands)
    labels, costs = capacity.assign(problem, centers, Watch()), cdist(POINTS[:30], POINTS[centers])
    expected = plain.limited_model(costs, 4, [], np.zeros(4), np.full(4, size), demands, whole=True)
    assert np.bincount(labels, demands).max() <= size
    assert costs[np.arange(30), labels].sum() == pytest.approx(expected)
    packed = kc.Problem.from_points(POINTS[:3], 2, capacities=3, demands=2)
    assert capacity.assign(packed, np.arange(2), Watch()) is None


def test_a_flow_reaches_far_beyond_each_clients_nearest_facilities():
    costs, y = cdist(POINTS[:60], POINTS[:40] + 0.5), np.full(40, 0.5)
    sizes = np.full(40, 1.001 * DEMANDS[:60].sum() / 20)
    problem = kc.Problem.from_distances(costs, 20, capacities=sizes, demands=DEMANDS[:60])
    expected = plain.limited_model(costs, 20, [], np.zeros(40), sizes, DEMANDS[:60], y=y)
    assert transport(problem, y, Watch()).cost == pytest.approx(expected)
    assert transport(problem, 0.99 * y, Watch()).cost == np.inf


@pytest.mark.parametrize("calls", [0, 3, 20])
def test_a_stopped_plan_keeps_the_limits_and_reports_its_cost(calls):
    size = np.ceil(1.01 * DEMANDS.sum() / 30)
    problem = kc.Problem.from_points(POINTS, 30, capacities=size, demands=DEMANDS)
    seen = []
    watch = Watch(callback=lambda progress: seen.append(progress.cost) or len(seen) > calls)
    centers, labels = blindly(problem, np.arange(30), watch)
    assert np.bincount(labels, DEMANDS).max() <= size
    assert watch.cost == pytest.approx(
        np.linalg.norm(POINTS - POINTS[centers][labels], axis=1).sum()
    )
    assert seen == sorted(seen, reverse=True)
    assert watch.stopped


@pytest.mark.parametrize(("k", "verdict"), [(4, "It is proven"), (110, "It is not proven")])
def test_a_failure_says_whether_it_is_proven(k, verdict, monkeypatch):
    """The capacities suffice in total, but each center holds only two of the 2k + 1 clients."""
    monkeypatch.setattr("kclust_jax.capacity.search.PATIENCE", 1)
    problem = kc.Problem.from_points(POINTS[: 2 * k + 1], k, capacities=5, demands=2)
    with pytest.raises(UnreachableError, match=rf"overfills \d+ of its centers.*{verdict}"):
        blindly(problem, np.arange(k))
