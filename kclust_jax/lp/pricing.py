"""The pricing pass: every facility's gain `sum_j max(v_j - c_ji, 0)`, in float64."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property
from typing import Any

import jax
import numpy as np

from kclust_jax import checks
from kclust_jax.arrays import Floats, Indices, bucket, padded, row_blocks, stable_order
from kclust_jax.machine import cores
from kclust_jax.problem.metrics import Norm
from kclust_jax.problem.points import PointSpace
from kclust_jax.problem.problem import Problem, is_small, radii, weighted
from kclust_jax.problem.tiles import Tiles, near_boxes
from kclust_jax.watch import Watch
from kclust_kernels import pricing

BYTES_PER_CLIENT, BYTES_PER_FACILITY = 4000, 300
"""What a whole solve holds, nearly all of it in each client's list of near facilities."""
TILE = 32
"""Points in a tile. Smaller tiles skip more pairs, and spend it on bookkeeping."""
JOB = (16, 128)
"""Groups in one call, and pairs of tiles in a group: a group's gains stay in the first cache."""
BLOCK = (256, 512)
"""Clients and facilities in one matrix product."""
WAVE_WORK = 1 << 34
"""Multiplications on a device between two looks at the clock: a fraction of a second."""
PRODUCT_ERROR = 1e-9
"""The share of a typical squared radius that a matrix product may lose."""


