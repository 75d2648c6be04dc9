"""The verifier's gains, bounds and costs, against the whole matrix."""

import ast
import itertools
from pathlib import Path

import numpy as np
import pytest
from scipy.spatial.distance import cdist
from sklearn.metrics.pairwise import haversine_distances

from kclust_jax import proof
from kclust_jax.io.instance import Graph, Matrix, Points
from kclust_jax.proof import cells, certificate, distances, streets
from kclust_jax.proof.certificate import Objective
from road_helpers import paths, roads

N, M = 900, 700
NOTHING = np.zeros(0, dtype=int)


@pytest.fixture(autouse=True)
def small_cells(monkeypatch):
    monkeypatch.setattr(certificate, "FEW_PAIRS", 0)
    monkeypatch.setattr(cells, "LEAF_PAIRS", 0)
    monkeypatch.setattr(cells, "LEAF_FACILITIES", 3)
    monkeypatch.setattr(streets, "DISTRICT_NODES", 60)


def geometry(name, random):
    """A ruler, and its distances (N, M)."""
    kind, _, detail = name.partition(" ")
    if kind == "graph":
        options = {"one-way": {"one_way": 0.1}, "pieces": {"cuts": 0.05}, "dense": {"loops": 1}}
        edges, sites = roads(N, **options.get(detail, {})), random.permutation(N)[:M]
        graph = Graph(np.column_stack(edges.coords), edges.data, sites, directed=True)
        return distances.ruler(graph, N), paths(edges)[:, sites]
    points, rounding = random.normal(size=(N + M, int(detail))), "none"
    if kind == "haversine":
        points = random.uniform(-1, 1, (N + M, 2)) * [90, 180]
        lengths = 6371.0088 * haversine_distances(*np.split(np.radians(points), [N]))
    elif kind == "floor":
        points, kind, rounding = random.integers(0, 300, (N + M, 2)) / 10, "euclidean", kind
        lengths = np.floor(cdist(points[:N], points[N:]))
    else:
        if kind == "far":
            points, kind = points + 1e7 * (np.arange(N + M) % 2)[:, None], "euclidean"
        lengths = cdist(points[:N], points[N:], kind)
    return distances.ruler(Points(points[:N], points[N:], kind, rounding), N), lengths


def plain_gains(objective, lengths, multipliers, u):
    lengths = np.where(lengths > objective.max_distance, np.inf, lengths)
    lengths[objective.weights == 0] = 0
    savings = multipliers[:, None] - objective.weights[:, None] * lengths**objective.power
    extras = 0 if objective.opening_costs is None else -objective.opening_costs
    if u is not None:
        savings -= np.outer(objective.demands, u)
        extras = extras + np.nan_to_num(objective.capacities) * u
    return np.maximum(savings, 0).sum(axis=0) + extras


NAMES = "euclidean 2,sqeuclidean 1,cityblock 3,chebyshev 2,cosine 3,haversine 2,floor 2"
NAMES += ",euclidean 30,cosine 12,far 20,cityblock 9,canberra 2"
NAMES += ",graph,graph one-way,graph pieces,graph dense"


@pytest.mark.parametrize("model", ["plain", "limits", "no k"])
@pytest.mark.parametrize("name", NAMES.split(","))
def test_skipping_changes_no_gain_and_no_bound(name, model):
    random = np.random.default_rng(0)
    ruler, lengths = geometry(name, random)
    weights, power = random.integers(0, 4, N) * 0.7, 1 if model == "plain" else 1.5
    finite = np.where(np.isfinite(lengths), lengths, lengths[np.isfinite(lengths)].max())
    radii = np.sort(finite)[:, 80] * random.uniform(0.8, 1.2, N)
    multipliers = weights * radii**power * np.where(random.random(N) < 0.05, -1, 1)
    typical = np.median(multipliers)
    multipliers[weights == 0] = 0.01 * typical
    objective, u = Objective(ruler, M, weights, power, 9, np.array([3, 77])), None
    if model == "limits":
        capacities = np.where(random.random(M) < 0.2, np.inf, random.uniform(5, 20, M))
        u = np.where(np.isfinite(capacities), random.random(M) * typical / 4, 0)
        objective = objective._replace(
            capacities=capacities, demands=random.random(N), max_distance=np.median(radii)
        )
    if model == "no k":
        level = np.quantile(plain_gains(objective, lengths, multipliers, u), 0.9)
        objective = objective._replace(k=None, opening_costs=level * random.uniform(1, 1.2, M))
    gains = plain_gains(objective, lengths, multipliers, u)
    found = certificate.gains_of(objective, multipliers, u)
    np.testing.assert_allclose(found, gains, atol=1e-11 * np.abs(gains).max(), rtol=0)

    free = np.sort(np.delete(gains, objective.fixed))
    taken = gains[objective.fixed].sum() + (free[free > 0] if model == "no k" else free[-7:]).sum()
    for centers in (NOTHING, np.argsort(gains)[-9:]):
        shares = []
        bound = certificate.bound_of(objective, multipliers, u, shares.append, centers)
        assert bound.value == pytest.approx(multipliers.sum() - taken, abs=1e-11 * bound.magnitude)
        assert shares == sorted(shares) and shares[-1] == 1
    if ruler.nearest is not None:
        np.testing.assert_allclose(ruler.nearest(centers), lengths[:, centers].min(axis=1), 1e-8)


