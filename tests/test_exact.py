"""Branching ends at the optimum, and its bound is true wherever it stops."""

import math
from dataclasses import replace
from itertools import combinations

import jax
import numpy as np
import pytest
from scipy.spatial.distance import cdist

import kclust_jax as kc
import plain
from kclust_jax.branching import batches, close_gap, ends_soon, search, serve_everyone
from kclust_jax.capacity import assign
from kclust_jax.problem.problem import UnreachableError
from kclust_jax.search.incumbent import Incumbent
from kclust_jax.watch import Watch
from limits_cases import COMBINATIONS, case, check_limits


def crude(problem, centers, labels=None):
    """A start that leaves everything to the tree: any centers, and no bound."""
    clients, costs = np.arange(problem.n_clients), problem.costs(facilities=centers)
    labels = costs.argmin(axis=1) if labels is None else labels
    lengths = problem.space.distances(slice(None), centers)[clients, labels]
    cost = costs[clients, labels].sum()
    cost += 0 if problem.opening_costs is None else problem.opening_costs[centers].sum()
    answer = np.array(centers), labels, lengths, float(cost)
    return kc.Solution(*answer, 0.0, np.zeros(problem.n_clients), "feasible", 0)


def table(seed, kind="random"):
    """Costs (40, 16) whose LP at k = 4 is far from tight, unless they are "metric"."""
    random = np.random.default_rng(seed)
    if kind == "metric":
        return cdist(random.random((40, 8)), random.random((16, 8)), "cityblock")
    costs = random.random((40, 16))
    return {
        "random": costs,
        "whole": np.floor(9 * costs),
        "stand-in": np.where(random.random(costs.shape) < 0.6, costs, 1e9),
        "tiny": costs * 1e-100,
        "copies": np.repeat(costs[:, :8], 2, axis=1),
    }[kind]


def check(problem, found, optimum):
    assert found.lower_bound <= optimum * (1 + 1e-12)
    assert optimum <= found.cost * (1 + 1e-12)
    assert kc.verify(problem, found).lower_bound >= found.lower_bound * (1 - 1e-10)


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("kind", ["random", "whole", "stand-in", "tiny", "copies", "metric"])
def test_the_answer_equals_brute_force(kind, seed):
    costs, fixed = table(seed, kind), [5][:seed]
    problem, optimum = (
        kc.Problem.from_distances(costs, 4, fixed=fixed),
        plain.optimum(costs, 4, fixed),
    )
    found = close_gap(problem, crude(problem, np.arange(2, 6)), 1e-8, Watch())
    check(problem, found, optimum)
    assert (found.status, found.cost) == ("optimal", pytest.approx(optimum, rel=1e-12, abs=0))
    assert costs[np.arange(40), found.centers[found.labels]].sum() == pytest.approx(found.cost)
    assert len(found.tree.copies) == (8 if kind == "copies" else 0)


def any_answer(problem):
    """A crude start that keeps every limit, if one is found."""
    sites = range(problem.n_facilities)
    for centers in map(np.array, combinations(sites, problem.k or len(sites))):
        if not set(problem.fixed) <= set(centers):
            continue
        if problem.capacities is None:
            start = crude(problem, centers)
        elif (labels := assign(problem, centers, Watch())) is not None:
            start = crude(problem, centers, labels)
        else:
            continue
        if start.cost < math.inf:
            return start
    raise AssertionError("no start")


@pytest.mark.parametrize("limits", [[], *COMBINATIONS], ids=str)
def test_every_model_and_input_kind(limits):
    branched = 0
    for seed in range(5):
        made = case(seed, limits, largest=10)
        if (optimum := made.optimum(whole=True)) == math.inf:
            continue
        problem = made.problem()
        found = close_gap(problem, any_answer(problem), 1e-6, Watch())
        branched += found.tree is not None
        check(problem, found, optimum)
        assert found.cost == pytest.approx(optimum)
        if found.status != "optimal":
            assert found.lower_bound >= best_with_split_clients(made) * (1 - 1e-5)
            assert "capacities" in limits
        if "capacities" in limits:
            assert check_limits(made, found.centers, found.labels) == pytest.approx(found.cost)
    assert branched >= 2


def best_with_split_clients(made):
    """The least cost with whole openings and fractional assignments, by brute force."""
    size, fixed = made.distances.shape[1], set(made.options["fixed"])
    counts = [made.k] if made.k else range(1, size + 1)
    sets = (c for count in counts for c in combinations(range(size), count) if fixed <= set(c))
    return min(plain.limited_model(*made.arrays, y=np.isin(range(size), c) * 1.0) for c in sets)


def test_the_gap_of_split_clients_is_reported():
    """Any two sites hold the three clients only if one client is split, or goes to the far site."""
    costs = np.array([[1, 1, 9], [1, 1, 9], [1, 1, 9.5]])
    problem = kc.Problem.from_distances(costs, 2, capacities=[3, 3, 4], demands=2)
    found = kc.solve(problem, exact=True)
    assert (found.cost, found.status) == (19, "feasible")
    assert kc.verify(problem, found).lower_bound == pytest.approx(3)


