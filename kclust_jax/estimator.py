"""The scikit-learn estimator."""

import numbers
from typing import Any

import numpy as np
from sklearn.base import (
    BaseEstimator,
    ClassNamePrefixFeaturesOutMixin,
    ClusterMixin,
    TransformerMixin,
)
from sklearn.utils import Tags, check_random_state
from sklearn.utils.validation import check_is_fitted, check_non_negative, validate_data

from kclust_jax import checks
from kclust_jax.arrays import ALL, Floats, Indices
from kclust_jax.problem import Problem
from kclust_jax.problem.matrix import check_distances
from kclust_jax.problem.points import PointSpace
from kclust_jax.solve import solve
from kclust_kernels.distances import EARTH_RADIUS_KM


class KMedoids(ClassNamePrefixFeaturesOutMixin, TransformerMixin, ClusterMixin, BaseEstimator):
    """k-medoids clustering, with a lower bound that shows how good the medoids are.

    Parameters
    ----------
    n_clusters : int, default=8
        The number of medoids.
    metric : str or callable, default="euclidean"
        A name from SciPy or scikit-learn, a function of two samples, or "precomputed".
        "haversine" takes latitude and longitude in radians, on the unit sphere.
    power : float, default=1
        The power of the distances that are summed: 1 for k-medoids, 2 for discrete k-means.
    random_state : int, RandomState instance or None, default=None
        An integer gives the same medoids on every call.
    tol : float, default=1e-4
        The search stops at this relative gap between `inertia_` and `lower_bound_`.
    time_limit : float or None, default=None
        Seconds after which the best medoids so far are kept.

    Attributes
    ----------
    medoid_indices_ : ndarray of shape (n_clusters,)
        The row of each cluster's medoid in the training data.
    cluster_centers_ : ndarray of shape (n_clusters, n_features), or None
        The medoids; None with a precomputed metric.
    labels_ : ndarray of shape (n_samples,)
        Each sample's cluster.
    inertia_ : float
        The weighted sum of each sample's distance to its medoid, to the `power`.
    lower_bound_ : float
        No `n_clusters` medoids have a lower inertia.
    gap_ : float
        `(inertia_ - lower_bound_) / inertia_`, or 0 at zero inertia.
    n_iter_ : int
        Rounds of the LP solver, at least 1.
    """

    def __init__(
        self,
        n_clusters: int = 8,
        *,
        metric: Any = "euclidean",
        power: float = 1,
        random_state: Any = None,
        tol: float = 1e-4,
        time_limit: float | None = None,
    ) -> None:
        self.n_clusters = n_clusters
        self.metric = metric
        self.power = power
        self.random_state = random_state
        self.tol = tol
        self.time_limit = time_limit

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> "KMedoids":
        """Choose medoids among the rows of `X` (n_samples, n_features).

        With a precomputed metric, `X` is (n_samples, n_samples). An integer weight acts like
        repeating the row, so a row of weight 0 is a medoid only if too few others are left.
        """
        X = self._validated(X, reset=True)
        k = checks.integer("n_clusters", self.n_clusters, 1)
        if k > len(X):
            raise ValueError(f"n_samples={len(X)} should be >= n_clusters={k}")
        weights = _weights(sample_weight, len(X))
        build = self._matrix_problem if self._precomputed else self._point_problem
        candidates, problem = build(X, k, weights)
        solution = solve(problem, seed=self._seed(), tol=self.tol, time_limit=self.time_limit)

        self.medoid_indices_ = candidates[solution.centers]
        self.cluster_centers_ = None if self._precomputed else X[self.medoid_indices_]
        self._n_features_out = k
        self.labels_, lengths = self._nearest(X)
        # Of several medoids in one place, each keeps its own cluster.
        own = X[self.medoid_indices_, self.medoid_indices_] if self._precomputed else 0
        tied = own <= lengths[self.medoid_indices_]
        self.labels_[self.medoid_indices_[tied]] = np.flatnonzero(tied)
        self.inertia_ = solution.cost / self._unit**problem.power
        self.lower_bound_ = solution.lower_bound / self._unit**problem.power
        self.gap_ = solution.gap
        self.n_iter_ = max(solution.iterations, 1)
        return self

    def predict(self, X: Any) -> Indices:
        """The cluster of each row. A precomputed `X` has a column per training sample."""
        check_is_fitted(self)
        return self._nearest(self._validated(X, reset=False))[0]

    def transform(self, X: Any) -> Floats:
        """Each row's distance to each medoid, (n_samples, n_clusters)."""
        check_is_fitted(self)
        X = self._validated(X, reset=False)
        if self._precomputed:
            return self._medoid_columns(X)
        return self._space(X).distances(ALL, ALL) / self._unit

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """The opposite of the inertia of `X`, so that greater is better."""
        check_is_fitted(self)
        lengths = self._nearest(self._validated(X, reset=False))[1]
        weights = _weights(sample_weight, len(lengths))
        return -float(weights @ np.where(weights > 0, lengths, 0) ** self.power)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.pairwise = tags.input_tags.positive_only = self._precomputed
        tags.input_tags.sparse = not self._precomputed
        return tags

    @property
    def _precomputed(self) -> bool:
        return isinstance(self.metric, str) and self.metric == "precomputed"

    @property
    def _on_sphere(self) -> bool:
        return isinstance(self.metric, str) and self.metric.lower() == "haversine"

    @property
    def _unit(self) -> float:
        """One of scikit-learn's units of distance, in the solver's."""
        return EARTH_RADIUS_KM if self._on_sphere else 1.0

    def _seed(self) -> int:
        if isinstance(self.random_state, numbers.Integral):
            return checks.integer("random_state", self.random_state, 0, 2**64 - 1)
        return int(check_random_state(self.random_state).randint(2**31 - 1))

    def _validated(self, X: Any, *, reset: bool) -> np.ndarray:
        if self._precomputed:
            X = validate_data(self, X, reset=reset, ensure_all_finite=False)
            check_non_negative(X, "KMedoids with a precomputed metric")
            return X
        X = validate_data(self, X, reset=reset, accept_sparse="csr")
        X = checks.coordinates("X", X)
        if self._on_sphere and X.shape[1] == 2:
            rule = "haversine takes latitude, then longitude, in radians; see numpy.radians"
            checks.reject_entries("X", X, np.abs(X) > np.radians([90.00005, 360.00005]), rule)
        return X

    def _matrix_problem(self, X: np.ndarray, k: int, weights: Floats) -> tuple[Indices, Problem]:
        """The rows that may be medoids, and the problem of choosing among them."""
        if X.shape[0] != X.shape[1]:
            raise ValueError(
                f"a precomputed X must be square, but has shape {X.shape}; for separate "
                "candidates, use Problem.from_distances"
            )
        candidates = np.arange(len(X))
        if k <= np.count_nonzero(weights) < len(X):
            candidates = np.flatnonzero(weights)
            X, weights = X[np.ix_(candidates, candidates)], weights[candidates]
        return candidates, Problem.from_distances(X, k, power=self.power, weights=weights)

    def _point_problem(self, X: Floats, k: int, weights: Floats) -> tuple[Indices, Problem]:
        """The same for features. Equal rows merge, so that their order and count play no part."""
        space = PointSpace(self._for_solver(X), None, self.metric)  # errors name the user's rows
        weighed = np.flatnonzero(weights)
        _, first, group = np.unique(X[weighed], axis=0, return_index=True, return_inverse=True)
        candidates = np.arange(len(X))
        if len(first) >= k:
            candidates = weighed[first]
            weights = np.bincount(group.ravel(), weights[weighed]).astype(np.float64)
        return candidates, Problem.from_points(
            space.points[candidates], k, power=self.power, metric=self.metric, weights=weights
        )

    def _for_solver(self, X: Any) -> Floats:
        return np.degrees(X) if self._on_sphere else X

    def _space(self, X: Floats) -> PointSpace:
        return PointSpace(self._for_solver(X), self._for_solver(self.cluster_centers_), self.metric)

    def _medoid_columns(self, X: np.ndarray) -> Floats:
        lengths = X[:, self.medoid_indices_].astype(np.float64)
        check_distances("X, among the medoids' columns,", lengths)
        return lengths

    def _nearest(self, X: np.ndarray) -> tuple[Indices, Floats]:
        """Each row's cluster and its distance; -1 and inf where it reaches no medoid."""
        if self._precomputed:
            lengths = self._medoid_columns(X)
            shortest = lengths.min(axis=1)
            return np.where(np.isinf(shortest), -1, lengths.argmin(axis=1)), shortest
        labels, lengths = self._space(X).nearest(np.arange(len(self.medoid_indices_)), 1)
        return labels[:, 0].copy(), lengths[:, 0] / self._unit


def _weights(sample_weight: Any, samples: int) -> Floats:
    if isinstance(sample_weight, numbers.Real):
        sample_weight = np.full(samples, sample_weight)
    weights = checks.weights(sample_weight, samples)
    if not weights.any():
        raise ValueError("sample_weight is zero everywhere; at least one weight must be above zero")
    return weights
