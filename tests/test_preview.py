"""The preview of a large map, against the whole matrix of costs."""

import numpy as np
import pytest
from scipy import sparse
from scipy.spatial.distance import cdist

import kclust_jax as kc
from kclust_jax.engine import table_for
from kclust_jax.preview import first_state, preview, stage
from kclust_jax.preview.merged import MergedSpace
from kclust_jax.problem import graph as graph_module
from kclust_jax.search.incumbent import Incumbent
from kclust_jax.watch import Watch
from road_helpers import paths, roads

N, K = 2100, 12


@pytest.fixture(autouse=True)
def large_early(monkeypatch):
    monkeypatch.setattr(graph_module, "STORED_ENTRIES", 0)
    monkeypatch.setattr(stage, "FEWEST_CLIENTS", dict.fromkeys(stage.FEWEST_CLIENTS, 0))


def case(name):
    """A problem, and its costs."""
    random = np.random.default_rng(0)
    weights, options = random.pareto(2, N) * (random.random(N) < 0.9), {}
    if name == "cities":
        points, weights = random.random((N, 2)) ** 3, random.pareto(0.6, N)
        problem = kc.Problem.from_points(points, K, weights=weights)
        return problem, weights[:, None] * cdist(points, points)
    if name == "copies":
        points = random.integers(0, 20, (N, 2))
        problem = kc.Problem.from_points(points, K, weights=weights, power=2, fixed=[5, 9])
        return problem, weights[:, None] * cdist(points, points) ** 2
    edges = roads(N) if name != "islands" else sparse.block_diag([roads(N - 40), roads(40)])
    lengths = paths(edges)
    if name == "limits":
        options = {"opening_costs": random.random(N) * 5, "max_distance": 0.7}
        lengths[lengths > 0.7] = np.inf
    costs = weights[:, None] * np.where(weights[:, None] > 0, lengths, 0)
    return kc.Problem.from_graph(edges, K, weights=weights, **options), costs


def claims(problem, costs, centers, multipliers):
    """The cost and the bound, from their definitions."""
    fees = np.zeros(N) if problem.opening_costs is None else problem.opening_costs
    gains = np.maximum(multipliers[:, None] - costs, 0).sum(axis=0) - fees
    rivals = np.sort(np.delete(gains, problem.fixed))[len(problem.fixed) - K :]
    assert len(set(centers)) == K and set(problem.fixed) <= set(centers)
    cost = costs[:, centers].min(axis=1).sum() + fees[centers].sum()
    return cost, multipliers.sum() - rivals.sum() - gains[problem.fixed].sum()


@pytest.mark.parametrize("name", ["roads", "islands", "limits", "cities", "copies"])
def test_a_preview_gives_good_centers_a_true_bound_and_a_start(name):
    problem, costs = case(name)
    best = Incumbent(problem, 1e-4, watch := Watch(), table_for(problem, 1e-4, Watch()))
    state = first_state(best, 0, None, start := preview(best, 0))
    cost, bound = claims(problem, costs, best.centers, best.certificate.multipliers)
    assert watch.cost == pytest.approx(cost)
    assert 0.85 * cost < watch.lower_bound <= bound
    assert set(np.flatnonzero(state.y)) == set(start.centers) <= set(state.working)


def test_dense_points_drift_before_the_lp_begins():
    points = np.random.default_rng(0).random((6000, 2))
    problem = kc.Problem.from_points(points, K)
    best = Incumbent(problem, 1e-4, Watch(), table_for(problem, 1e-4, Watch()))
    start = preview(best, 0)
    before, after = (cdist(points, points[one.centers]).min(axis=1).sum() for one in (start, best))
    assert len(best.centers) == K
    assert best.cost == pytest.approx(after)
    assert after < 0.999 * before


@pytest.mark.parametrize("until", ["cost", "lower_bound"])
def test_a_run_stopped_in_its_preview_verifies(until):
    problem, costs = case("roads")
    solution = kc.solve(problem, callback=lambda now: 0 < getattr(now, until) < np.inf)
    cost, bound = claims(problem, costs, solution.centers, solution.multipliers)
    assert (solution.cost, solution.lower_bound) == pytest.approx((cost, bound), rel=1e-10)
    assert (solution.lower_bound > 0) == (until == "lower_bound")
    kc.verify(problem, solution)


def test_hubs_know_each_other_up_to_their_horizons():
    random = np.random.default_rng(1)
    edges, sites = roads(N, one_way=0.05), random.permutation(N)[:900]
    hubs, horizons = random.permutation(900)[:200], random.uniform(0.1, 0.6, 200)
    whole = graph_module.GraphSpace(edges, sites, directed=True)
    space, chosen = MergedSpace(whole, hubs, sites[hubs], horizons), random.permutation(200)[:50]
    lengths = paths(edges)[np.ix_(sites[hubs], sites[hubs[chosen]])]
    cut = np.minimum(lengths, horizons[:, None])
    np.testing.assert_allclose(space.nearest(chosen, 3)[1], np.sort(cut)[:, :3])
    pairs = space.within(np.full(200, 0.3), chosen)
    np.testing.assert_allclose(pairs.values, lengths[pairs.clients, pairs.facilities])
    assert len(pairs.values) == (lengths < np.minimum(horizons, 0.3)[:, None]).sum()
