"""A road network's tables, against a search from every node."""

import numpy as np
import pytest
from scipy import sparse

from kclust_jax import checks
from kclust_jax.problem import dissection
from kclust_jax.problem import graph as graph_module
from kclust_jax.problem.graph import GraphSpace
from road_helpers import paths, roads

N = 900


def grid(side):
    line = sparse.eye_array(side, k=1) + sparse.eye_array(side, k=-1)
    return sparse.csr_array(sparse.kronsum(line, line).toarray())


GRAPHS = {
    "two-way": lambda: roads(N),
    "one-way": lambda: roads(N, one_way=0.15),
    "pieces": lambda: roads(N, cuts=0.2),
    "islands": lambda: sparse.block_diag([roads(100)] * 9),
    "grid": lambda: grid(30),
    "star": lambda: sparse.coo_array(
        (np.arange(1.0, N), (np.arange(1, N), np.zeros(N - 1))), (N, N)
    ),
    "no edges": lambda: sparse.csr_array((N, N)),
}


@pytest.fixture(autouse=True)
def nothing_stored(monkeypatch):
    monkeypatch.setattr(graph_module, "STORED_ENTRIES", 10_000)


def compare(edges, tabled, directed=True):
    random = np.random.default_rng(0)
    sites = random.permutation(N)[:600]
    space, expected = GraphSpace(edges, sites, directed), paths(edges)[:, sites]
    assert (space.network() is not None) == tabled
    np.testing.assert_allclose(space.distances(slice(None), slice(None)), expected, rtol=1e-13)
    for count in (5, 400):
        chosen, some = random.permutation(600)[:count], random.integers(0, N, 40)
        block = expected[:, chosen]
        np.testing.assert_allclose(space.distances(some, chosen), block[some], rtol=1e-13)
        positions, lengths = space.nearest(chosen, 4)
        np.testing.assert_allclose(lengths, np.sort(block)[:, :4], rtol=1e-13)
        named = np.take_along_axis(block, positions, axis=1)
        np.testing.assert_allclose(named[lengths < np.inf], lengths[lengths < np.inf], rtol=1e-13)
        radii = np.nan_to_num(lengths[:, 2], posinf=1) * random.uniform(0.5, 3, N)
        radii[:20], radii[20:40] = np.inf, 0
        pairs, found = space.within(radii, chosen), np.zeros(block.shape, dtype=int)
        np.add.at(found, (pairs.clients, pairs.facilities), 1)
        np.testing.assert_array_equal(found, block < radii[:, None])
        np.testing.assert_allclose(pairs.values, block[pairs.clients, pairs.facilities], rtol=1e-13)


@pytest.mark.parametrize("name", GRAPHS)
def test_the_tables_give_every_distance(name):
    compare(GRAPHS[name](), tabled=True, directed=name in ("one-way", "star", "islands"))


def test_cells_may_overflow_and_grow(monkeypatch):
    monkeypatch.setattr(dissection, "FILL", 1.1)
    monkeypatch.setattr(dissection, "PORTAL_EXCESS", 0.05)
    compare(grid(30), tabled=True)
    assert GraphSpace(grid(30)).network().size > 128


def test_tangled_portals_are_searched(monkeypatch):
    monkeypatch.setattr(dissection, "MOST_BRIDGES", 30)
    compare(GRAPHS["one-way"](), tabled=True)


def test_a_graph_without_small_separators_is_searched():
    compare(sparse.random_array((N, N), density=0.02, rng=np.random.default_rng(1)), tabled=False)


def test_tables_that_would_not_fit_are_not_made(monkeypatch):
    monkeypatch.setattr(checks, "memory_limit", lambda: 10**6)
    compare(roads(N), tabled=False)


def test_tables_given_up_halfway_are_made_anew():
    space, calls = GraphSpace(roads(N)), iter(range(5))
    with pytest.raises(StopIteration):
        space.network(lambda: next(calls))
    np.testing.assert_allclose(space.network().between(np.arange(N), np.arange(N)), paths(roads(N)))
