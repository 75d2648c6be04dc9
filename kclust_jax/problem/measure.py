"""From a metric as a user gives it, with its parameters and the data, to a way of measuring."""

import inspect
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from kclust_jax import checks
from kclust_jax.arrays import Floats
from kclust_jax.problem import metrics
from kclust_jax.problem.gower import Gower
from kclust_jax.problem.metrics import Formula, Metric, Norm

SINGULAR = 1e-12
"""An eigenvalue below this share of the largest is rounding noise."""


class Measure(NamedTuple):
    """`convert(name, samples)` gives the points between which `metric` measures."""

    metric: Metric
    convert: metrics.Reader = metrics.unchanged


def _is_numeric_table(value: Any) -> bool:
    """Whether `value` is a list of equally long lists of numbers, all or none of them booleans."""
    if isinstance(value, list | tuple) and any(hasattr(one, "iloc") for one in value):
        return False  # a function of pandas' series needs their index and methods
    try:
        table = np.asarray(value)
    except (TypeError, ValueError):
        return False
    if table.dtype.kind not in "biuf":
        return False
    entries = np.asarray(value, dtype=object).flat
    return table.dtype.kind == "b" or not any(isinstance(one, bool | np.bool_) for one in entries)


def _samples(name: str, value: Any, *, as_rows: bool) -> Any:
    """`value` as an array over its samples. A list's items stay as they are, unless `as_rows`."""
    if sparse.issparse(value):
        return checks.features(name, value)
    if isinstance(value, str | bytes | Mapping | set) or not np.iterable(value):
        raise TypeError(f"{name} must be an array or a list of samples, not {type(value).__name__}")
    if isinstance(value, np.ma.MaskedArray):
        samples = checks.numeric(name, value)
    elif hasattr(value, "__array__") or (as_rows and _is_numeric_table(value)):
        samples = np.array(value, order="C")
        if samples.ndim == 2 and samples.dtype.kind in "iu" and samples.itemsize < 8:
            samples = samples.astype(np.int64)  # differences of pixels or counts must not wrap
    else:
        samples = np.fromiter(value, dtype=object)
    if not len(samples):
        raise ValueError(f"{name} is empty; expected at least 1 sample")
    return samples


def _pair_by_pair(function: Callable[..., Any], a: Any, b: Any) -> Floats:
    block, others = np.empty((len(a), len(b))), list(b)
    for row, sample in enumerate(a):
        lengths = [function(sample, other) for other in others]
        try:
            block[row] = np.array(lengths, dtype=np.float64).reshape(len(others))
        except (TypeError, ValueError):
            raise TypeError(
                f"the metric must return one number for two samples, not {lengths[0]!r}"
            ) from None
    return block


def _function(function: Callable[..., Any], params: Mapping[str, Any], points: Any) -> Measure:
    as_rows = hasattr(points, "__array__") or sparse.issparse(points) or _is_numeric_table(points)
    formula = Formula(
        partial(metrics.on_dense_rows, partial(_pair_by_pair, partial(function, **params))),
        read=metrics.unchanged,
    )
    return Measure(formula, partial(_samples, as_rows=as_rows))


def _stacked(sides: list[Any]) -> Floats:
    tables = [
        checks.coordinates(*side) for side in zip(("points", "facilities"), sides, strict=False)
    ]
    checks.require_same_columns(tables[0], tables[-1])
    return np.vstack(tables)


def _whitened(middle: Floats, transform: Floats, name: str, value: Any) -> Floats:
    points = checks.coordinates(name, value) - middle
    return points * transform if transform.ndim == 1 else points @ transform


def _inverse_spreads(points: Floats) -> Floats:
    """One over each column's standard deviation; 0 for a constant column."""
    varied = np.ptp(points, axis=0) > 0
    scales = np.zeros(points.shape[1])
    if varied.any():
        scales[varied] = 1 / points[:, varied].std(axis=0, ddof=1)
    return scales


def _parameter(name: str, value: Any, shape: tuple[int, ...]) -> Floats:
    array = checks.numeric(name, value).astype(np.float64)
    if array.shape != shape:
        raise ValueError(f"{name} has shape {array.shape}; expected {shape}")
    checks.reject_entries(name, array, ~np.isfinite(array), "it must be finite")
    return array


def _seuclidean(sides: list[Any], V: Any = None) -> Measure:
    points = _stacked(sides)
    if V is None:
        scales = _inverse_spreads(points)
    else:
        variances = _parameter("V", V, points.shape[1:])
        checks.reject_entries("V", variances, variances <= 0, "a variance must be above 0")
        scales = variances**-0.5
    return Measure(Norm(), partial(_whitened, points.mean(axis=0), scales))


