"""Estimates of the expected cost, against the exact one."""

import math
import tracemalloc

import numpy as np
import pytest
from scipy import sparse, stats
from scipy.spatial.distance import cdist

from exact_rounding import client_means, distribution
from kclust_jax import monte_carlo
from kclust_jax.monte_carlo import estimate_cost, guarantee
from kclust_jax.problem import Problem
from kclust_jax.problem.metrics import Norm
from kclust_jax.rounding import sample_roundings, sampler
from plain import fractional_cost

POINTS = np.random.default_rng(0).random((30, 2))
SITES = POINTS[:7]
PROBLEM = Problem.from_points(POINTS, 3, facilities=SITES, weights=np.arange(30) % 4)
Y = np.array([0.3, 0.55, 0.2, 0.7, 0.45, 0.15, 0.65])
EXACT = client_means(PROBLEM.costs(), distribution(cdist(SITES, SITES), Y)).sum()


@pytest.mark.parametrize("control_variate", [False, True])
def test_95_percent_intervals_cover_the_exact_mean_that_often(control_variate):
    runs = [
        estimate_cost(PROBLEM, Y, repetitions=500, seed=seed, control_variate=control_variate)
        for seed in range(500)
    ]
    low, high = np.array([run.interval for run in runs]).T
    tolerance = 3 * math.sqrt(0.95 * 0.05 / len(runs))
    assert abs(((low <= EXACT) & (high >= EXACT)).mean() - 0.95) < tolerance
    too_narrow = np.abs((low + high) / 2 - EXACT) <= 0.75 * (high - low) / 2
    assert abs(too_narrow.mean() - 0.95) > tolerance


@pytest.mark.parametrize("method", ["lmp", "pseudo"])
def test_an_estimate_sums_up_the_roundings_of_the_same_seed(monkeypatch, method):
    monkeypatch.setattr(sampler, "BATCH_BYTES", 10_000)
    y = np.where(np.arange(7) == 2, 0, Y)
    estimate = estimate_cost(PROBLEM, y, repetitions=700, confidence=0.9, seed=4, method=method)
    roundings = sample_roundings(PROBLEM, y, 700, seed=4, method=method)
    opened = np.zeros((700, 7), dtype=bool)
    opened[:, roundings.facilities] = roundings.open
    paid = np.array([PROBLEM.costs()[:, row].min(axis=1) for row in opened])
    totals = paid.sum(axis=1)
    assert estimate.repetitions == 700
    assert estimate.mean == pytest.approx(totals.mean(), rel=1e-13)
    assert estimate.stderr == pytest.approx(stats.sem(totals), rel=1e-10)
    interval = stats.t.interval(0.9, 699, totals.mean(), stats.sem(totals))
    assert estimate.interval == pytest.approx(interval, rel=1e-10)
    np.testing.assert_allclose(estimate.client_means, paid.mean(axis=0), rtol=1e-12)
    np.testing.assert_allclose(estimate.open_frequency, opened.mean(axis=0))
    np.testing.assert_array_equal(estimate.count_histogram, np.bincount(opened.sum(axis=1)))
    lp_costs = np.array([fractional_cost(row[None], y) for row in PROBLEM.costs()])
    assert estimate.lp_cost == pytest.approx(lp_costs.sum())
    served = PROBLEM.weights > 0
    ratios = paid.mean(axis=0)[served] / lp_costs[served]
    np.testing.assert_allclose(estimate.client_ratios[served], ratios)
    assert (estimate.client_ratios[~served] == 1).all()


def test_it_runs_until_rtol_is_met_and_not_much_longer():
    estimate = estimate_cost(PROBLEM, Y, rtol=2e-3)
    assert 1.5e-3 < (estimate.interval[1] - estimate.mean) / estimate.mean <= 2e-3
    assert abs(estimate.mean - EXACT) < 4 * estimate.stderr


def test_a_rare_outcome_is_not_mistaken_for_none():
    problem = Problem.from_points([[0.0], [1.0]], 1, weights=[1, 3])
    y = [1 - 2e-4, 2e-4]
    assert estimate_cost(problem, y, repetitions=monte_carlo.FIRST_LOOK, seed=1).stderr == 0
    assert estimate_cost(problem, y, seed=1).stderr > 0


def test_the_control_variate_narrows_the_interval():
    problem, y = Problem.from_points(POINTS, 8), np.full(30, 0.25)
    plain, controlled = (
        estimate_cost(problem, y, repetitions=5000, control_variate=flag) for flag in (False, True)
    )
    assert controlled.stderr < 0.7 * plain.stderr


