"""Good centers where most pairs are out of reach, so that serving everyone is the hard part.

Swap search stalls there with a few clients left out, as every swap leaves out others. Here a client
that is left out pays a penalty instead, which grows for as long as that lasts and fades afterwards.
Each step makes the best swap that serves one such client, even at a loss. Many walks run side by
side, so that NumPy's overhead is shared.
"""

import math
from typing import NamedTuple

import numpy as np

from kclust_jax.arrays import Floats, Indices, ragged_ranges, stable_order
from kclust_jax.lp.certificate import cost_ceiling
from kclust_jax.problem.problem import Problem, choices, nearest_costs, opening_cost
from kclust_jax.watch import Watch

DEPTH = 4
"""A client's list would hold so many centers, if they were chosen at random."""
MOST_PAIRS = 1 << 22
"""The lists' total length. Beyond it, only a sample of the facilities are candidates."""
WALKS, WALK_CLIENTS = 128, 1 << 14
"""The most walks, and the most clients in all of them together."""
TRIES = 16
"""The most facilities that a step considers opening."""
PATIENCE, MOST_WORK = 1e8, 1.5e9
"""Entries looked at since the last better answer before the search ends, and in all."""
PERSISTENCE = 5
"""While a client is unserved, it is so many times as patient."""
STEP_OVERHEAD = 30_000
"""What a step costs whatever its size, in entries."""
RISE, FADE = 2, 0.003
"""A penalty's growth in a step, over the usual multiplier, and the share of it that fades."""
COLDEST, HOTTEST = 0.02, 2
"""The loss that a walk accepts while it serves everyone, over the usual multiplier. The walks span
this range: many centers need little heat, and a rare cover needs much."""
STAY, LEAP = 2, 12
"""A walk that serves everyone for so many steps per center without a gain makes so many random
swaps. Where covers are rare, it would otherwise keep falling back into the one that it has."""


class _Lists(NamedTuple):
    """Each client's cheapest candidates, and what it pays at least at any other.

    Attributes:
        facilities: (size,) the candidates, sorted. The lists count in these.
        near: (n, width) by cost, with `size` in unused places.
        costs: (n, width), `inf` in unused places.
        beyond: (n,).
        starts: (size + 2,) where each candidate's entries begin in `clients` and `prices`.
    """

    facilities: Indices
    near: Indices
    costs: Floats
    beyond: Floats
    starts: Indices
    clients: Indices
    prices: Floats

    def entries(self, candidates: Indices) -> tuple[Indices, Indices]:
        """The entries of `candidates`, and for each the position of its candidate."""
        starts = self.starts.take(candidates)
        lengths = self.starts.take(candidates + 1) - starts
        return ragged_ranges(starts, lengths), np.repeat(np.arange(len(starts)), lengths)