def test_a_cover_is_found_or_proven_impossible():
    """Two triangles of clients, with a site on each side: the LP needs 3 sites, an answer 4."""
    sides = np.kron(np.eye(2), 1 - np.eye(3))
    problem = kc.Problem.from_distances(np.where(sides, 1, np.inf), 4)
    best = Incumbent(problem, 1e-4, Watch())
    best.offer(np.array([0, 1, 2, 3]))
    assert best.cost == math.inf
    serve_everyone(best)
    assert best.cost == 6
    with pytest.raises(UnreachableError, match="not proven"):
        kc.solve(problem.with_k(3))
    with pytest.raises(UnreachableError, match="proves that no 3 centers"):
        kc.solve(problem.with_k(3), exact=True)
    serve_everyone(stopped := Incumbent(problem.with_k(3), 1e-4, Watch(0)))
    assert stopped.cost == math.inf


@pytest.fixture(scope="module")
def hard():
    costs = table(0)
    problem = kc.Problem.from_distances(costs, 4)
    return problem, kc.solve(problem), plain.optimum(costs, 4)


def test_a_run_stopped_at_any_node_count_has_a_true_bound(hard):
    problem, _, optimum = hard
    start, seen = crude(problem, np.arange(4)), []
    whole = close_gap(problem, start, 1e-6, Watch(callback=seen.append))
    assert all(now.lower_bound <= optimum <= now.cost + 1e-12 for now in seen)
    assert {now.stage for now in seen} == {"branch"}
    counts = sorted({now.nodes for now in seen})
    assert len(counts) > 3
    assert counts[-1] <= whole.tree.nodes
    for count in counts[:: 1 + len(counts) // 8]:
        watch = Watch(callback=lambda now, count=count: now.nodes >= count)
        found = close_gap(problem, start, 1e-6, watch)
        check(problem, found, optimum)
        assert found.tree.nodes == max(count, 1)
        assert found.status == ("time_limit" if found.gap > 1e-6 else "optimal")


def test_no_batch_begins_that_would_outlast_the_time_limit(hard, monkeypatch):
    problem, start, optimum = hard
    visit, clock = batches.visit, [0]

    def slow(*arguments):
        clock[0] += 10
        return visit(*arguments)

    monkeypatch.setattr(batches, "visit", slow)
    monkeypatch.setattr("kclust_jax.watch.monotonic", lambda: clock[0])
    found = close_gap(problem, start, 1e-6, Watch(45))
    check(problem, found, optimum)
    assert (found.status, clock) == ("time_limit", [40])


def test_ctrl_c_keeps_the_answer_and_the_bound(hard, monkeypatch):
    problem, start, optimum = hard
    visit, left = batches.visit, [4]

    def interrupted(*arguments):
        left[0] -= 1
        if left[0] < 0:
            raise KeyboardInterrupt
        return visit(*arguments)

    monkeypatch.setattr(batches, "visit", interrupted)
    found = close_gap(problem, start, 1e-6, watch := Watch())
    check(problem, found, optimum)
    assert (found.status, watch.interrupted) == ("time_limit", True)
    assert found.lower_bound > start.lower_bound


@pytest.mark.parametrize("memory", [1000, 60_000])
def test_the_memory_limit_ends_the_run_with_a_valid_result(hard, monkeypatch, memory):
    problem, start, optimum = hard
    monkeypatch.setattr(search, "MEMORY", memory)
    monkeypatch.setattr(search, "NODE_OVERHEAD", 10_000)
    monkeypatch.setattr("kclust_jax.branching.pool.BYTES_PER_PAIR", 20)
    with pytest.warns(UserWarning, match="memory limit"):
        found = close_gap(problem, start, 1e-6, Watch())
    check(problem, found, optimum)
    assert found.status == "feasible"
    assert (found.tree.nodes > 1) == (memory > 1000)


def test_a_wide_tolerance_ends_sooner_and_none_at_all_still_ends(hard):
    problem, start, optimum = hard
    wide, exact = (close_gap(problem, start, tol, Watch()) for tol in (start.gap / 2, 0))
    check(problem, exact, optimum)
    assert (wide.status, wide.tree.nodes < exact.tree.nodes) == ("optimal", True)
    assert exact.gap < 1e-8
    assert close_gap(problem, start, 2 * start.gap, Watch()) is start


def test_one_program_serves_small_problems_under_any_settings(hard, caplog):
    problem, start, _ = hard
    first = close_gap(problem, start, 1e-6, Watch())
    other = kc.Problem.from_distances(table(1)[:33, :12], 3)
    with jax.log_compiles():
        close_gap(other, crude(other, np.arange(3)), 1e-6, Watch())
    assert "raise_bounds" not in caplog.text
    with jax.enable_x64(True):
        again = close_gap(problem, start, 1e-6, Watch())
    assert (again.lower_bound, again.tree.nodes) == (first.lower_bound, first.tree.nodes)


def test_only_exact_branches_and_only_an_open_gap_suggests_it(hard):
    problem, default, optimum = hard
    found = kc.solve(problem, exact=True)
    assert (default.tree, default.status, found.status) == (None, "feasible", "optimal")
    assert default.lower_bound == pytest.approx(plain.bound(table(0), 4, default.multipliers))
    check(problem, found, optimum)
    assert ends_soon(problem, default)
    assert not ends_soon(problem, found)
    wide = kc.Problem.from_distances(np.tile(table(0), 10), 4)
    assert not ends_soon(wide, replace(default, lower_bound=default.cost * 0.8))
    assert ends_soon(wide, replace(default, lower_bound=default.cost * 0.99))


def test_the_layout_of_an_accelerator(hard, monkeypatch):
    problem, start, optimum = hard
    monkeypatch.setattr(batches, "CPU_LAYOUT", batches.Layout(lanes=32, width=4, groups=1))
    found = close_gap(problem, start, 1e-6, Watch())
    check(problem, found, optimum)
    assert found.status == "optimal"
