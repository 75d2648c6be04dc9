"""Where candidates are dense, let all centers drift through space together.

On smooth data the last gains need every center to move a little, which no single swap starts.
"""

from typing import Any

import jax
import numpy as np

from kclust_jax.arrays import Floats, Indices, bucket, padded
from kclust_jax.engine.placement import Placement
from kclust_jax.problem.points import PointSpace
from kclust_jax.problem.problem import Problem, is_small
from kclust_jax.problem.tiles import Tiles
from kclust_jax.search import effort
from kclust_jax.search.candidates import caps_for, core_of
from kclust_jax.search.incumbent import Incumbent
from kclust_jax.search.swaps import Swaps
from kclust_jax.watch import Watch
from kclust_kernels import drift as kernels

DENSE = 64
"""Candidates per center, at least. With fewer, going back to the nearest one loses the gain."""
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


def applies(problem: Problem) -> bool:
    """Whether the candidates are dense, in a Euclidean space of low dimension."""
    norm = problem.space.spatial_norm if isinstance(problem.space, PointSpace) else None
    return (
        norm is not None
        and not is_small(problem)
        and norm.order == 2
        and problem.n_facilities >= DENSE * (problem.k or problem.n_facilities)
    )


def _merged(clients: Floats, weights: Floats, centers: int) -> tuple[Floats, Floats]:
    """Runs of `clients`, which are in spatial order, as their centroids and weights."""
    run = 1 << max((len(clients) // (MERGED_CLIENTS * centers)).bit_length() - 1, 0)
    starts = np.arange(0, len(clients), run)
    totals = np.add.reduceat(weights, starts)
    sums = np.add.reduceat(clients * weights[:, None], starts)
    return sums[totals > 0] / totals[totals > 0, None], totals[totals > 0]


def places_of(problem: Problem, centers: Indices, stages: int, watch: Watch) -> Floats:
    """Where `centers` end, by Weiszfeld steps with momentum toward the best for their clients."""
    from scipy.spatial import KDTree

    space: Any = problem.space
    placement, order, count = Placement.local(problem), space.client_order, len(centers)
    exponent = problem.power * (2 if space.metric.finish in ("square", "cosine") else 1)
    clients, weights = _merged(space.clients[order], problem.weights[order], count)
    middle, size = clients.mean(axis=0), np.ptp(clients, axis=0).max() or 1.0
    tiles = Tiles.cut((clients - middle) / size, np.arange(len(clients)), TILE)
    middles, places = tiles.coordinates.mean(axis=2).T, (space.facilities[centers] - middle) / size

    def laid_out(array: np.ndarray, dtype: str = "float32") -> np.ndarray:
        return padded(array.astype(dtype), bucket(array.shape[-1], 64), axis=array.ndim - 1)

    usual = KDTree(places).query(middles)[0].mean() or 1.0
    crowd = kernels.Crowd(
        laid_out(tiles.coordinates.swapaxes(1, 2)),
        laid_out((weights[tiles.members] * tiles.real).T / weights.max()),
        np.float32(NEAREST * usual),
    )
    crowd, state = placement.put(crowd), (laid_out(places.T), laid_out(0 * places.T))
    strides = laid_out(~np.isin(centers, problem.fixed) * STRIDE / max(exponent - 1, 1))
    frictions = np.geomspace(FIRST_FRICTION / stages, LAST_FRICTION, stages * STEPS)
    for stage in frictions.astype(np.float32).reshape(stages, STEPS):
        watch.check()
        lists = KDTree(places).query(middles, range(1, min(LISTED, count) + 1))[1]
        arguments = crowd, laid_out(lists.T, "int32"), state, strides, stage
        state = jax.device_get(placement.call(kernels.drift, *arguments, exponent=exponent))
        places = state[0].T[:count]
    return places * size + middle


def drifted(problem: Problem, centers: Indices, watch: Watch) -> tuple[Indices, Indices]:
    """The facilities at which `centers` end, fewer if some meet; and those around them."""
    from scipy.spatial import KDTree

    space: Any = problem.space
    stages = problem.n_clients // (CLIENTS_PER_STAGE * len(centers))
    places = places_of(problem, centers, min(max(stages, FEWEST_STAGES), MOST_STAGES), watch)
    around = KDTree(space.facilities, balanced_tree=False).query(places, NEIGHBORS)[1]
    return np.unique(np.where(np.isin(centers, problem.fixed), centers, around[:, 0])), around


def drift(best: Incumbent, centers: Indices) -> bool:
    """Offer `best` what `centers` become by drifting, and by swaps with the facilities around.

    Says whether that was better.
    """
    problem, table, swaps = best.problem, best.table, Swaps(best.watch)
    start, around = drifted(problem, centers, best.watch)
    caps = caps_for(problem, table, start, best.certificate.multipliers)
    core = core_of(problem, table, np.union1d(start, around), caps, best.watch)
    chosen = swaps.descend(core, swaps.repair(core, core.mask(start)), effort.slack(best))
    core.release()
    return best.offer(core.facilities[chosen])
