"""Repair, swap search and recombination, against their definitions."""

from itertools import combinations

import numpy as np
import pytest
from scipy.spatial.distance import cdist

import kclust_jax as kc
from kclust_jax.engine import table_for
from kclust_jax.search import blocked, recombine
from kclust_jax.search.candidates import core_of
from kclust_jax.search.drift import drift
from kclust_jax.search.incumbent import Incumbent
from kclust_jax.search.swaps import Swaps
from kclust_jax.watch import Watch

both_kinds = pytest.mark.parametrize("compiled", [False, True])


def instance(seed, size, k, compiled, **options):
    random = np.random.default_rng(seed)
    points = random.random((size, 2))
    costs = cdist(points, points) if seed % 2 else random.integers(0, 20, (size, size)) * 1.0
    problem = kc.Problem.from_distances(costs, k, **options)
    table = table_for(problem, 1e-4, Watch(), compiled=compiled)
    core = core_of(problem, table, np.arange(size), np.full(size, 100.0), Watch())
    return core, table, costs, random


def cost(costs, chosen):
    return costs[:, chosen].min(axis=1).sum()


@both_kinds
@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("share", [0, 0.2, 1])
def test_repair_and_descent_end_at_a_local_optimum(seed, share, compiled):
    core, _, costs, random = instance(seed, 60, 12, compiled, fixed=[5])
    swaps = Swaps(Watch())
    start = swaps.repair(core, random.random(60) < share)
    end = swaps.descend(core, start)
    assert start.sum() == end.sum() == 12
    assert end[5]
    centers = set(np.flatnonzero(end))
    neighbors = [
        cost(costs, sorted(centers - {old} | {new}))
        for old in centers - {5}
        for new in np.flatnonzero(~end)
    ]
    assert cost(costs, end) <= min(cost(costs, start), *neighbors) + 1e-5


@both_kinds
@pytest.mark.parametrize("seed", range(4))
def test_with_no_k_no_opening_closing_or_swap_helps(seed, compiled):
    fees = np.random.default_rng(seed).uniform(0.5, 2, 40) * (1 if seed % 2 else 20)
    core, _, costs, random = instance(seed, 40, None, compiled, opening_costs=fees)
    end = Swaps(Watch()).descend(core, random.random(40) < 0.5)
    flips = np.vstack([np.eye(40, dtype=bool), np.zeros(40, dtype=bool)])
    changes = [end ^ a ^ b for a in flips[:-1][end] for b in flips[np.append(~end, True)]]
    changes += [end ^ flip for flip in flips]
    best = min(cost(costs, one) + fees @ one for one in changes if one.any())
    assert core.cost(end) == pytest.approx(best, rel=1e-6)


@pytest.mark.parametrize("kind", ["lists", "blocks", "blocks with shared rows"])
@pytest.mark.parametrize("seed", range(4))
def test_many_swaps_at_once_always_lower_the_cost(seed, kind, monkeypatch):
    if "shared" in kind:
        monkeypatch.setattr(blocked, "TABLE_CELLS", 1)
    core, _, costs, random = instance(seed, 300, 60, kind != "lists")
    chosen, moved = random.permutation(300) < 60, []
    while True:  # at temperature 0, a sweep makes the profitable swaps alone
        after = Swaps(Watch()).anneal(core, chosen, np.zeros(1), random)
        if np.array_equal(after, chosen):
            break
        assert after.sum() == 60
        assert cost(costs, after) < cost(costs, chosen)
        chosen, moved = after, [*moved, (after & ~chosen).sum()]
    assert max(moved) > 1


@both_kinds
@pytest.mark.parametrize("seed", range(6))
def test_recombination_finds_the_best_mix(seed, compiled):
    core, table, costs, random = instance(seed, 30, 4, compiled)
    parents = [random.permutation(30) < 4 for _ in range(3)]
    farthest = np.max([costs[:, parent].min(axis=1) for parent in parents], axis=0)
    agreed = set(np.flatnonzero(np.all(parents, axis=0)))
    best = min(
        cost(costs, list(mix))
        for mix in combinations(np.flatnonzero(np.any(parents, axis=0)), 4)
        if agreed <= set(mix) and (costs[:, mix].min(axis=1) <= farthest).all()
    )
    child = recombine.recombine(core, table, parents, 0, Watch())
    assert child.sum() == 4
    assert cost(costs, child) == pytest.approx(best)


def test_recombination_in_patches_keeps_k_and_improves(monkeypatch):
    monkeypatch.setattr(recombine, "PATCH", 25)
    core, table, costs, random = instance(1, 200, 40, False)
    parents = [random.permutation(200) < 40 for _ in range(3)]
    child = recombine.recombine(core, table, parents, 0, Watch())
    assert child.sum() == 40
    assert cost(costs, child) < min(cost(costs, parent) for parent in parents)


def drifted(problem, centers):
    best = Incumbent(problem, 1e-4, Watch())
    drift(best, np.array(centers))
    return best.centers


@pytest.mark.parametrize(("metric", "power"), [("euclidean", 1), ("sqeuclidean", 1), ("l2", 5)])
def test_drifting_spaces_centers_evenly_and_leaves_fixed_ones(metric, power):
    line = np.arange(1001.0)[:, None]
    problem = kc.Problem.from_points(
        line, 3, facilities=line[::-1], metric=metric, power=power, fixed=[0]
    )
    np.testing.assert_allclose(drifted(problem, [0, 300, 700]), [0, 400, 800], atol=12)


def test_drifting_keeps_k_centers_where_all_points_coincide():
    problem = kc.Problem.from_points(np.ones((600, 2)), 2)
    assert len(set(drifted(problem, [4, 9]))) == 2
