"""The search for centers that serve everyone, where few pairs are within reach."""

from itertools import combinations

import numpy as np
import pytest

import kclust_jax as kc
from kclust_jax.search import cover as module
from kclust_jax.search.cover import cover
from kclust_jax.watch import Watch


@pytest.fixture(autouse=True)
def impatient(monkeypatch):
    monkeypatch.setattr(module, "PATIENCE", 1e7)


def planted(far, seed=0):
    """60 sites that serve 6 of 60 clients each. Ten of them serve everyone, at 4 a client."""
    random = np.random.default_rng(seed)
    costs, hidden = np.full((60, 60), float(far)), random.choice(np.arange(10, 60), 10, False)
    for site in range(60):
        costs[random.choice(60, 6, replace=False), site] = random.integers(4, size=6)
    costs[:, hidden] = far
    costs[np.arange(60), np.repeat(hidden, 6)] = 4
    return costs, np.sort(hidden)


@pytest.mark.parametrize(("far", "limit"), [(np.inf, None), (1e6, None), (5, 4)])
def test_a_planted_cover_is_found_from_a_start_that_leaves_clients_out(far, limit):
    costs, hidden = planted(far)
    problem = kc.Problem.from_distances(costs, 10, max_distance=limit)
    assert cover(problem, np.arange(10), np.zeros(60), 0, Watch()).tolist() == hidden.tolist()


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("k", [5, None])
def test_small_problems_end_at_their_optimum(seed, k):
    random = np.random.default_rng(seed)
    costs = np.where(random.random((20, 11)) < 0.4, random.random((20, 11)), 100)
    weights, fees = random.integers(3, size=20), random.uniform(1, 3, 11)
    problem = kc.Problem.from_distances(costs, k, weights=weights, fixed=[2], opening_costs=fees)

    def cost(centers):
        return weights @ costs[:, centers].min(axis=1) + fees[centers].sum()

    found = cover(problem, np.arange(5), np.ones(20), seed, Watch())
    sets = [list(c) for size in ([k] if k else range(1, 12)) for c in combinations(range(11), size)]
    assert found.tolist() == min((centers for centers in sets if 2 in centers), key=cost)


def test_a_seed_gives_one_answer_and_an_expired_watch_the_start():
    problem = kc.Problem.from_distances(planted(1e6)[0], 12)
    first, second = (cover(problem, np.arange(12), np.ones(60), 3, Watch()) for _ in range(2))
    assert first.tolist() == second.tolist() != list(range(12))
    assert cover(problem, np.arange(12), np.ones(60), 3, Watch(0)).tolist() == list(range(12))


def test_walks_that_rest_in_a_cover_leap_and_keep_their_fixed_site():
    costs, hidden = planted(1e6)
    problem, random = (
        kc.Problem.from_distances(costs, 10, fixed=hidden[:1]),
        np.random.default_rng(0),
    )
    lists = module._list_pairs(problem, hidden, random)
    walks = module._Walks(problem, lists, hidden, 1, random)
    for _ in range(module.STAY * 10 + 2):
        assert (walks.centers == hidden).all()
        walks.leave_ruts(walks.costs())
    assert (walks.centers[:, 0] == hidden[0]).all()
    assert (walks.centers != hidden).sum(axis=1).min() >= 3
    for centers, cost in zip(walks.centers, walks.costs(), strict=True):
        assert len(set(centers)) == 10
        assert cost == costs[:, centers].min(axis=1).sum()
