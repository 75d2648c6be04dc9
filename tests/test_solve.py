"""`solve` and `sweep` as a whole: seeds, stopping, compilation and devices."""

from itertools import count

import jax
import numpy as np
import pytest
from scipy.spatial.distance import cdist

import kclust_jax as kc
import plain
from kclust_jax import watch

pytestmark = pytest.mark.usefixtures("compile_early")

POINTS = np.random.default_rng(0).random((1300, 2))
COSTS = cdist(POINTS, POINTS)
PROBLEM = kc.Problem.from_points(POINTS, 40)


@pytest.fixture
def compilations():
    """A list that grows by one for each program compiled."""
    seen = []

    def listen(event, seconds, **_):
        if event.endswith("backend_compile_duration"):
            seen.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)


def test_the_same_seed_gives_the_same_answer_watched_or_not():
    reports = []
    first, second = kc.solve(PROBLEM, seed=7), kc.solve(PROBLEM, seed=7, callback=reports.append)
    plain.check_solution(first, COSTS, 40)
    assert first.gap < 1e-3
    np.testing.assert_array_equal(first.centers, second.centers)
    np.testing.assert_array_equal(first.multipliers, second.multipliers)
    assert (np.diff([report.lower_bound for report in reports]) >= 0).all()
    assert reports[-1].lower_bound <= first.cost <= reports[-1].cost < np.inf


def test_weights_powers_and_fixed_facilities_on_the_compiled_path():
    weights = np.arange(1300) % 5
    problem = kc.Problem.from_points(POINTS, 30, power=2, weights=weights, fixed=[3, 1000])
    solution = kc.solve(problem)
    plain.check_solution(solution, plain.cost_matrix(COSTS, 2, weights), 30, fixed=(3, 1000))
    assert solution.gap < 3e-3


def test_a_crowd_at_one_place_and_tied_costs():
    grid = np.indices((25, 25)).reshape(2, -1).T
    points = np.vstack([grid, np.zeros((600, 2))])
    solution = kc.solve(kc.Problem.from_points(points, 50, metric="manhattan"))
    plain.check_solution(solution, cdist(points, points, "cityblock"), 50)
    assert solution.gap < 0.02


@pytest.mark.parametrize("method", ["auto", "paper"])
@pytest.mark.parametrize("calls", [0, 1, 5, 22])
def test_a_stop_at_any_moment_leaves_a_valid_answer(method, calls):
    problem, ticks = kc.Problem.from_points(POINTS[:200], 12), count()
    solution = kc.solve(problem, method=method, tol=0, callback=lambda _: next(ticks) >= calls)
    plain.check_solution(solution, COSTS[:200, :200], 12, tol=0)
    assert solution.status == "time_limit"


def test_a_time_limit_leaves_time_to_round_and_to_prove(monkeypatch):
    """The clock here ticks once per look, so the test does not depend on the machine."""
    ticks = count()
    monkeypatch.setattr(watch, "monotonic", lambda: next(ticks) / 100)
    solution = kc.solve(PROBLEM, time_limit=0.8)
    plain.check_solution(solution, COSTS, 40)
    assert solution.status == "time_limit"
    assert solution.gap < 0.2
    assert next(ticks) / 100 < 0.8 * 1.2


def test_the_paper_method_ends_at_k_with_a_certificate():
    solution = kc.solve(kc.Problem.from_points(POINTS[:60], 6, fixed=[2]), method="paper")
    plain.check_solution(solution, COSTS[:60, :60], 6, fixed=(2,))
    assert solution.gap < 0.3


def test_a_sweep_matches_separate_solves_in_fewer_rounds():
    ks = [1, 10, 11, 12, 13, 14, 15, 3]
    problem = kc.Problem.from_points(POINTS[:400], 1)
    swept, apart = kc.sweep(problem, ks), [kc.solve(problem.with_k(k)) for k in ks]
    for k, warm, cold in zip(ks, swept, apart, strict=True):
        plain.check_solution(warm, COSTS[:400, :400], k)
        assert warm.cost == pytest.approx(cold.cost, rel=1e-3)
        assert warm.lower_bound == pytest.approx(cold.lower_bound, rel=1e-3)
    assert sum(one.iterations for one in swept) < sum(one.iterations for one in apart)


def test_a_callback_ends_a_sweep_at_the_current_k():
    problem = kc.Problem.from_points(POINTS[:100], 1)
    (solution,) = kc.sweep(problem, range(5, 50), callback=lambda _: True)
    plain.check_solution(solution, COSTS[:100, :100], 5)


def test_small_problems_compile_nothing_and_nearby_sizes_share_code(compilations):
    jax.clear_caches()
    kc.solve(kc.Problem.from_points(np.random.default_rng(1).random((150, 10)), 15))
    assert not compilations
    kc.solve_lp(PROBLEM)
    assert 1 <= len(compilations) <= 8
    compilations.clear()
    for size, k in [(1100, 5), (1200, 20), (1300, 30)]:
        kc.solve_lp(kc.Problem.from_points(POINTS[:size], k))
    assert not compilations


@pytest.mark.parametrize("size", [60, 1300])
def test_the_answer_is_no_worse_than_its_start(size):
    problem = kc.Problem.from_points(POINTS[:size], 12)
    good = kc.solve(problem)
    stopped = kc.solve(problem, init=good.centers[::-1], time_limit=0)
    assert stopped.cost == good.cost < kc.solve(problem, time_limit=0).cost


@pytest.mark.parametrize(
    ("init", "message"),
    [([2, 3], "has 2 centers; expected 3"), ([1, 3, 4], "lacks the fixed"), ([2, 3, 3], "repeats")],
)
def test_a_bad_start_is_refused(init, message):
    with pytest.raises(ValueError, match=message):
        kc.solve(kc.Problem.from_points(POINTS[:9], 3, fixed=[2]), init=init)
