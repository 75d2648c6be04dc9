"""`KMeans` against brute force, and under scikit-learn's conventions."""

import itertools

import numpy as np
import pytest
from scipy import sparse
from scipy.spatial.distance import cdist
from sklearn.cluster import KMeans as Lloyd
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.estimator_checks import parametrize_with_checks

import kclust_jax as kc
from kclust_jax.means import descent, search
from kclust_jax.watch import Watch


@pytest.fixture
def short_search(monkeypatch):
    monkeypatch.setattr(search, "MOST_VARIANTS", search.FEWEST_VARIANTS)
    monkeypatch.setattr(search, "FEWEST_CHANCES", 1)


@pytest.mark.usefixtures("short_search")
@parametrize_with_checks([kc.KMeans(3)])
def test_scikit_learns_checks(estimator, check):
    check(estimator)


def partition_costs(points, weights, labelings, k):
    """The cost of each row of `labelings` around its own means."""
    members = (labelings[:, None] == np.arange(k)[:, None]) * weights
    centers = members @ points / np.maximum(members.sum(axis=2, keepdims=True), 1e-300)
    return (members * np.square(points - centers[:, :, None]).sum(axis=3)).sum(axis=(1, 2))


@pytest.mark.parametrize(("dimension", "k"), [(1, 3), (2, 1), (2, 2), (2, 3), (5, 3), (14, 2)])
@pytest.mark.parametrize("seed", range(2))
def test_the_optimum_is_found_and_the_bound_is_below_it(dimension, k, seed):
    rng = np.random.default_rng(seed)
    points, weights = rng.normal(size=(9, dimension)), rng.integers(0, 5, 9) / 2
    labelings = np.array(list(itertools.product(range(k), repeat=9)))
    least = partition_costs(points, weights, labelings, k).min()
    model = kc.KMeans(k, random_state=seed).fit(points, sample_weight=weights)
    assert model.inertia_ == pytest.approx(least, rel=1e-12)
    assert 0.45 * least < model.lower_bound_ <= least * (1 + 1e-14)
    assert model.gap_ == pytest.approx(1 - model.lower_bound_ / model.inertia_)
    lengths = cdist(points, model.cluster_centers_)
    np.testing.assert_allclose(model.transform(points), lengths, atol=1e-12)
    np.testing.assert_array_equal(model.labels_, lengths.argmin(axis=1))
    assert model.score(points, sample_weight=weights) == pytest.approx(-least)


def test_half_of_the_discrete_bound_is_all_that_can_be_claimed():
    pairs = np.array([[0.0], [2], [100], [102], [200], [202]])
    found = search.free_centers(descent.Cloud(pairs, np.ones(6)), 3, 0, 1e-4, Watch())
    assert sorted(found.centers[:, 0]) == [1, 101, 201]
    assert 5.9 < found.lower_bound <= 6


def test_the_flat_through_the_centers_gives_a_close_bound_in_high_dimension():
    points = np.random.default_rng(0).normal(size=(150, 40)) + 30 * np.eye(3, 40).repeat(50, axis=0)
    model = kc.KMeans(3, random_state=0).fit(points)
    assert 0.02 < model.gap_ < 0.07


def test_no_single_point_gains_by_moving_after_a_descent():
    rng = np.random.default_rng(0)
    cloud = descent.Cloud(rng.random((60, 8)), rng.uniform(0.5, 2, 60))
    start = descent.assigned(cloud, cloud.points[:6])

    def best_move(partition):
        moved = np.tile(partition.labels, (60, 6, 1))
        moved[np.arange(60), :, np.arange(60)] = np.arange(6)
        return partition_costs(*cloud, moved.reshape(-1, 60), 6).min() / partition.cost

    assert best_move(descent.lloyd(cloud, start, Watch())) < 0.999
    assert best_move(descent.descend(cloud, start, Watch())) == pytest.approx(1, abs=1e-9)


def test_the_search_beats_its_first_descent_and_restarts_of_lloyds_method():
    points = np.random.default_rng(0).random((200, 5))
    model = kc.KMeans(25, random_state=0).fit(points)
    assert model.inertia_ < 0.999 * kc.KMeans(25, random_state=0, tol=0.9).fit(points).inertia_
    assert model.inertia_ < 0.99 * Lloyd(25, n_init=50, random_state=0).fit(points).inertia_


@pytest.mark.usefixtures("short_search")
def test_wide_sparse_rows_give_what_dense_ones_do():
    rng = np.random.default_rng(0)
    rows = (rng.random((40, 200)) < 0.03) + 9 * np.eye(4, 200).repeat(10, axis=0)
    model, plain = (kc.KMeans(4, random_state=0).fit(X) for X in (sparse.csr_matrix(rows), rows))
    assert model.inertia_ == pytest.approx(plain.inertia_)
    np.testing.assert_allclose(model.transform(sparse.coo_array(rows)), model.transform(rows))
    np.testing.assert_array_equal(model.predict(rows), model.labels_)


@pytest.mark.usefixtures("short_search")
@pytest.mark.parametrize("dimension", [2, 20])
def test_tight_clusters_far_apart_keep_their_digits(dimension):
    noise = np.random.default_rng(0).normal(size=(2, 20, dimension))
    points = (noise + np.array([1e8, -1e8])[:, None, None]).reshape(40, -1)
    model = kc.KMeans(2, random_state=0).fit(points)
    assert model.inertia_ == pytest.approx(20 * noise.var(axis=1).sum(), rel=1e-6)
    assert 0.4 * model.inertia_ < model.lower_bound_ < model.inertia_


def test_too_few_distinct_rows_are_all_centers():
    with pytest.warns(ConvergenceWarning, match="only 2 distinct rows"):
        model = kc.KMeans(3).fit([[0], [0], [5], [9]], sample_weight=[1, 1, 1, 0])
    assert (model.inertia_, model.lower_bound_, model.gap_) == (0, 0, 0)
    assert model.cluster_centers_[model.labels_, 0].tolist() == [0, 0, 5, 5]


def test_no_time_still_gives_centers_and_a_true_bound():
    points = np.random.default_rng(0).random((300, 2))
    model = kc.KMeans(9, time_limit=0).fit(points)
    assert model.n_iter_ == 1 and len(set(model.labels_)) == 9
    assert model.inertia_ == pytest.approx(-model.score(points))
    assert model.lower_bound_ <= Lloyd(9, random_state=0).fit(points).inertia_


@pytest.mark.parametrize(
    ("options", "weights", "message"),
    [
        ({"n_clusters": 0}, None, "n_clusters is 0"),
        ({"n_clusters": 5}, None, "n_samples=4 should be >= n_clusters=5"),
        ({"tol": -1}, None, "tol is -1"),
        ({"time_limit": -1}, None, "time_limit is -1"),
        ({"random_state": -1}, None, "random_state is -1"),
        ({}, [1, 1, -1, 1], "-1 at row 2"),
        ({}, 0, "zero everywhere"),
    ],
)
def test_bad_input_is_named(options, weights, message):
    with pytest.raises(ValueError, match=message):
        kc.KMeans(**{"n_clusters": 2} | options).fit(np.eye(4), sample_weight=weights)
