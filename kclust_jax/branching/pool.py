"""The facilities that the root leaves in play, and their near pairs."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from kclust_jax.arrays import Floats, Indices, Mask, stable_order
from kclust_jax.branching.bounds import Duals
from kclust_jax.problem.problem import Problem, fees_of, radii, weighted
from kclust_jax.problem.space import Pairs, joined
from kclust_jax.watch import Watch

BYTES_PER_PAIR = 400
"""What a pair takes in the pool, in a batch, and in the temporaries of laying that out."""
AT_ONCE = 16
"""Nodes whose gains are summed together."""
HEADROOM = 1.5
"""Lists are fetched for so many times the rise that is asked for, so that it happens seldom."""
LEEWAY = 4e-12
"""A load may pass its capacity by rounding noise, so a bound allows for this share more."""


class OutOfRoom(Exception):
    """The pairs and the tree have reached the memory limit."""


def _near(problem: Problem, caps: Floats, facilities: Indices, watch: Watch) -> Iterator[Pairs]:
    """The pairs that cost less than `caps` (n,), a part at a time."""
    for part in problem.space.near(radii(problem, caps * (1 + 1e-12)), facilities):
        watch.check()
        yield part._replace(values=weighted(problem, part.values, part.clients))
    # A client of weight 0 costs nothing anywhere, but may have a demand to pay tolls on.
    for client in np.flatnonzero((problem.weights == 0) & (caps > 0)):
        size = len(facilities)
        yield Pairs(np.full(size, client), np.arange(size), np.zeros(size))


def income(problem: Problem, facilities: Indices, tolls: Floats | None) -> Floats:
    """The part of the gains of `facilities` that no client pays."""
    income = np.zeros(len(facilities))
    if tolls is not None and problem.capacities is not None:
        income = np.where(tolls > 0, problem.capacities[facilities], 0) * tolls * (1 + LEEWAY)
    return income - fees_of(problem)[facilities]


def all_gains(problem: Problem, duals: Duals, watch: Watch) -> Floats:
    """Every facility's gain (m,), in one pass that keeps no pairs."""
    everyone = np.arange(problem.n_facilities)
    gains = np.zeros(len(everyone))
    for part in _near(problem, duals.multipliers, everyone, watch):
        offers = duals.multipliers[part.clients] - part.values
        if duals.tolls is not None and problem.demands is not None:
            offers -= problem.demands[part.clients] * duals.tolls[part.facilities]
        gains += np.bincount(part.facilities, np.maximum(offers, 0), len(gains))
    return gains + income(problem, everyone, duals.tolls)


class Pool:
    """Holds every pair with one of `facilities` that costs less than its client's cap.

    Attributes:
        facilities: (size,) sorted. Pairs, states and openings count in this list.
        pairs: By facility.
        room: The bytes that the pairs may take.
    """

    def __init__(
        self, problem: Problem, facilities: Indices, floor: Floats, room: float, watch: Watch
    ) -> None:
        self.problem, self.facilities, self.room, self._watch = problem, facilities, room, watch
        self.opening_costs = fees_of(problem)[facilities]
        self._floor = floor
        self._caps = np.full(problem.n_clients, -np.inf)
        self.pairs = joined([])

    @property
    def bytes(self) -> int:
        return BYTES_PER_PAIR * len(self.pairs.clients)

    def below(self, caps: Floats, live: Mask) -> Pairs:
        """The pairs with `live` (size,) facilities that cost less than `caps` (n,), by facility."""
        if (caps > self._caps).any():
            wanted = caps + HEADROOM * np.maximum(caps - self._floor, 0)
            self._fetch(np.maximum(self._caps, wanted))
        pairs = self.pairs
        return pairs.where(live.take(pairs.facilities) & (pairs.values < caps.take(pairs.clients)))

    def _fetch(self, caps: Floats) -> None:
        parts, count = [], 0
        for part in _near(self.problem, caps, self.facilities, self._watch):
            parts.append(part)
            count += len(part.clients)
            if BYTES_PER_PAIR * count > self.room:
                raise OutOfRoom
        pairs = joined(parts)
        self.pairs, self._caps = pairs.where(stable_order(pairs.facilities)), caps

    def gains(self, duals: list[Duals], live: Mask) -> Floats:
        """The gains (len(duals), size) under each of `duals`. They count only where `live`."""
        if len(duals) > AT_ONCE:
            parts = (duals[:AT_ONCE], duals[AT_ONCE:])
            return np.concatenate([self.gains(part, live) for part in parts])
        values = np.stack([each.multipliers for each in duals], axis=1)
        pairs = self.below(values.max(axis=1), live)
        offers = values.take(pairs.clients, axis=0)
        offers -= pairs.values[:, None]
        if self.problem.demands is not None:
            tolls = np.stack([np.asarray(each.tolls) for each in duals], axis=1)
            offers -= self.problem.demands[pairs.clients, None] * tolls[pairs.facilities]
        np.maximum(offers, 0, out=offers)
        starts = np.searchsorted(pairs.facilities, np.arange(len(live) + 1))
        rows = (np.ones(len(offers)), np.arange(len(offers)), starts)
        sums = sparse.csr_array(rows, shape=(len(live), len(offers))) @ offers
        return sums.T + [income(self.problem, self.facilities, each.tolls) for each in duals]
