"""Repair, swap search and recombination, against their definitions."""

from itertools import combinations

import numpy as np
import pytest
from scipy.spatial.distance import cdist

import kclust_jax as kc
from kclust_jax.search import improve, recombine
from kclust_jax.search.core import Core
from kclust_jax.search.drift import drifted
from kclust_jax.search.incumbent import Incumbent
from kclust_jax.search.swaps import Swaps
from kclust_jax.watch import Watch


def instance(seed, size, k, fixed=()):
    random = np.random.default_rng(seed)
    points = random.random((size, 2))
    costs = cdist(points, points) if seed % 2 else random.integers(0, 20, (size, size)) * 1.0
    problem = kc.Problem.from_distances(costs, k, fixed=fixed)
    return Core.build(problem, np.arange(size), np.full(size, 100.0)), costs, random


def cost(costs, chosen):
    return costs[:, chosen].min(axis=1).sum()


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("share", [0, 0.2, 1])
def test_repair_and_descent_end_at_a_local_optimum(seed, share):
    core, costs, random = instance(seed, 60, 12, fixed=[5])
    swaps = Swaps(Watch())
    start = swaps.repair(core, random.random(60) < share, 12)
    end = swaps.descend(core, start)
    assert start.sum() == end.sum() == 12
    assert end[5]
    centers = set(np.flatnonzero(end))
    neighbors = [
        cost(costs, sorted(centers - {old} | {new}))
        for old in centers - {5}
        for new in np.flatnonzero(~end)
    ]
    assert cost(costs, end) <= min(cost(costs, start), *neighbors) + 1e-9


@pytest.mark.parametrize("seed", range(4))
def test_many_swaps_at_once_always_lower_the_cost(seed):
    core, costs, random = instance(seed, 300, 60)
    chosen, moved = random.permutation(300) < 60, []
    while True:  # at temperature 0, a sweep makes the profitable swaps alone
        after = Swaps(Watch()).anneal(core, chosen, np.zeros(1), random)
        if cost(costs, after) > cost(costs, chosen) - 1e-9:
            break
        chosen, moved = after, [*moved, (after & ~chosen).sum()]
    assert max(moved) > 1
    assert cost(costs, Swaps(Watch()).descend(core, chosen)) == pytest.approx(cost(costs, chosen))


@pytest.mark.parametrize("seed", range(6))
def test_recombination_finds_the_best_mix(seed):
    core, costs, random = instance(seed, 30, 4)
    parents = [random.permutation(30) < 4 for _ in range(3)]
    farthest = np.max([costs[:, parent].min(axis=1) for parent in parents], axis=0)
    agreed = set(np.flatnonzero(np.all(parents, axis=0)))
    best = min(
        cost(costs, list(mix))
        for mix in combinations(np.flatnonzero(np.any(parents, axis=0)), 4)
        if agreed <= set(mix) and (costs[:, mix].min(axis=1) <= farthest).all()
    )
    child = recombine.recombine(core, parents, 0, Watch())
    assert child.sum() == 4
    assert cost(costs, child) == pytest.approx(best)


def test_recombination_in_patches_keeps_k_and_improves(monkeypatch):
    monkeypatch.setattr(recombine, "PATCH", 25)
    core, costs, random = instance(1, 200, 40)
    parents = [random.permutation(200) < 40 for _ in range(3)]
    child = recombine.recombine(core, parents, 0, Watch())
    assert child.sum() == 40
    assert cost(costs, child) < min(cost(costs, parent) for parent in parents)


def test_shaking_moves_two_centers_that_gain_only_together():
    # Facilities 0 and 1 split the clients one way, 2 and 3 another; a mixed pair serves one badly.
    costs = np.array([[5, 8, 4, 8], [5, 8, 8, 4], [8, 5, 4, 8], [8, 5, 8, 5]])
    problem = kc.Problem.from_distances(costs, 2)
    core = Core.build(problem, np.arange(4), np.full(4, 100.0))
    stuck = core.mask(np.array([0, 1]))
    assert (Swaps(Watch()).descend(core, stuck) == stuck).all()
    best = Incumbent(problem, 1e-4, Watch())
    best.offer(np.array([0, 1]))
    improve._shake(best, np.arange(4), 0, Watch())
    assert (best.centers.tolist(), best.cost) == ([2, 3], 17)


@pytest.mark.parametrize(("metric", "power"), [("euclidean", 1), ("sqeuclidean", 1), ("l2", 5)])
def test_drifting_spaces_centers_evenly_and_leaves_fixed_ones(metric, power):
    line = np.arange(1001.0)[:, None]
    problem = kc.Problem.from_points(
        line, 3, facilities=line[::-1], metric=metric, power=power, fixed=[0]
    )
    np.testing.assert_allclose(
        drifted(problem, np.array([0, 300, 700]), Watch()), [0, 400, 800], atol=12
    )


def test_drifting_keeps_k_centers_where_all_points_coincide():
    problem = kc.Problem.from_points(np.ones((600, 2)), 2)
    assert drifted(problem, np.array([4, 9]), Watch()).tolist() == [4, 9]
