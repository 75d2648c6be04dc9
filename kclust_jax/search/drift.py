"""Where candidates are dense, let all centers drift through space together.

On smooth data the last gains need every center to move a little, which no single swap starts.
"""

import numpy as np

from kclust_jax.arrays import Indices
from kclust_jax.problem.points import PointSpace
from kclust_jax.problem.problem import Problem, is_small
from kclust_jax.search import effort
from kclust_jax.search.candidates import caps_for, core_of
from kclust_jax.search.incumbent import Incumbent
from kclust_jax.search.swaps import Swaps

DENSE = 64
"""Candidates per center, at least. With fewer, going back to the nearest one loses the gain."""


def applies(problem: Problem) -> bool:
    """Whether the candidates are dense, in a Euclidean space of low dimension."""
    norm = problem.space.spatial_norm if isinstance(problem.space, PointSpace) else None
    return (
        norm is not None
        and not is_small(problem)
        and norm.order == 2
        and problem.n_facilities >= DENSE * (problem.k or problem.n_facilities)
    )


def drift(best: Incumbent, centers: Indices) -> bool:
    """Offer `best` what `centers` become by drifting, and by swaps with the facilities around.

    Says whether that was better.
    """
    problem, table, swaps = best.problem, best.table, Swaps(best.watch)
    start, around = best.crowd.drifted(centers, best.watch)
    caps = caps_for(problem, table, start, best.certificate.multipliers)
    core = core_of(problem, table, np.union1d(start, around), caps, best.watch)
    chosen = swaps.descend(core, swaps.repair(core, core.mask(start)), effort.slack(best))
    core.release()
    return best.offer(core.facilities[chosen])
