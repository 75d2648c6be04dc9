"""`KMedoids`: `solve` behind scikit-learn's interface."""

import numbers
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.base import (
    BaseEstimator,
    ClassNamePrefixFeaturesOutMixin,
    ClusterMixin,
    TransformerMixin,
)
from sklearn.utils import Tags, check_random_state
from sklearn.utils.validation import check_is_fitted, check_non_negative

from kclust_jax import checks
from kclust_jax.arrays import ALL, Floats, Indices
from kclust_jax.estimator import foreign
from kclust_jax.estimator.rows import Rows
from kclust_jax.estimator.samples import Samples
from kclust_jax.problem import Problem
from kclust_jax.problem.matrix import check_distances, noise
from kclust_jax.problem.metrics import copies_agree
from kclust_jax.problem.points import PointSpace
from kclust_jax.problem.problem import LIMIT_NOISE
from kclust_jax.solve import solve
from kclust_jax.watch import Watch


class KMedoids(ClassNamePrefixFeaturesOutMixin, TransformerMixin, ClusterMixin, BaseEstimator):
    """k-medoids clustering, with a lower bound that shows how good the medoids are.

    Parameters
    ----------
    n_clusters : int, default=8
        The number of medoids.
    metric : str or callable, default="euclidean"
        A name from SciPy or scikit-learn, "gower", a function of two samples, or "precomputed".
        "haversine" takes latitude and longitude in radians, on the unit sphere.
    method : str or None, default=None
        Accepted from programs written for other packages, like `max_iter`. Neither has an effect.
    init : array-like, str or None, default=None
        Medoids to start from, as row numbers or as rows of `X`; the answer is no worse. The names
        of other packages' starts are accepted, and need no work here.
    max_iter : int or None, default=None
        See `method`.
    random_state : int, RandomState instance or None, default=None
        An integer gives the same medoids on every call.
    metric_params : dict or None, default=None
        Keyword arguments of the metric.
    power : float, default=1
        The power of the distances that are summed: 1 for k-medoids, 2 for discrete k-means.
    tol : float, default=1e-4
        The search stops at this relative gap between `inertia_` and `lower_bound_`.
    time_limit : float or None, default=None
        Seconds after which the best medoids so far are kept.
    max_cluster_size : float or None, default=None
        The most samples, or the most weight, that one cluster may hold.
    exact : bool, default=False
        Whether to branch until the gap is within `tol`.

    Attributes
    ----------
    medoid_indices_ : ndarray of shape (n_clusters,)
        The row of each cluster's medoid in the training data.
    cluster_centers_ : ndarray of shape (n_clusters, n_features), or None
        The medoids, as samples; None with a precomputed metric.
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
        metric: Any = "euclidean",
        method: str | None = None,
        init: Any = None,
        max_iter: int | None = None,
        random_state: Any = None,
        *,
        metric_params: dict[str, Any] | None = None,
        power: float = 1,
        tol: float = 1e-4,
        time_limit: float | None = None,
        max_cluster_size: float | None = None,
        exact: bool = False,
    ) -> None:
        self.n_clusters = n_clusters
        self.metric = metric
        self.method = method
        self.init = init
        self.max_iter = max_iter
        self.random_state = random_state
        self.metric_params = metric_params
        self.power = power
        self.tol = tol
        self.time_limit = time_limit
        self.max_cluster_size = max_cluster_size
        self.exact = exact

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> "KMedoids":
        """Choose medoids among the rows of `X` (n_samples, n_features).

        With a precomputed metric, `X` is (n_samples, n_samples). An integer weight acts like
        repeating the row, so a row of weight 0 is a medoid only if too few others are left.
        """
        watch, samples = Watch(self.time_limit), self._samples
        foreign.check_search(self.method, self.max_iter)
        X = samples.validated(self, X, reset=True)
        self._measure = samples.measure(self.metric_params, X)
        metric, convert = self._measure
        points = convert("X", X)
        table = points if samples.as_given else X
        samples.check_shape(table)
        start = foreign.first_medoids(self.init, table, convert if samples.as_given else None)
        k = foreign.cluster_count(self.n_clusters, table.shape[0], start)
        weights = _weights(sample_weight, table.shape[0])
        capacity = _capacity(self.max_cluster_size, k, weights)
        merge = not samples.precomputed and capacity is None and copies_agree(metric, points)
        rows = Rows.of(None if samples.precomputed else points, weights, k, start, merge=merge)
        problem = self._problem(points, k, rows, capacity)
        solution = solve(
            problem,
            seed=self._seed(),
            tol=self.tol,
            time_limit=watch.remaining,
            init=None if start is None else rows.centers(start),
            exact=self.exact,
        )

        self.medoid_indices_ = rows.kept[solution.centers]
        self.cluster_centers_ = samples.taken(X, points, self.medoid_indices_)
        self._n_features_out = k
        self.labels_ = solution.labels.astype(np.intp)[rows.places]
        if (left_out := np.flatnonzero(rows.places < 0)).size:
            self.labels_[left_out] = self._nearest(points[left_out])[0]
        self.inertia_ = solution.cost / samples.unit**problem.power
        self.lower_bound_ = solution.lower_bound / samples.unit**problem.power
        self.gap_ = solution.gap
        self.n_iter_ = max(solution.iterations, 1)
        return self

    def predict(self, X: Any) -> Indices:
        """The cluster of each row. A precomputed `X` has a column per training sample."""
        return self._nearest(self._queries(X))[0]

    def transform(self, X: Any) -> Floats:
        """Each row's distance to each medoid, (n_samples, n_clusters)."""
        points = self._queries(X)
        if self._samples.precomputed:
            return self._medoid_columns(points)
        return self._space(points).distances(ALL, ALL) / self._samples.unit

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """The opposite of the inertia of `X`, so that greater is better."""
        lengths = self._nearest(self._queries(X))[1]
        weights = _weights(sample_weight, len(lengths))
        return -float(weights @ np.where(weights > 0, lengths, 0) ** self.power)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.pairwise = tags.input_tags.positive_only = self._samples.precomputed
        tags.input_tags.sparse = not self._samples.precomputed
        tags.input_tags.allow_nan = self._samples.have_gaps
        tags.input_tags.string = tags.input_tags.categorical = self._samples.as_given
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "medoid_indices_")

    @property
    def _samples(self) -> Samples:
        return Samples(self.metric)

    def _seed(self) -> int:
        if isinstance(self.random_state, numbers.Integral):
            return checks.integer("random_state", self.random_state, 0, 2**64 - 1)
        return int(check_random_state(self.random_state).randint(2**31 - 1))

    def _problem(self, points: Any, k: int, rows: Rows, capacity: float | None) -> Problem:
        terms: dict[str, Any] = {"power": self.power, "weights": rows.weights}
        terms["capacities"] = capacity
        if not self._samples.precomputed:
            return Problem.from_points(points[rows.kept], k, metric=self._measure.metric, **terms)
        if len(rows.kept) < len(points):
            checks.require_memory(
                points.nbytes,
                "A copy of X without its samples of weight 0",
                "Leave them out of X, or use Problem.from_distances, which copies nothing.",
            )
            points = points[np.ix_(rows.kept, rows.kept)]
        try:
            return Problem.from_distances(points, k, **terms)
        except ValueError as error:
            if points.min() < 0 and "at least 0, or inf" in str(error):
                check_non_negative(points, f"KMedoids with a precomputed metric: {error}")
            raise

    def _queries(self, X: Any) -> Any:
        check_is_fitted(self)
        return self._measure.convert("X", self._samples.validated(self, X, reset=False))

    def _space(self, points: Any) -> PointSpace:
        centers = self._measure.convert("cluster_centers_", self.cluster_centers_)
        if sparse.issparse(points):
            centers = sparse.csr_array(centers)
        return PointSpace(points, centers, self._measure.metric)

    def _medoid_columns(self, X: np.ndarray) -> Floats:
        lengths = X[:, self.medoid_indices_].astype(np.float64)
        if not lengths.min() >= 0:
            allowed = noise(X.dtype, X.max(where=np.isfinite(X), initial=0))
            check_distances("X, among the medoids' columns,", lengths, allowed=allowed)
        return np.maximum(lengths, 0, out=lengths)

    def _nearest(self, points: Any) -> tuple[Indices, Floats]:
        """Each row's cluster and its distance; -1 and inf where it reaches no medoid."""
        if self._samples.precomputed:
            lengths = self._medoid_columns(points)
            shortest = lengths.min(axis=1)
            return np.where(np.isinf(shortest), -1, lengths.argmin(axis=1)), shortest
        labels, lengths = self._space(points).nearest(np.arange(len(self.medoid_indices_)), 1)
        return labels[:, 0].copy(), lengths[:, 0] / self._samples.unit


def _capacity(max_cluster_size: Any, k: int, weights: Floats) -> float | None:
    if max_cluster_size is None:
        return None
    size = checks.number("max_cluster_size", max_cluster_size, 0, strict=True)
    room = size * (1 + LIMIT_NOISE)
    if k * room < weights.sum():
        raise ValueError(
            f"n_clusters={k} clusters of max_cluster_size={size:g} hold {k * size:g} samples, "
            f"and there are {weights.sum():g}, counted by their weights"
        )
    rule = f"a sample goes wholly to one cluster, and max_cluster_size is {size:g}"
    checks.reject_entries("sample_weight", weights, weights > room, rule)
    return size


def _weights(sample_weight: Any, samples: int) -> Floats:
    if isinstance(sample_weight, numbers.Real):
        sample_weight = np.full(samples, sample_weight)
    weights = checks.weights(sample_weight, samples)
    if not weights.any():
        raise ValueError("sample_weight is zero everywhere; at least one weight must be above zero")
    return weights
