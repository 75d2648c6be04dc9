"""A core on the device: blocks, swept by kernels."""

from collections.abc import Callable

import jax
import numpy as np

from kclust_jax.arrays import Floats, Indices, Mask, bucket, dot, padded
from kclust_jax.engine import Table
from kclust_jax.problem.problem import Problem
from kclust_jax.search.core import BEYOND, Core, Moves, Sweep
from kclust_kernels import swaps
from kclust_kernels.blocks import Blocks

ENTRIES_PER_PAIR, SWEEP_OVERHEAD = 8, 30_000
"""Entries that a sweep visits in the time that NumPy needs for a pair, and its overhead."""
FEWEST_COLORS, TABLE_CELLS = 32, 1 << 19
"""The table of refunds has a row for each center while it stays within so many cells. Beyond that,
centers share rows."""
SLOTS, FEWEST_SLOTS = 14, 1024
"""Arrays have room for so many candidates per center, and in all, so that cores share kernels."""
ROUNDING_STEPS = 32
"""Roundings between a true profit and the one computed."""


class BlockedCore(Core):
    """`build(unit)` makes its blocks, with costs in that unit."""

    def __init__(
        self,
        problem: Problem,
        table: Table,
        facilities: Indices,
        caps: Floats,
        build: Callable[[float], Blocks],
    ) -> None:
        super().__init__(problem, facilities, caps)
        self.table = table
        usual = bucket(SLOTS * (self.k or 0), FEWEST_SLOTS)
        self.slots = usual << (self.size // usual).bit_length()
        self.unit = float(np.median(caps[caps > 0])) if caps.any() else 1.0
        blocks, spares = build(self.unit), np.array([self.size, self.slots - 1], np.int32)
        self.blocks = blocks._replace(facilities=table.call(swaps.respared, blocks[1], spares))
        self.beyond = table.kept(table.tiled(BEYOND * caps / self.unit))
        self.resolution = 2.0**52 / (BEYOND * caps.sum() / self.unit + 1)
        self.work = table.size(self.blocks) / ENTRIES_PER_PAIR + SWEEP_OVERHEAD
        self.precision = ROUNDING_STEPS * float(np.finfo(table.dtype).eps)

    def service(self, chosen: Mask) -> swaps.Service:
        return self.table.call(swaps.serve, self.blocks, padded(chosen, self.slots), self.beyond)

    def serve(self, chosen: Mask) -> tuple[Indices, Floats]:
        service = self.service(chosen)
        first, costs = map(self.table.untiled, jax.device_get(service[::2]))
        return np.minimum(first, self.size), costs.astype(np.float64) * self.unit

    def sweep(self, chosen: Mask, temperature: float = 0, seed: int = 0) -> Sweep:
        return _BlockedSweep(self, chosen, temperature, seed)

    def release(self) -> None:
        self.table.recycle(self.blocks)


class _BlockedSweep(Sweep):
    def __init__(self, core: BlockedCore, chosen: Mask, temperature: float, seed: int) -> None:
        self._core, self._chosen, self._service = core, chosen, core.service(chosen)
        centers = 1 << max(core.k or 0, int(chosen.sum())).bit_length()
        colors = max(min(centers, TABLE_CELLS // core.slots), FEWEST_COLORS)
        found = core.table.call(
            swaps.survey,
            core.blocks,
            self._service,
            padded(chosen & ~core.locked, core.slots),
            padded(core.fees / core.unit, core.slots),
            (np.array(temperature / core.unit, core.table.dtype), np.array([seed, 0], np.uint32)),
            core.resolution,
            colors=colors,
            shared=colors < centers,
        )
        self._found = found = jax.device_get(found)
        self.cost = float(found.cost * core.unit + dot(core.fees, chosen))
        self.gains, self.losses = (part[: core.size] * core.unit for part in found[:2])

    def swaps(self) -> Moves:
        core, found = self._core, self._found
        opened = np.flatnonzero(~self._chosen & (found.partners[: core.size] < core.size))
        return Moves(
            opened, found.partners[opened].astype(np.intp), found.profits[opened] * core.unit
        )

    def clashes(self, opening: Indices, closing: Indices) -> Indices:
        core = self._core
        ranks = [
            padded(
                np.where(side < side[-1], side, core.slots).astype(np.int32), core.slots, core.slots
            )
            for side in (opening, closing)
        ]
        lost = jax.device_get(core.table.call(swaps.clashes, core.blocks, self._service, *ranks))
        return np.append(opening[lost[0][: core.size + 1]], closing[lost[1][: core.size + 1]])
