"""Graphs as input: one-way edges, dead ends and repeated entries."""

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.csgraph import floyd_warshall

from kclust_jax.problem import graph as graph_module
from kclust_jax.problem.graph import GraphSpace

NOTHING = np.zeros(0, dtype=int)


def one_way(*edges):
    tails, heads, lengths = np.array(edges).T
    size = max(tails.max(), heads.max()) + 1
    return sparse.coo_array((lengths, (tails, heads)), shape=(size, size))


@pytest.mark.parametrize("stored", [True, False])
@pytest.mark.parametrize("density", [0.015, 0.08])
def test_a_client_travels_to_its_center(stored, density, monkeypatch):
    monkeypatch.setattr(graph_module, "STORED_ENTRIES", 10**9 * stored)
    random = np.random.default_rng(0)
    edges = sparse.random_array((120, 120), density=density, rng=random).tocsr()
    sites = random.permutation(120)[:50]
    paths = floyd_warshall(edges)
    space, chosen = GraphSpace(edges, sites, directed=True), np.arange(0, 50, 2)
    expected = paths[:, sites[chosen]]
    np.testing.assert_allclose(space.distances(slice(None), chosen), expected)
    np.testing.assert_allclose(space.distances(np.arange(3), chosen), expected[:3])
    np.testing.assert_allclose(space.nearest(chosen, 3)[1], np.sort(expected)[:, :3])
    np.testing.assert_array_equal(space.stranded, np.isinf(paths[:, sites]).all(axis=1))
    radii = random.uniform(0, 1.5, 120)
    pairs = space.within(radii, chosen)
    assert sorted(zip(pairs.clients, pairs.facilities, strict=True)) == sorted(
        zip(*np.nonzero(expected < radii[:, None]), strict=True)
    )
    longer = np.maximum(paths, paths.T)[np.ix_(sites[chosen], sites)]
    np.testing.assert_allclose(space.facility_distances(chosen, np.arange(50)), longer)


def test_dead_ends_are_named_with_the_way_on():
    ring_with_exits = one_way((0, 1, 1), (1, 2, 1), (2, 0, 1), (1, 3, 1), (2, 4, 1))
    everyone = np.ones(5, dtype=bool)
    space = GraphSpace(ring_with_exits, directed=True)
    fault = space.one_way_fault(everyone, NOTHING, 1, str)
    assert "[3 4] can reach no center" in fault and "at least 2" in fault and "weight of 0" in fault
    assert space.one_way_fault(everyone, NOTHING, 2, str) is None
    assert space.one_way_fault(np.arange(5) < 3, NOTHING, 1, str) is None
    assert "at least 3" in space.one_way_fault(everyone, np.array([0]), 2, str)
    assert space.one_way_fault(everyone, np.array([3]), 2, str) is None
    fault = GraphSpace(ring_with_exits, [0, 3], True).one_way_fault(everyone, NOTHING, 2, str)
    assert "no facility can be reached by [4]" in fault


@pytest.mark.parametrize("directed", [True, False])
def test_a_repeated_entry_is_refused_until_it_is_summed(directed):
    edges = one_way((0, 1, 2), (1, 2, 1), (0, 1, 3))
    with pytest.raises(ValueError, match=r"row 0, column 1.*sum_duplicates"):
        GraphSpace(edges, directed=directed)
    edges.sum_duplicates()
    assert GraphSpace(edges, directed=directed).distances(slice(None), slice(None))[0, 2] == 6
