"""The scikit-learn estimator."""

import numbers
import warnings
from collections.abc import Collection
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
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
from kclust_jax.problem import Problem, metrics, products
from kclust_jax.problem.copies import find_rows, sorted_rows
from kclust_jax.problem.matrix import check_distances, looks_like_distances, noise
from kclust_jax.problem.measure import Measure, measure_of
from kclust_jax.problem.points import PointSpace
from kclust_jax.solve import solve
from kclust_kernels.distances import EARTH_RADIUS_KM

INITS = ("random", "heuristic", "k-medoids++", "build", "first")
METHODS = ("alternate", "pam", "fastpam1", "fasterpam")
SILHOUETTE_METHODS = ("fastermsc", "fastmsc", "dynmsc", "pamsil", "pammedsil")
"""The names of scikit-learn-extra and of kmedoids."""


class _Rows(NamedTuple):
    """The samples that the solver sees, as clients and as candidates.

    Attributes:
        kept: (m,) their rows.
        places: (n,) the position in `kept` that stands for each row; -1 for a row left out.
        weights: (m,).
    """

    kept: Indices
    places: Indices
    weights: Floats

    @classmethod
    def of(cls, order: Indices, groups: Indices, weights: Floats) -> "_Rows":
        """The rows `order`, of which each run of equal `groups` merges into its first."""
        new = np.append(True, groups[1:] != groups[:-1])
        places = np.full(len(weights), -1)
        places[order] = np.cumsum(new) - 1
        return cls(order[new], places, np.add.reduceat(weights[order], np.flatnonzero(new)))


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

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> "KMedoids":
        """Choose medoids among the rows of `X` (n_samples, n_features).

        With a precomputed metric, `X` is (n_samples, n_samples). An integer weight acts like
        repeating the row, so a row of weight 0 is a medoid only if too few others are left.
        """
        self._check_foreign_settings()
        X = self._validated(X, reset=True)
        points = self._measure.convert("X", X)
        self._check_matrix(points if self._as_given else X)
        start = self._start(X, points)
        k = self._count(points.shape[0], start)
        weights = _weights(sample_weight, points.shape[0])
        rows = self._rows(points, k, weights, start)
        problem = self._problem(points, k, rows)
        options: dict[str, Any] = {} if start is None else {"init": _filled(rows.places[start], k)}
        solution = solve(
            problem, seed=self._seed(), tol=self.tol, time_limit=self.time_limit, **options
        )

        self.medoid_indices_ = rows.kept[solution.centers]
        self.cluster_centers_ = self._samples(X, points, self.medoid_indices_)
        self._n_features_out = k
        self.labels_ = solution.labels.astype(np.intp)[rows.places]
        if (left_out := np.flatnonzero(rows.places < 0)).size:
            self.labels_[left_out] = self._nearest(points[left_out])[0]
        self.inertia_ = solution.cost / self._unit**problem.power
        self.lower_bound_ = solution.lower_bound / self._unit**problem.power
        self.gap_ = solution.gap
        self.n_iter_ = max(solution.iterations, 1)
        return self

    def predict(self, X: Any) -> Indices:
        """The cluster of each row. A precomputed `X` has a column per training sample."""
        return self._nearest(self._queries(X))[0]

    def transform(self, X: Any) -> Floats:
        """Each row's distance to each medoid, (n_samples, n_clusters)."""
        points = self._queries(X)
        if self._precomputed:
            return self._medoid_columns(points)
        return self._space(points).distances(ALL, ALL) / self._unit

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """The opposite of the inertia of `X`, so that greater is better."""
        lengths = self._nearest(self._queries(X))[1]
        weights = _weights(sample_weight, len(lengths))
        return -float(weights @ np.where(weights > 0, lengths, 0) ** self.power)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.pairwise = tags.input_tags.positive_only = self._precomputed
        tags.input_tags.sparse = not self._precomputed
        tags.input_tags.allow_nan = self._as_given or self._name == "nan_euclidean"
        tags.input_tags.string = tags.input_tags.categorical = self._as_given
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "medoid_indices_")

    @property
    def _name(self) -> str | None:
        return metrics.plain_name(self.metric) if isinstance(self.metric, str) else None

    @property
    def _precomputed(self) -> bool:
        return self._name == "precomputed"

    @property
    def _as_given(self) -> bool:
        """Whether the metric takes samples that need not be rows of numbers."""
        return callable(self.metric) or self._name == "gower"

    @property
    def _unit(self) -> float:
        """One of scikit-learn's units of distance, in the solver's."""
        return EARTH_RADIUS_KM if self._name == "haversine" else 1.0

    def _seed(self) -> int:
        if isinstance(self.random_state, numbers.Integral):
            return checks.integer("random_state", self.random_state, 0, 2**64 - 1)
        return int(check_random_state(self.random_state).randint(2**31 - 1))

    def _check_foreign_settings(self) -> None:
        if self.method is not None:
            checks.choice("method", self.method, (*METHODS, *SILHOUETTE_METHODS))
        if self.max_iter is not None:
            checks.integer("max_iter", self.max_iter, 0)
        if self.method is not None or self.max_iter is not None:
            aim = ", not the silhouette" if self.method in SILHOUETTE_METHODS else ""
            warnings.warn(
                f"method and max_iter have no effect: one solver optimizes the inertia{aim}, "
                "and tol and time_limit say when it stops",
                stacklevel=3,
            )

    def _validated(self, X: Any, *, reset: bool) -> Any:
        """`X` after scikit-learn's checks. To `reset` also learns the metric from it."""
        if self._precomputed:
            X = validate_data(self, X, reset=reset, ensure_all_finite=False)
        elif not self._as_given:
            finite = "allow-nan" if self._name == "nan_euclidean" else True
            X = validate_data(self, X, reset=reset, accept_sparse="csr", ensure_all_finite=finite)
            checks.require_coordinates("X", X, missing=True)
            X = checks.features("X", X, dtype=None) if sparse.issparse(X) else X
        elif len(getattr(X, "shape", ())) == 2:
            validate_data(self, X, reset=reset, skip_check_array=True)
        elif reset:  # such samples have no features
            for name in ("n_features_in_", "feature_names_in_"):
                if hasattr(self, name):
                    delattr(self, name)
        if reset:
            self._measure = _measure(self.metric, self._name, self.metric_params, X)
        return X

    def _check_matrix(self, X: Any) -> None:
        """A matrix of distances and the precomputed metric go together."""
        if self._precomputed and X.shape[0] != X.shape[1]:
            raise ValueError(
                f"a precomputed X must be square, but has shape {X.shape}; for separate "
                "candidates, use Problem.from_distances"
            )
        if not self._precomputed and looks_like_distances(X):
            warnings.warn(
                "X is square and symmetric with a zero diagonal, like a matrix of distances, but "
                'is read as features; if it holds distances, pass metric="precomputed"',
                stacklevel=3,
            )

    def _start(self, X: Any, points: Any) -> Indices | None:
        """The rows that `init` gives, if it gives any."""
        if self.init is None or isinstance(self.init, str):
            checks.choice("init", INITS[0] if self.init is None else self.init, INITS)
            return None
        if not (
            sparse.issparse(self.init) or (isinstance(self.init, Collection) and len(self.init))
        ):
            raise TypeError(f"init must be a name, row numbers or rows of X, not {self.init!r}")
        if not hasattr(self.init, "columns") and all(
            isinstance(entry, numbers.Real) or getattr(entry, "shape", None) == ()
            for entry in self.init
        ):
            return checks.indices("init", self.init, points.shape[0])
        if self._as_given:
            X, wanted = points, self._measure.convert("init", self.init)
        else:
            wanted = self.init if sparse.issparse(self.init) else checks.numeric("init", self.init)
        if X.dtype.kind in "biuf" and wanted.shape[1:] != X.shape[1:]:
            raise ValueError(f"init has shape {wanted.shape}, and X has shape {X.shape}")
        found = find_rows(X, wanted.astype(X.dtype) if X.dtype.kind == "f" else wanted)
        if (found < 0).any():
            raise ValueError(
                f"row {np.argmin(found)} of init is not in X; medoids are samples, so give rows "
                "of X or their numbers"
            )
        return found

    def _count(self, samples: int, start: Indices | None) -> int:
        k = checks.integer("n_clusters", self.n_clusters, 1)
        if start is not None and len(start) != k:
            warnings.warn(
                f"init holds {len(start)} medoids, so that many are chosen, not n_clusters={k}",
                stacklevel=3,
            )
            k = len(start)
        if k > samples:
            raise ValueError(f"n_samples={samples} should be >= n_clusters={k}")
        return k

    def _rows(self, points: Any, k: int, weights: Floats, start: Indices | None) -> _Rows:
        """Rows are sorted and equal ones merge, so that their order and count play no part."""
        order = apart = groups = np.arange(len(weights))
        if not self._precomputed:
            order, new = sorted_rows(points)
            if self.max_cluster_size is None and metrics.copies_agree(self._measure.metric, points):
                groups = np.cumsum(new)
        wanted = weights > 0
        if start is not None:
            wanted[start] = True
        chosen = wanted[order]
        rows = _Rows.of(order[chosen], groups[chosen], weights)
        return rows if len(rows.kept) >= k else _Rows.of(order, apart, weights)

    def _problem(self, points: Any, k: int, rows: _Rows) -> Problem:
        options: dict[str, Any] = {"power": self.power, "weights": rows.weights}
        if self.max_cluster_size is not None:
            size = checks.number("max_cluster_size", self.max_cluster_size, 0, strict=True)
            if k * size < rows.weights.sum() * (1 - 1e-12):
                raise ValueError(
                    f"n_clusters={k} clusters of max_cluster_size={size:g} hold {k * size:g} "
                    f"samples, and there are {rows.weights.sum():g}, counted by their weights"
                )
            options["capacities"] = size
        if not self._precomputed:
            metric = self._measure.metric
            return Problem.from_points(points[rows.kept], k, metric=metric, **options)
        if len(rows.kept) < len(points):
            points = points[np.ix_(rows.kept, rows.kept)]
        try:
            return Problem.from_distances(points, k, **options)
        except ValueError as error:
            if points.min() < 0 and "at least 0, or inf" in str(error):
                check_non_negative(points, f"KMedoids with a precomputed metric: {error}")
            raise

    def _samples(self, X: Any, points: Any, rows: Indices) -> Any:
        """The samples `rows`, in the form that `cluster_centers_` has."""
        if self._precomputed:
            return None
        if self._name == "gower" and hasattr(X, "iloc"):
            return X.iloc[rows]
        if self._name == "gower" and not sparse.issparse(X):
            return (X if isinstance(X, np.ndarray) else np.array(X, dtype=object))[rows]
        chosen = (points if self._as_given else X)[rows]
        chosen = chosen.toarray() if sparse.issparse(chosen) else chosen
        return chosen if self._as_given else chosen.astype(np.float64)

    def _queries(self, X: Any) -> Any:
        check_is_fitted(self)
        return self._measure.convert("X", self._validated(X, reset=False))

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
        if self._precomputed:
            lengths = self._medoid_columns(points)
            shortest = lengths.min(axis=1)
            return np.where(np.isinf(shortest), -1, lengths.argmin(axis=1)), shortest
        labels, lengths = self._space(points).nearest(np.arange(len(self.medoid_indices_)), 1)
        return labels[:, 0].copy(), lengths[:, 0] / self._unit


