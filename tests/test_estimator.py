"""`KMedoids` under scikit-learn's conventions."""

import itertools
import math
import pickle
import re
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.spatial.distance import cdist
from sklearn.base import clone
from sklearn.datasets import make_blobs
from sklearn.metrics import adjusted_rand_score, pairwise_distances
from sklearn.metrics.pairwise import cosine_similarity
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

import kclust_jax as kc
import plain

SAMPLES = np.random.default_rng(0).uniform(0.1, 1.4, (13, 2))
QUERIES = np.random.default_rng(1).uniform(0.1, 1.4, (5, 2))


def expected_failures(estimator):
    if estimator.metric != "precomputed":
        return {}
    return {
        "check_estimators_nan_inf": "inf is allowed: it marks an unreachable pair",
        "check_clustering": "the check passes features where a square matrix is due",
    }


@pytest.mark.filterwarnings("ignore:the diagonal holds")
@parametrize_with_checks(
    [kc.KMedoids(), kc.KMedoids(3, metric="precomputed")], expected_failed_checks=expected_failures
)
def test_scikit_learns_checks(estimator, check):
    check(estimator)


def gap_on_first_axis(a, b):
    return abs(a[0] - b[0])


@pytest.mark.parametrize("power", [1, 2])
@pytest.mark.parametrize(
    "metric", ["euclidean", "l1", "cosine", "chebyshev", "haversine", gap_on_first_axis]
)
def test_results_follow_scikit_learns_distances(metric, power):
    weights = np.arange(1.0, 14)
    model = kc.KMedoids(3, metric=metric, power=power, random_state=0)
    labels = model.fit_predict(SAMPLES, sample_weight=weights)
    lengths = pairwise_distances(SAMPLES, metric=metric)
    choices = itertools.combinations(range(13), 3)
    optimum = min(weights @ lengths[:, choice].min(axis=1) ** power for choice in choices)
    assert model.inertia_ == pytest.approx(optimum, rel=1e-4)
    assert model.lower_bound_ <= optimum * (1 + 1e-9)
    assert model.gap_ == pytest.approx(1 - model.lower_bound_ / model.inertia_, abs=1e-12)
    assert model.score(SAMPLES, sample_weight=weights) == pytest.approx(-model.inertia_)
    assert (labels == lengths[:, model.medoid_indices_].argmin(axis=1)).all()
    assert (model.cluster_centers_ == SAMPLES[model.medoid_indices_]).all()
    away = pairwise_distances(QUERIES, model.cluster_centers_, metric=metric)
    assert np.allclose(model.transform(QUERIES), away)
    assert (model.predict(QUERIES) == away.argmin(axis=1)).all()


def test_precomputed_sparse_and_tabular_input_give_the_same_medoids():
    weights = np.arange(13) % 3 * np.arange(13)
    dense = kc.KMedoids(3, random_state=0).fit(SAMPLES, sample_weight=weights)
    assert weights[dense.medoid_indices_].all()
    for data in (sparse.csr_array(SAMPLES), pd.DataFrame(SAMPLES, columns=["a", "b"])):
        other = kc.KMedoids(3, random_state=0).fit(data, sample_weight=weights)
        assert (other.medoid_indices_ == dense.medoid_indices_).all()
    model = kc.KMedoids(3, metric="precomputed", random_state=0)
    model.fit(pairwise_distances(SAMPLES), sample_weight=weights)
    assert set(model.medoid_indices_) == set(dense.medoid_indices_)
    assert model.cluster_centers_ is None
    found = model.medoid_indices_[model.predict(pairwise_distances(QUERIES, SAMPLES))]
    assert (found == dense.medoid_indices_[dense.predict(QUERIES)]).all()


@pytest.mark.parametrize(("metric", "data"), [("l2", [[1]] * 3), ("precomputed", np.zeros((3, 3)))])
def test_duplicates_get_distinct_medoids_each_in_its_own_cluster(metric, data):
    model = kc.KMedoids(2, metric=metric).fit(data)
    assert model.labels_[model.medoid_indices_].tolist() == [0, 1]
    assert (model.inertia_, model.gap_) == (0, 0)


def test_pipeline_grid_search_and_pickle():
    data, truth = make_blobs(60, centers=[(0, 0), (9, 0), (0, 9)], random_state=0)
    pipeline = make_pipeline(StandardScaler(), kc.KMedoids(random_state=0))
    grid = {"kmedoids__n_clusters": [2, 3, 5]}
    search = GridSearchCV(pipeline, grid, scoring="adjusted_rand_score", cv=2).fit(data, truth)
    assert search.best_params_ == {"kmedoids__n_clusters": 3}
    assert adjusted_rand_score(truth, pickle.loads(pickle.dumps(search)).predict(data)) == 1
    by_matrix = GridSearchCV(kc.KMedoids(metric="precomputed"), {"n_clusters": [1, 3]}, cv=2)
    assert by_matrix.fit(pairwise_distances(data)).best_params_ == {"n_clusters": 3}


