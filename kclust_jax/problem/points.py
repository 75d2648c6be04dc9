"""Distances computed from coordinates, as they are needed."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

from kclust_jax import checks
from kclust_jax.arrays import Floats, Indices, Selection, ranks_within, row_blocks
from kclust_jax.problem import metrics
from kclust_jax.problem.space import Pairs, Space
from kclust_jax.problem.tiles import Tiles, combined, near_boxes, spatial_order

TREE_DIMENSION = 4
"""Up to this dimension, trees and bounding boxes rule out most pairs."""

TREE_PAIRS = 1 << 17
"""Fewer pairs than this are tried one by one, which is faster than setting up a tree."""

SEARCH_TILE = 16
"""Clients that share one test against a facility."""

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
            diagonal = np.linalg.norm(sides, self.metric.order, axis=0, keepdims=True)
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
        norm = self.spatial_norm
        if norm is None or self.shape[0] * len(facilities) < TREE_PAIRS:
            return super().nearest(facilities, count)
        from scipy.spatial import KDTree

        tree = KDTree(self.facilities[facilities])
        norms, positions = tree.query(self.clients, count, p=norm.order)
        return positions.reshape(-1, count), norm.from_norm(norms.reshape(-1, count))

    @cached_property
    def eligible(self) -> Indices:
        """Two facilities per place: with only one, y <= 1 would bind and weaken the bound."""
        direction = np.random.default_rng(0).random(self.facilities.shape[1])
        order = np.argsort(np.einsum("ij,j->i", self.facilities, direction), kind="stable")
        moved = np.diff(self.facilities[order], axis=0).any(axis=1)
        return np.sort(order[ranks_within(np.append(0, np.cumsum(moved))) < 2])

    @cached_property
    def client_order(self) -> Indices:
        """The clients in spatial order."""
        return spatial_order(self.clients)

    @cached_property
    def facility_ranks(self) -> Indices:
        """Each facility's place in spatial order."""
        same = self.facilities is self.clients
        return np.argsort(self.client_order if same else spatial_order(self.facilities))

    @cached_property
    def _tiles(self) -> Tiles:
        return Tiles.cut(self.clients, self.client_order, SEARCH_TILE)

    def near(self, radii: Floats, facilities: Indices) -> Iterator[Pairs]:
        norm = self.spatial_norm
        if norm is None or self.shape[0] * len(facilities) < TREE_PAIRS:
            yield from super().near(radii, facilities)
            return
        tiles = self._tiles
        order = np.argsort(self.facility_ranks[facilities])
        sites = self.facilities[facilities[order]].T.copy()
        reach = np.where(tiles.real, norm.to_norm(radii)[tiles.members], 0)
        near_tiles, near_sites = near_boxes(
            (tiles.lows, tiles.highs), reach.max(axis=1), (sites, sites), norm.order
        )
        for rows in row_blocks(len(near_tiles), SEARCH_TILE, entries=1 << 15):
            tile, site = near_tiles[rows], near_sites[rows]
            gaps = tiles.coordinates.take(tile, axis=1)
            gaps -= sites.take(site, axis=1)[:, :, None]
            norms = combined(gaps, norm.order)
            flat = np.flatnonzero(norms < reach.take(tile, axis=0))
            clients = tiles.members.take(tile, axis=0).take(flat)
            positions = order[site].take(flat // SEARCH_TILE)
            found = Pairs(clients, positions, norm.from_norm(norms.take(flat)))
            inside = found.values < radii.take(clients)
            yield found if inside.all() else found.where(inside)
