"""The table of a small problem: its whole matrix, in NumPy, with nothing to compile."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from kclust_jax.arrays import ALL, Floats, Indices, row_blocks
from kclust_jax.engine.pace import Pace
from kclust_jax.engine.table import Gains, Table
from kclust_jax.problem.problem import Problem
from kclust_jax.problem.space import Pairs
from kclust_jax.watch import Watch
from kclust_kernels.blocks import Blocks
from kclust_kernels.executors import EAGER

CACHED_ENTRIES = 1 << 16
"""Entries that stay in cache with their temporaries."""


class HostTable(Table):
    """A tile is one client, and a block is one pair."""

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem, np.arange(problem.n_clients)[:, None], "float64")
        self._made = np.zeros(problem.n_facilities, dtype=bool)

    @cached_property
    def _rows(self) -> Floats:
        """The costs, with a row for each facility, as far as they are made."""
        return np.empty(self.problem.space.shape[::-1])

    def _make(self, facilities: Indices) -> None:
        if len(missing := facilities[~self._made[facilities]]):
            self._rows[missing] = self.problem.costs(ALL, missing).T
            self._made[missing] = True

    def _make_in_time(self, facilities: Indices, watch: Watch) -> None:
        """All rows at once is fastest, but a dear metric would then overrun a time limit."""
        if watch.remaining == np.inf:
            self._make(np.arange(self.problem.n_facilities))
        missing = facilities[~self._made[facilities]]
        # A new pace, since earlier rows may have come from the space's store in no time.
        for part in Pace(len(missing)).batches(len(missing), watch):
            self._make(missing[part])

    def call(self, kernel: Callable[..., Any], *arguments: Any, **static: Any) -> Any:
        return kernel(EAGER, *arguments, **static)

    def slots(self, count: int) -> int:
        return count + 1

    def pairs(self, caps: Floats, facilities: Indices) -> Pairs:
        self._make(facilities)
        rows = self._rows.take(facilities, axis=0)
        flat = np.flatnonzero(rows < caps)
        positions, clients = np.divmod(flat, len(caps))
        return Pairs(clients, positions, rows.take(flat))

    def blocks(
        self, caps: Floats, facilities: Indices, origins: Floats, units: Floats, watch: Watch
    ) -> Blocks:
        watch.check()
        clients, positions, costs = self.pairs(caps, facilities)
        values = ((costs - origins.take(clients)) / units.take(clients)).reshape(1, -1, 1, 1)
        return Blocks(clients[None], positions.reshape(1, -1, 1), values, values, 1, len(clients))

    def gains(self, multipliers: Floats, facilities: Indices, watch: Watch) -> Gains:
        watch.check()
        self._make_in_time(facilities, watch)
        gains = np.empty(len(facilities))
        for part in row_blocks(len(facilities), len(multipliers), CACHED_ENTRIES):
            offers = self._rows.take(facilities[part], axis=0)
            np.subtract(multipliers, offers, out=offers)
            gains[part] = np.maximum(offers, 0, out=offers).sum(axis=1)
        return Gains(gains, gains)

    def pass_entries(self, entries: int, facilities: int) -> float:
        return super().pass_entries(entries, facilities) / 20
