"""Distances computed from coordinates, as they are needed."""

from typing import Any

import numpy as np

from kclust_jax import checks
from kclust_jax.arrays import Floats, Indices, Selection
from kclust_jax.problem import metrics
from kclust_jax.problem.space import Space

TREE_DIMENSION = 4
"""Up to this dimension, trees and bounding boxes rule out most pairs."""

LARGEST_COORDINATE = 1e150
"""Squares of larger coordinates overflow."""


class PointSpace(Space):
    """Clients and facilities as points. `clients` and `facilities` are their embeddings."""

    def __init__(self, points: Any, facilities: Any, metric: Any) -> None:
        self.metric = metrics.resolve(metric)
        self.points = self.facility_points = checks.coordinates("points", points)
        self.clients = self.facilities = self._embedded("points", self.points)
        if facilities is not None:
            self.facility_points = checks.coordinates("facilities", facilities)
            if self.facility_points.shape[1] != self.points.shape[1]:
                raise ValueError(
                    f"facilities has shape {self.facility_points.shape} and points has shape "
                    f"{self.points.shape}; they need the same number of columns"
                )
            self.facilities = self._embedded("facilities", self.facility_points)
        self.shape = (len(self.clients), len(self.facilities))
        self.integral = self.metric.integral
        self.diameter = 0.0
        if isinstance(self.metric, metrics.Norm):
            sides = np.ptp(np.vstack([self.clients, self.facilities]), axis=0)
            diagonal = np.linalg.norm(sides, self.metric.order, keepdims=True)
            self.diameter = float(self.metric.from_norm(diagonal)[0])

    def _embedded(self, name: str, points: Floats) -> Floats:
        rule = f"coordinates beyond {LARGEST_COORDINATE:g} overflow; rescale them"
        checks.reject_entries(name, points, np.abs(points) > LARGEST_COORDINATE, rule)
        return self.metric.embed(name, points)

    @property
    def spatial_norm(self) -> metrics.Norm | None:
        """The metric, if it is a norm in a dimension low enough for trees and boxes."""
        low = self.clients.shape[1] <= TREE_DIMENSION
        return self.metric if low and isinstance(self.metric, metrics.Norm) else None

    def distances(self, clients: Selection, facilities: Selection) -> Floats:
        return self.metric.block(self.clients[clients], self.facilities[facilities])

    def facility_distances(self, rows: Indices, columns: Indices) -> Floats:
        return self.metric.block(self.facilities[rows], self.facilities[columns])

    def client_distances(self, rows: Indices, columns: Indices) -> Floats:
        return self.metric.block(self.clients[rows], self.clients[columns])

    def own_clients(self) -> Indices | None:
        return np.arange(self.shape[0]) if self.facilities is self.clients else None

    def nearest(self, facilities: Indices, count: int) -> tuple[Indices, Floats]:
        if (norm := self.spatial_norm) is None:
            return super().nearest(facilities, count)
        from scipy.spatial import KDTree

        tree = KDTree(self.facilities[facilities])
        norms, positions = tree.query(self.clients, count, p=norm.order)
        return positions.reshape(-1, count), norm.from_norm(norms.reshape(-1, count))
