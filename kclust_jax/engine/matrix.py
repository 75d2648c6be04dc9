"""A user's matrix, which the device casts and sorts. The host makes no pass over it."""

from collections.abc import Iterator

import numpy as np

from kclust_jax.arrays import Floats, Indices, padded, row_blocks, stable_order
from kclust_jax.engine.device import in_tiles
from kclust_jax.engine.placement import Placement
from kclust_jax.engine.rows import RowTable, landmarks
from kclust_jax.problem.problem import Problem
from kclust_jax.problem.space import Pairs
from kclust_jax.watch import Watch
from kclust_kernels import matrix as kernels
from kclust_kernels.executors import RUN
from kclust_kernels.rows import Reading

ALIGNMENT = 64
"""A CPU device reads an array where it lies, if that starts on a multiple of so many bytes."""


class MatrixTable(RowTable):
    """All of a row-major `matrix` (n, m), which must fit. Each facility's slot is its number."""

    measure = Reading()

    def __init__(
        self,
        problem: Problem,
        placement: Placement,
        dtype: str,
        length: float,
        matrix: np.ndarray,
        watch: Watch,
    ) -> None:
        super().__init__(problem, placement, np.arange(problem.n_clients), dtype, length)
        self._matrix, everything = matrix, np.arange(problem.n_facilities)
        self._tenants[everything] = self._slots_of[everything] = everything
        self._upload(watch)
        chosen = self.paged(landmarks(problem, self.page))[0]
        cells = np.asarray(self.call(kernels.cells, self.rows, chosen))[: problem.n_clients]
        self.arrange(in_tiles(stable_order(cells), len(self.members)))
        order = self.members.ravel().clip(0).astype(np.int32)
        self.rows = self.call(kernels.rearranged, self.rows, order, donate=(0,))

    def _upload(self, watch: Watch) -> None:
        """In windows of one length, so that matrices of nearby sizes share the program."""
        flat, width = self._matrix.reshape(-1), self._matrix.shape[1]
        clients = RUN * self.placement.mesh.size
        size = clients * len(self.rows) + ALIGNMENT
        for number, first in enumerate(range(0, len(flat), clients * width)):
            watch.check()
            shift = min(flat[first:].ctypes.data % ALIGNMENT // flat.itemsize, first)
            window = flat[first - shift :][:size]
            window = window if len(window) == size else padded(window, size)
            where = np.array([shift, width, number * RUN], np.int32)
            self.rows = self.call(
                kernels.store_window, self.rows, window, where, 1 / self.length, donate=(0,)
            )
            self.rows.block_until_ready()  # or the clock would run ahead of the work

    def store(self, facilities: Indices, slots: np.ndarray, watch: Watch) -> None:
        raise AssertionError("every row is held from the start")

    def _exact(self, clients: Indices, facilities: Indices) -> Floats:
        return np.maximum(self._matrix[clients, facilities], 0, dtype=np.float64)

    def near(self, reach: Floats, facilities: Indices) -> Iterator[Pairs]:
        limits = self.tiled(self.entries(reach)).ravel()
        for clients, positions in self.maybe_below(limits, facilities):
            pairs = Pairs(clients, positions, self._exact(clients, facilities.take(positions)))
            yield pairs.where(pairs.values < reach.take(clients))

    def assign(self, centers: Indices) -> tuple[Indices, Floats]:
        """The cast keeps the order of distances, so only what it makes equal is read anew."""
        none = np.full(self.members.size, len(centers), np.int32)
        found = np.full(self.members.size, np.inf, self.dtype), none, none
        for number, page in enumerate(self.paged(centers)):
            found = self.call(kernels.nearest, self.rows, page, np.int32(number * self.page), found)
        first, last = (self.untiled(part).astype(np.intp) for part in found[1:])
        tied = np.flatnonzero((first != last) | (first >= len(centers)))
        for part in row_blocks(len(tied), len(centers)):
            first[tied[part]] = self.problem.space.distances(tied[part], centers).argmin(axis=1)
        return first, self._exact(np.arange(len(first)), centers[first])
