"""`KMedoids` under scikit-learn's conventions."""

import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from sklearn.datasets import make_blobs
from sklearn.metrics import adjusted_rand_score, pairwise_distances
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

import kclust_jax as kc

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
    plain = kc.KMedoids(3, random_state=0).fit(SAMPLES, sample_weight=weights)
    assert weights[plain.medoid_indices_].all()
    for data in (sparse.csr_array(SAMPLES), pd.DataFrame(SAMPLES, columns=["a", "b"])):
        other = kc.KMedoids(3, random_state=0).fit(data, sample_weight=weights)
        assert (other.medoid_indices_ == plain.medoid_indices_).all()
    model = kc.KMedoids(3, metric="precomputed", random_state=0)
    model.fit(pairwise_distances(SAMPLES), sample_weight=weights)
    assert set(model.medoid_indices_) == set(plain.medoid_indices_)
    assert model.cluster_centers_ is None
    found = model.medoid_indices_[model.predict(pairwise_distances(QUERIES, SAMPLES))]
    assert (found == plain.medoid_indices_[plain.predict(QUERIES)]).all()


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
    ],
)
def test_bad_settings(settings, data, message):
    with pytest.raises(ValueError, match=message):
        kc.KMedoids(**settings).fit(data)
