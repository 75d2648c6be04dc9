"""How coordinates become distances."""

import textwrap
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from kclust_jax import checks, machine
from kclust_jax.arrays import Floats, Mask, row_blocks
from kclust_jax.problem import products
from kclust_kernels.distances import ALIASES, EARTH_RADIUS_KM, finished

PRODUCT_DIMENSION = 12
"""From this dimension on, a matrix product beats subtracting coordinates."""

SMALLEST_SQUARE = 1e-280
"""A sum of squares below this may have lost terms to underflow."""

Block = Callable[[Any, Any], Floats]
Reader = Callable[[str, Any], Any]


def _cdist(a: Floats, b: Floats, metric: str, **params: Any) -> Floats:
    from scipy.spatial.distance import cdist

    return cdist(a, b, "cityblock" if metric == "manhattan" else metric, **params)


def on_dense_rows(function: Block, a: Any, b: Any) -> Floats:
    """`function(a, b)`, with sparse rows made dense a few at a time."""
    if not sparse.issparse(a):
        return function(a, b)
    block = np.empty((a.shape[0], b.shape[0]))
    for columns in row_blocks(*b.shape):
        others = b[columns].toarray()
        for rows in row_blocks(*a.shape):
            block[rows, columns] = function(a[rows].toarray(), others)
    return block


def _norms(order: float, a: Any, b: Any) -> Floats:
    """The norms of the differences between rows, both dense or both sparse."""
    if order == 1 and sparse.issparse(a):
        from sklearn.metrics.pairwise import manhattan_distances

        with machine.safe_openmp():
            return manhattan_distances(a, b)
    name = {1: "manhattan", 2: "euclidean", np.inf: "chebyshev"}[order]
    return on_dense_rows(partial(_cdist, metric=name), a, b)


def _scaled_rows(rows: Any, divisors: Floats) -> Any:
    divisors = np.where(divisors > 0, divisors, 1)
    if not sparse.issparse(rows):
        return rows / divisors[:, None]
    data = rows.data / np.repeat(divisors, np.diff(rows.indptr))
    return sparse.csr_array((data, rows.indices, rows.indptr), rows.shape)


def _unit_rows(rows: Any) -> Any:
    """`rows` at length 1. A row of zeros stays one."""
    squares = products.row_squares(rows)
    if squares.min() < SMALLEST_SQUARE:
        largest = abs(rows).max(axis=1)
        rows = _scaled_rows(rows, largest.toarray().ravel() if sparse.issparse(rows) else largest)
        squares = products.row_squares(rows)
    return _scaled_rows(rows, np.sqrt(squares))


def _zero_rows(rows: Any) -> Mask:
    return np.diff(rows.indptr) == 0 if sparse.issparse(rows) else ~rows.any(axis=1)


def unchanged(name: str, points: Any) -> Any:
    """The `Reader` that does nothing."""
    return points


@dataclass(frozen=True)
class Norm:
    """A distance that grows with a norm, so that boxes and trees can bound it.

    Points are embedded, the norm of `order` is taken, and `finish` turns it into the distance:
    "none"; "square"; "cosine" and "arc", from the chord between unit vectors; or a rounding,
    "nearest", "floor" or "ceil".
    """

    order: float = 2
    finish: str = "none"

    @property
    def integral(self) -> bool:
        return self.finish in ("nearest", "floor", "ceil")

    @property
    def name(self) -> str:
        """The metric's name, before any rounding."""
        unrounded = Norm(self.order) if self.integral else self
        return next(name for name, norm in _NORMS.items() if norm == unrounded)

    def read(self, name: str, value: Any) -> Any:
        """`value` as private, valid points."""
        return checks.features(name, value)

    def embed(self, name: str, points: Any) -> Any:
        """`points` (count, d) in the space where the norm applies."""
        if self.finish == "arc":
            return _on_sphere(name, points)
        return _unit_rows(points) if self.finish == "cosine" else points

    def block(self, a: Any, b: Any) -> Floats:
        """Distances between embedded points, (len(a), len(b))."""
        wide = a.shape[1] >= PRODUCT_DIMENSION and min(a.shape[0], b.shape[0]) >= 4
        if self.order != 2 or not (wide or sparse.issparse(a)):
            return self.from_norm(_norms(self.order, a, b))
        squares = products.squared_distances(a, b)
        if self.finish in ("square", "cosine"):
            return np.multiply(squares, 0.5 if self.finish == "cosine" else 1, out=squares)
        return self.from_norm(np.sqrt(squares, out=squares))

    def on(self, *sides: Any) -> "Metric":
        """Itself, or a formula where the points of `sides` are not all dense and embeddable."""
        formula = Formula(
            self.block, self.integral, embed=self.embed, mirrored=self.order != 2, name=self.name
        )
        if self.finish == "cosine" and any(_zero_rows(side).any() for side in sides):
            return replace(formula, function=_cosine_with_zeros, zero_diagonal=True)
        return replace(formula, norm=self) if any(map(sparse.issparse, sides)) else self

    def from_norm(self, norms: Floats) -> Floats:
        """The distances of pairs at `norms`."""
        return finished(norms, self.finish, np)

    def to_norm(self, distances: Floats) -> Floats:
        """For each of `distances`, a norm that every strictly closer pair stays below."""
        distances = np.maximum(distances, 0)
        if self.integral:
            offset = {"floor": 0, "nearest": 0.5, "ceil": 1}[self.finish]
            distances = np.maximum(np.ceil(distances) - offset, 0)
        elif self.finish == "arc":
            distances = 2 * np.sin(np.minimum(distances / (2 * EARTH_RADIUS_KM), np.pi / 2))
        elif self.finish != "none":
            distances = np.sqrt(distances * (2 if self.finish == "cosine" else 1))
        return distances * (1 + 1e-9) + 1e-150