def test_a_count_that_never_varies_leaves_the_control_variate_idle():
    plain, controlled = (
        estimate_cost(PROBLEM, Y / 3, repetitions=500, control_variate=flag)
        for flag in (False, True)
    )
    assert controlled.interval == plain.interval


@pytest.mark.parametrize("repetitions", [None, 1, 10**9])
def test_an_integral_y_gives_an_interval_of_zero_width(repetitions):
    estimate = estimate_cost(PROBLEM, Y > 0.5, repetitions=repetitions)
    assert estimate.mean == pytest.approx(PROBLEM.costs()[:, Y > 0.5].min(axis=1).sum())
    assert (estimate.stderr, estimate.interval) == (0, (estimate.mean, estimate.mean))
    assert estimate.count_histogram.tolist() == [0, 0, 0, estimate.repetitions]
    assert estimate.repetitions == (repetitions or 1)
    np.testing.assert_array_equal(estimate.open_frequency, Y > 0.5)


def test_one_repetition_claims_nothing():
    assert estimate_cost(PROBLEM, Y, repetitions=1).interval == (0, math.inf)


def test_a_cost_of_zero_ends():
    estimate = estimate_cost(Problem.from_points(np.ones((4, 1)), 2), np.full(4, 0.5))
    assert (estimate.mean, estimate.interval) == (0, (0, 0))


def test_a_client_who_can_be_cut_off_makes_the_mean_infinite():
    edges = [[1, 1, np.inf], [1, np.inf, 1], [np.inf, 1, 1], [1, 1, 1]]
    estimate = estimate_cost(Problem.from_distances(edges, 2), np.full(3, 0.5))
    assert (estimate.mean, estimate.interval) == (math.inf, (math.inf, math.inf))
    assert estimate.lp_cost == 4
    assert estimate.client_means[3] == 1
    assert np.isinf(estimate.client_ratios).any()


@pytest.mark.parametrize("scale", [1e-200, 1, 1e200])
def test_ten_million_costs_are_summed_accurately(scale):
    moments, steps = monte_carlo._Moments(), np.arange(100_000) % 2
    for batch in range(100):
        moments.add(scale * (1e9 + steps + batch % 2), steps)
    mean, stderr, _ = moments.estimate(0.95, None)
    assert mean / scale == pytest.approx(1e9 + 1, rel=1e-15)
    assert stderr / scale == pytest.approx(math.sqrt(0.5 / (1e7 - 1)), rel=1e-6)


def test_memory_does_not_grow_with_the_repetitions(monkeypatch):
    monkeypatch.setattr(sampler, "BATCH_BYTES", 200_000)
    peaks = []
    for repetitions in (10, 10_000, 200_000):
        tracemalloc.start()
        estimate_cost(PROBLEM, Y, repetitions=repetitions)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 2 * peaks[1]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"repetitions": 0}, "repetitions is 0"),
        ({"repetitions": -1}, "repetitions is -1"),
        ({"confidence": 0}, "confidence is 0.*above 0 and below 1"),
        ({"confidence": 1}, "confidence is 1"),
        ({"confidence": 95}, "confidence is 95"),
        ({"rtol": 0}, "rtol is 0"),
        ({"rtol": 1e-9}, "rtol is 1e-09, which needs about"),
        ({"rtol": 1e-300}, "rtol is 1e-300, which needs about"),
        ({"method": "pseudo", "control_variate": True}, "needs method='lmp'"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        estimate_cost(PROBLEM, Y, **options)


@pytest.mark.parametrize(
    ("metric", "power", "alpha"),
    [
        ("euclidean", 1, 2),
        ("euclidean", 3, 14),
        ("sqeuclidean", 1, 11 / 3),
        ("cosine", 2, 41),
        ("haversine", 2, 5),
        (Norm(finish="ceil"), 2, 5),
        (Norm(finish="floor"), 1, None),
        ("braycurtis", 1, None),
    ],
)
def test_a_guarantee_is_given_only_for_a_known_metric(metric, power, alpha):
    assert guarantee(Problem.from_points(POINTS, 3, metric=metric, power=power)) == alpha


def test_a_graph_is_a_metric_and_a_matrix_may_not_be():
    assert guarantee(Problem.from_graph(sparse.eye_array(5, k=1), 2, power=2)) == 5
    assert guarantee(Problem.from_distances(cdist(POINTS, POINTS), 2)) is None
