"""A small problem's core: sorted lists of pairs, swept in NumPy."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from kclust_jax.arrays import Floats, Indices, Mask, dot
from kclust_jax.engine import Table
from kclust_jax.problem.problem import Problem
from kclust_jax.search.core import BEYOND, Core, Moves, Sweep

SWEEP_OVERHEAD = 5000
"""What a sweep costs whatever its size, in pairs."""


class _Service(NamedTuple):
    """Each client's nearest and second nearest open candidate, and their costs; all (n,)."""

    first: Indices
    second: Indices
    first_costs: Floats
    second_costs: Floats


class ListedCore(Core):
    precision = 1e-12

    def __init__(self, problem: Problem, table: Table, facilities: Indices, caps: Floats) -> None:
        super().__init__(problem, facilities, caps)
        self.pairs = table.pairs(caps, facilities).by_client()
        self.work = len(self.pairs.clients) + SWEEP_OVERHEAD

    def service(self, chosen: Mask) -> _Service:
        offers = self.pairs.where(chosen.take(self.pairs.facilities))
        counts = np.bincount(offers.clients, minlength=len(self.caps))
        starts = np.cumsum(counts) - counts
        names, costs = np.append(offers.facilities, self.size), np.append(offers.values, 0)
        first, second = np.where(counts > 0, starts, -1), np.where(counts > 1, starts + 1, -1)
        return _Service(
            names[first],
            names[second],
            np.where(counts > 0, costs[first], BEYOND * self.caps),
            np.where(counts > 1, costs[second], BEYOND * self.caps),
        )

    def serve(self, chosen: Mask) -> tuple[Indices, Floats]:
        service = self.service(chosen)
        return service.first, service.first_costs

    def sweep(self, chosen: Mask, temperature: float = 0, seed: int = 0) -> Sweep:
        return _ListedSweep(self, chosen, temperature, seed)


class _ListedSweep(Sweep):
    def __init__(self, core: ListedCore, chosen: Mask, temperature: float, seed: int) -> None:
        self._size, self._luck = core.size, (temperature, seed)
        self._service = service = core.service(chosen)
        near = core.pairs.where(core.pairs.values < service.second_costs.take(core.pairs.clients))
        self._near = near.where(~chosen.take(near.facilities))
        self._savings = service.first_costs.take(self._near.clients) - self._near.values
        self._attracted = self._near.where(self._savings > 0)
        self._margins = service.second_costs - service.first_costs
        self.cost = float(service.first_costs.sum() + dot(core.fees, chosen))
        self.gains = (
            np.bincount(self._near.facilities, np.maximum(self._savings, 0), core.size) - core.fees
        )
        losses = np.bincount(service.first, self._margins, core.size + 1)[:-1]
        self.losses = np.where(chosen & ~core.locked, losses - core.fees, np.inf)

    def swaps(self) -> Moves:
        refunds = self._margins.take(self._near.clients) + np.minimum(self._savings, 0)
        places = (self._near.facilities, self._service.first.take(self._near.clients))
        table = _summed(places, refunds, self._size)
        profits = self.gains[table.row] - np.append(self.losses, np.inf)[table.col] + table.data
        if temperature := self._luck[0]:
            profits += temperature * np.random.default_rng(self._luck[1]).logistic(
                size=len(profits)
            )
        return Moves(table.row, table.col, profits)

    def clashes(self, opening: Indices, closing: Indices) -> Indices:
        claims = opening.take(self._attracted.facilities)
        live = np.flatnonzero(claims < opening[-1])
        claims, clients = claims[live], self._attracted.clients[live]
        winners = np.full(len(self._margins), opening[-1])
        np.minimum.at(winners, clients, claims)
        closings = np.maximum(closing[self._service.first], closing[self._service.second])
        return np.append(claims[winners[clients] < claims], closings)


def _summed(places: tuple[Indices, Indices], values: Floats, size: int) -> sparse.coo_array:
    """The sum of `values` at each distinct place. Two counting sorts beat one comparison sort."""
    entries = sparse.coo_array((values, places), shape=(size, size + 1))
    entries.has_canonical_format = True  # keeps the first conversion from sorting
    table = entries.tocsc().tocsr()
    table.has_canonical_format = False
    table.sum_duplicates()
    return table.tocoo()
