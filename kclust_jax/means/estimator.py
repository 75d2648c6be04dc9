"""The scikit-learn estimator for free centers."""

import numbers
import warnings
from typing import Any

import numpy as np
from sklearn.base import (
    BaseEstimator,
    ClassNamePrefixFeaturesOutMixin,
    ClusterMixin,
    TransformerMixin,
)
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import Tags, check_random_state
from sklearn.utils.validation import check_is_fitted, validate_data

from kclust_jax import checks
from kclust_jax.arrays import Floats, Indices
from kclust_jax.means.descent import Cloud, dense, nearest, square_blocks
from kclust_jax.means.search import Clustering, free_centers
from kclust_jax.problem.copies import sorted_rows
from kclust_jax.results import relative_gap
from kclust_jax.watch import Watch


class KMeans(ClassNamePrefixFeaturesOutMixin, TransformerMixin, ClusterMixin, BaseEstimator):
    """k-means with free centers, started from the best centers among the samples.

    Parameters
    ----------
    n_clusters : int, default=8
        The number of centers.
    random_state : int, RandomState instance or None, default=None
        An integer gives the same centers on every call, unless the time limit ends it.
    tol : float, default=1e-4
        The search stops once its generations save less than this share of the inertia.
    time_limit : float or None, default=None
        Seconds after which the best centers so far are kept.

    Attributes
    ----------
    cluster_centers_ : ndarray of shape (n_clusters, n_features)
        The centers.
    labels_ : ndarray of shape (n_samples,)
        Each sample's nearest center.
    inertia_ : float
        The weighted sum of each sample's squared distance to that center.
    lower_bound_ : float
        No `n_clusters` centers have a lower inertia. It is loose: often about half of `inertia_`,
        even where the centers are optimal.
    gap_ : float
        `(inertia_ - lower_bound_) / inertia_`, or 0 at zero inertia.
    n_iter_ : int
        Generations of the search, the first descent included.
    """

    def __init__(
        self,
        n_clusters: int = 8,
        *,
        random_state: Any = None,
        tol: float = 1e-4,
        time_limit: float | None = None,
    ) -> None:
        self.n_clusters = n_clusters
        self.random_state = random_state
        self.tol = tol
        self.time_limit = time_limit

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> "KMeans":
        """Find centers for the rows of `X` (n_samples, n_features), dense or sparse.

        An integer weight acts like repeating the row, and the order of the rows plays no part.
        """
        watch, tol = Watch(self.time_limit), checks.tolerance(self.tol)
        k = checks.integer("n_clusters", self.n_clusters, 1)
        if isinstance(self.random_state, numbers.Integral):
            seed = checks.integer("random_state", self.random_state, 0, 2**64 - 1)
        else:
            seed = int(check_random_state(self.random_state).randint(2**31 - 1))
        points = self._points(X, reset=True)
        if k > points.shape[0]:
            raise ValueError(f"n_samples={points.shape[0]} should be >= n_clusters={k}")
        weights = _weights(sample_weight, points.shape[0])
        cloud = _distinct(points, weights)
        found = (
            free_centers(cloud, k, seed, tol, watch) if k < len(cloud.weights) else _all(cloud, k)
        )

        self.cluster_centers_, self._n_features_out = found.centers, k
        self.labels_, squares = nearest(points, found.centers)
        self.inertia_ = float(weights @ squares)
        self.lower_bound_ = min(found.lower_bound, self.inertia_)
        self.gap_ = relative_gap(self.inertia_, self.lower_bound_)
        self.n_iter_ = found.generations + 1
        return self

    def predict(self, X: Any) -> Indices:
        """The cluster of each row."""
        return nearest(self._points(X), self.cluster_centers_)[0]

    def transform(self, X: Any) -> Floats:
        """Each row's distance to each center, (n_samples, n_clusters)."""
        blocks = square_blocks(self._points(X), self.cluster_centers_)
        return np.vstack([np.sqrt(block) for _, block in blocks])

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """The opposite of the inertia of `X`, so that greater is better."""
        squares = nearest(self._points(X), self.cluster_centers_)[1]
        return -float(_weights(sample_weight, len(squares)) @ squares)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _points(self, X: Any, *, reset: bool = False) -> Any:
        if not reset:
            check_is_fitted(self, "cluster_centers_")
        return checks.features("X", validate_data(self, X, reset=reset, accept_sparse="csr"))


def _weights(sample_weight: Any, samples: int) -> Floats:
    alike = isinstance(sample_weight, numbers.Real)
    return checks.weights(np.full(samples, sample_weight) if alike else sample_weight, samples)


def _distinct(points: Any, weights: Floats) -> Cloud:
    """The distinct rows of `points` that have weight, sorted."""
    if not weights.any():
        raise ValueError("sample_weight is zero everywhere; at least one weight must be above zero")
    order, new = sorted_rows(points)
    totals = np.add.reduceat(weights[order], np.flatnonzero(new))
    return Cloud(points[order[new][totals > 0]], totals[totals > 0])


def _all(cloud: Cloud, k: int) -> Clustering:
    """A center at every point of `cloud`, which has at most `k`."""
    size = len(cloud.weights)
    if size < k:
        warnings.warn(
            f"X has only {size} distinct rows with weight, so some of the n_clusters={k} centers "
            "are repeated",
            ConvergenceWarning,
            stacklevel=3,
        )
    return Clustering(dense(cloud.points[np.arange(k) % size]), 0.0, 0)
