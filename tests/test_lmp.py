"""Algorithm 1 has the paper's distribution, and the paper's guarantee."""

import jax
import numpy as np
import pytest
from scipy import sparse, stats
from scipy.spatial.distance import cdist

from exact_rounding import discrepancy, distribution
from kclust_jax.monte_carlo import estimate_cost, guarantee
from kclust_jax.problem import Problem
from kclust_jax.rounding import lmp, open_sets, sample_roundings, starts
from kclust_jax.rounding.neighbors import neighbor_lists
from kclust_kernels.lmp import UNIT, in_lockstep, in_turn
from kclust_kernels.streams import below, draw, stream_keys

SAMPLES = 200_000
SEED = np.array([1, 2], dtype=np.uint32)


def among(distances):
    """A problem whose facilities are at `distances` from each other."""
    return Problem.from_distances(np.ones((1, len(distances))), 1, facility_distances=distances)


def on_a_line(*places):
    return np.abs(np.subtract.outer(places, places)).astype(float)


def small_instances():
    rng = np.random.default_rng(0)
    plane = rng.random((7, 2))
    pieces = on_a_line(0, 1, 3, 4, 8, 9)
    pieces[:3, 3:] = pieces[3:, :3] = np.inf
    return {
        "plane": (cdist(plane, plane), [0.3, 0.55, 0.2, 0.7, 0.45, 0.15, 0.65]),
        "ties": (on_a_line(0, 1, 2, 3, 4, 5), [0.5, 0.4, 0.3, 0.5, 0.7, 0.6]),
        "duplicates": (on_a_line(0, 0, 0, 0, 1, 1), [0.6, 0.3, 0.5, 0.4, 0.4, 0.8]),
        "open ones": (on_a_line(0, 2, 3, 5, 9, 10, 12), [0.4, 1, 0.3, 0.5, 0.2, 1, 0.6]),
        "shared open one": (1 + 1.0 * np.outer(*[np.arange(5) > 0] * 2), [1, 0.2, 0.5, 0.7, 0.4]),
        "not a metric": (rng.random((7, 7)) ** 6, [0.25, 0.5, 0.75, 0.4, 0.35, 0.6, 0.15]),
        "unreachable": (pieces, [0.5, 0.6, 0.4, 0.3, 0.2, 0.3]),
        "one unit": (on_a_line(0, 1, 3), [1 / 3] * 3),
    }


SMALL = small_instances()


@pytest.mark.parametrize("name", SMALL)
def test_open_sets_have_the_exact_distribution(name):
    distances, y = SMALL[name]
    opened = sample_roundings(among(distances), y, SAMPLES).open
    assert discrepancy(opened, distribution(distances, y)) < 4