@pytest.mark.parametrize(
    ("settings", "data", "message"),
    [
        ({"n_clusters": 14}, SAMPLES, "n_samples=13"),
        ({"n_clusters": 2.5}, SAMPLES, "n_clusters is 2.5"),
        ({"power": 0}, SAMPLES, "power is 0"),
        ({"metric": "odd"}, SAMPLES, "metric is 'odd'"),
        ({"metric": "precomputed"}, SAMPLES, "square"),
        ({"metric": "haversine"}, SAMPLES * 50, "radians"),
        ({}, SAMPLES * np.where(np.arange(13) == 5, 1e200, 1)[:, None], "at row 5, column 0"),
        ({"method": "fast"}, SAMPLES, "method is 'fast'"),
        ({"max_iter": -1}, SAMPLES, "max_iter is -1"),
        ({"init": "kmeans"}, SAMPLES, "init is 'kmeans'"),
        ({"n_clusters": 2, "init": [1, 13]}, SAMPLES, "init has the entry 13"),
        ({"n_clusters": 2, "init": [1, 1]}, SAMPLES, "init repeats the entry 1"),
        ({"n_clusters": 2, "init": [SAMPLES[3], QUERIES[0]]}, SAMPLES, "row 1 of init is not in X"),
        ({"n_clusters": 1, "init": [[1, 2, 3]]}, SAMPLES, r"init has shape \(1, 3\)"),
        ({"max_cluster_size": 0}, SAMPLES, "max_cluster_size is 0"),
        ({"n_clusters": 3, "max_cluster_size": 4}, SAMPLES, "hold 12 samples, and there are 13"),
    ],
)
def test_bad_settings(settings, data, message):
    with pytest.raises(ValueError, match=message):
        kc.KMedoids(**settings).fit(data)


def test_the_order_of_the_rows_plays_no_part():
    data = np.random.default_rng(2).integers(-3, 4, (60, 3))
    first, second = (kc.KMedoids(6, random_state=0).fit(rows) for rows in (data, data[::-1] * 1.0))
    np.testing.assert_array_equal(first.cluster_centers_, np.unique(first.cluster_centers_, axis=0))
    np.testing.assert_array_equal(first.cluster_centers_, second.cluster_centers_)
    np.testing.assert_array_equal(first.labels_, second.labels_[::-1])
    np.testing.assert_array_equal(first.labels_, first.predict(data))


@pytest.mark.parametrize(
    ("arguments", "settings", "warning"),
    [
        (("manhattan",), {}, None),
        *[(("l1",), {"init": name}, None) for name in ("heuristic", "k-medoids++", "first")],
        (("l1", "pam", "build", 300, 0), {}, "no effect"),
        (("l1",), {"max_iter": 0}, "no effect"),
        (("l1",), {"method": "fasterpam", "init": "random", "metric_params": None}, "no effect"),
        (("l1",), {"method": "fastermsc", "max_iter": 9}, "no effect.* not the silhouette"),
    ],
)
def test_the_arguments_of_other_packages(arguments, settings, warning):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model = clone(kc.KMedoids(3, *arguments, **settings)).fit(SAMPLES)
    assert len(caught) == (warning is not None)
    assert all(re.search(warning, str(one.message)) for one in caught)
    assert model.inertia_ == pytest.approx(plain.optimum(cdist(SAMPLES, SAMPLES, "cityblock"), 3))


BLOBS = make_blobs(200, centers=12, random_state=0)[0]
WIDE = sparse.csr_array(np.pad(BLOBS, ((0, 0), (0, 90))))
TEXTS = [f"{a:.3f} {b:.3f}" for a, b in BLOBS]


def between_texts(a, b):
    return math.dist(*([float(word) for word in text.split()] for text in (a, b)))


@pytest.mark.parametrize(
    ("metric", "data", "form"),
    [
        ("euclidean", BLOBS, list),
        ("euclidean", BLOBS.astype(np.float32), lambda rows: BLOBS[rows].tolist()),
        ("mahalanobis", pd.DataFrame(BLOBS), lambda rows: pd.DataFrame(BLOBS[rows])),
        ("gower", pd.DataFrame(BLOBS), lambda rows: pd.DataFrame(BLOBS[rows])),
        ("euclidean", WIDE, lambda rows: WIDE[rows]),
        ("euclidean", WIDE, lambda rows: WIDE[rows].toarray()),
        ("precomputed", cdist(BLOBS, BLOBS), np.array),
        ("precomputed", cdist(BLOBS, BLOBS), lambda rows: cdist(BLOBS[rows], BLOBS)),
        (between_texts, TEXTS, lambda rows: [TEXTS[row] for row in rows]),
    ],
)
def test_the_answer_is_no_worse_than_init(metric, data, form):
    good = kc.KMedoids(12, metric, random_state=0).fit(data)
    hasty = kc.KMedoids(12, metric, random_state=0, time_limit=0)
    assert hasty.fit(data).inertia_ > good.inertia_ * (1 + 1e-9)
    hasty.set_params(init=form(good.medoid_indices_[::-1]))
    assert hasty.fit(data).inertia_ <= good.inertia_ * (1 + 1e-9)


