"""Algorithm 3 from end to end, its k-center step, and its kernels as programs."""

from dataclasses import replace

import jax
import numpy as np
import pytest
from scipy import sparse

import kclust_jax as kc
from kclust_jax import paper
from kclust_jax.rounding import pseudo, sample_roundings
from kclust_kernels.pseudo import chance, k_center, preprocess, updates
from paper_helpers import adds_floats_by_scatter, scattered, unit_radii

SIZE, REPETITIONS = 48, 128

SCHEDULES = {
    "default": paper.Schedule(),
    "no iterations": paper.Schedule(iterations=0),
    "few iterations": paper.Schedule(iterations=8),
    "fictitious": paper.Schedule(force_share=0.4, iterations=20),
    "force all": paper.Schedule(force_all_below=0.8),
}


def openings(seed):
    y = np.random.default_rng(seed).uniform(0.05, 0.45, SIZE)
    return y * 12 / y.sum()


def rounded(problem, y, schedule=None, repetitions=REPETITIONS, **options):
    found = sample_roundings(problem, y, repetitions, method="pseudo", schedule=schedule, **options)
    opened = np.zeros((repetitions, problem.n_facilities), dtype=bool)
    opened[:, found.facilities] = found.open
    return opened


def preprocessed(problem, y, schedule):
    filtering = paper.filter_clients(problem, y, schedule)
    return paper.round_pipage(filtering, paper.round_cores(filtering, REPETITIONS))


def plain_k_center(distances, y):
    opened, used, balls = y == 1, set(), []
    for row in distances:
        order = [i for i in np.argsort(row) if y[i] > 0]
        balls.append(order[: np.argmax(np.cumsum(y[order]) >= 1) + 1])
    for client in np.argsort(unit_radii(distances, y), kind="stable"):
        if (y[balls[client]] < 1).all() and used.isdisjoint(balls[client]):
            used.update(balls[client])
            opened[max(balls[client], key=lambda facility: y[facility])] = True
    return opened


@pytest.mark.parametrize("name", SCHEDULES)
def test_the_steps_are_the_rounding_and_keep_its_guarantees(name):
    schedule, (problem, distances) = SCHEDULES[name], scattered(SIZE, 1, k=12)
    start = preprocessed(problem, openings(1), schedule)
    end = paper.iterate(problem, start, schedule)
    opened = paper.k_center(problem, end.y, schedule)
    np.testing.assert_array_equal(opened, rounded(problem, openings(1), schedule))
    assert end.forced.any() == (name in ("fictitious", "force all"))
    assert len(np.unique(start, axis=0)) == REPETITIONS

    assert (opened.sum(axis=1) <= np.floor(end.y.sum(axis=1))).all()
    assert opened[end.y == 1].all()
    for first, last, result in zip(start, end.y, opened, strict=True):
        np.testing.assert_array_equal(result, plain_k_center(distances, last))
        served = distances[:, result].min(axis=1)
        assert (served <= 3 * unit_radii(distances, last) + 1e-12).all()
        assert (served <= 3 * unit_radii(distances, first) + 1e-12).all()


def test_feedback_holds_the_count_on_both_sides_where_nothing_else_does():
    problem, y = scattered(760, 2, k=190)[0], np.full(760, 0.25)

    def holds(roundings):
        return np.mean(np.abs(roundings.counts - 190) <= 6) >= 0.95

    found = sample_roundings(problem, y, 64, method="pseudo")
    algorithm_1 = sample_roundings(problem, y, 2048)
    assert holds(found) and not holds(algorithm_1)
    assert found.costs.mean() <= 1.01 * algorithm_1.costs.mean()
    for bias in (0, 0.25):
        constant = paper.Schedule(bias=bias)
        assert not holds(sample_roundings(problem, y, 64, method="pseudo", schedule=constant))


def test_a_constant_bias_opens_fewer_and_switches_the_feedback_off():
    problem, y = scattered(SIZE, 2, k=12)[0], np.full(SIZE, 0.25)
    unbiased, biased = (rounded(problem, y, paper.Schedule(bias=bias), 512) for bias in (0, 0.5))
    np.testing.assert_array_equal(rounded(problem, y, paper.Schedule(feedback=0), 512), unbiased)
    fewer = unbiased.sum(axis=1) - biased.sum(axis=1)
    assert fewer.mean() > 3 * fewer.std() / np.sqrt(512)


