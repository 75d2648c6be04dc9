"""Which facilities the next round works on."""

import numpy as np

from kclust_jax.arrays import Floats, Indices, Mask, ranks_within, stable_order
from kclust_jax.problem.problem import Problem

WORKING = 5
"""The working set's size over k, unless the support outgrows it."""
FRESH_SHARE, FEWEST_FRESH = 1 / 2, 16
"""New facilities in a round, at least: a share of the support, and a number."""
MOST_FRESH = 2.5
"""That share is cut at so many per center. Where candidates are dense, their gains differ too
little to close any, and the support would grow by half in every round."""


def chosen(
    problem: Problem,
    support: Mask,
    priced: Indices,
    gains: Floats,
    price: float,
    cells: Indices,
    count: int,
) -> tuple[Indices, Indices]:
    """The `support` (m,) and the best of the `priced`; and all those others, the best first.

    Facilities whose `gains` (m,) pass the `price` come in crowds, of which one would do. So each
    counts for less the more better ones share its client's entry of `cells` (n,). The best of
    each cell counts with its whole gain. Without it, multipliers there rise unopposed, the cell
    then crowds out all others, and on uneven data the rounds never settle.
    """
    others, size = priced[~support[priced]], int(support.sum())
    others = others[np.argsort(-gains[others])]
    fresh = int(min(FRESH_SHARE * size, MOST_FRESH * count))
    room = max(WORKING * count - size, fresh, FEWEST_FRESH)
    if (own := problem.space.own_clients()) is not None and room < len(others):
        others = others[stable_order(cells[own[others]])]
        crowding = 1.0 + ranks_within(cells[own[others]])
        excess = gains[others] - price
        merit = excess * np.where(excess > 0, 1 / crowding, np.sqrt(crowding))
        merit = np.where(crowding == 1, np.maximum(merit, abs(price) + excess), merit)
        others = others[np.argsort(-merit)]
    working = support.copy()
    working[others[:room]] = True
    return np.flatnonzero(working), others