def _spread(kernel: Callable[..., Any], shared: Any, jobs: Sequence[tuple]) -> list[np.ndarray]:
    """`kernel(*shared, *job)` for each job, dealt out over the visible devices.

    The jobs do not depend on the number of devices, so neither does the result.
    """
    devices = jax.local_devices()
    lanes = min(len(jobs), max(len(devices), min(cores(), 8)))

    def work(lane: int) -> list[np.ndarray]:
        with jax.enable_x64(True):
            tables = jax.device_put(shared, devices[lane % len(devices)])
            pending = [kernel(*tables, *job) for job in jobs[lane::lanes]]
            return [np.asarray(result) for result in pending]

    with ThreadPoolExecutor(max(lanes, 1)) as pool:
        results = list(pool.map(work, range(lanes)))
    return [results[index % lanes][index // lanes] for index in range(len(jobs))]


def _coarse(size: int) -> int:
    """A power of 4: padding a table that is only looked into costs nearly nothing."""
    return 4 ** max(5, ((size - 1).bit_length() + 1) // 2)


class Pricer:
    """Prices facilities in the fastest way that the problem's space allows."""

    def __init__(self, problem: Problem) -> None:
        clients, facilities = problem.space.shape
        checks.require_memory(
            BYTES_PER_CLIENT * clients + BYTES_PER_FACILITY * facilities,
            f"Solving for {clients:,} clients and {facilities:,} facilities",
            "Merge nearby clients into weights, or solve a sample.",
        )
        self.problem = problem

    def gains(self, multipliers: Floats, facilities: Indices, watch: Watch) -> Floats:
        """The gains of `facilities` at `multipliers` (n,). No pair that adds to one is skipped."""
        problem, space = self.problem, self.problem.space
        large = not is_small(problem)
        if large and isinstance(space, PointSpace) and isinstance(space.metric, Norm):
            if space.spatial_norm is not None:
                return self._by_tiles(space, space.metric, multipliers, facilities, watch)
            if self._products_suffice(space, space.metric, multipliers):
                return self._by_blocks(space, space.metric, multipliers, facilities, watch)
        if space.searched:
            return self._by_search(multipliers, facilities, watch)
        return self._on_host(multipliers, facilities, watch)

    def _on_host(self, multipliers: Floats, facilities: Indices, watch: Watch) -> Floats:
        gains = np.zeros(len(facilities))
        for clients in self.problem.space.client_blocks(len(facilities)):
            watch.check()
            offers = self.problem.costs(clients, facilities)
            np.subtract(multipliers[clients, None], offers, out=offers)
            gains += np.maximum(offers, 0, out=offers).sum(axis=0)
        return gains

    def _by_search(self, multipliers: Floats, facilities: Indices, watch: Watch) -> Floats:
        problem = self.problem
        gains = np.full(len(facilities), self._weightless_offers(multipliers))
        for pairs in problem.space.near(radii(problem, multipliers), facilities):
            watch.check()
            offers = multipliers[pairs.clients] - weighted(problem, pairs.values, pairs.clients)
            gains += np.bincount(pairs.facilities, np.maximum(offers, 0), len(gains))
        return gains

    def _weightless_offers(self, multipliers: Floats) -> float:
        """A client of weight 0 has no radius: it offers its whole multiplier to every facility."""
        return float(np.maximum(multipliers[self.problem.weights == 0], 0).sum())

    @cached_property
    def _client_tiles(self) -> Tiles:
        space: Any = self.problem.space
        return Tiles.cut(space.clients, space.client_order, TILE)

    def _by_tiles(
        self, space: PointSpace, norm: Norm, multipliers: Floats, facilities: Indices, watch: Watch
    ) -> Floats:
        own = self._client_tiles
        order = np.argsort(space.facility_ranks[facilities])
        sites = Tiles.cut(space.facilities[facilities], order, TILE)
        free = self.problem.weights == 0
        reach = norm.to_norm(radii(self.problem, multipliers))[own.members].max(axis=1)
        near = near_boxes((own.lows, own.highs), reach, (sites.lows, sites.highs), norm.order)
        near_own, near_sites = (tiles[stable_order(near[1])] for tiles in near)
        values = np.where(own.real, np.where(free, 0, multipliers)[own.members], 0)
        clients = np.stack([*own.coordinates, values, self.problem.weights[own.members]], axis=2)
        shared = (
            padded(clients, _coarse(len(clients))),
            padded(sites.coordinates.transpose(1, 0, 2), _coarse(-(-space.shape[1] // TILE))),
        )
        size = JOB[0] * JOB[1]
        gains = np.zeros(sites.members.shape)
        for wave in row_blocks(len(near_own), 1, entries=64 * size):
            watch.check()
            count = wave.stop - wave.start
            lists = [
                padded(tiles[wave].astype(np.int32), -(-count // size) * size).reshape(-1, *JOB)
                for tiles in (near_own, near_sites)
            ]
            jobs = list(zip(*lists, strict=True))
            parts = _spread(self._bound(pricing.tile_gains, norm), shared, jobs)
            tiles, starts = np.unique(near_sites[wave], return_index=True)
            gains[tiles] += np.add.reduceat(np.reshape(parts, (-1, TILE))[:count], starts)
        result = np.empty(len(facilities))
        result[order] = gains.ravel()[: len(order)]
        return result + self._weightless_offers(multipliers)

    def _bound(self, kernel: Callable[..., Any], norm: Norm) -> Callable[..., Any]:
        power = self.problem.power
        return lambda *arrays: kernel(*arrays, order=norm.order, finish=norm.finish, power=power)

    @cached_property
    def _middle(self) -> tuple[Floats, float]:
        """The point to center on, and the largest squared distance from it."""
        space: Any = self.problem.space
        middle = space.clients.mean(axis=0)
        sides = (space.clients, space.facilities)
        return middle, max(np.square(points - middle).sum(axis=1).max() for points in sides)

    def _products_suffice(self, space: PointSpace, norm: Norm, multipliers: Floats) -> bool:
        if norm.integral:
            return False
        typical = np.median(norm.to_norm(radii(self.problem, multipliers)))
        error = pricing.product_error(space.clients.shape[1]) * self._middle[1]
        return norm.order != 2 or bool(error <= PRODUCT_ERROR * typical**2)

    def _by_blocks(
        self, space: PointSpace, norm: Norm, multipliers: Floats, facilities: Indices, watch: Watch
    ) -> Floats:
        middle = self._middle[0] if norm.order == 2 else 0
        clients = np.column_stack([space.clients - middle, multipliers, self.problem.weights])
        blocks = -(-len(clients) // BLOCK[0])
        table = padded(clients, bucket(blocks) * BLOCK[0]).reshape(-1, BLOCK[0], clients.shape[1])
        sites = padded(
            space.facilities[facilities] - middle, -(-len(facilities) // BLOCK[1]) * BLOCK[1]
        )
        jobs = [(part, np.int32(blocks)) for part in sites.reshape(-1, BLOCK[1], sites.shape[1])]
        parts = []
        for wave in row_blocks(
            len(jobs), BLOCK[1] * table.size, entries=WAVE_WORK * jax.local_device_count()
        ):
            watch.check()
            parts += _spread(self._bound(pricing.block_gains, norm), (table,), jobs[wave])
        return np.concatenate(parts)[: len(facilities)]
