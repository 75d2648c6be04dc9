"""Distances computed from coordinates, as they are needed."""

from collections.abc import Iterator
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import sparse

from kclust_jax import checks
from kclust_jax.arrays import Floats, Indices, Selection, row_blocks
from kclust_jax.problem import metrics
from kclust_jax.problem.copies import spare_copies
from kclust_jax.problem.measure import measure_of
from kclust_jax.problem.space import Pairs, Space
from kclust_jax.problem.store import Store, as_run
from kclust_jax.problem.tiles import Tiles, combined, near_boxes, spatial_order, threads_for

TREE_DIMENSION = 4
"""Up to this dimension, trees and bounding boxes rule out most pairs."""

FEW_REACHING = 1 / 4
"""Where a smaller share of the clients has any radius, those get tiles of their own."""
TREE_PAIRS = 1 << 17
"""Fewer pairs than this are tried one by one, which is faster than setting up a tree."""

SEARCH_TILE = 16
"""Clients that share one test against a facility."""


def _diameter(norm: metrics.Norm, sides: list[Any]) -> float:
    """The distance across the box around `sides`, or for sparse rows across a ball."""
    if sparse.issparse(sides[0]):
        from scipy.sparse.linalg import norm as lengths

        across = 2 * max(lengths(side, norm.order, axis=1).max() for side in sides)
    else:
        lows = np.min([side.min(axis=0) for side in sides], axis=0)
        highs = np.max([side.max(axis=0) for side in sides], axis=0)
        across = np.linalg.norm(highs - lows, norm.order)
    return float(norm.from_norm(np.array([across]))[0])


def _taken(points: Any, selection: Selection) -> Any:
    """`points[selection]`, with no copy of sparse rows that are all selected."""
    selection, count = as_run(selection), points.shape[0]
    whole = isinstance(selection, slice) and selection.indices(count) == (0, count, 1)
    return points if whole else points[selection]


class PointSpace(Space):
    """Clients and facilities as points. `clients` and `facilities` are their embeddings.

    Where `metric` is a `Norm`, all of them are dense float64 tables. Under a `Formula` they may be
    sparse, boolean or any samples, and distances are stored once computed, if the matrix fits.
    """

    def __init__(self, points: Any, facilities: Any, metric: Any) -> None:
        metric, convert = measure_of(metric, None, points, facilities)
        given = {"points": points} | ({} if facilities is None else {"facilities": facilities})
        sides = [metric.read(name, convert(name, value)) for name, value in given.items()]
        if metric.read is not metrics.unchanged:  # a function may take series of any length
            checks.require_same_columns(sides[0], sides[-1])
        if any(sparse.issparse(side) for side in sides):
            sides = [sparse.csr_array(side) for side in sides]
        self.metric = metric.on(*sides) if isinstance(metric, metrics.Norm) else metric
        embedded = [self.metric.embed(name, side) for name, side in zip(given, sides, strict=True)]
        self.points, self.facility_points = sides[0], sides[-1]
        self.clients, self.facilities = embedded[0], embedded[-1]
        self.shape = (self.clients.shape[0], self.facilities.shape[0])
        self.integral = self.metric.integral
        self.diameter = 0.0 if self.norm is None else _diameter(self.norm, embedded)

    @property
    def norm(self) -> metrics.Norm | None:
        """The norm that gives the distances, between dense or sparse rows, if one does."""
        return self.metric if isinstance(self.metric, metrics.Norm) else self.metric.norm

    @property
    def spatial_norm(self) -> metrics.Norm | None:
        """The metric, if it is a norm in a dimension low enough for trees and boxes."""
        if isinstance(self.metric, metrics.Norm) and self.clients.shape[1] <= TREE_DIMENSION:
            return self.metric
        return None

    @cached_property
    def _store(self) -> Store | None:
        if isinstance(self.metric, metrics.Norm) or not Store.fits(self.shape):
            return None
        return Store(self.shape, self.metric.mirrored and self.facilities is self.clients)

    def _measured(self, first: Any, second: Any, rows: Selection, columns: Selection) -> Floats:
        a, b = _taken(first, rows), _taken(second, columns)
        if 0 in (a.shape[0], b.shape[0]):
            return np.zeros((a.shape[0], b.shape[0]))
        if (
            isinstance(self.metric, metrics.Formula)
            and self.metric.zero_diagonal
            and first is second
        ):
            numbers = np.arange(first.shape[0])
            return self.metric.block(a, b, numbers[rows, None] == numbers[columns])
        return self.metric.block(a, b)

    def _between(self, first: Any, second: Any, rows: Selection, columns: Selection) -> Floats:
        if first is self.clients and second is self.facilities and self._store is not None:
            return self._store.block(rows, columns, partial(self._measured, first, second))
        return self._measured(first, second, rows, columns)

    def distances(self, clients: Selection, facilities: Selection) -> Floats:
        return self._between(self.clients, self.facilities, clients, facilities)

    def facility_distances(self, rows: Indices, columns: Indices) -> Floats:
        return self._between(self.facilities, self.facilities, rows, columns)

    def client_distances(self, rows: Indices, columns: Indices) -> Floats:
        return self._between(self.clients, self.clients, rows, columns)

    def own_clients(self) -> Indices | None:
        return np.arange(self.shape[0]) if self.facilities is self.clients else None

    def nearest(self, facilities: Indices, count: int) -> tuple[Indices, Floats]:
        norm = self.spatial_norm
        if norm is None or self.shape[0] * len(facilities) < TREE_PAIRS:
            return super().nearest(facilities, count)
        from scipy.spatial import KDTree

        tree = KDTree(self.facilities[facilities])
        # Clients in spatial order make the queries several times faster.
        order, threads = self.client_order, threads_for(self.shape[0])
        found = tree.query(self.clients.take(order, axis=0), count, p=norm.order, workers=threads)
        norms, positions = (part.reshape(-1, count).take(self._ranks, axis=0) for part in found)
        return positions, norm.from_norm(norms)

    @cached_property
    def eligible(self) -> Indices:
        """Two facilities per place: with only one, y <= 1 would bind and weaken the bound."""
        everyone = np.arange(self.shape[1])
        if not metrics.copies_agree(self.metric, self.facilities):
            return everyone
        return np.delete(everyone, spare_copies(self.facilities, 2))

    @cached_property
    def client_order(self) -> Indices:
        """The clients in spatial order."""
        return spatial_order(self.clients)

    @cached_property
    def facility_ranks(self) -> Indices:
        """Each facility's place in spatial order."""
        same = self.facilities is self.clients
        return self._ranks if same else np.argsort(spatial_order(self.facilities))

    @cached_property
    def _ranks(self) -> Indices:
        return np.argsort(self.client_order)

    @cached_property
    def _tiles(self) -> Tiles:
        return Tiles.cut(self.clients, self.client_order, SEARCH_TILE)

    def near(self, radii: Floats, facilities: Indices) -> Iterator[Pairs]:
        norm = self.spatial_norm
        if norm is None or self.shape[0] * len(facilities) < TREE_PAIRS:
            yield from super().near(radii, facilities)
            return
        tiles, reaching = self._tiles, radii > 0
        if reaching.mean() < FEW_REACHING:
            order = self.client_order[reaching[self.client_order]]
            if not len(order):
                return
            tiles = Tiles.cut(self.clients, order, SEARCH_TILE)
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