def _on_sphere(name: str, points: Floats) -> Floats:
    if points.shape[1] != 2:
        raise ValueError(
            f"{name} has shape {points.shape}; haversine expects ({len(points)}, 2): "
            "latitude, then longitude"
        )
    rule = "haversine takes latitude (-90 to 90), then longitude (-360 to 360), in degrees"
    checks.reject_entries(name, points, np.abs(points) > np.array([90, 360]) + 1e-4, rule)
    latitude, longitude = np.radians(points).T
    ring = np.cos(latitude)
    return np.column_stack([ring * np.cos(longitude), ring * np.sin(longitude), np.sin(latitude)])


def _cosine_with_zeros(a: Any, b: Any) -> Floats:
    """As in scikit-learn, a row of zeros is at a right angle to every row."""
    block = Norm(finish="cosine").block(a, b)
    block[_zero_rows(a)] = 1
    block[:, _zero_rows(b)] = 1
    return block


@dataclass(frozen=True)
class Formula:
    """Any other distance, given by a function from two sets of points to their block.

    Attributes:
        read: As in `Norm`, with `embed`.
        mirrored: Whether one direction of a pair stands for the other. It must be symmetric, and
            dearer than a matrix product, which is faster than looking up the other direction.
        zero_diagonal: Whether a point is at 0 from itself by decree, where the function may say
            otherwise. Equal points then cannot stand for each other.
        norm: The norm that the function computes, if it is one.
        name: The metric's name, where that says all that the verifier needs to compute it anew.
    """

    function: Block
    integral: bool = False
    read: Reader = checks.features
    embed: Reader = unchanged
    mirrored: bool = False
    zero_diagonal: bool = False
    norm: Norm | None = None
    name: str | None = None

    def block(self, a: Any, b: Any, same: Mask | None = None) -> Floats:
        """Checked distances between embedded points. `same` marks a point's pair with itself."""
        block = np.asarray(self.function(a, b), dtype=np.float64)
        if same is not None:
            block[same] = 0
        lowest = block.min(initial=0)
        if not (lowest > -checks.NOISE and block.max(initial=0) < np.inf):
            row, column = np.argwhere(~((block > -checks.NOISE) & (block < np.inf)))[0]
            first, second = (textwrap.shorten(str(one), 200) for one in (a[row], b[column]))
            raise ValueError(
                f"the metric gives {block[row, column]:g} between {first} and {second}; "
                "a distance between points must be finite and at least 0"
            )
        return np.maximum(block, 0) if lowest < 0 else block


Metric = Norm | Formula


def copies_agree(metric: Metric, points: Any) -> bool:
    """Whether equal `points` can stand for each other under `metric`."""
    metric = metric.on(points) if isinstance(metric, Norm) else metric
    return isinstance(metric, Norm) or not metric.zero_diagonal


_NORMS = {
    "euclidean": Norm(),
    "minkowski": Norm(),
    "sqeuclidean": Norm(finish="square"),
    "manhattan": Norm(order=1),
    "chebyshev": Norm(order=np.inf),
    "cosine": Norm(finish="cosine"),
    "haversine": Norm(finish="arc"),
}


_SCIPY_METRICS = ("braycurtis", "canberra", "correlation", "jensenshannon")
_ON_NUMBERS_TOO = ("dice", "hamming")
"""SciPy reads numbers as they are for these, and as zero or not for the other boolean metrics."""

_ALIASES = ALIASES | {"matching": "hamming", "sokalmichener": "rogerstanimoto"}

NAMES = (*_NORMS, *sorted((*_SCIPY_METRICS, *products.BOOLEAN)))


def _scipy_block(metric: str, params: dict[str, Any], a: Any, b: Any) -> Floats:
    block = on_dense_rows(partial(_cdist, metric=metric, **params), a, b)
    if metric in ("braycurtis", "dice", "sokalsneath"):  # 0 / 0, between two rows of zeros
        block[np.ix_(_zero_rows(a), _zero_rows(b))] = 0
    return block


def by_scipy(name: str, params: dict[str, Any]) -> Formula:
    """SciPy's distance `name`, under its `params`."""
    return Formula(
        partial(_scipy_block, name, params), mirrored=True, name=None if params else name
    )


def _read_bits(metric: str, name: str, value: Any) -> Any:
    """`value` as booleans, unless that would change its distances."""
    points = checks.features(name, value, dtype=None)
    entries = points.data if sparse.issparse(points) else points
    if metric in _ON_NUMBERS_TOO and ((entries != 0) & (entries != 1)).any():
        return points.astype(np.float64, copy=False)
    return points.astype(bool, copy=False)


def _boolean(metric: str, a: Any, b: Any) -> Floats:
    if a.dtype == b.dtype == bool:
        return products.between_bits(metric, a, b)
    return _scipy_block(metric, {}, a.astype(np.float64), b.astype(np.float64))


def plain_name(metric: Any) -> Any:
    """The name for which `metric` is an alias, or else `metric` itself."""
    if not isinstance(metric, str):
        return metric
    return _ALIASES.get(metric.lower(), metric.lower())


def resolve(metric: str) -> Metric:
    """The metric behind one of `NAMES` or an alias. These need no parameters and no data."""
    name = checks.choice("metric", plain_name(metric), NAMES)
    if name in products.BOOLEAN:
        read = partial(_read_bits, name)
        return Formula(partial(_boolean, name), read=read, name=name)
    return _NORMS.get(name) or by_scipy(name, {})
