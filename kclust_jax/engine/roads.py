"""A road network. Its cells are runs of tiles, and distances are sums through their portals."""

from functools import partial

import numpy as np
from scipy import sparse

from kclust_jax.arrays import (
    Floats,
    Indices,
    padded,
    ragged_ranges,
    ranks_within,
    row_blocks,
    stable_order,
)
from kclust_jax.engine.device import DeviceTable, Strips, power_of_two
from kclust_jax.engine.placement import Placement
from kclust_jax.engine.table import Gains
from kclust_jax.problem.network import CACHED_ENTRIES, Network
from kclust_jax.problem.problem import Problem, radii
from kclust_jax.watch import Watch
from kclust_kernels import roads
from kclust_kernels.blocks import TILE

WIDTH = 32
"""Facilities of one cell that are priced together. Wider groups would stand half empty."""
CPU_JOB, WIDE_JOB = (32, 2048), (1, 1 << 19)
"""Steps in one call, and clients in a step. A CPU's step stays in its second cache."""
WAVE_CLIENTS = 1 << 23
"""Clients of the steps between two looks at the clock: a fraction of a second."""
STRIPS_PER_TILE = 24
"""Strips that go to the device at once, for each tile: most working sets need no more."""


class RoadTable(DeviceTable):
    """A `Network`'s tables on the device. A working set's few distances come from the host."""

    def __init__(
        self, problem: Problem, placement: Placement, dtype: str, network: Network, sites: Indices
    ) -> None:
        self._network, self._places_of = network, network.places[sites]
        self._sites = sites
        members = padded(network.members, len(network.members) + 1, -1).reshape(-1, TILE)
        super().__init__(problem, placement, members, dtype, power_of_two(problem.space.diameter))
        self.measure = roads.listed
        most = -(-network.portals.shape[1] // roads.ENTRY_PAGE) * roads.ENTRY_PAGE
        exits, entries = (
            padded(self._scaled(table), most, np.inf, 1)
            for table in (network.exits, network.entries)
        )
        portals = padded(network.portals.astype(np.int32), most, len(network.outer) - 1, 1)
        self._cells = roads.Cells(*placement.put((portals, exits, self._scaled(network.outer))))
        self._entries = entries.swapaxes(1, 2).reshape(-1, most)

    def _scaled(self, lengths: Floats) -> np.ndarray:
        return np.multiply(lengths, 1 / self.length, out=np.empty(lengths.shape, self.dtype))

    def strips(self, reach: Floats, facilities: Indices, watch: Watch) -> list[Strips]:
        network, placed = self._network, self._network.placed(reach)
        found = []
        for cells, positions, lengths in network.near(placed, self._sites[facilities]):
            watch.check()
            # Eight comparisons read as one integer.
            inside = (lengths < placed.take(cells, axis=0)).view(np.uint64).reshape(-1, TILE // 8)
            strips = np.flatnonzero(inside[:, 0] | inside[:, 1])
            pairs, tiles = np.divmod(strips, network.size // TILE)
            tiles += cells.take(pairs) * (network.size // TILE)
            lengths = self._scaled(lengths.reshape(-1, TILE).take(strips, axis=0))
            found.append((tiles, positions.take(pairs), lengths))
        if not found:
            return []
        tiles, positions, lengths = map(np.concatenate, zip(*found, strict=True))
        order, size = stable_order(tiles), STRIPS_PER_TILE * len(self.members)

        def source(wave: Indices) -> tuple[np.ndarray, Indices]:
            return lengths.take(padded(wave, size), axis=0), np.arange(len(wave))

        waves = (order[part] for part in row_blocks(len(order), 1, size))
        return [Strips(tiles[wave], positions[wave], partial(source, wave)) for wave in waves]

    def pass_entries(self, entries: int, facilities: int) -> float:
        return entries / facilities * self.problem.n_facilities

    def gains(self, multipliers: Floats, facilities: Indices, watch: Watch) -> Gains:
        order = stable_order(self._places_of[facilities])
        places = self._places_of[facilities[order]]
        reach = self._network.placed(radii(self.problem, multipliers))
        gains = np.empty(len(facilities))
        gains[order] = self._at_home(multipliers, reach, places) + self._from_afar(
            multipliers, reach, places, watch
        )
        return Gains(gains, gains)

    def _at_home(self, multipliers: Floats, reach: Floats, places: Indices) -> Floats:
        """What the facilities at `places` gain from their own cells, or a little more."""
        network, power = self._network, self.problem.power
        tops = (reach * (1 + 1e-12)) ** power
        weights, gains = network.placed(self.problem.weights), np.empty(len(places))
        # Where `max_distance` cuts the reach short, a client offers the rest from any distance.
        rests = np.maximum(network.placed(multipliers) - weights * tops, 0)
        for part in row_blocks(len(places), network.size, CACHED_ENTRIES):
            cells = places[part] // network.size
            left = network.inner.reshape(-1, network.size).take(places[part], axis=0)
            if power != 1:
                left **= power
            np.maximum(np.subtract(tops.take(cells, axis=0), left, out=left), 0, out=left)
            gains[part] = np.einsum("ij,ij->i", left, weights.take(cells, axis=0))
            if self.problem.max_distance < np.inf:
                gains[part] += np.einsum("ij,ij->i", left > 0, rests.take(cells, axis=0))
        return gains

    def _from_afar(
        self, multipliers: Floats, reach: Floats, places: Indices, watch: Watch
    ) -> Floats:
        """What the facilities at the sorted `places` gain from other cells, or a little more."""
        network, placement = self._network, self.placement
        columns = ranks_within(places // network.size) % WIDTH
        groups = np.cumsum(columns == 0) - 1
        entries = np.zeros(
            (network.members.size // WIDTH, self._entries.shape[1], WIDTH), self.dtype
        )
        entries[groups, :, columns] = self._entries.take(places, axis=0)
        rates, as_gains = self.offers(multipliers)
        tables = placement.put((self._cells, entries, rates))
        pairs = self._pairs(reach, places[columns == 0] // network.size)
        steps, clients = WIDE_JOB if placement.wide else CPU_JOB
        step, sums = clients // network.size, np.zeros((len(entries), WIDTH))
        for wave in row_blocks(pairs.shape[1], network.size, WAVE_CLIENTS):
            watch.check()
            count = wave.stop - wave.start
            whole = np.pad(pairs[:, wave], ((0, 0), (0, -count % (steps * step))))
            fields = whole.reshape(len(pairs), -1, steps, step)
            jobs = [*fields[:3], *fields[3:].max(axis=3)]
            parts = placement.each(roads.cell_gains, tables, jobs, power=self.problem.power)
            ones = np.ones(count), pairs[2, wave], np.arange(count + 1)
            sums += sparse.csc_array(ones, (len(sums), count)) @ parts.reshape(-1, WIDTH)[:count]
        return as_gains(sums[groups, columns])

    def _pairs(self, reach: Floats, homes: Indices) -> np.ndarray:
        """For each group and each other cell that may reach it, the five numbers of `cell_gains`.

        `homes` are the groups' cells, sorted. Pairs with equal numbers of pages stand together.
        """
        network = self._network
        near = network.near_cells(reach)
        np.fill_diagonal(near, False)
        own, theirs = np.nonzero(near)
        pages = (
            -(-network.counts[own] // roads.EXIT_PAGE),
            -(-network.counts[theirs] // roads.ENTRY_PAGE),
        )
        order = stable_order(pages[0] * network.portals.shape[1] + pages[1])
        pairs = np.stack([own, theirs, np.searchsorted(homes, theirs), *pages], dtype=np.int32)[
            :, order
        ]
        counts = np.bincount(homes, minlength=len(near))[pairs[1]]
        starts, pairs = pairs[2], np.repeat(pairs, counts, axis=1)
        pairs[2] = ragged_ranges(starts, counts)
        return pairs
