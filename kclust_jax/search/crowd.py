"""A problem's clients on the device, through which centers move freely."""

from functools import cached_property
from typing import Any

import jax
import numpy as np

from kclust_jax.arrays import Floats, Indices, bucket, padded
from kclust_jax.engine.placement import Placement
from kclust_jax.problem.problem import Problem
from kclust_jax.problem.tiles import Tiles
from kclust_jax.watch import Watch
from kclust_kernels import drift as kernels

FIRST_FRICTION, LAST_FRICTION = 0.25, 0.5
"""The share of their speed that centers lose in the first stage, times the number of stages; and
in the last. Momentum carries them over shallow ridges, and the late friction settles them."""
STEPS, FEWEST_STAGES, MOST_STAGES, CLIENTS_PER_STAGE = 8, 8, 32, 32
"""The steps of a stage, and the stages: one for so many clients per center. Where clients are that
dense, the cost is smooth and rewards a long drift."""
STRIDE = 2.5
"""A push's length over Weiszfeld's step. Below 3, it settles at the last friction."""
NEAREST = 0.05
"""A client counts as at least this share of the mean distance away, or it would pin its center."""
MERGED_CLIENTS = 96
"""Near clients are merged while so many are left to a center."""
TILE, LISTED = 8, 5
"""So many clients share a list of so many centers, which each stage makes anew."""
NEIGHBORS = 6
"""Facilities around the place where a center ends, among which swaps choose."""


def _merged(clients: Floats, weights: Floats, centers: int) -> tuple[Floats, Floats]:
    """Runs of `clients`, which are in spatial order, as their centroids and weights."""
    run = 1 << max((len(clients) // (MERGED_CLIENTS * centers)).bit_length() - 1, 0)
    starts = np.arange(0, len(clients), run)
    totals = np.add.reduceat(weights, starts)
    sums = np.add.reduceat(clients * weights[:, None], starts)
    return sums[totals > 0] / totals[totals > 0, None], totals[totals > 0]


def _laid_out(array: np.ndarray, dtype: str = "float32") -> np.ndarray:
    return padded(array.astype(dtype), bucket(array.shape[-1], 64), axis=array.ndim - 1)


class Crowd:
    """The clients of a `problem` with k centers in Euclidean space, uploaded once."""

    def __init__(self, problem: Problem, placement: Placement) -> None:
        assert problem.k is not None
        space: Any = problem.space
        self._problem, self._space, self._placement = problem, space, placement
        order = space.client_order
        clients, weights = _merged(space.clients[order], problem.weights[order], problem.k)
        self._middle, self._size = clients.mean(axis=0), np.ptp(clients, axis=0).max() or 1.0
        tiles = Tiles.cut((clients - self._middle) / self._size, np.arange(len(clients)), TILE)
        self._middles = tiles.coordinates.mean(axis=2).T
        self._clients = self._placement.put(
            (
                _laid_out(tiles.coordinates.swapaxes(1, 2)),
                _laid_out((weights[tiles.members] * tiles.real).T / weights.max()),
            )
        )

    @cached_property
    def _facilities(self) -> Any:
        from scipy.spatial import KDTree

        return KDTree(self._space.facilities, balanced_tree=False)

    def places_of(self, centers: Indices, stages: int, watch: Watch) -> Floats:
        """Where `centers` end, by Weiszfeld steps with momentum."""
        from scipy.spatial import KDTree

        problem, space, count = self._problem, self._space, len(centers)
        exponent = problem.power * (2 if space.metric.finish in ("square", "cosine") else 1)
        places = (space.facilities[centers] - self._middle) / self._size
        usual = KDTree(places).query(self._middles)[0].mean() or 1.0
        coordinates, weights = self._clients
        crowd = kernels.Crowd(coordinates, weights, np.float32(NEAREST * usual))
        state = _laid_out(places.T), _laid_out(0 * places.T)
        strides = _laid_out(~np.isin(centers, problem.fixed) * STRIDE / max(exponent - 1, 1))
        frictions = np.geomspace(FIRST_FRICTION / stages, LAST_FRICTION, stages * STEPS)
        for stage in frictions.astype(np.float32).reshape(stages, STEPS):
            watch.check()
            lists = KDTree(places).query(self._middles, range(1, min(LISTED, count) + 1))[1]
            arguments = crowd, _laid_out(lists.T, "int32"), state, strides, stage
            state = jax.device_get(
                self._placement.call(kernels.drift, *arguments, exponent=exponent)
            )
            places = state[0].T[:count]
        return places * self._size + self._middle

    def drifted(self, centers: Indices, watch: Watch) -> tuple[Indices, Indices]:
        """The facilities at which `centers` end, fewer if some meet; and those around them."""
        stages = self._problem.n_clients // (CLIENTS_PER_STAGE * len(centers))
        places = self.places_of(centers, min(max(stages, FEWEST_STAGES), MOST_STAGES), watch)
        around = self._facilities.query(places, NEIGHBORS)[1]
        ends = np.where(np.isin(centers, self._problem.fixed), centers, around[:, 0])
        return np.unique(ends), around
