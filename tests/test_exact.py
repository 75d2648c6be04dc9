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
from kclust_jax.branching import batches, close_gap, search
from kclust_jax.watch import Watch
from limits_cases import COMBINATIONS, case


def crude(problem, centers):
    """A start that leaves everything to the tree: any centers, and no bound."""
    lengths = problem.space.distances(slice(None), centers)
    cost = problem.costs(facilities=centers).min(axis=1).sum()
    cost += 0 if problem.opening_costs is None else problem.opening_costs[centers].sum()
    answer = np.array(centers), lengths.argmin(axis=1), lengths.min(axis=1), float(cost)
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


@pytest.mark.parametrize(
    "limits", [[], *(c for c in COMBINATIONS if "capacities" not in c)], ids=str
)
def test_every_model_and_input_kind(limits):
    branched = 0
    for seed in range(12):
        made = case(seed, limits)
        if (optimum := made.optimum(whole=True)) == math.inf:
            continue
        problem, sites = made.problem(), range(made.distances.shape[1])
        sets = (np.array(c) for c in combinations(sites, problem.k or len(sites)))
        starts = (crude(problem, centers) for centers in sets if set(problem.fixed) <= set(centers))
        start = next(start for start in starts if start.cost < math.inf)
        found = close_gap(problem, start, 1e-6, Watch())
        branched += found.tree is not None
        check(problem, found, optimum)
        assert (found.status, found.cost) == ("optimal", pytest.approx(optimum))
    assert branched >= 4


@pytest.fixture(scope="module")
def hard():
    costs = table(0)
    problem = kc.Problem.from_distances(costs, 4)
    return problem, kc.solve(problem), plain.optimum(costs, 4)


def test_a_run_stopped_at_any_moment_has_a_true_bound(hard):
    problem, _, optimum = hard
    start, counts = crude(problem, np.arange(4)), set()
    for calls in range(1, 200):
        seen = []
        watch = Watch(callback=lambda now: seen.append(now) or len(seen) >= calls)  # noqa: B023
        found = close_gap(problem, start, 1e-6, watch)
        check(problem, found, optimum)
        counts.add(found.tree.nodes)
        assert all(
            now.stage == "branch" and now.lower_bound <= optimum <= now.cost + 1e-12 for now in seen
        )
        if found.status != "time_limit":
            break
    assert found.status == "optimal"
    assert watch.nodes == found.tree.nodes
    assert len(counts) > 3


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


def test_one_program_serves_small_problems_under_any_precision(hard):
    problem, start, _ = hard
    first = close_gap(problem, start, 1e-6, Watch())
    compiled = batches._kernel()._cache_size()
    other = kc.Problem.from_distances(table(1)[:33, :12], 3)
    close_gap(other, crude(other, np.arange(3)), 1e-6, Watch())
    assert batches._kernel()._cache_size() == compiled
    with jax.enable_x64(True):
        again = close_gap(problem, replace(start), 1e-6, Watch())
    assert (again.lower_bound, again.tree.nodes) == (first.lower_bound, first.tree.nodes)


def test_the_layout_of_an_accelerator(hard, monkeypatch):
    problem, start, optimum = hard
    monkeypatch.setattr(batches, "CPU_LAYOUT", batches.Layout(lanes=32, width=4, groups=1))
    found = close_gap(problem, start, 1e-6, Watch())
    check(problem, found, optimum)
    assert found.status == "optimal"
