"""The engine on a road network, against the whole matrix of costs."""

import numpy as np
import pytest

import kclust_jax as kc
import plain
from kclust_jax.engine import roads as roads_module
from kclust_jax.engine import table_for
from kclust_jax.engine.roads import RoadTable
from kclust_jax.engine.rows import FetchedTable
from kclust_jax.engine.searched import SearchedTable
from kclust_jax.problem import dissection
from kclust_jax.problem import graph as graph_module
from kclust_jax.watch import Watch
from road_helpers import paths, roads

N, M = 1500, 1100


@pytest.fixture(autouse=True)
def large_early(monkeypatch):
    monkeypatch.setattr(graph_module, "STORED_ENTRIES", 0)
    monkeypatch.setattr(roads_module, "STRIPS_PER_TILE", 5)
    monkeypatch.setattr(roads_module, "WAVE_CLIENTS", 20_000)


@pytest.mark.parametrize(
    ("graph", "options", "tol", "size"),
    [
        ({}, {}, 1e-4, 128),
        ({"one_way": 0.1, "loops": 0.6}, {"power": 2, "max_distance": 0.2}, 1e-4, 256),
        ({"cuts": 0.1}, {"power": 1.5}, 1e-9, 128),
    ],
)
def test_gains_and_blocks_match_the_matrix(graph, options, tol, size, monkeypatch):
    monkeypatch.setattr(dissection, "CELL_SIZES", (size,))
    random = np.random.default_rng(0)
    edges, sites = roads(N, **graph), random.permutation(N)[:M]
    lengths, power = paths(edges)[:, sites], options.get("power", 1)
    lengths[lengths > options.get("max_distance", np.inf)] = np.inf
    weights = random.pareto(1, N) * (random.random(N) < 0.9) * (lengths.min(axis=1) < np.inf)
    problem = kc.Problem.from_graph(
        edges, M, directed=True, facilities=sites, weights=weights, **options
    )
    table = table_for(problem, tol, Watch(), compiled=True)
    assert isinstance(table, RoadTable)
    costs = np.where(weights[:, None] > 0, lengths, 0) ** power * weights[:, None]
    multipliers, error = weights * random.uniform(0, 0.3, N) ** power, tol / 5

    for chosen in (np.arange(M), random.permutation(M)[:70]):
        expected = np.maximum(multipliers[:, None] - costs[:, chosen], 0).sum(axis=0)
        found = table.gains(multipliers, chosen, Watch()).most
        assert (found >= expected * (1 - 1e-14)).all()
        np.testing.assert_allclose(found, expected, rtol=0, atol=error * expected.max())
    assert table.gains(np.zeros(N), chosen, Watch()).most.max() == 0

    blocks = table.blocks(multipliers, chosen, np.zeros(N), np.ones(N), Watch())
    tiles, positions, values = (np.asarray(array)[: blocks.used] for array in blocks[:3])
    clients, positions = np.broadcast_arrays(table.members[tiles][:, :, None], positions[..., None])
    real = (clients >= 0) & (positions < len(chosen)) & (weights[clients] > 0)
    clients, positions, listed = clients[real], positions[real], np.zeros((N, len(chosen)), int)
    np.testing.assert_allclose(values[real], costs[clients, chosen[positions]], rtol=error)
    np.add.at(listed, (clients, positions), 1)
    assert listed.max() == 1 and listed[costs[:, chosen] < multipliers[:, None]].all()


def test_one_way_roads_are_solved_and_verified(monkeypatch):
    monkeypatch.setattr("kclust_jax.problem.problem.SMALL_PAIRS", 0)
    two_way = roads(N, loops=0).tocsr()
    edges = two_way.maximum(roads(N, loops=0.3, one_way=1).tocsr() * 0.5)
    edges.data[edges.data == 0] = 1e-3
    problem = kc.Problem.from_graph(edges, 60, directed=True)
    solution = kc.solve(problem)
    plain.check_solution(solution, paths(edges), 60)
    assert kc.verify(problem, solution).gap < 2e-3


def test_without_tables_short_searches_are_repeated_and_long_ones_stored(monkeypatch):
    monkeypatch.setattr("kclust_jax.problem.problem.SMALL_PAIRS", 0)
    monkeypatch.setattr(dissection, "MOST_GATES", 0)
    edges = roads(600, loops=0.3)
    problem = kc.Problem.from_graph(edges, 300, power=2)
    assert isinstance(table_for(problem.with_k(5), 1e-4, Watch()), FetchedTable)
    assert isinstance(table_for(problem, 1e-4, Watch()), SearchedTable)
    solution = kc.solve(problem)
    plain.check_solution(solution, paths(edges) ** 2, 300)
    assert solution.gap < 2e-3
