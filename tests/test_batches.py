"""Batches of roundings: their numbering, their costs, and what they accept."""

import pickle

import jax
import numpy as np
import pytest
from scipy import sparse

from kclust_jax import paper
from kclust_jax.monte_carlo import estimate_cost, guarantee
from kclust_jax.problem import Problem
from kclust_jax.rounding import costs, devices, iter_roundings, lmp, sample_many, sample_roundings
from kclust_jax.rounding.openings import clean

POINTS = np.random.default_rng(0).random((40, 2))
PROBLEM = Problem.from_points(POINTS, 10)
Y = np.full(40, 0.25)


def plain_costs(problem, roundings):
    """Each client's cost (repetitions, n) in each rounding."""
    matrix = problem.costs()[:, roundings.facilities]
    return np.array([matrix[:, row].min(axis=1) for row in roundings.open])


def test_a_repetition_depends_on_its_seed_and_number_alone(monkeypatch):
    whole = sample_roundings(PROBLEM, Y, 2500, seed=7)
    for start, count in [(0, 1), (3, 17), (1000, 1100), (2499, 1)]:
        part = sample_roundings(PROBLEM, Y, count, seed=7, start=start)
        np.testing.assert_array_equal(part.open, whole.open[start : start + count])
        np.testing.assert_array_equal(part.costs, whole.costs[start : start + count])
    monkeypatch.setattr(lmp, "CPU_PLACES", 2048)
    monkeypatch.setattr(devices, "_threads", lambda mesh: 3)
    np.testing.assert_array_equal(sample_roundings(PROBLEM, Y, 2500, seed=7).open, whole.open)


def test_every_bit_of_the_seed_and_the_last_numbers_count():
    runs = [sample_roundings(PROBLEM, Y, 20, seed=seed) for seed in (0, 1, 2**32, 2**64 - 1)]
    runs.append(sample_roundings(PROBLEM, Y, 20, start=2**32 - 21))
    assert len(np.unique(np.vstack([run.open for run in runs]), axis=0)) == 100
    assert runs[-1].counts.min() > 3


def test_the_iterator_yields_the_same_repetitions():
    whole = sample_roundings(PROBLEM, Y, 250, seed=3, start=5)
    batches = list(iter_roundings(PROBLEM, Y, 250, batch_size=100, seed=3, start=5))
    assert [(batch.start, len(batch)) for batch in batches] == [(5, 100), (105, 100), (205, 50)]
    np.testing.assert_array_equal(np.vstack([batch.open for batch in batches]), whole.open)
    np.testing.assert_array_equal(np.hstack([batch.costs for batch in batches]), whole.costs)


def test_the_iterator_starts_on_a_run_too_large_to_hold():
    first = next(iter_roundings(PROBLEM, np.ones(40), 4 * 10**9))
    assert 0 < first.open.nbytes <= 1 << 24


def test_many_y_round_as_each_would_alone():
    ys = np.stack([Y, np.tile([0, 0.5], 20), np.arange(40) < 10])
    for y, result in zip(ys, sample_many(PROBLEM, ys, 50, seed=2), strict=True):
        np.testing.assert_array_equal(result.facilities, np.flatnonzero(y))
        np.testing.assert_array_equal(result.open, sample_roundings(PROBLEM, y, 50, seed=2).open)


def test_an_integral_y_never_reaches_a_device(monkeypatch):
    monkeypatch.delattr(devices, "Runner")
    for method in ("lmp", "pseudo"):
        roundings = sample_roundings(PROBLEM, np.arange(40) < 10, 5, method=method)
        assert roundings.counts.tolist() == [10] * 5
        np.testing.assert_allclose(roundings.costs, plain_costs(PROBLEM, roundings).sum(axis=1))


def priced_problems():
    rng = np.random.default_rng(1)
    weights = rng.integers(0, 4, 70)
    holes = np.where(rng.random((70, 40)) < 0.75, np.inf, rng.random((70, 40)))
    holes[:, 0] = 5
    stand_ins = np.where(rng.random((70, 40)) < 0.6, 1e12, 1e-3 * rng.random((70, 40)))
    path = sparse.eye_array(40, k=1)
    return {
        "far away": Problem.from_points(POINTS + 1e8, 10, power=3),
        "weights": Problem.from_points(rng.random((70, 2)), 10, facilities=POINTS, weights=weights),
        "huge": Problem.from_points(POINTS * 1e60, 10, power=2),
        "unreachable": Problem.from_distances(holes, 10, weights=weights),
        "stand-ins": Problem.from_distances(stand_ins, 10),
        "graph": Problem.from_graph(path, 10),
    }