def _mahalanobis(sides: list[Any], VI: Any = None) -> Measure:
    """Columns are scaled alike first, so that their units play no part in what counts as 0."""
    points = _stacked(sides)
    middle = points.mean(axis=0)
    if VI is None:
        scales = _inverse_spreads(points)
        standard = (points - middle) * scales
        values, axes = np.linalg.eigh(standard.T @ standard / max(len(points) - 1, 1))
        lengths = np.where(values > SINGULAR * values[-1], values, np.inf) ** -0.5
    else:
        inverse = _parameter("VI", VI, (len(middle), len(middle)))
        scales = np.sqrt(np.where(inverse.diagonal() > 0, inverse.diagonal(), 1))
        values, axes = np.linalg.eigh((inverse + inverse.T) / 2 / scales / scales[:, None])
        if values[0] < -checks.NOISE * values[-1]:
            raise ValueError("VI must be positive semidefinite, as an inverse covariance is")
        lengths = np.sqrt(np.maximum(values, 0))
    return Measure(Norm(), partial(_whitened, middle, scales[:, None] * axes * lengths))


def _with_gaps(name: str, value: Any) -> Floats:
    return checks.coordinates(name, value, missing=True)


def _nan_euclidean(
    sides: list[Any], squared: bool = False, missing_values: Any = np.nan
) -> Measure:
    from sklearn.metrics.pairwise import nan_euclidean_distances

    block = partial(nan_euclidean_distances, squared=squared, missing_values=missing_values)
    return Measure(Formula(block, read=_with_gaps, zero_diagonal=True))


def _gower(sides: list[Any], categorical: Any = (), weights: Any = None) -> Measure:
    gower = Gower.of(sides, categorical, weights)
    # Only a row without any value is not at 0 from its own copies.
    blank = not (~np.isnan(gower.coded("points", sides[0])) @ gower.weights).all()
    formula = Formula(gower.block, read=_with_gaps, mirrored=True, zero_diagonal=blank)
    return Measure(formula, gower.coded)


_OF_DATA: dict[str, Callable[..., Measure]] = {
    "seuclidean": _seuclidean,
    "mahalanobis": _mahalanobis,
    "nan_euclidean": _nan_euclidean,
    "gower": _gower,
}
_MINKOWSKI = {1: "manhattan", 2: "euclidean", np.inf: "chebyshev"}


def _with_parameters(name: str, params: Mapping[str, Any], points: Any) -> Metric:
    """A plain metric under `params`, which SciPy applies unless they select another name."""
    if name == "euclidean" and set(params) == {"squared"}:
        return metrics.resolve("sqeuclidean" if params["squared"] else name)
    if name == "minkowski" and "p" in params:
        p = (
            params["p"]
            if params["p"] == np.inf
            else checks.number("p", params["p"], 0, strict=True)
        )
        if len(params) == 1 and p in _MINKOWSKI:
            return metrics.resolve(_MINKOWSKI[p])
    formula = metrics.by_scipy(name, dict(params))
    row = formula.read("points", points)[:1]
    try:
        formula.function(row, row)
    except (TypeError, ValueError) as error:
        reason = str(error).partition("\n")[0] if isinstance(error, ValueError) else "unknown name"
        raise ValueError(f"{name} cannot take metric_params {dict(params)}: {reason}") from None
    return formula


def measure_of(
    metric: Any, params: Mapping[str, Any] | None, points: Any, facilities: Any = None
) -> Measure:
    """How to measure under `metric`, a name or a function of two samples.

    Variances, ranges and categories that `params` leave open are those of `points` and
    `facilities` together.
    """
    if isinstance(metric, Measure):
        return metric
    if isinstance(metric, Norm | Formula):
        return Measure(metric)
    if not isinstance(params, Mapping | None):
        raise TypeError(f"metric_params must be a dict, not {params!r}")
    if callable(metric):
        return _function(metric, params or {}, points)
    name = checks.choice("metric", metrics.plain_name(metric), (*metrics.NAMES, *_OF_DATA))
    if name not in _OF_DATA:
        return Measure(_with_parameters(name, params, points) if params else metrics.resolve(name))
    for key in params or {}:
        known = list(inspect.signature(_OF_DATA[name]).parameters)[1:]
        checks.choice(f"a key of metric_params for {name}", key, known)
    return _OF_DATA[name]([points] if facilities is None else [points, facilities], **params or {})
