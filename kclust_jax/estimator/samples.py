"""Samples and their distances, under the conventions of scikit-learn's `pairwise_distances`."""

import warnings
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from sklearn.utils.validation import validate_data

from kclust_jax import checks
from kclust_jax.arrays import Floats, Indices
from kclust_jax.problem import metrics, products
from kclust_jax.problem.matrix import looks_like_distances
from kclust_jax.problem.measure import Measure, measure_of
from kclust_kernels.distances import EARTH_RADIUS_KM


def _degrees(name: str, X: Any) -> Floats:
    X = checks.coordinates(name, X)
    if X.shape[1] == 2:
        rule = "haversine takes latitude, then longitude, in radians; see numpy.radians"
        checks.reject_entries(name, X, np.abs(X) > np.radians([90.00005, 360.00005]), rule)
    return np.degrees(X)


def _booleans(name: str, X: Any) -> Any:
    return X.astype(bool, copy=False)


class Samples(NamedTuple):
    """What `X` holds, as its `metric` tells."""

    metric: Any

    @property
    def name(self) -> str | None:
        return metrics.plain_name(self.metric) if isinstance(self.metric, str) else None

    @property
    def precomputed(self) -> bool:
        return self.name == "precomputed"

    @property
    def as_given(self) -> bool:
        """Whether they need not be rows of numbers."""
        return callable(self.metric) or self.name == "gower"

    @property
    def have_gaps(self) -> bool:
        """Whether they may hold missing values."""
        return self.as_given or self.name == "nan_euclidean"

    @property
    def unit(self) -> float:
        """One of scikit-learn's units of distance, in the solver's."""
        return EARTH_RADIUS_KM if self.name == "haversine" else 1.0

    def validated(self, model: Any, X: Any, *, reset: bool) -> Any:
        """`X` after scikit-learn's checks, which `reset` the features that `model` expects."""
        if self.precomputed:
            return validate_data(model, X, reset=reset, ensure_all_finite=False)
        if not self.as_given:
            finite = "allow-nan" if self.have_gaps else True
            X = validate_data(model, X, reset=reset, accept_sparse="csr", ensure_all_finite=finite)
            checks.require_coordinates("X", X, missing=True)
            return checks.features("X", X, dtype=None) if sparse.issparse(X) else X
        if len(getattr(X, "shape", ())) == 2:
            validate_data(model, X, reset=reset, skip_check_array=True)
        elif reset:  # such samples have no features
            for name in ("n_features_in_", "feature_names_in_"):
                vars(model).pop(name, None)
        return X

    def measure(self, params: Any, X: Any) -> Measure:
        """How to measure under `params`. What they leave open is learned from `X`."""
        if self.precomputed:
            return Measure(metrics.Norm())  # nothing is measured, and nothing converted
        measure = measure_of(self.metric, params, X)
        if self.name == "haversine":
            return measure._replace(convert=_degrees)
        if self.name == "russellrao" and isinstance(measure.metric, metrics.Formula):
            measure = Measure(replace(measure.metric, zero_diagonal=True, name=None))
        if self.name in products.BOOLEAN and self.name != "hamming":
            return measure._replace(convert=_booleans)
        return measure

    def check_shape(self, X: Any) -> None:
        """A matrix of distances and the precomputed metric go together."""
        if self.precomputed and X.shape[0] != X.shape[1]:
            raise ValueError(
                f"a precomputed X must be square, but has shape {X.shape}; for separate "
                "candidates, use Problem.from_distances"
            )
        if not self.precomputed and looks_like_distances(X):
            warnings.warn(
                "X is square and symmetric with a zero diagonal, like a matrix of distances, but "
                'is read as features; if it holds distances, pass metric="precomputed"',
                stacklevel=3,
            )

    def taken(self, X: Any, points: Any, rows: Indices) -> Any:
        """The `rows` of `X`, whose converted form is `points`, as `cluster_centers_` has them."""
        if self.precomputed:
            return None
        if self.name == "gower" and hasattr(X, "iloc"):
            return X.iloc[rows]
        if self.name == "gower" and not sparse.issparse(X):
            return (X if isinstance(X, np.ndarray) else np.array(X, dtype=object))[rows]
        chosen = (points if self.as_given else X)[rows]
        chosen = chosen.toarray() if sparse.issparse(chosen) else chosen
        return chosen if self.as_given else chosen.astype(np.float64)