def _degrees(name: str, X: Any) -> Floats:
    X = checks.coordinates(name, X)
    if X.shape[1] == 2:
        rule = "haversine takes latitude, then longitude, in radians; see numpy.radians"
        checks.reject_entries(name, X, np.abs(X) > np.radians([90.00005, 360.00005]), rule)
    return np.degrees(X)


def _booleans(name: str, X: Any) -> Any:
    return X.astype(bool, copy=False)


def _measure(metric: Any, name: str | None, params: Any, X: Any) -> Measure:
    """`metric` under the conventions of scikit-learn's `pairwise_distances`."""
    if name == "precomputed":
        return Measure(metrics.Norm())  # nothing is measured, and nothing converted
    measure = measure_of(metric, params, X)
    if name == "haversine":
        return measure._replace(convert=_degrees)
    if name == "russellrao" and isinstance(measure.metric, metrics.Formula):
        measure = Measure(replace(measure.metric, zero_diagonal=True, name=None))
    if name in products.BOOLEAN and name != "hamming":
        return measure._replace(convert=_booleans)
    return measure


def _filled(centers: Indices, k: int) -> Indices:
    """`centers`, of which some may have merged, made up to k distinct ones."""
    centers = np.unique(centers)
    return np.union1d(centers, np.setdiff1d(np.arange(k), centers)[: k - len(centers)])


def _weights(sample_weight: Any, samples: int) -> Floats:
    if isinstance(sample_weight, numbers.Real):
        sample_weight = np.full(samples, sample_weight)
    weights = checks.weights(sample_weight, samples)
    if not weights.any():
        raise ValueError("sample_weight is zero everywhere; at least one weight must be above zero")
    return weights