@pytest.mark.parametrize(("name", "problem"), priced_problems().items())
@pytest.mark.parametrize("entries", [costs.MOST_ENTRIES, 1])
def test_costs_are_exact_however_short_the_clients_lists(monkeypatch, name, problem, entries):
    monkeypatch.setattr(costs, "MOST_ENTRIES", entries)
    y = np.where(np.arange(40) == 7, 1, np.linspace(0.1, 0.4, 40))
    roundings = sample_roundings(problem, y, 600)
    expected = plain_costs(problem, roundings)
    assert np.isfinite(expected.sum(axis=1)).any()
    assert np.isinf(expected).any() == (name == "unreachable")
    np.testing.assert_allclose(roundings.costs, expected.sum(axis=1), rtol=1e-13)
    np.testing.assert_array_equal(roundings.counts, roundings.open.sum(axis=1))
    means = costs.Pricer(problem, roundings.facilities, y).price(roundings.open)[1]
    np.testing.assert_allclose(means, expected.mean(axis=0), rtol=1e-12)


def test_x64_changes_nothing_and_is_left_as_it_was():
    results = []
    for setting in (False, True):
        with jax.enable_x64(setting):
            results.append(sample_roundings(PROBLEM, Y, 100).costs)
            assert jax.config.jax_enable_x64 == setting
    np.testing.assert_array_equal(*results)


def test_roundings_pickle_after_their_costs_were_used():
    roundings = sample_roundings(PROBLEM, Y, 10)
    expected = roundings.costs
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(roundings)).costs, expected)


def test_cleaning_snaps_noise_and_leaves_the_input():
    y = np.concatenate([[1 - 3e-7, 1 + 1e-6, -1e-6, 9e-7, 9e-7], np.full(35, 0.2)])
    before = y.copy()
    cleaned = clean(PROBLEM, y)
    assert cleaned[:5].tolist() == [1, 1, 0, 0, 0]
    assert cleaned.sum() == pytest.approx(y.clip(0, 1).sum(), abs=4e-7)
    np.testing.assert_array_equal(y, before)


def test_snapped_mass_stays_in_its_cluster():
    clients = np.array([[0.0], [1], [1000], [1001]])
    sites = np.vstack([clients, np.linspace(0.4, 0.6, 20)[:, None]])
    problem = Problem.from_points(clients, 2, facilities=sites, power=2)
    y = np.append([0.5, 0.49998, 0.5, 0.5], np.full(20, 1e-6))
    np.testing.assert_allclose(clean(problem, y)[:4], [0.50001, 0.49999, 0.5, 0.5], rtol=1e-12)
    assert estimate_cost(problem, y, repetitions=400_000).client_ratios.max() < 1.02


def test_filling_an_opening_takes_nothing_from_a_far_cluster():
    problem = Problem.from_points([[0.0], [1], [1000], [2000], [2001]], 3)
    y = np.array([0.5, 0.5, 1 - 9e-7, 0.5, 0.5 + 9e-7])
    np.testing.assert_array_equal(clean(problem, y), [0.5, 0.5, 1, 0.5, 0.5 + 9e-7])


def test_mass_that_finds_no_room_nearby_keeps_the_sum():
    problem = Problem.from_points([[0.0], [1], [1000], [1001]], 2)
    cleaned = clean(problem, [1, 8e-7, 0.5, 0.5])
    np.testing.assert_allclose(cleaned, [1, 0, 0.5 + 4e-7, 0.5 + 4e-7], rtol=1e-12)


@pytest.mark.parametrize("method", ["lmp", "pseudo"])
@pytest.mark.parametrize("y", [Y, np.arange(40) < 30])
def test_costs_include_opening_costs_and_honor_the_maximum_distance(method, y):
    charges, limit = np.linspace(0, 2, 40), 0.35
    problem = Problem.from_points(POINTS, None, opening_costs=charges, max_distance=limit)
    roundings = sample_roundings(problem, y, 300, method=method)
    lengths = plain_costs(PROBLEM, roundings)
    expected = lengths.sum(axis=1) + roundings.open @ charges[roundings.facilities]
    expected[lengths.max(axis=1) > limit] = np.inf
    assert np.isfinite(expected).any() and np.isinf(expected).any() == (y is Y)
    np.testing.assert_allclose(roundings.costs, expected, rtol=1e-13)
    assert guarantee(problem) is None