@pytest.mark.parametrize("seed", range(12))
def test_so_do_those_of_random_instances_full_of_ties(seed):
    rng = np.random.default_rng(seed)
    distances, y = rng.choice([0, 1, 2, 3, np.inf], (6, 6)), rng.integers(2, 11, 6) / 10
    opened = sample_roundings(among(distances), y, SAMPLES // 2, seed=seed).open
    assert discrepancy(opened, distribution(distances, y)) < 4


def test_that_test_rejects_wrong_distributions():
    distances, y = SMALL["ties"]
    opened = sample_roundings(among(distances), y, SAMPLES).open
    assert discrepancy(opened, distribution(distances, y, choose_again=False)) > 10
    assert discrepancy(opened, distribution(distances, y, ties=-1)) > 10


def test_that_test_rejects_closings_that_are_right_one_by_one_but_move_together():
    distances, y = SMALL["shared open one"]
    together = np.random.default_rng(0).random((SAMPLES, 1)) < y
    assert discrepancy(together, distribution(distances, y)) > 10


@pytest.mark.parametrize("reach", [1, 2])
def test_lists_that_run_short_change_no_repetition(monkeypatch, reach):
    problem, y = among(np.random.default_rng(0).random((12, 12))), np.full(12, 0.4)
    expected = sample_roundings(problem, y, 2000).open
    plan = lmp.plan(problem, y, reach)
    assert not plan.kernel(plan.tables, SEED, np.arange(256, dtype=np.uint32)).any(axis=1).all()
    monkeypatch.setattr(lmp, "REACH", reach)
    np.testing.assert_array_equal(sample_roundings(problem, y, 2000).open, expected)


def test_the_accelerator_program_gives_the_bits_of_the_cpu_program():
    rng = np.random.default_rng(0)
    y = np.where(rng.random(60) < 0.1, 1, 0.05 + rng.random(60) / 2)
    lists, graph = lmp.plan(Problem.from_points(rng.random((60, 3)), 1), y, 2).tables
    keys = rng.integers(2**32, size=(128, 2), dtype=np.uint32)
    arguments = lists, graph, keys, np.full(128, graph.slot.max())
    expected = np.asarray(jax.jit(in_turn)(*arguments))
    assert 0 < expected.any(axis=1).sum() < 128  # some lists run short
    np.testing.assert_array_equal(jax.jit(in_lockstep)(*arguments), expected)


def large_instances():
    rng = np.random.default_rng(1)
    grid = np.argwhere(np.ones((13, 13)))
    ring = sparse.eye_array(90, k=1) + sparse.eye_array(90, k=7)
    return {
        "grid": Problem.from_points(grid, 1, metric="manhattan"),
        "repeated points": Problem.from_points(rng.integers(3, size=(200, 2)), 1),
        "high dimension": Problem.from_points(rng.random((100, 30)), 1),
        "graph": Problem.from_graph(ring, 1),
        "rectangle": Problem.from_distances(rng.integers(1, 30, (40, 80)), 1),
    }


LARGE = large_instances()


def openings(problem):
    rng, size = np.random.default_rng(2), problem.n_facilities
    return np.where(rng.random(size) < 0.04, 1, rng.uniform(0.01, 0.6, size))


@pytest.mark.parametrize("name", LARGE)
def test_each_facility_opens_with_probability_y(name):
    y = openings(LARGE[name])
    opened = sample_roundings(LARGE[name], y, 10_000).open
    errors = np.sqrt(y * (1 - y) / len(opened))
    assert (np.abs(opened.mean(axis=0) - y) <= 4.5 * errors).all()
    assert not (np.abs(opened.mean(axis=0) - 0.9 * y) <= 4.5 * errors)[y < 1].all()


def assert_same_sets(sets, roundings):
    assert [each.tolist() for each in sets] == [
        roundings.facilities[row].tolist() for row in roundings.open
    ]


@pytest.mark.parametrize("name", SMALL)
def test_the_interpreter_has_the_exact_distribution(name):
    distances, y = SMALL[name]
    opened = [np.isin(range(len(y)), each) for each in open_sets(among(distances), y, 3000, 0)]
    assert discrepancy(np.array(opened), distribution(distances, y)) < 4


@pytest.mark.parametrize("name", LARGE)
@pytest.mark.parametrize("reach", [2, 16])
def test_the_interpreter_gives_the_bits_of_the_kernel_with_no_device(monkeypatch, name, reach):
    problem, y = LARGE[name], openings(LARGE[name])
    expected = sample_roundings(problem, y, 32, seed=9)
    monkeypatch.delattr(starts, "Drawer")
    monkeypatch.setattr(lmp, "REACH", reach)
    monkeypatch.setattr(lmp, "SPATIAL_REACH", reach)
    assert_same_sets(open_sets(problem, y, 32, 9), expected)


def test_starts_on_a_large_support_take_the_kernel_and_the_given_distances(monkeypatch):
    problem, y = LARGE["high dimension"], openings(LARGE["high dimension"])
    other = np.random.default_rng(0).random((100, 100))
    monkeypatch.delattr(starts, "Interpreter")
    monkeypatch.setattr(starts, "is_small", lambda problem: False)
    monkeypatch.setattr(starts, "_worth_compiling", lambda plan, count: True)
    sets = open_sets(problem, y, 5, 1, lambda rows, columns: other[np.ix_(rows, columns)])
    assert_same_sets(sets, sample_roundings(among(other), y, 5, seed=1))


@pytest.mark.parametrize("name", LARGE)
def test_neighbor_lists_are_the_start_of_a_full_sort(name):
    space, mass = LARGE[name].space, (openings(LARGE[name]) * int(UNIT)).astype(np.intp)
    support = np.arange(len(mass))
    owner, neighbor = neighbor_lists(space, support, mass, 5)
    assert set(owner) == set(support[mass < UNIT])
    distances = space.facility_distances(support, support)
    for i in set(owner):
        listed = neighbor[owner == i].tolist()
        assert listed == sorted(support, key=lambda j: (j != i, distances[i, j], j))[: len(listed)]
        assert mass[listed[-1]] == UNIT or mass[listed].sum() >= 5 * int(UNIT)


@pytest.mark.parametrize(
    ("metric", "power", "alpha"),
    [("manhattan", 1, 2), ("manhattan", 2, 5), ("chebyshev", 3, 14), ("euclidean", 2, 11 / 3)],
)
def test_each_client_pays_at_most_alpha_times_its_fractional_cost(metric, power, alpha):
    rng = np.random.default_rng(3)
    sites = rng.random((40, 3))
    clients = np.vstack([sites, rng.random((60, 3))])
    problem = Problem.from_points(clients, 12, facilities=sites, metric=metric, power=power)
    y = rng.uniform(0.1, 0.5, 40)
    assert guarantee(problem) == pytest.approx(alpha)
    assert 1 < estimate_cost(problem, y, repetitions=20_000).client_ratios.max() < alpha


def test_the_guarantee_holds_where_independent_openings_break_it():
    sites = np.array([[0.0], [1], [1000], [1001]])
    problem, y = Problem.from_points(sites, 2), np.full(4, 0.5)
    assert estimate_cost(problem, y, repetitions=4000).client_ratios.max() < 2
    independent = np.random.default_rng(0).random((4000, 4)) < y
    paid = [sites[row, 0].min() for row in independent if row.any()]
    assert np.mean(paid) > 2 * 0.5


def test_neighboring_draws_and_streams_are_independent():
    counts = np.arange(512, dtype=np.uint32)
    keys = stream_keys(SEED, counts)
    bits = np.asarray(jax.vmap(draw, (0, None))(keys, counts))

    def pvalue(first, second, shift):
        cells = (first >> shift & 15) * 16 + (second >> shift & 15)
        return stats.chisquare(np.bincount(cells.ravel(), minlength=256)).pvalue

    for shift in (0, 14, 28):
        assert pvalue(bits[::2], bits[1::2], shift) > 1e-4
        assert pvalue(bits[:, ::2], bits[:, 1::2], shift) > 1e-4
    unmixed = np.asarray(keys)[:, :1] + counts * np.uint32(0x9E3779B9)
    assert pvalue(unmixed[:, ::2], unmixed[:, 1::2], 28) < 1e-4


def test_a_draw_below_a_limit_is_the_high_word_of_their_product():
    pairs = np.random.default_rng(0).integers(2**32, size=(2, 1000), dtype=np.uint32)
    pairs[:, 0] = 2**32 - 1
    np.testing.assert_array_equal(jax.jit(below)(*pairs), pairs.prod(0, dtype=np.uint64) >> 32)
