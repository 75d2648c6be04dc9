"""The parts of the capacitated search, against the textbook model in HiGHS."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist

import kclust_jax as kc
import plain
from kclust_jax import capacity
from kclust_jax.capacity import coarse
from kclust_jax.capacity.assignment import whole
from kclust_jax.capacity.prices import cleared
from kclust_jax.capacity.sites import Sites
from kclust_jax.capacity.transport import transport
from kclust_jax.problem.problem import UnreachableError
from kclust_jax.watch import Watch

RANDOM = np.random.default_rng(0)
POINTS, DEMANDS = RANDOM.random((300, 2)) ** 2, RANDOM.integers(1, 20, 300)


@pytest.mark.parametrize("weights", [None, DEMANDS])
def test_prices_bound_the_flow_closely_and_a_border_is_enough_to_fit(weights, monkeypatch):
    monkeypatch.setattr("kclust_jax.capacity.assignment.BORDER", 90)
    size, centers = np.ceil(1.03 * DEMANDS.sum() / 6), np.arange(6)[::-1]
    problem = kc.Problem.from_points(POINTS, 6, capacities=size, demands=DEMANDS, weights=weights)
    costs, sizes = cdist(POINTS, POINTS[centers]) * problem.weights[:, None], np.full(6, size)
    expected = plain.limited_model(costs, 6, [], np.zeros(6), sizes, DEMANDS)
    market = cleared(problem, centers, np.zeros(6), Watch())
    assert 0.995 * expected <= market.floor <= expected
    labels = whole(market, np.random.default_rng(0), Watch()).labels_among(centers)
    assert np.bincount(labels, DEMANDS).max() <= size
    assert costs[np.arange(300), labels].sum() <= 1.01 * expected


def test_a_coarse_problem_keeps_the_totals_and_the_fixed_sites(monkeypatch):
    monkeypatch.setattr(coarse, "FEWEST_CELLS", 1)
    limits = {"capacities": 1000, "opening_costs": np.arange(300.0), "fixed": [7]}
    problem = kc.Problem.from_points(POINTS, 4, weights=DEMANDS, power=2, **limits)
    sites = Sites(problem, np.zeros(300), np.random.default_rng(0))
    small, kept = coarse.coarsened(sites, np.array([9, 7, 1, 4]), Watch())
    assert small.n_clients < 100
    assert small.demands.sum() == DEMANDS.sum()
    assert kept[small.fixed].tolist() == [7]
    np.testing.assert_array_equal(small.opening_costs, kept)
    expected = DEMANDS @ cdist(POINTS, POINTS[kept], "sqeuclidean")
    np.testing.assert_allclose(small.costs().sum(axis=0), expected)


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


@pytest.mark.parametrize("calls", [0, 30, 60, 100])
def test_a_stopped_run_keeps_the_limits_and_reports_true_figures(calls):
    size = np.ceil(1.01 * DEMANDS.sum() / 30)
    problem = kc.Problem.from_points(POINTS, 30, capacities=size, demands=DEMANDS)
    seen = []
    found = kc.solve(problem, callback=lambda progress: seen.append(progress) or len(seen) > calls)
    assert np.bincount(found.labels, DEMANDS).max() <= size
    served = POINTS[found.centers][found.labels]
    assert found.cost == pytest.approx(np.linalg.norm(POINTS - served, axis=1).sum())
    costs = [progress.cost for progress in seen]
    assert costs == sorted(costs, reverse=True)
    assert seen[-1].lower_bound <= found.lower_bound <= found.cost <= costs[-1] * (1 + 1e-12)
    assert found.status == "time_limit"


@pytest.mark.parametrize(("k", "verdict"), [(4, "It is proven"), (110, "It is not proven")])
def test_a_failure_says_whether_it_is_proven(k, verdict, monkeypatch):
    """The capacities suffice in total, but each center holds only two of the 2k + 1 clients."""
    monkeypatch.setattr("kclust_jax.capacity.regions.search.PATIENCE", 1)
    problem = kc.Problem.from_points(POINTS[: 2 * k + 1], k, capacities=5, demands=2)
    with pytest.raises(UnreachableError, match=rf"overfills \d+ of its centers.*{verdict}"):
        kc.solve(problem)