def test_an_estimate_includes_opening_costs_and_reports_its_progress():
    charges, told = np.linspace(0, 2, 40), []
    problem = Problem.from_points(POINTS, None, opening_costs=charges)
    found = estimate_cost(problem, Y, rtol=5e-3, _progress=lambda *news: told.append(news))
    plain = estimate_cost(PROBLEM, Y, repetitions=found.repetitions)
    assert found.mean == pytest.approx(plain.mean + charges @ plain.open_frequency)
    assert found.lp_cost == pytest.approx(plain.lp_cost + charges @ Y)
    np.testing.assert_allclose(found.client_ratios, plain.client_ratios)
    assert len(told) > 1 and told[-1][:3] == (found.repetitions, found.repetitions, found.mean)
    assert found.mean + told[-1][3] == found.interval[1]


def test_capacities_are_refused():
    problem = Problem.from_points(POINTS, 10, capacities=5)
    for call in (
        lambda: sample_roundings(problem, Y, 1),
        lambda: iter_roundings(problem, Y, 1),
        lambda: sample_many(problem, [Y], 1),
        lambda: estimate_cost(problem, Y),
        lambda: paper.filter_clients(problem, Y),
        lambda: paper.iterate(problem, Y),
    ):
        with pytest.raises(ValueError, match="capacities, which the paper's roundings cannot"):
            call()


@pytest.mark.parametrize("start", [[1 - 5e-5], [0.5, 0.5 - 5e-5], [1 - 2e-6, 1e-7], [0.1] * 10])
def test_a_sum_of_about_one_opens_one_facility(start):
    y = np.concatenate([start, np.zeros(40 - len(start))])
    assert (sample_roundings(PROBLEM, y, 200).counts == 1).all()


def test_many_tiny_openings_survive_cleaning():
    y = np.full(2_000_000, 5e-7)
    problem = Problem.from_distances(np.ones((1, len(y))), 1)
    np.testing.assert_allclose(clean(problem, y), y)


def test_fixed_facilities_always_open():
    problem = Problem.from_points(POINTS, 10, fixed=[3])
    assert sample_roundings(problem, Y + (np.arange(40) == 3) * 0.74999, 50).open[:, 3].all()
    with pytest.raises(ValueError, match=r"0\.25 at row 3; that facility is fixed"):
        sample_roundings(problem, Y, 50)


@pytest.mark.parametrize("function", [sample_roundings, iter_roundings])
@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"repetitions": 0}, "repetitions is 0"),
        ({"repetitions": -3}, "repetitions is -3"),
        ({"repetitions": 2.5}, "repetitions is 2.5"),
        ({"repetitions": 10**12}, "iter_roundings"),
        ({"start": -1}, "start is -1"),
        ({"start": 2**32 - 5}, "start \\+ repetitions"),
        ({"seed": -1}, "seed is -1"),
        ({"method": "best"}, "choose from 'lmp', 'pseudo'"),
        ({"schedule": object()}, "schedule is for method='pseudo'"),
        ({"problem": POINTS}, "must be a Problem"),
        ({"y": Y[1:]}, r"shape \(39,\); expected \(40,\)"),
        ({"y": Y / 20}, "y sums to 0.5"),
        ({"y": np.where(np.arange(40) == 4, 1.01, Y)}, "1.01 at row 4"),
        ({"y": np.where(np.arange(40) == 4, -0.01, Y)}, "-0.01 at row 4"),
        ({"y": np.where(np.arange(40) == 4, np.nan, Y)}, "nan at row 4"),
    ],
)
def test_bad_input_is_refused_at_the_call(function, change, message):
    with pytest.raises((ValueError, TypeError), match=message):
        function(**{"problem": PROBLEM, "y": Y, "repetitions": 10} | change)


@pytest.mark.parametrize("ys", [Y, 3, Y[None, None]])
def test_many_y_must_be_a_table(ys):
    with pytest.raises(ValueError, match=r"ys has shape .* expected \(count, 40\)"):
        sample_many(PROBLEM, ys, 10)


def test_what_cannot_fit_is_refused(monkeypatch):
    monkeypatch.setattr("kclust_jax.checks.memory_limit", lambda: 10**9)
    with pytest.raises(ValueError, match=r"100,000,000 roundings needs about .* iter_roundings"):
        sample_roundings(PROBLEM, Y, 10**8)
    with pytest.raises(ValueError, match="smaller batch_size"):
        iter_roundings(PROBLEM, Y, 10**8, batch_size=10**8)
    wide = Problem.from_points(np.random.default_rng(0).random((20_000, 2)), 2)
    with pytest.raises(ValueError, match="spread thinly over 20,000 facilities"):
        sample_roundings(wide, np.full(20_000, 1e-4), 1)