def test_a_repetition_depends_on_its_seed_and_number_alone():
    (problem, _), y = scattered(SIZE, 3, k=12), openings(3)
    schedule = SCHEDULES["fictitious"]
    many = rounded(problem, y, schedule, 300, seed=5)
    np.testing.assert_array_equal(
        rounded(problem, y, schedule, 9, seed=5, start=250), many[250:259]
    )
    assert (rounded(problem, y, schedule, 300, seed=6) != many).any(axis=1).all()
    plan, numbers = pseudo.plan(problem, y, schedule), np.array([299, 7, 100], dtype=np.uint32)
    with jax.enable_x64(True):
        few = jax.jit(plan.kernel)(
            plan.tables, np.random.SeedSequence(5).generate_state(2), numbers
        )
    np.testing.assert_array_equal(np.asarray(few)[:, :SIZE], many[numbers])


@pytest.mark.parametrize("name", ["default", "fictitious"])
def test_lists_that_run_short_change_nothing(name, monkeypatch):
    (problem, _), y, schedule = scattered(SIZE, 4, k=12), openings(4), SCHEDULES[name]
    start = preprocessed(problem, y, schedule)
    expected, end = rounded(problem, y, schedule), paper.iterate(problem, start, schedule)
    monkeypatch.setattr(pseudo, "REACH", 2)
    plan = pseudo.plan(problem, y, schedule)
    assert not rounded_without_fallback(problem, y, schedule, plan, monkeypatch).any(axis=1).all()
    np.testing.assert_array_equal(rounded(problem, y, schedule), expected)
    np.testing.assert_array_equal(paper.iterate(problem, start, schedule).y, end.y)


def rounded_without_fallback(problem, y, schedule, plan, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(pseudo, "plan", lambda *_: plan._replace(fallback=None))
        return rounded(problem, y, schedule)


@pytest.mark.parametrize("name", SCHEDULES)
def test_any_costs_give_a_valid_answer(name):
    rng = np.random.default_rng(5)
    costs = np.where(rng.random((30, SIZE)) < 0.5, np.inf, rng.integers(0, 5, (30, SIZE)))
    weights = rng.integers(0, 3, 30)
    problem = kc.Problem.from_distances(costs, 13, weights=weights, fixed=[3])
    y = openings(5) * (np.arange(SIZE) % 5 > 0)
    y[3] = 1
    opened = rounded(problem, y, SCHEDULES[name])
    assert opened[:, 3].all() and not opened[:, y == 0].any()


def test_every_piece_of_a_graph_keeps_a_center():
    paths = sparse.block_diag([sparse.diags_array(np.arange(1.0, 7), offsets=1)] * 3)
    problem = kc.Problem.from_graph(paths, 3)
    opened = rounded(problem, np.full(21, 1 / 7))
    assert opened.reshape(-1, 3, 7).any(axis=2).all()


@pytest.mark.parametrize("weights", [None, np.zeros(6)])
def test_one_unit_on_duplicates_opens_a_facility(weights):
    problem = kc.Problem.from_points(np.ones((6, 1)), 1, weights=weights)
    for iterations in (0, 70):
        schedule = replace(paper.Schedule(), iterations=iterations)
        assert (rounded(problem, np.full(6, 1 / 6), schedule).sum(axis=1) == 1).all()


def kernel_cases():
    plan = pseudo.plan(scattered(SIZE, 0)[0], openings(0))
    tables, seed, numbers = plan.tables, np.zeros(2, np.uint32), np.arange(4, dtype=np.uint32)
    keys, copies = np.zeros((2, 1, 4), np.uint32), np.ones((len(tables.labels), 4), np.int32)
    state = (tables.lists, tables.labels, tables.rules, copies, keys, 16)
    square = np.ones((5, 5), np.int32)
    return {
        "neighborhood_graph": (kc.kernels.neighborhood_graph, square, square[0], 4),
        "imbalance": (kc.kernels.imbalance, square, square[0], 4),
        "repetition_keys": (chance.repetition_keys, seed, numbers),
        "choose_in_cores": (preprocess.choose_in_cores, tables.cores, tables.labels, keys),
        "round_pipage": (preprocess.round_pipage, tables.pipage, keys),
        "unbalanced_update": (updates.update_once, *state, updates.unbalanced_update),
        "balanced_update": (updates.update_once, *state, updates.balanced_update),
        "iterate": (updates.iterate, *state),
        "k_center": (k_center.k_center, tables.clients, copies, 16),
        "rounding": (jax.jit(plan.kernel), tables, seed, numbers),
    }


def test_every_kernel_lowers_for_cuda_without_the_host():
    for name, (kernel, *arguments) in kernel_cases().items():
        exported = jax.export.export(kernel, platforms=["cuda"])(*arguments)
        assert exported.platforms == ("cuda",), name
        assert "callback" not in exported.mlir_module(), name
        assert not adds_floats_by_scatter(exported.mlir_module()), name
