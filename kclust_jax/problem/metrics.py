"""How coordinates become distances."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from kclust_jax import checks
from kclust_jax.arrays import Floats
from kclust_kernels.distances import ALIASES, EARTH_RADIUS_KM, finished

PRODUCT_DIMENSION = 12
"""From this dimension on, a matrix product beats subtracting coordinates."""

CANCELLATION = 1e-4
"""A squared distance below this share of |a|² + |b|² has lost digits, and is computed again."""

_SCIPY_METRICS = (
    "braycurtis", "canberra", "correlation", "dice", "hamming", "jaccard", "jensenshannon",
    "rogerstanimoto", "russellrao", "sokalsneath", "yule",
)  # fmt: skip


def _cdist(a: Floats, b: Floats, metric: Any) -> Floats:
    from scipy.spatial.distance import cdist

    return cdist(a, b, metric)


def _euclidean(a: Floats, b: Floats) -> Floats:
    if a.shape[1] < PRODUCT_DIMENSION or min(len(a), len(b)) < 4:
        return _cdist(a, b, "euclidean")
    middle = b.mean(axis=0)
    left, right = a - middle, b - middle
    sizes = np.einsum("ij,ij->i", left, left)
    squares = left @ (-2 * right.T)
    squares += sizes[:, None]
    squares += np.einsum("ij,ij->i", right, right)
    # Points this close have nearly equal lengths, so one side's stands for both.
    suspects = np.flatnonzero(squares <= 2 * CANCELLATION * sizes[:, None])
    if len(suspects) > squares.size // 16:
        return _cdist(a, b, "euclidean")
    rows, columns = np.divmod(suspects, len(b))
    squares[rows, columns] = np.square(a[rows] - b[columns]).sum(axis=1)
    return np.sqrt(squares, out=squares)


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

    def embed(self, name: str, points: Floats) -> Floats:
        """`points` (count, d) in the space where the norm applies."""
        if self.finish == "arc":
            return _on_sphere(name, points)
        if self.finish == "cosine":
            largest = np.abs(points).max(axis=1, keepdims=True)
            if not largest.all():
                raise ValueError(
                    f"{name} has only zeros at row {np.argmin(largest)}, where the cosine "
                    "distance is undefined"
                )
            return points / largest / np.linalg.norm(points / largest, axis=1, keepdims=True)
        return points

    def block(self, a: Floats, b: Floats) -> Floats:
        """Distances between embedded points, (len(a), len(b))."""
        if self.order == 2:
            return self.from_norm(_euclidean(a, b))
        return self.from_norm(_cdist(a, b, "cityblock" if self.order == 1 else "chebyshev"))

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


@dataclass(frozen=True)
class Formula:
    """Any other distance, given by a function from two sets of points to their block."""

    function: Callable[[Floats, Floats], Floats]
    integral: bool = False

    def embed(self, name: str, points: Floats) -> Floats:
        return points

    def block(self, a: Floats, b: Floats) -> Floats:
        block = np.asarray(self.function(a, b), dtype=np.float64)
        if (bad := ~(np.isfinite(block) & (block >= -1e-12))).any():
            row, column = np.argwhere(bad)[0]
            raise ValueError(
                f"the metric gives {block[row, column]:g} between {a[row]} and {b[column]}; "
                "a distance between points must be finite and at least 0"
            )
        return np.maximum(block, 0)


Metric = Norm | Formula

_NORMS = {
    "euclidean": Norm(),
    "minkowski": Norm(),
    "sqeuclidean": Norm(finish="square"),
    "manhattan": Norm(order=1),
    "chebyshev": Norm(order=np.inf),
    "cosine": Norm(finish="cosine"),
    "haversine": Norm(finish="arc"),
}


def resolve(metric: Any) -> Metric:
    """The metric behind a name or a function of two points."""
    if isinstance(metric, Norm | Formula):
        return metric
    if callable(metric):
        return Formula(partial(_cdist, metric=metric))
    name = ALIASES.get(metric.lower(), metric.lower()) if isinstance(metric, str) else metric
    checks.choice("metric", name, (*_NORMS, *_SCIPY_METRICS))
    return _NORMS.get(name) or Formula(partial(_cdist, metric=name))
