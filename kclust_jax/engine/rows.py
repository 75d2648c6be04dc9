"""Distances that are dear to make: a row for each facility, kept on the device while it fits.

Where all rows fit the budget, each is made once. Otherwise the rows most in use stay, and the
others stream through the rest of the memory.
"""

from abc import abstractmethod
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from kclust_jax.arrays import ALL, Floats, Indices, bucket, padded, row_blocks, stable_order
from kclust_jax.engine.device import DeviceTable, Strips, in_tiles
from kclust_jax.engine.pace import Pace
from kclust_jax.engine.placement import COLUMNS, Placement
from kclust_jax.engine.table import Gains
from kclust_jax.problem.problem import Problem, weighted
from kclust_jax.watch import Watch
from kclust_kernels import rows as kernels
from kclust_kernels.blocks import TILE
from kclust_kernels.executors import RUN
from kclust_kernels.rows import Blur, Reading

MEMORY_SHARE, MOST_CPU_BYTES = 1 / 3, 1 << 31
"""The budget for rows: a share of the device's memory, and on a CPU no more than this."""
PAGE = 256
"""Rows made or read in one call."""
PAGE_ENTRIES = 1 << 24
"""But fewer where they are so long that a page would pass this."""
GROUP_ENTRIES = 1 << 17
"""Entries that a CPU prices at once, so that they stay in cache."""
LANDMARKS = 256
"""Clients are sorted by their two nearest of so many facilities, so that a tile's are near."""
RANKED_GROUPS = 32
"""A client's lowest costs are taken among its least in each of so many groups of facilities."""
LEADING_SHARE = 1 / 8
"""The share of all facilities whose likely gain is told apart from the most that it can be."""


def row_length(clients: int) -> int:
    """The places in a row: a little more than the `clients`, with a spare tile."""
    count = clients + TILE
    return bucket(count, smallest=2 * RUN, steps=8 if count > 8 * RUN else 1)


def landmarks(problem: Problem, most: int = LANDMARKS) -> Indices:
    random = np.random.default_rng(0)
    return np.sort(
        random.choice(problem.n_facilities, min(problem.n_facilities, most), replace=False)
    )


