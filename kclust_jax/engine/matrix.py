"""A user's matrix, which goes to the device in the order in which it lies in memory."""

import numpy as np

from kclust_jax.arrays import ALL, padded, row_blocks
from kclust_jax.engine.placement import Placement
from kclust_jax.engine.rows import FetchedTable
from kclust_jax.problem.problem import Problem
from kclust_jax.watch import Watch
from kclust_kernels import rows as kernels
from kclust_kernels.executors import RUN

CACHED_ENTRIES = 1 << 15
"""Entries read at once, so that they are still in cache when they are cast."""


class MatrixTable(FetchedTable):
    """For a row-major matrix, whose columns take several times as long to gather as its rows.

    If it fits, it is uploaded at the start, a run of clients to each device at a time.
    """

    def __init__(
        self, problem: Problem, placement: Placement, dtype: str, spacing: float, watch: Watch
    ) -> None:
        super().__init__(problem, placement, dtype, spacing, watch)
        if self.streamed:
            return
        count, size = problem.n_facilities, RUN * placement.mesh.size
        clients = padded(self.members.ravel().clip(0), self.rows.shape[1])
        for number, run in enumerate(clients.reshape(-1, size)):
            watch.check()
            slab = padded(np.empty((size, 0), dtype), len(self.rows), None, axis=1)
            slab[:, count:] = np.inf
            for part in row_blocks(size, count, CACHED_ENTRIES):
                block = problem.space.distances(run[part], ALL)
                slab[part, :count] = np.divide(block, self.length, out=block)
            self.rows = self.call(
                kernels.store_run, self.rows, slab, np.int32(number * RUN), split=(1,), donate=(0,)
            )
        self._tenants[:count] = self._slots_of[:count] = np.arange(count)
