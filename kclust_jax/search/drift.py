"""Where candidates are dense, let all centers drift through space together.

On smooth data the last gains need every center to move a little, which no single swap starts.
"""

from typing import Any

import numpy as np

from kclust_jax.arrays import Floats, Indices
from kclust_jax.problem.points import PointSpace
from kclust_jax.problem.problem import Problem
from kclust_jax.problem.tiles import threads_for
from kclust_jax.search import effort
from kclust_jax.search.candidates import caps_for, core_of
from kclust_jax.search.incumbent import Incumbent
from kclust_jax.search.swaps import Swaps
from kclust_jax.watch import Watch

DENSE = 64
"""Candidates per center, at least. With fewer, going back to the nearest one loses the gain."""
FRICTION = (0.03, 0.5, 40)
"""The share of their speed that centers lose in the first step and in the last, and the steps.
Momentum carries them over shallow ridges, and the late friction settles them."""
STRIDE = 2.5
"""A push's length over Weiszfeld's step. Below 3, it settles at the last friction."""
NEAREST = 0.05
"""A client counts as at least this share of the mean distance away, or it would pin its center."""
MERGED_CLIENTS, SETTLING_STEPS = 48, 4
"""Near clients are merged while so many are left to a center, in all but the last few steps."""
NEIGHBORS = 6
"""Facilities around the place where a center ends, among which swaps choose."""


def applies(problem: Problem) -> bool:
    """Whether the candidates are dense, in a Euclidean space of low dimension."""
    norm = problem.space.spatial_norm if isinstance(problem.space, PointSpace) else None
    return (
        norm is not None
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


def _places(problem: Problem, centers: Indices, watch: Watch) -> Floats:
    """Where `centers` end, by Weiszfeld steps with momentum toward the best for their clients."""
    from scipy.spatial import KDTree

    space: Any = problem.space
    exponent = problem.power * (2 if space.metric.finish in ("square", "cosine") else 1)
    moving = ~np.isin(centers, problem.fixed)
    strides = moving * STRIDE / max(exponent - 1, 1)
    # Clients in spatial order make the queries several times faster.
    whole = space.clients[space.client_order], problem.weights[space.client_order]
    merged, frictions = _merged(*whole, len(centers)), np.geomspace(*FRICTION)
    places = space.facilities[centers]
    speeds = np.zeros_like(places)
    for step, friction in enumerate(frictions):
        clients, weights = merged if step < len(frictions) - SETTLING_STEPS else whole
        lengths, cells = KDTree(places).query(clients, workers=threads_for(len(clients)))
        if watch.expired() or not lengths.any():
            break
        lengths = np.maximum(lengths, NEAREST * lengths.mean()) / lengths.max()
        pulls = weights * lengths ** (exponent - 2)
        totals = np.bincount(cells, pulls, len(places))
        scales = np.divide(strides, totals, out=np.zeros(len(places)), where=totals > 0)
        speeds *= 1 - friction
        for axis, offsets in enumerate((clients - places[cells]).T):
            speeds[:, axis] += scales * np.bincount(cells, pulls * offsets, len(places))
        places += speeds
    return places


def drift(best: Incumbent, centers: Indices) -> None:
    """Offer `best` what `centers` become by drifting, and by swaps with the facilities around."""
    from scipy.spatial import KDTree

    problem, table, swaps = best.problem, best.table, Swaps(best.watch)
    space: Any = problem.space
    places = _places(problem, centers, best.watch)
    around = KDTree(space.facilities, balanced_tree=False).query(places, NEIGHBORS)[1]
    start = np.unique(np.where(np.isin(centers, problem.fixed), centers, around[:, 0]))
    caps = caps_for(problem, table, start, best.certificate.multipliers)
    core = core_of(problem, table, np.union1d(start, around), caps, best.watch)
    chosen = swaps.descend(core, swaps.repair(core, core.mask(start)), effort.slack(best))
    best.offer(core.facilities[chosen])
    core.release()