def _list_pairs(problem: Problem, centers: Indices, random: np.random.Generator) -> _Lists:
    most = max(MOST_PAIRS // problem.n_clients // DEPTH, 2) * len(centers)
    facilities = np.union1d(centers, random.permutation(choices(problem))[:most])
    size = len(facilities)
    width = min(size, DEPTH * size // len(centers) + 1)
    near, costs = nearest_costs(problem, facilities, width)
    beyond = np.minimum(costs[:, -1] if width < size else np.inf, _ceilings(problem))
    listed = costs < beyond[:, None]
    width = max(int(listed.sum(axis=1).max()), 1)
    near, costs = (
        np.where(listed, near, size)[:, :width],
        np.where(listed, costs, np.inf)[:, :width],
    )
    clients, places = np.nonzero(near < size)
    order = stable_order(near[clients, places])
    clients, places = clients[order], places[order]
    starts = np.searchsorted(near[clients, places], np.arange(size + 2))
    return _Lists(facilities, near, costs, beyond, starts, clients, costs[clients, places])


def _ceilings(problem: Problem) -> Floats:
    return np.where(problem.weights > 0, cost_ceiling(problem), 0)


class _Walks:
    """Sets of centers, each with its own penalties. Arrays over clients are flat: (walks * n,).

    Attributes:
        centers: (walks, k) candidates, in slots.
        slots: (walks, size + 1) each candidate's slot, or k if it is closed.
        first: The slot of each client's nearest center, or k if its list has none.
        nearest: Its cost, and `second` that of the next; `inf` where there is none.
    """

    def __init__(
        self,
        problem: Problem,
        lists: _Lists,
        start: Indices,
        usual: float,
        random: np.random.Generator,
    ) -> None:
        self.lists, self.random, self.k = lists, random, len(start)
        self.n, size = problem.n_clients, len(lists.facilities)
        self.count = int(np.clip(WALK_CLIENTS // self.n, 1, WALKS))
        self.rows = np.arange(self.count)
        self.centers = np.tile(start, (self.count, 1))
        self.slots = np.full((self.count, size + 1), self.k)
        self.slots[:, start] = np.arange(self.k)
        self.fees = np.zeros(size + 1)
        if problem.opening_costs is not None:
            self.fees[:-1] = problem.opening_costs[lists.facilities]
        self.locked = np.isin(lists.facilities[start], problem.fixed)
        self.heat = usual * np.geomspace(COLDEST, HOTTEST, self.count)
        self.lengths = (lists.near < size).sum(axis=1)
        self.dearest = np.where(lists.near < size, lists.costs, 0).max(axis=1)
        self.headroom = np.where(self.lengths > 0, lists.beyond - self.dearest, 0)
        self.rise = RISE * usual
        self.first_extras = np.minimum(usual, self.headroom)
        self.extras = np.tile(self.first_extras, (self.count, 1))
        self.first = np.zeros(self.count * self.n, dtype=np.intp)
        self.nearest, self.second = np.zeros((2, self.count * self.n))
        self.steps = self.work = 0
        self.records, self.idle = np.full(self.count, np.inf), np.zeros(self.count)
        self._serve(np.repeat(self.rows, self.n), np.tile(np.arange(self.n), self.count))

    def _serve(self, walks: Indices, clients: Indices) -> None:
        """Find the two nearest centers of `clients` in `walks` again."""
        near = self.lists.near.take(clients, axis=0)
        near += (walks * self.slots.shape[1])[:, None]
        places = np.flatnonzero((self.slots < self.k).take(near))
        owners, columns = np.divmod(np.append(places, [near.size] * 2), near.shape[1])
        each = np.arange(len(clients))
        counts = np.bincount(owners[:-2], minlength=len(clients))
        heads = np.cumsum(counts) - counts
        flat, rows = walks * self.n + clients, clients * near.shape[1]
        slots = self.slots.take(near[each, columns.take(heads)])
        self.first[flat] = np.where(counts > 0, slots, self.k)
        for rank, costs in enumerate((self.nearest, self.second)):
            found = self.lists.costs.take(rows + columns.take(heads + rank))
            costs[flat] = np.where(counts > rank, found, np.inf)
        self.work += near.size

    def costs(self) -> Floats:
        """Each walk's cost (walks,), with the least that a client left out could pay."""
        paid = np.minimum(self.nearest.reshape(self.count, -1), self.lists.beyond)
        return paid.sum(axis=1) + self.fees.take(self.centers).sum(axis=1)

    def _newcomers(self, left_out: np.ndarray) -> Indices:
        """(walks, tries) from the list of a client that is left out, or else of any client."""
        chances = self.random.random(left_out.shape, np.float32) + left_out
        clients = (chances * (self.lengths > 0)).argmax(axis=1)
        width = self.lists.near.shape[1]
        if width <= TRIES:
            return self.lists.near.take(clients, axis=0)
        lengths = np.maximum(self.lengths[clients], TRIES)[:, None]
        places = (np.arange(TRIES) + self.random.random((self.count, TRIES))) * lengths / TRIES
        return self.lists.near[clients[:, None], places.astype(np.intp)]

    def step(self) -> None:
        """One swap in each walk."""
        lists, rows, k = self.lists, self.rows, self.k
        self.steps += 1
        left_out = (self.first == k).reshape(self.count, -1)
        self.extras *= 1 - FADE
        self.extras += self.rise * left_out
        np.minimum(self.extras, self.headroom, out=self.extras)
        penalties = (self.dearest + self.extras).ravel()
        paid = np.minimum(self.nearest, penalties)
        margins = np.minimum(self.second, penalties) - paid
        owners = self.first.reshape(self.count, -1) + (rows * (k + 1))[:, None]
        sums = np.bincount(owners.ravel(), margins, self.count * (k + 1)).reshape(-1, k + 1)
        losses = sums[:, :k] - self.fees.take(self.centers)
        losses[:, self.locked] = np.inf

        newcomers = self._newcomers(left_out)
        entries, tries = lists.entries(newcomers.ravel())
        clients = lists.clients.take(entries) + np.repeat(rows * self.n, newcomers.shape[1]).take(
            tries
        )
        savings = paid.take(clients) - lists.prices.take(entries)
        gains = np.bincount(tries, np.maximum(savings, 0), newcomers.size).reshape(newcomers.shape)
        refunds = np.maximum(margins.take(clients) + np.minimum(savings, 0), 0)
        places = tries * (k + 1) + self.first.take(clients)
        refunded = np.bincount(places, refunds, newcomers.size * (k + 1)).reshape(
            self.count, -1, k + 1
        )
        barred = (self.slots[rows[:, None], newcomers] < k) | (newcomers == len(lists.facilities))
        gains = np.where(barred, -np.inf, gains - self.fees.take(newcomers))
        profits = (refunded[:, :, :k] + gains[:, :, None] - losses[:, None]).reshape(self.count, -1)
        best = profits.argmax(axis=1)
        luck = self.heat * self.random.exponential(size=self.count)
        urgent = (left_out & (self.extras < self.headroom)).any(axis=1)
        movers = np.flatnonzero(profits[rows, best] > np.where(urgent, -np.inf, -luck))
        self._swap(movers, newcomers[movers, best[movers] // k], best[movers] % k)
        self.work += 3 * len(entries) + 3 * paid.size + profits.size + STEP_OVERHEAD

    def leave_ruts(self, costs: Floats) -> None:
        """Move the walks far away whose `costs` (walks,) have long stopped falling."""
        serving = (self.first.reshape(self.count, -1) < self.k)[:, self.headroom > 0].all(axis=1)
        self.idle = np.where(costs < self.records, 0, self.idle + serving)
        self.records = np.minimum(self.records, costs)
        if self.steps % self.k or not len(stuck := np.flatnonzero(self.idle > STAY * self.k)):
            return
        self.records[stuck], self.extras[stuck] = np.inf, self.first_extras
        for slot in self.random.permutation(np.flatnonzero(~self.locked))[:LEAP]:
            opened = self.random.integers(len(self.lists.facilities), size=len(stuck))
            closed = self.slots[stuck, opened] == self.k
            self._swap(stuck[closed], opened[closed], np.full(closed.sum(), slot))

    def _swap(self, walks: Indices, opened: Indices, slots: Indices) -> None:
        closed = self.centers[walks, slots]
        self.centers[walks, slots] = opened
        self.slots[walks, opened], self.slots[walks, closed] = slots, self.k
        walks, both = np.tile(walks, 2), np.append(opened, closed)
        entries, owners = self.lists.entries(both)
        self._serve(walks.take(owners), self.lists.clients.take(entries))


def _charged(problem: Problem, centers: Indices) -> tuple[float, bool]:
    """The cost of `centers`, with a ceiling on each client's, and whether all are served."""
    costs = nearest_costs(problem, centers, 1)[1][:, 0]
    total = np.minimum(costs, _ceilings(problem)).sum() + opening_cost(problem, centers)
    return float(total), bool(np.isfinite(costs).all())


def _search(
    problem: Problem, centers: Indices, usual: float, random: np.random.Generator, watch: Watch
) -> tuple[Indices, float]:
    """The best found of as many centers as `centers`, and its charged cost."""
    best, served = _charged(problem, centers)
    if len(centers) in (len(problem.fixed), problem.n_facilities) or watch.expired():
        return centers, best
    lists = _list_pairs(problem, centers, random)
    if not len(lists.prices):
        return centers, best
    usual = max(usual, float(np.median(lists.prices))) or float(lists.prices.mean()) or 1.0
    walks = _Walks(problem, lists, np.searchsorted(lists.facilities, centers), usual, random)
    # With few sets of centers, the walks have soon seen them all.
    sets = math.comb(
        len(lists.facilities), min(len(centers), len(lists.facilities) - len(centers), 8)
    )
    record, since = walks.costs()[0], 0
    while walks.work < MOST_WORK and walks.steps < sets and not watch.expired():
        if walks.work - since > PATIENCE * (1 if served else PERSISTENCE):
            break
        walks.step()
        costs = walks.costs()
        if (least := costs.min()) < record:
            found = lists.facilities[np.sort(walks.centers[costs.argmin()])]
            cost, complete = _charged(problem, found)
            walks.work += problem.n_clients * len(centers)
            record = least
            if cost < best:
                centers, best, served, since = found, cost, complete, walks.work
        walks.leave_ruts(costs)
    return centers, best


def cover(
    problem: Problem, centers: Indices, multipliers: Floats, seed: int, watch: Watch
) -> Indices:
    """Sorted centers that are no worse than `centers`, which may leave clients unserved.

    `multipliers` (n,) set the scale of the penalties. Capacities are not looked at.
    """
    random, usual = np.random.default_rng(seed), float(np.median(multipliers))
    centers, cost = _search(problem, centers, usual, random, watch)
    for change in () if problem.k is not None else (-1, 1):
        while True:
            others = np.setdiff1d(
                *((centers, problem.fixed) if change < 0 else (choices(problem), centers))
            )
            if not len(others) or len(centers) + change == 0:
                break
            start = np.setxor1d(centers, random.choice(others, 1))
            found, lower = _search(problem, start, usual, random, watch)
            if not lower < cost:
                break
            centers, cost = found, lower
    return centers