def page_rows(clients: int) -> int:
    return min(max(PAGE_ENTRIES // (1 << clients.bit_length()), RANKED_GROUPS), PAGE)


def held_rows(problem: Problem, placement: Placement, dtype: str) -> int:
    """The slots for rows, one of them spare: enough for all facilities, or what fits the budget."""
    budget = MEMORY_SHARE * placement.memory
    budget = budget if placement.wide else min(budget, MOST_CPU_BYTES)
    size = placement.share(row_length(problem.n_clients)) * np.dtype(dtype).itemsize
    fitting = max(int(budget / size), 4 * page_rows(problem.n_clients))
    return min(bucket(problem.n_facilities + 1, 256, steps=8), fitting)


class RowTable(DeviceTable):
    """A subclass makes rows; `cells` (n or more,) sorts the clients."""

    measure: Reading
    blurred = False
    """Whether entries have errors beyond their last digit."""

    def __init__(
        self, problem: Problem, placement: Placement, cells: Any, dtype: str, length: float
    ) -> None:
        width = row_length(problem.n_clients)
        order = stable_order(np.asarray(cells)[: problem.n_clients])
        super().__init__(problem, placement, in_tiles(order, width // TILE), dtype, length)
        self.page = page_rows(problem.n_clients)
        self.measure = self.measure._replace(devices=placement.mesh.size)
        width = placement.share(width)
        count = held_rows(problem, placement, dtype)
        self.rows = placement.zeros((count, width * placement.mesh.size), dtype, COLUMNS)
        self.streamed = count <= problem.n_facilities
        self._slots_of = np.full(problem.n_facilities + 1, -1)
        # The last slot is spare: it takes what pads a page.
        self._tenants, self._stamps, self._clock = np.full(count - 1, -1), np.full(count - 1, -1), 0

    @abstractmethod
    def store(self, facilities: Indices, slots: np.ndarray, watch: Watch) -> None:
        """Put the rows of a page of `facilities`, or fewer, in `slots` (page,)."""

    def entries(self, distances: Floats) -> Floats:
        """For each of `distances`, an entry that every closer pair stays below."""
        return distances / self.length * (1 + 4 * self.eps) + (distances > 0) * 1e-37

    def blur(self, facilities: Indices, shape: tuple[int, ...]) -> Blur | None:
        """The errors of the rows of `facilities`, padded to `shape`, beyond their last digit."""
        return None

    def waves(self, facilities: Indices) -> Iterator[slice]:
        """Parts of `facilities` that can be on the device at once."""
        size = len(self._tenants) // 2 if self.streamed else len(self._tenants)
        return row_blocks(len(facilities), 1, entries=size)

    def held(self, facilities: Indices, watch: Watch, *, passing: bool = False) -> np.ndarray:
        """The slots of a wave of `facilities`. Rows that are only `passing` are the first to go."""
        slots = self._slots_of[facilities]
        missing = facilities[slots < 0]
        self._clock += 1
        if not passing:
            self._stamps[slots[slots >= 0]] = self._clock
        if len(missing):
            stamps = self._stamps.copy()
            stamps[slots[slots >= 0]] = self._clock + 1
            free = np.argsort(stamps, kind="stable")[: len(missing)]
            for page in row_blocks(len(missing), 1, entries=self.page):
                watch.check()
                self.store(missing[page], self.paged(free[page])[0], watch)
                self._slots_of[self._tenants[free[page]]] = -1
                self._tenants[free[page]], self._slots_of[missing[page]] = missing[page], free[page]
                self._stamps[free[page]] = 0 if passing else self._clock
        return self._slots_of[facilities]

    def paged(self, slots: np.ndarray, spare: int | None = None) -> np.ndarray:
        """`slots` as (pages, page)."""
        size = -(-len(slots) // self.page) * self.page
        spare = len(self._tenants) if spare is None else spare
        return padded(slots.astype(np.int32), size, spare).reshape(-1, self.page)

    def strips(self, reach: Floats, facilities: Indices, watch: Watch) -> list[Strips]:
        def source(part: Indices, positions: Indices) -> tuple[Any, Indices]:
            slots = self.held(part, watch)
            return self.rows, slots.take(positions)

        limits, found = self.placement.put(self.tiled(self.entries(reach)).ravel()), []
        for wave in self.waves(facilities):
            part = facilities[wave]
            pages = self.paged(self.held(part, watch))
            masks = [self.call(kernels.reached, self.rows, page, limits) for page in pages]
            flat = np.flatnonzero(np.concatenate(masks, axis=1)[:, : len(part)])
            tiles, positions = np.divmod(flat, len(part))
            found.append(Strips(tiles, positions + wave.start, partial(source, part, positions)))
        return found

    def maybe_below(
        self, limits: np.ndarray, facilities: Indices
    ) -> Iterator[tuple[Indices, Indices]]:
        """Clients and positions of the pairs whose true entry may be below `limits` (places,)."""
        limits = self.placement.put(limits)
        for wave in self.waves(facilities):
            pages = self.paged(self.held(facilities[wave], Watch()))
            blur = self.blur(facilities[wave], pages.shape)
            for number, page in enumerate(pages):
                start, own = (
                    wave.start + number * self.page,
                    blur and blur._replace(rows=blur.rows[number]),
                )
                mask = self.call(kernels.near, self.rows, page, limits, own)
                flat = np.flatnonzero(np.asarray(mask)[: wave.stop - start])
                if len(flat):
                    positions, places = np.divmod(flat, self.members.size)
                    yield self.members.take(places), positions + start

    def gains(self, multipliers: Floats, facilities: Indices, watch: Watch) -> Gains:
        """Only a pass over all facilities makes a bound, so only that allows for the blur."""
        blurred = self.blurred and len(facilities) == self.problem.n_facilities
        most = self._summed(multipliers, facilities, watch, blurred=blurred)
        likely = most.copy()
        if blurred:
            leaders = np.argsort(-most)[: 1 + int(LEADING_SHARE * len(most))]
            likely[leaders] = self._summed(multipliers, facilities[leaders], watch, blurred=False)
        return Gains(likely, most)

    def _summed(
        self, multipliers: Floats, facilities: Indices, watch: Watch, *, blurred: bool
    ) -> Floats:
        rates, as_gains = self.offers(multipliers)
        rates = self.placement.put(
            rates._replace(factors=rates[0].ravel(), origins=rates[1].ravel())
        )
        group = (
            self.page
            if self.placement.wide
            else 1 << max(GROUP_ENTRIES // self.members.size, 1).bit_length() - 1
        )
        shape = (-1, self.page // min(group, self.page), min(group, self.page))
        # Rows that are on the device go first, before others can displace them.
        order = np.argsort(self._slots_of[facilities] < 0, kind="stable")
        sums = np.empty(len(facilities))
        size = min(4 * self.page, len(self._tenants) // 2) if self.streamed else len(facilities)
        for wave in row_blocks(len(facilities), 1, entries=size):
            part = facilities[order[wave]]
            passing = self.streamed and len(facilities) > len(self._tenants)
            slots = self.paged(self.held(part, watch, passing=passing)).reshape(shape)
            watch.check()
            blur = self.blur(part, slots.shape) if blurred else None
            jobs = [slots] if blur is None else [slots, blur.rows]
            tables = self.rows, rates, blur and blur._replace(rows=None)
            found = self.placement.each(
                kernels.gains, tables, jobs, reading=self.measure, power=self.problem.power
            )
            sums[order[wave]] = found.ravel()[: len(part)]
        return as_gains(sums)

    def lowest(self, facilities: Indices, watch: Watch) -> np.ndarray:
        """Each client's least entry in each group of `facilities`: (groups, places)."""
        lows: Any = np.full((RANKED_GROUPS, self.members.size), np.inf, self.dtype)
        for wave in self.waves(facilities):
            for page in self.paged(self.held(facilities[wave], watch), -1):
                lows = self.call(
                    kernels.group_minima, self.rows, page.reshape(-1, RANKED_GROUPS), lows
                )
        return np.asarray(lows)

    def ranked(self, facilities: Indices, count: int, watch: Watch | None = None) -> Floats:
        lows = self.lowest(facilities, watch or Watch()).T.take(self._places[:-1], axis=0)
        lows.sort(axis=1)
        lows = lows.take(np.minimum(np.arange(count), RANKED_GROUPS - 1), axis=1).astype(np.float64)
        return weighted(self.problem, self.measure.distances(lows, np) * self.length)


class FetchedTable(RowTable):
    """Rows that the space computes or reads on the host, each uploaded once if all fit."""

    measure = Reading()

    def __init__(
        self, problem: Problem, placement: Placement, dtype: str, length: float, watch: Watch
    ) -> None:
        page = page_rows(problem.n_clients)
        self.problem, self._pace = problem, Pace(page)
        block = self._fetched(landmarks(problem, page), page, watch)
        cells = placement.call(kernels.two_nearest, block.T)
        watch.check()
        super().__init__(problem, placement, cells, dtype, length)
        watch.check()
        self._order = placement.put(self.members.ravel().clip(0).astype(np.int32))

    def _fetched(self, facilities: Indices, page: int, watch: Watch) -> Floats:
        """The columns of `facilities`, padded with `inf` to (row length, page)."""
        space = self.problem.space
        block = padded(np.empty((0, page)), row_length(space.shape[0]), np.inf)
        for part in self._pace.batches(len(facilities), watch):
            block[: space.shape[0], part] = space.distances(ALL, facilities[part])
        return block

    def store(self, facilities: Indices, slots: np.ndarray, watch: Watch) -> None:
        block = self._fetched(facilities, self.page, watch)
        arguments = self.rows, slots, block, self._order, 1 / self.length
        self.rows = self.placement.call(
            kernels.store_columns, *arguments, donate=(0,), threaded=True
        )
