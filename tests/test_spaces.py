"""Every fast way to find near pairs or gains, against the whole matrix."""

import tracemalloc

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.csgraph import floyd_warshall
from scipy.spatial.distance import cdist
from sklearn.metrics.pairwise import haversine_distances

import kclust_jax as kc
import plain
from kclust_jax.engine import table_for
from kclust_jax.problem import graph as graph_module
from kclust_jax.problem.metrics import Norm
from kclust_jax.problem.space import Pairs
from kclust_jax.watch import Watch

pytestmark = pytest.mark.usefixtures("compile_early")

N, M = 1300, 900
ROUNDED = {"floor": np.floor, "ceil": np.ceil, "nearest": lambda d: np.floor(d + 0.5)}


def point_case(name, dimension, random):
    points = random.normal(size=(N + M, dimension)) * 10 ** random.uniform(-1, 1, (N + M, 1))
    if name in ROUNDED:  # decimal grids put many distances on the rounding's edge
        points = random.integers(0, 150, (N + M, dimension)) / 10
        return points, Norm(2, name), ROUNDED[name](cdist(points[:N], points[N:]))
    if name == "haversine":
        points = random.uniform(-1, 1, (N + M, 2)) * [90, 180]
        return points, name, 6371.0088 * haversine_distances(*np.split(np.radians(points), [N]))
    if name == "far clusters":
        points += 1e7 * (np.arange(N + M) % 2)[:, None]
        name = "euclidean"
    return points, name, cdist(points[:N], points[N:], name)


@pytest.mark.parametrize(
    ("name", "dimension", "power"),
    [
        *[(name, 2, 1) for name in ("euclidean", "haversine", *ROUNDED)],
        ("cityblock", 3, 2),
        ("chebyshev", 1, 1.5),
        ("cosine", 3, 1),
        ("sqeuclidean", 2, 1),
        ("euclidean", 40, 2),
        ("far clusters", 40, 1),
        ("cosine", 16, 1),
        ("cityblock", 8, 1),
        ("canberra", 3, 1),
    ],
)
def test_points_match_their_matrix(name, dimension, power):
    random = np.random.default_rng(0)
    points, metric, distances = point_case(name, dimension, random)
    weights = random.integers(0, 4, N)
    problem = kc.Problem.from_points(
        points[:N], 5, facilities=points[N:], metric=metric, power=power, weights=weights
    )
    compare(problem, distances, plain.cost_matrix(distances, power, weights), random)


@pytest.mark.parametrize("stored", [True, False])
def test_graphs_match_their_matrix(stored, monkeypatch):
    monkeypatch.setattr(graph_module, "STORED_ENTRIES", 10**9 * stored)
    random = np.random.default_rng(1)
    ring = sparse.diags_array(random.uniform(1, 2, 299), offsets=1)
    edges = ring + sparse.triu(sparse.random_array((300, 300), density=0.005, rng=random), 2)
    sites = random.permutation(300)[:200]
    distances = floyd_warshall(edges.tocsr(), directed=False)[:, sites]
    problem = kc.Problem.from_graph(edges, 5, facilities=sites)
    compare(problem, distances, distances, random)
    plain.check_solution(kc.solve(problem), distances, 5)


def compare(problem, distances, costs, random):
    clients, size = distances.shape
    chosen = random.permutation(size)[: size * 3 // 4]
    distances, costs = distances[:, chosen], costs[:, chosen]
    ranked = np.sort(distances, axis=1)
    np.testing.assert_allclose(
        problem.space.nearest(chosen, 3)[1], ranked[:, :3], rtol=1e-7, atol=1e-14
    )

    ranks = random.integers(0, 30, clients)
    radii = (ranked[np.arange(clients), ranks] + ranked[np.arange(clients), ranks + 1]) / 2
    pairs = problem.space.within(radii, chosen)
    found = np.zeros(distances.shape, dtype=int)
    np.add.at(found, (pairs.clients, pairs.facilities), 1)
    np.testing.assert_array_equal(found, distances < radii[:, None])

    table, multipliers = table_for(problem, 1e-4, Watch()), problem.weights * radii**problem.power
    expected = np.maximum(multipliers[:, None] - costs, 0).sum(axis=0)
    gains = table.gains(multipliers, np.arange(size), Watch())
    assert (gains.most[chosen] >= expected * (1 - 1e-12)).all()
    np.testing.assert_allclose(
        gains.likely[chosen], expected, rtol=1e-3, atol=1e-4 * expected.max()
    )

    found = np.zeros(distances.shape)
    for pairs in table.near(radii, chosen):
        np.add.at(found, (pairs.clients, pairs.facilities), pairs.values)
    np.testing.assert_allclose(found, distances * (distances < radii[:, None]), 1e-7, 1e-14)
    positions, nearest = table.assign(chosen)
    for values in (nearest, distances[np.arange(clients), positions]):
        np.testing.assert_allclose(values, ranked[:, 0], rtol=1e-7, atol=1e-14)

    blocks = table.blocks(multipliers, chosen, 0 * radii, 1 + 0 * radii, Watch())
    held = np.full((clients + 1, table.slots(len(chosen))), np.inf)
    members = table.members[np.asarray(blocks.tiles)][:, :, None]
    held[members, np.asarray(blocks.facilities)[..., None]] = blocks.costs
    near = costs < multipliers[:, None]
    noise = 1e-3 * np.median(multipliers)
    np.testing.assert_allclose(held[:-1, : len(chosen)][near], costs[near], rtol=1e-3, atol=noise)


@pytest.mark.parametrize("scale", [0, 1e-300, 1, 1e300])
def test_pairs_sort_exactly_whatever_their_range(scale):
    random = np.random.default_rng(4)
    values = scale * random.choice([-0.0, 0, 1e-30, 1e-20, 1, 1 + 1e-15, 1 + 2e-15, 7], 5000)
    clients = random.integers(0, 300, 5000) * 1000
    found = Pairs(clients, np.arange(5000), values).by_client()
    order = np.lexsort((values, clients))
    for field, whole in ((found.clients, clients), (found.values, values)):
        np.testing.assert_array_equal(field, whole[order])
        np.testing.assert_array_equal(field, whole[found.facilities])
    assert len(set(found.facilities)) == 5000


def test_without_their_own_distances_facilities_meet_through_a_client():
    distances = np.random.default_rng(2).random((7, 5))
    expected = (distances[:, :, None] + distances[:, None, :]).min(axis=0) * (1 - np.eye(5))
    space = kc.Problem.from_distances(distances, 2).space
    np.testing.assert_allclose(space.facility_distances(np.arange(5), np.arange(5)), expected)


@pytest.mark.parametrize("kind", ["points", "memory map"])
def test_no_stage_holds_the_matrix(kind, tmp_path):
    points = np.random.default_rng(3).random((6000, 2))
    if kind == "memory map":
        np.save(tmp_path / "matrix.npy", cdist(points, points).astype(np.float32))
    tracemalloc.start()
    try:
        if kind == "points":
            problem = kc.Problem.from_points(points, 20)
        else:
            problem = kc.Problem.from_distances(np.load(tmp_path / "matrix.npy", mmap_mode="r"), 20)
        solution = kc.solve(problem, tol=1e-3)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert solution.gap < 5e-3
    assert peak < 4 * len(points) ** 2
