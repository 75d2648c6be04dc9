"""Repair to exactly k, and swap search. Each sweep makes many moves that do not interfere."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from kclust_jax.arrays import Floats, Indices, Mask
from kclust_jax.problem.space import Pairs
from kclust_jax.search.core import Core, Service
from kclust_jax.watch import Watch

LEAST_PROFIT = 1e-12
"""A smaller share of the cost may be rounding noise, and is no reason to move."""
SWEEP_OVERHEAD = 5000
"""What a sweep costs whatever its size, in pairs."""


class _Sweep:
    """What opening or closing each candidate would do. `core.size` stands for no candidate."""

    def __init__(self, core: Core, chosen: Mask, service: Service) -> None:
        self.size, self.service = core.size, service
        near = core.pairs.where(core.pairs.values < service.second_costs.take(core.pairs.clients))
        self.near = near.where(~chosen.take(near.facilities))
        self.savings = service.first_costs.take(self.near.clients) - self.near.values
        self.attracted: Pairs = self.near.where(self.savings > 0)
        self.gains = np.bincount(self.near.facilities, np.maximum(self.savings, 0), core.size)
        self.margins = service.second_costs - service.first_costs
        losses = np.bincount(service.first, self.margins, core.size + 1)[:-1]
        self.closed, self.open = np.flatnonzero(~chosen), np.flatnonzero(chosen & ~core.locked)
        self.losses = np.full(core.size + 1, np.inf)
        self.losses[self.open] = losses[self.open]

    def compatible(self, opened: Indices, closed: Indices) -> Mask:
        """Of moves listed best first, those that interfere with no better one.

        Two moves interfere if what they open attracts the same client, or if they close a
        client's nearest and second nearest center. Otherwise their profits at least add up.
        """
        count = len(opened)
        ranks = np.arange(count)
        opening, closing = np.full((2, self.size + 1), count)
        np.minimum.at(opening, opened, ranks)
        np.minimum.at(closing, closed, ranks)
        keep = np.append(
            ((opening[opened] == ranks) | (opened == self.size))
            & ((closing[closed] == ranks) | (closed == self.size)),
            False,
        )
        opening[-1] = closing[-1] = count
        claims = opening.take(self.attracted.facilities)
        live = np.flatnonzero(claims < count)
        claims, clients = claims[live], self.attracted.clients[live]
        winners = np.full(len(self.margins), count)
        np.minimum.at(winners, clients, claims)
        keep[claims[winners[clients] < claims]] = False
        keep[np.maximum(closing[self.service.first], closing[self.service.second])] = False
        return keep[:-1]

    def best_openings(self, most: int) -> Indices:
        """Of the `most` candidates with the largest gains, those that can open together."""
        order = self.closed[np.argsort(-self.gains[self.closed], kind="stable")[:most]]
        return order[self.compatible(order, np.full(len(order), self.size))]

    def best_closings(self, most: int) -> Indices:
        """Of the `most` centers with the smallest losses, those that can close together."""
        order = self.open[np.argsort(self.losses[self.open], kind="stable")[:most]]
        return order[self.compatible(np.full(len(order), self.size), order)]

    def swaps(self) -> "_Moves":
        """Swaps with a center whose clients the newcomer can take over, and moves far away."""
        refunds = self.margins.take(self.near.clients) + np.minimum(self.savings, 0)
        places = (self.near.facilities, self.service.first.take(self.near.clients))
        table = _summed(places, refunds, self.size)
        opened, closed = table.row, table.col
        profits = self.gains[opened] - self.losses[closed] + table.data
        tempting = int((self.gains > self.losses.min()).sum())
        if tempting:
            far = self.best_openings(tempting), self.best_closings(tempting)
            count = min(map(len, far))
            opened, closed = np.append(opened, far[0][:count]), np.append(closed, far[1][:count])
            profits = np.append(profits, self.gains[far[0][:count]] - self.losses[far[1][:count]])
        return _Moves(*(field[np.isfinite(profits)] for field in (opened, closed, profits)))


def _summed(places: tuple[Indices, Indices], values: Floats, size: int) -> sparse.coo_array:
    """The sum of `values` at each distinct place. Two counting sorts beat one comparison sort."""
    entries = sparse.coo_array((values, places), shape=(size, size + 1))
    entries.has_canonical_format = True  # keeps the first conversion from sorting
    table = entries.tocsc().tocsr()
    table.has_canonical_format = False
    table.sum_duplicates()
    return table.tocoo()


class _Moves(NamedTuple):
    opened: Indices
    closed: Indices
    profits: Floats


def _make(sweep: _Sweep, moves: _Moves, merits: Floats, chosen: Mask) -> bool:
    """Make the moves of positive merit that fit together, best first. Says if there were any."""
    good = np.flatnonzero(merits > 0)
    if not len(good):
        return False
    good = good[np.argsort(-merits[good], kind="stable")]
    for side in (moves.opened, moves.closed):
        good = good[np.sort(np.unique(side[good], return_index=True)[1])]
    good = good[sweep.compatible(moves.opened[good], moves.closed[good])]
    chosen[moves.opened[good]], chosen[moves.closed[good]] = True, False
    return True


class Swaps:
    """Local search on masks of open candidates (size,). `visited` counts the pairs looked at."""

    def __init__(self, watch: Watch) -> None:
        self.watch, self.visited = watch, 0

    def _sweep(self, core: Core, chosen: Mask) -> _Sweep:
        self.visited += len(core.pairs.clients) + SWEEP_OVERHEAD
        return _Sweep(core, chosen, core.serve(chosen))

    def repair(self, core: Core, chosen: Mask, k: int) -> Mask:
        """`chosen` with exactly k open: the cheapest closings, or the best openings."""
        chosen = chosen | core.locked
        while surplus := int(chosen.sum()) - k:
            sweep = self._sweep(core, chosen)
            if surplus > 0:
                chosen[sweep.best_closings(surplus)] = False
            else:
                chosen[sweep.best_openings(-surplus)] = True
        return chosen

    def descend(self, core: Core, chosen: Mask, slack: float = 0) -> Mask:
        """Swap until no swap within the core helps, a sweep gains less than `slack`, or the watch
        expires."""
        chosen, before = chosen.copy(), np.inf
        while not self.watch.expired():
            sweep = self._sweep(core, chosen)
            moves, cost = sweep.swaps(), sweep.service.first_costs.sum()
            noise = LEAST_PROFIT * (cost + sweep.losses[moves.closed])
            if not _make(sweep, moves, moves.profits - noise, chosen) or abs(before - cost) < slack:
                break
            before = cost
        return chosen

    def anneal(
        self, core: Core, chosen: Mask, temperatures: Floats, random: np.random.Generator
    ) -> Mask:
        """One sweep at each of `temperatures`, which also makes swaps that lose about that much.

        It crosses the plateaus that tied costs make, where no single swap helps.
        """
        chosen = chosen.copy()
        for temperature in temperatures:
            if self.watch.expired():
                break
            sweep = self._sweep(core, chosen)
            moves = sweep.swaps()
            luck = temperature * random.logistic(size=len(moves.profits))
            _make(sweep, moves, moves.profits + luck, chosen)
        return chosen