def test_init_may_hold_copies_and_rows_of_no_weight_and_sets_the_count():
    data = [[0, 1], [0, -1], [1, 0], [-1, 0], [0, 0], [0, 1]]
    model = kc.KMedoids(1, init=[4]).fit(data, sample_weight=[1, 1, 1, 1, 0, 0])
    assert (model.medoid_indices_, model.inertia_) == ([4], 4)
    with pytest.warns(UserWarning, match="init holds 2 medoids"):
        model = kc.KMedoids(init=[0, 5]).fit(data)
    assert (model.inertia_, model.transform(data).shape) == (3, (6, 2))


@pytest.mark.parametrize("container", [np.asarray, np.float32, pd.DataFrame, sparse.csr_array])
def test_distances_passed_as_features_get_a_warning(container):
    matrix = 1 - cosine_similarity(BLOBS[:70])
    with pytest.warns(UserWarning, match='pass metric="precomputed"'):
        model = kc.KMedoids(2).fit(container(matrix))
    assert model.cluster_centers_.shape == (2, 70)
    with warnings.catch_warnings(action="error"):
        kc.KMedoids(2).fit(container(np.triu(matrix)))
        kc.KMedoids(2).fit(container(matrix + 1))


@pytest.mark.parametrize("fill", [0, np.inf])
@pytest.mark.parametrize("side", ["lower", "upper"])
def test_an_empty_triangle_gets_a_warning(side, fill):
    matrix = cdist(SAMPLES, SAMPLES)
    matrix[np.tril_indices(13, -1)] = fill
    with pytest.warns(UserWarning, match=f"the {side} triangle of the distances is all {fill}"):
        kc.KMedoids(2, "precomputed").fit(matrix if side == "lower" else matrix.T)
    matrix[12, 11] = 1
    with warnings.catch_warnings(action="error"):
        kc.KMedoids(2, "precomputed").fit(matrix)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_rounding_noise_below_zero_counts_as_zero(dtype):
    matrix = 1 - cosine_similarity(make_blobs(14, 10, random_state=0)[0].astype(dtype))
    assert matrix.min() < 0
    model = kc.KMedoids(12, "precomputed").fit(matrix)
    assert model.inertia_ == pytest.approx(plain.optimum(matrix.clip(0).astype(float), 12))
    assert model.transform(matrix).min() == 0
    problem = kc.Problem.from_distances(matrix, 3, power=1.5, facility_distances=matrix)
    kc.verify(problem, kc.solve(problem))


@pytest.mark.parametrize(("scale", "entry"), [(1, -1e-4), (1e12, -1), (1e-9, -1e-10)])
def test_a_true_negative_is_refused_at_any_scale(scale, entry):
    matrix = scale * cdist(SAMPLES, SAMPLES)
    model = kc.KMedoids(13, "precomputed").fit(matrix)
    matrix[4, 2] = entry
    for call in (model.predict, model.fit):
        with pytest.raises(ValueError, match="at row 4, column 2"):
            call(matrix)


def test_a_noisy_diagonal_is_proven_like_a_clean_one():
    data = make_blobs(150, 10, centers=15, random_state=0)[0].astype(np.float32)
    matrix = abs(1 - cosine_similarity(data))
    assert matrix.diagonal().any()
    model = kc.KMedoids(15, "precomputed", random_state=0).fit(matrix)
    assert model.inertia_ == pytest.approx(2.829314, abs=1e-5)
    assert model.gap_ <= 1e-4


@pytest.mark.parametrize("metric", ["manhattan", "precomputed"])
def test_max_cluster_size_splits_even_equal_rows(metric):
    data = np.array([[0], [0], [0], [0], [1], [10]])
    given = cdist(data, data) if metric == "precomputed" else data
    model = kc.KMedoids(2, metric, max_cluster_size=3, random_state=0).fit(given)
    assert np.bincount(model.labels_).tolist() == [3, 3]
    assert model.inertia_ == abs(data - data[model.medoid_indices_[model.labels_]]).sum() == 10
    weights = np.array([1, 1, 0, 0, 2, 1])
    assert model.fit(given, sample_weight=weights).inertia_ == 9
    assert np.bincount(model.labels_, weights).max() == 3
    with pytest.raises(ValueError, match="sample_weight has 4 at row 4; a sample goes wholly"):
        model.fit(given, sample_weight=[1, 0, 0, 0, 4, 1])


def test_exact_closes_a_gap_that_the_lp_leaves():
    matrix = np.random.default_rng(0).uniform(1, 2, (20, 20))
    optimum = plain.optimum(matrix, 3)
    assert kc.KMedoids(3, "precomputed", random_state=0).fit(matrix).lower_bound_ < 0.999 * optimum
    model = kc.KMedoids(3, "precomputed", random_state=0, exact=True).fit(matrix)
    assert model.inertia_ == pytest.approx(optimum)
    assert optimum * (1 - 1e-4) <= model.lower_bound_ <= model.inertia_
