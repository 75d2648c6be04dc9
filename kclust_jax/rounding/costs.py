"""The exact cost of each rounding, from every client's short list of nearest facilities.

A client pays for its nearest facility, and a surcharge for each step down its list that closed
facilities force on it. Clients close together share the sets behind those steps, so a rounding is
priced per set and not per client.
"""

import math
from collections.abc import Iterator

import jax
import numpy as np

from kclust_jax.arrays import Floats, Indices, Mask, bucket, ragged_ranges, row_blocks
from kclust_jax.problem import Problem
from kclust_jax.problem.problem import nearest_costs
from kclust_jax.rounding import devices
from kclust_jax.rounding.cluster import require_agreement
from kclust_kernels.service import BLOCK, WORD, Surcharges, surcharges_due

REACH = 3
"""Units of mass in a client's list. The rare client who finds it all closed is priced directly."""

MOST_ENTRIES = 1 << 22
"""Entries in all lists together, unless that leaves a client fewer than `FEWEST_NEAREST`."""

FEWEST_NEAREST = 8

FEWEST_SETS, FEWEST_COLUMNS = 1024, 64
"""Smaller tables are padded to these sizes, and share one compiled program."""


def _nearest(problem: Problem, facilities: Indices, y: Floats) -> tuple[Indices, Floats]:
    """Lists (n, count) long enough for nearly every client to find `REACH` units of `y` (s,)."""
    most = min(len(y), max(MOST_ENTRIES // problem.n_clients, FEWEST_NEAREST))
    count = min(most, math.ceil(1.5 * REACH * len(y) / y.sum()))
    while True:
        positions, costs = nearest_costs(problem, facilities, count)
        mass = y[positions]
        if count == most or ((mass.sum(axis=1) >= REACH - 0.5) | (mass == 1).any(axis=1)).all():
            return positions, costs
        count = min(most, 2 * count)


def _in_blocks(levels: Indices) -> tuple[Indices, int]:
    """Places from block 1 on, with each of `levels` in blocks of its own; and the blocks used."""
    blocks = -(-np.bincount(levels) // BLOCK)
    order = np.argsort(levels, kind="stable")
    places = np.empty_like(levels)
    places[order] = ragged_ranges(BLOCK * (1 + blocks.cumsum() - blocks), np.bincount(levels))
    return places, 1 + int(blocks.sum())


class _Lists:
    """The clients' lists among `facilities` (s,), and their surcharges on the devices."""

    def __init__(self, problem: Problem, facilities: Indices, y: Floats, repetitions: int) -> None:
        positions, costs = _nearest(problem, facilities, y)
        mass = y[positions]
        ends = (mass == 1) | (mass.cumsum(axis=1) >= REACH) | np.isinf(costs)
        ends[:, -1] = True
        lengths = ends.argmax(axis=1) + 1
        listed = np.arange(costs.shape[1]) < lengths[:, None]
        self.positions = np.where(listed, positions, positions[:, :1])

        # An entry stands for the step past its facility. A list's last entry costs nothing itself.
        self.clients, steps = np.nonzero(listed)
        last = steps == lengths[self.clients] - 1
        paid = costs[listed]
        self.amounts = np.subtract(np.roll(paid, -1), paid, out=np.zeros(len(paid)), where=~last)
        self.first_cost, self.last_cost = paid[steps == 0], paid[last]

        # A sum of random 64-bit tags names a set, in whatever order a client ranks its members.
        tags = np.random.default_rng(0).integers(2**64, size=len(y), dtype=np.uint64)
        names = tags[positions].cumsum(axis=1)[listed]
        _, entries, sets = np.unique(names, return_index=True, return_inverse=True)
        places, blocks = _in_blocks(steps[entries])
        self.sets, self.size = places[sets], bucket(BLOCK * blocks, FEWEST_SETS)
        self.last_set = self.sets[last]
        facility, rest = np.zeros((2, self.size), dtype=np.int32)
        facility[places] = positions[listed][entries]
        rest[places] = np.where(steps[entries] > 0, self.sets[entries - 1], 0)
        surcharges = Surcharges(
            facility,
            rest,
            amount=np.bincount(self.sets, self.amounts, self.size),
            last=np.bincount(self.last_set[np.isfinite(self.last_cost)], None, self.size) > 0,
            blocks=np.int32(blocks),
        )
        columns = bucket(len(y), FEWEST_COLUMNS)
        mesh = devices.mesh_for(repetitions)
        rows = devices.batch_rows(mesh, self.size + columns, repetitions)
        self.blank = np.ones((max(rows, WORD * mesh.size), columns), dtype=bool)
        with jax.enable_x64(True):
            self.runner = devices.Runner(mesh, surcharges_due, (surcharges,), self.blank)

    def batch(self, opened: Mask) -> Mask:
        """`opened` in the kernel's shape. In the padding all is open, so nothing is due."""
        batch = self.blank.copy()
        batch[: len(opened), : opened.shape[1]] = opened
        return batch


class Pricer:
    """Prices open sets among `facilities` (s,). Their openings `y` (s,) affect speed alone."""

    def __init__(self, problem: Problem, facilities: Indices, y: Floats) -> None:
        self._problem, self._facilities, self._y = problem, facilities, y
        self._lists: _Lists | None = None

    def __reduce__(self) -> tuple:
        return Pricer, (self._problem, self._facilities, self._y)  # compiled code does not pickle

    def price(self, opened: Mask) -> tuple[Floats, Floats]:
        """The cost of each row of `opened` (repetitions, s), and each client's mean cost (n,)."""
        totals, means = self._service(opened)
        if self._problem.opening_costs is not None:
            charges = self._problem.opening_costs[self._facilities]
            for rows in row_blocks(*opened.shape):  # a product's order would depend on the batch
                totals[rows] += (opened[rows] * charges).sum(axis=1)
        return totals, means

    def _service(self, opened: Mask) -> tuple[Floats, Floats]:
        """The same, without opening costs."""
        if (self._y == 1).all():
            costs = nearest_costs(self._problem, self._facilities, 1)[1][:, 0]
            return np.full(len(opened), costs.sum()), costs
        if self._lists is None:
            self._lists = _Lists(self._problem, self._facilities, self._y, len(opened))
        lists, rows = self._lists, len(self._lists.blank)
        require_agreement(lists.runner.mesh, roundings=opened)
        totals, short = np.empty(len(opened)), np.empty(len(opened), dtype=bool)
        closures = np.zeros(lists.size, dtype=np.int64)
        starts = range(0, len(opened), rows)
        results = lists.runner.map(lists.batch(opened[start : start + rows]) for start in starts)
        for start, (due, more, counts) in zip(starts, results, strict=True):
            totals[start : start + rows] = due[: len(opened) - start]
            short[start : start + rows] = more[: len(opened) - start]
            closures += counts.sum(axis=0, dtype=np.int64)
        times = closures[lists.sets]
        extra = np.bincount(lists.clients, np.where(times > 0, lists.amounts, 0) * times)
        unserved = (closures[lists.last_set] > 0) & np.isfinite(lists.last_cost)
        for client, repetitions, beyond in self._beyond(lists, opened, short, unserved):
            totals[repetitions] += beyond
            extra[client] += beyond.sum()
        return totals + lists.first_cost.sum(), lists.first_cost + extra / len(opened)

    def _beyond(
        self, lists: _Lists, opened: Mask, short: Mask, unserved: Mask
    ) -> Iterator[tuple[int, Indices, Floats]]:
        """Each `unserved` client, the `short` rows that close its list, and what more it pays."""
        repetitions, clients = np.flatnonzero(short), np.flatnonzero(unserved)
        columns = np.ascontiguousarray(opened[repetitions].T)
        for block in row_blocks(len(clients), len(self._facilities)):
            costs = self._problem.costs(clients[block], self._facilities)
            for client, row in zip(clients[block], costs, strict=True):
                missed = repetitions[~columns[lists.positions[client]].any(axis=0)]
                paid = np.broadcast_to(row, (len(missed), len(row)))
                least = paid.min(axis=1, where=opened[missed], initial=np.inf)
                yield client, missed, least - lists.last_cost[client]
