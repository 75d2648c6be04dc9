"""Points in low dimension. Bounding boxes rule out far pairs, and the rest are measured anew."""

from typing import Any

import numpy as np

from kclust_jax.arrays import Floats, Indices, bucket, padded, row_blocks, stable_order
from kclust_jax.engine.device import DeviceTable, Strips, in_tiles, power_of_two
from kclust_jax.engine.placement import Placement
from kclust_jax.engine.table import Gains
from kclust_jax.problem.problem import Problem, radii
from kclust_jax.problem.tiles import Tiles, near_boxes
from kclust_jax.watch import Watch
from kclust_kernels import coordinates
from kclust_kernels.blocks import TILE

PRICED_TILE = 32
"""Points in a tile for pricing. Smaller tiles skip more pairs, and spend it on bookkeeping."""
CPU_JOB, WIDE_JOB = (16, 128), (1, 1 << 15)
"""Groups in one call, and pairs of tiles in a group. A CPU's group stays in its first cache."""
WAVE_JOBS = 128
"""Jobs between two looks at the clock: a fraction of a second."""
SPLIT_ERROR = 2.0**-44
"""What two float32 parts lose of a distance, over the diameter."""


class NearbyTable(DeviceTable):
    """Clients and facilities as coordinates on the device, the clients in spatial order."""

    def __init__(self, problem: Problem, placement: Placement, dtype: str) -> None:
        space: Any = problem.space
        self._space, self._norm = space, space.metric
        tiles = bucket(-(-problem.n_clients // TILE) + 1, smallest=64)
        members = in_tiles(space.client_order, tiles)
        # Only a norm and its square can be scaled; the other finishes need no scaling.
        degree = {"none": 1, "square": 2}.get(self._norm.finish, 0)
        scale = power_of_two(space.diameter ** (1 / degree)) if degree else 1.0
        super().__init__(problem, placement, members, dtype, scale**degree)
        self.measure = coordinates.Ruler(
            space.clients.shape[1], self._norm.order, self._norm.finish
        )
        middle = space.clients.mean(axis=0) * (dtype == "float32")
        clients, facilities = (
            self._parts((side - middle) / scale) for side in (space.clients, space.facilities)
        )
        self._points = placement.put(
            (clients[:, members], padded(facilities, bucket(problem.n_facilities, 1024), axis=1))
        )
        self._boxes = Tiles.cut(space.clients, space.client_order, TILE)
        self._priced_boxes = Tiles.cut(space.clients, space.client_order, PRICED_TILE)

    def _parts(self, points: Floats) -> np.ndarray:
        """`points` (count, d) as (parts, count): in float32, then what that lost."""
        first = points.T.astype(self.dtype)
        return (
            first
            if self.dtype == "float64"
            else np.vstack([first, (points.T - first).astype(self.dtype)])
        )

    def _near(
        self, own: Tiles, reach: Floats, sites: tuple[Floats, Floats]
    ) -> tuple[Indices, Indices]:
        widest = self._norm.to_norm(reach.take(own.members).max(axis=1))
        return near_boxes((own.lows, own.highs), widest, sites, self._norm.order)

    def strips(self, reach: Floats, facilities: Indices, watch: Watch) -> list[Strips]:
        order = np.argsort(self._space.facility_ranks[facilities])
        sites = self._space.facilities[facilities[order]].T.copy()
        tiles, positions = self._near(self._boxes, reach, (sites, sites))
        by_tile = stable_order(tiles)
        positions = order.take(positions.take(by_tile))
        return [
            Strips(
                tiles.take(by_tile), positions, lambda: (self._points, facilities.take(positions))
            )
        ]

    def pass_entries(self, entries: int, facilities: int) -> float:
        return entries / facilities * self.problem.n_facilities

    def gains(self, multipliers: Floats, facilities: Indices, watch: Watch) -> Gains:
        problem, space, placement = self.problem, self._space, self.placement
        order = np.argsort(space.facility_ranks[facilities])
        sites = Tiles.cut(space.facilities[facilities], order, PRICED_TILE)
        reach = radii(problem, multipliers)
        own, theirs = self._near(self._priced_boxes, reach, (sites.lows, sites.highs))
        if self.dtype == "float32":  # a cost is convex, so it errs most at the edge of the reach
            farther = (reach + SPLIT_ERROR * space.diameter) ** problem.power - reach**problem.power
            multipliers = multipliers + (multipliers > 0) * problem.weights * farther
        rates, as_gains = self.offers(multipliers)
        keys = padded(
            facilities[sites.members].astype(np.int32), self._points[1].shape[1] // PRICED_TILE
        )
        tables = placement.call(coordinates.tile_tables, self._points, keys, rates)
        job = WIDE_JOB if placement.wide else CPU_JOB
        size = job[0] * job[1] * placement.mesh.size
        by_site = stable_order(theirs)
        sums = np.zeros(sites.members.shape)
        for wave in row_blocks(len(own), 1, entries=WAVE_JOBS * CPU_JOB[0] * CPU_JOB[1]):
            watch.check()
            pairs = own.take(by_site[wave]), theirs.take(by_site[wave])
            length = -(-len(pairs[0]) // size) * size
            jobs = [padded(tiles.astype(np.int32), length).reshape(-1, *job) for tiles in pairs]
            parts = placement.each(
                coordinates.tile_gains, tables, jobs, ruler=self.measure, power=problem.power
            )
            starts = np.flatnonzero(np.diff(pairs[1], prepend=-1))
            parts = parts.reshape(-1, PRICED_TILE)[: len(pairs[0])]
            sums[pairs[1][starts]] += np.add.reduceat(parts, starts, dtype=np.float64)
        gains = np.empty(len(facilities))
        gains[order] = as_gains(sums.ravel()[: len(order)])
        return Gains(gains, gains)