@pytest.mark.parametrize("power", [1, 2.5])
@pytest.mark.parametrize("name", ["euclidean 2", "cityblock 2", "haversine 2", "cosine 3", "graph"])
def test_a_cell_is_skipped_only_below_its_best_gain_and_small_ones_are(name, power):
    random = np.random.default_rng(1)
    ruler, lengths = geometry(name, random)
    objective = Objective(ruler, M, random.random(N), power, 3, NOTHING)
    multipliers = objective.weights * np.median(lengths) ** power
    gains = plain_gains(objective, lengths, multipliers, None)
    pricing = certificate._Gains(objective, multipliers, None)
    waiting, skipped = [ruler.cell(np.arange(M), pricing.reach)], []
    for cell in waiting:
        best = gains[cell.facilities].max()
        assert not pricing.all_below(cell, best)
        if (parts := cell.parts()) is None:
            skipped.append(pricing.all_below(cell, best * (1.5 if name == "graph" else 1.1)))
        waiting += parts or []
    assert np.mean(skipped) > 0.5


@pytest.mark.parametrize("k", [None, 3])
def test_a_branch_takes_the_best_set_that_obeys_it(k):
    random = np.random.default_rng(2)
    lengths, multipliers = random.random((9, 7)), random.random(9)
    objective = Objective(
        distances.ruler(Matrix(lengths), 9),
        7,
        np.ones(9),
        1,
        k,
        np.array([0]),
        random.random(7) * 3,
    )
    gains = certificate.gains_of(objective, multipliers)
    for opened, closed in (
        ([], []),
        ([4], [1, 2]),
        ([4], [4]),
        ([1, 2, 3], []),
        ([], [1, 2, 3, 4, 5]),
    ):
        sets = [
            chosen
            for size in ([k] if k else range(8))
            for chosen in itertools.combinations(range(7), size)
            if {0, *opened} <= set(chosen) and not set(closed) & set(chosen)
        ]
        most = max((gains[list(chosen)].sum() for chosen in sets), default=-np.inf)
        bound = certificate.bound_from(objective, multipliers, gains, opened, closed)
        assert bound.value == pytest.approx(multipliers.sum() - most)


def test_a_cost_follows_the_labels_and_the_limits():
    lengths = np.array([[1, 5], [2, 0.1 + 0.2], [9, 4]])
    objective = Objective(
        distances.ruler(Matrix(lengths), 3),
        2,
        np.array([2, 10, 0]),
        1,
        2,
        NOTHING,
        np.array([7, 1]),
    )._replace(capacities=np.array([2, 1]), demands=np.ones(3))
    both, labels = np.arange(2), np.array([0, 1, 0])
    assert certificate.cost_of(objective, both)[0] == pytest.approx(13)
    assert certificate.cost_of(objective, both, np.array([1, 0, 0]))[0] == 38
    assert certificate.cost_of(objective._replace(max_distance=8), both, labels)[0] == np.inf
    just = objective._replace(weights=np.array([0, 10, 0]), demands=None, max_distance=0.3)
    assert certificate.cost_of(just, both)[0] == pytest.approx(11)
    assert not len(certificate.overloaded(objective, both, labels))
    assert list(certificate.overloaded(objective, both, np.array([0, 1, 1]))) == [1]


def test_costs_are_whole_only_if_all_their_terms_are():
    grid = Points(np.array([[0.0, 0], [3, 4], [1, 1]]), None, "manhattan")
    whole = Objective(distances.ruler(grid, 3), 3, np.ones(3), 2, 1, NOTHING)
    assert certificate.is_integral(whole)
    for change in (
        {"power": 1.5},
        {"weights": np.full(3, 0.3)},
        {"opening_costs": np.full(3, 0.5)},
        {"ruler": distances.ruler(Points(grid.clients / 2, None, "manhattan"), 3)},
    ):
        assert not certificate.is_integral(whole._replace(**change))


def test_the_arithmetic_imports_nothing_of_the_solver():
    names = ("cells", "certificate", "distances", "sparse_rows", "streets", "tree", "tree_check")
    allowed = ["kclust_jax.arrays", "kclust_jax.io.instance"]
    allowed += [f"kclust_jax.proof.{name}" for name in names]
    for name in names:
        tree = ast.parse(Path(proof.__file__).with_name(f"{name}.py").read_text())
        modules = [n.names[0].name for n in ast.walk(tree) if isinstance(n, ast.Import)]
        for node in ast.walk(tree):
            if isinstance(node, ast.ImportFrom) and node.module == "kclust_jax.proof":
                modules += [f"{node.module}.{alias.name}" for alias in node.names]
            elif isinstance(node, ast.ImportFrom):
                modules.append(node.module)
        assert not [m for m in modules if m.startswith(("jax", "kclust")) and m not in allowed]
