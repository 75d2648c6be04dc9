"""What multipliers prove about a node, in float64."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from kclust_jax.arrays import Floats
from kclust_jax.lp.certificate import ROUNDING_ERROR

CLOSED, FREE, OPEN = -1, 0, 1
States = NDArray[np.int8]


class Duals(NamedTuple):
    """Multipliers v (n,); u for the capacities of the pool's facilities, or None; and the price
    of a center, which only steers the next visit."""

    multipliers: Floats
    tolls: Floats | None
    price: float = 0.0


class Verdict(NamedTuple):
    """A node's bound, and what it becomes if one facility (size,) is opened, or closed."""

    bound: float
    if_opened: Floats
    if_closed: Floats


def judge(
    multipliers: Floats, gains: Floats, opening_costs: Floats, states: States, k: int | None
) -> Verdict:
    """L(v) over the sets of centers that `states` allow, given every facility's gain (size,)."""
    free, chosen = np.flatnonzero(states == FREE), states == OPEN
    if k is None:
        taken, weakest, rival = free[gains[free] > 0], 0.0, 0.0
    else:
        lacking = k - int(chosen.sum())
        if not 0 <= lacking <= len(free):
            return Verdict(math.inf, *np.full((2, len(gains)), math.inf))
        ranked = free[np.argsort(-gains[free], kind="stable")]
        taken = ranked[:lacking]
        weakest = gains[taken].min(initial=math.inf)
        rival = gains[ranked[lacking:]].max(initial=-math.inf)
    chosen[taken] = True
    sizes = np.abs(gains) + 2 * opening_costs
    margin = ROUNDING_ERROR * (np.abs(multipliers).sum() + sizes[chosen].sum())
    bound = float(multipliers.sum() - gains[chosen].sum() - margin)
    errors = ROUNDING_ERROR * sizes
    return Verdict(
        bound,
        bound + np.maximum(weakest - gains - errors, 0),
        bound + np.maximum(gains - rival - errors, 0),
    )
