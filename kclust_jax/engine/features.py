"""Points in many dimensions. Their rows are made on the device, by matrix products if Euclidean."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from kclust_jax.arrays import Floats, Indices, padded
from kclust_jax.engine.device import power_of_two
from kclust_jax.engine.placement import Placement
from kclust_jax.engine.rows import RowTable, landmarks, page_rows, row_length
from kclust_jax.problem.problem import Problem
from kclust_jax.problem.space import Pairs, joined
from kclust_jax.watch import Watch
from kclust_kernels import rows as kernels
from kclust_kernels.rows import Blur, Reading

MIDDLE_SAMPLE = 256
"""Points whose mean the others are centered on."""
CPU_PAIRS, WIDE_PAIRS = (16, 64), (1, 1 << 14)
"""Groups in one call for exact distances, and pairs in a group."""


def product_error(dimension: int, dtype: str) -> float:
    """A bound on the error of |a|² + |b|² - 2ab, as a share of |a|² + |b|².

    It covers casting the coordinates, sums in any order, and noise that was snapped to 0.
    """
    return (dimension + 16) * float(np.finfo(dtype).eps)


class FeatureTable(RowTable):
    """The points stay on the device twice: centered for rows, and as given for exact distances."""

    blurred = True

    def __init__(self, problem: Problem, placement: Placement, dtype: str) -> None:
        space: Any = problem.space
        self._norm = norm = space.metric
        self.measure = Reading(squared=norm.order == 2, finish=norm.finish)
        degree = {"none": 1, "square": 2}.get(norm.finish, 0)
        self._scale = power_of_two(space.diameter ** (1 / degree)) if degree else 1.0
        middle = space.clients[:: -(-problem.n_clients // MIDDLE_SAMPLE)].mean(axis=0)

        def side(points: Floats) -> tuple[Any, Any, Any]:
            exact = placement.put(padded(points, row_length(len(points))))
            how = {"order": norm.order, "dtype": dtype, "threaded": True}
            return exact, *placement.call(kernels.centered, exact, middle, 1 / self._scale, **how)

        own = side(space.clients)
        theirs = own if space.facilities is space.clients else side(space.facilities)
        self._exact = own[0], theirs[0]
        page = page_rows(problem.n_clients)
        chosen = padded(landmarks(problem, page).astype(np.int32), page)
        arrays = own[1], theirs[1], own[2], theirs[2]
        entries = placement.call(kernels.measured, arrays, chosen, order=norm.order, threaded=True)
        cells = placement.call(kernels.two_nearest, entries)
        super().__init__(problem, placement, cells, dtype, self._scale**degree)
        order = self.members.ravel().clip(0).astype(np.int32)
        clients, sizes = placement.call(kernels.arranged, own[1:], order)
        self._arrays = clients, theirs[1], sizes, theirs[2]
        # A sum of differences errs in its own last digits, and in those of the coordinates.
        error = product_error(space.clients.shape[1], dtype)
        self._share, factor = (0.0, error) if norm.order == 2 else (error, 2 * self.eps)
        self._errors = factor * np.asarray(sizes), factor * np.asarray(theirs[2])
        self._client_errors = placement.put(self._errors[0])

    def store(self, facilities: Indices, slots: np.ndarray, watch: Watch) -> None:
        chosen = padded(facilities.astype(np.int32), self.page)
        how: dict[str, Any] = {"order": self._norm.order, "donate": (0,), "threaded": True}
        self.rows = self.call(kernels.store_measured, self.rows, slots, self._arrays, chosen, **how)
        if not self.placement.wide:  # or the clock would run ahead of the work
            self.rows.block_until_ready()

    def entries(self, distances: Floats) -> Floats:
        norms = self._norm.to_norm(distances) / self._scale * (1 + 4 * self.eps)
        return (norms**2 if self.measure.squared else norms) + (distances > 0) * 1e-37

    def blur(self, facilities: Indices, shape: tuple[int, ...]) -> Blur:
        errors = padded(self._errors[1][facilities], int(np.prod(shape))).reshape(shape)
        return Blur(np.array(self._share, self.dtype), self._client_errors, errors)

    def _below(self, limits: np.ndarray, facilities: Indices) -> Iterator[Pairs]:
        """Every pair whose true entry may be below `limits` (places,), at its exact distance."""
        job = WIDE_PAIRS if self.placement.wide else CPU_PAIRS
        for clients, positions in self.maybe_below(limits, facilities):
            length = -(-len(clients) // (job[0] * job[1])) * job[0] * job[1]
            jobs = [
                padded(side.astype(np.int32), length).reshape(-1, *job)
                for side in (clients, facilities.take(positions))
            ]
            norms = self.placement.each(
                kernels.pair_norms, self._exact, jobs, order=self._norm.order
            )
            yield Pairs(clients, positions, self._norm.from_norm(norms.ravel()[: len(clients)]))

    def near(self, reach: Floats, facilities: Indices) -> Iterator[Pairs]:
        for pairs in self._below(self.tiled(self.entries(reach)).ravel(), facilities):
            yield pairs.where(pairs.values < reach.take(pairs.clients))

    def assign(self, centers: Indices) -> tuple[Indices, Floats]:
        errors = self._errors[0] + self._errors[1][centers].max()
        least = self.lowest(centers, Watch()).min(axis=0)
        most = least * (1 + 2 * self._share + 4 * self.eps) + 2 * errors
        limits = np.where(self.members.ravel() < 0, 0, most + 1e-37).astype(self.dtype)
        pairs = joined(self._below(limits, centers))
        distances = np.full(self.problem.n_clients, np.inf)
        np.minimum.at(distances, pairs.clients, pairs.values)
        best = pairs.where(pairs.values == distances.take(pairs.clients))
        positions = np.full(len(distances), len(centers))
        np.minimum.at(positions, best.clients, best.facilities)
        return positions, distances
