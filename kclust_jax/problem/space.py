"""The one interface behind points, matrices and graphs."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from kclust_jax import checks
from kclust_jax.arrays import (
    BLOCK_ENTRIES,
    Floats,
    Indices,
    Mask,
    Selection,
    row_blocks,
    stable_order,
)

BYTES_PER_PAIR = 120
"""What a near pair takes, with the temporaries of sorting it."""
SPAN_BITS = 57
"""The bits of a float64 that tell values apart within 32 octaves of the largest."""


class Pairs(NamedTuple):
    """Client-facility pairs, in any order. Facilities are positions in the list asked for."""

    clients: Indices
    facilities: Indices
    values: Floats

    def where(self, keep: np.ndarray) -> "Pairs":
        """The pairs that a mask or an index array selects."""
        keep = np.flatnonzero(keep) if keep.dtype == bool else keep
        return Pairs(self.clients.take(keep), self.facilities.take(keep), self.values.take(keep))

    def by_client(self) -> "Pairs":
        """The pairs by client, and each client's by value."""
        if not len(self.values):
            return self
        # One sort of integers that pack the client, the value's leading bits and the place.
        place_bits = len(self.values).bit_length()
        value_bits = min(63 - place_bits - int(self.clients.max()).bit_length(), SPAN_BITS)
        lowest = int(self.values.view(np.int64).max(initial=0)) + 1 - (1 << SPAN_BITS)
        keys = np.maximum(self.values.view(np.int64), lowest)
        keys -= lowest
        keys >>= SPAN_BITS - value_bits
        keys |= self.clients << value_bits
        order = stable_order(keys)
        clients, values = self.clients.take(order), self.values.take(order)
        # The few clients with values closer than those bits can tell are sorted again.
        muddled = np.flatnonzero((values[1:] < values[:-1]) & (clients[1:] == clients[:-1]))
        if len(muddled):
            again = np.flatnonzero(np.isin(clients, clients[muddled], kind="table"))
            mended = again[np.lexsort((values[again], clients[again]))]
            order[again], values[again] = order[mended], values[mended]
        return Pairs(clients, self.facilities.take(order), values)


def joined(parts: Iterable[Pairs]) -> Pairs:
    """`parts`, one after another. Gives up as soon as they outgrow the memory."""
    kept, count = [Pairs(np.zeros(0, np.intp), np.zeros(0, np.intp), np.zeros(0))], 0
    for part in parts:
        kept.append(part)
        count += len(part.values)
        if count > BLOCK_ENTRIES:
            checks.require_memory(
                count * BYTES_PER_PAIR,
                f"A list of over {count:,} near pairs",
                "Many distances tie: merge equal clients into weights, or offer fewer facilities.",
            )
    return Pairs(*(np.concatenate(field) for field in zip(*kept, strict=True)))


class Space(ABC):
    """Float64 distances between n clients and m facilities, handed out in blocks."""

    shape: tuple[int, int]
    """(n, m)."""
    integral: bool = False
    """Whether every finite distance is a whole number."""
    complete: bool = True
    """Whether every distance is finite."""
    searched: bool = False
    """Whether near pairs come far cheaper than whole blocks."""
    diameter: float
    """No finite distance is larger; 0 where that is unknown."""
    stranded: Mask | None = None
    """The clients (n,) that reach no facility, where there can be any."""
    pieces: tuple[Indices, Indices] | None = None
    """For a graph, the connected piece of each client and of each facility."""

    @abstractmethod
    def distances(self, clients: Selection, facilities: Selection) -> Floats:
        """A new (clients, facilities) block; `inf` marks an unreachable pair."""

    @abstractmethod
    def facility_distances(self, rows: Indices, columns: Indices) -> Floats:
        """A new (rows, columns) block of distances between facilities."""

    @abstractmethod
    def client_distances(self, rows: Indices, columns: Indices) -> Floats:
        """A new (rows, columns) block of distances between clients."""

    def own_clients(self) -> Indices | None:
        """The client that each facility is, where facilities are chosen among the clients."""
        return None

    @property
    def eligible(self) -> Indices:
        """The facilities worth considering. Each of the others is a copy of two of these."""
        return np.arange(self.shape[1])

    def client_blocks(self, facilities: int) -> Iterator[slice]:
        """Runs of clients whose distances to so many facilities stay in cache."""
        return row_blocks(self.shape[0], facilities, max(BLOCK_ENTRIES // 8, 64 * facilities))

    def nearest(self, facilities: Indices, count: int) -> tuple[Indices, Floats]:
        """Each client's `count` nearest of `facilities`, nearest first.

        Returns positions in `facilities` and distances, both (n, count).
        """
        positions = np.empty((self.shape[0], count), dtype=np.intp)
        lengths = np.empty((self.shape[0], count))
        for rows in self.client_blocks(len(facilities)):
            positions[rows], lengths[rows] = smallest(self.distances(rows, facilities), count)
        return positions, lengths

    def within(self, radii: Floats, facilities: Indices) -> Pairs:
        """Every pair of a client and one of `facilities` closer than that client's radius (n,)."""
        return joined(self.near(radii, facilities))

    def near(self, radii: Floats, facilities: Indices) -> Iterator[Pairs]:
        """The pairs of `within`, a part at a time."""
        for rows in self.client_blocks(len(facilities)):
            block = self.distances(rows, facilities)
            flat = np.flatnonzero(block < radii[rows, None])
            clients, positions = np.divmod(flat, len(facilities))
            yield Pairs(clients + rows.start, positions, block.take(flat))


def smallest(block: Floats, count: int) -> tuple[Indices, Floats]:
    """The columns and values of each row's `count` smallest entries, in order."""
    if count == 1:
        columns = block.argmin(axis=1)[:, None]
    elif count < block.shape[1]:
        columns = np.argpartition(block, count - 1, axis=1)[:, :count]
    else:
        columns = np.broadcast_to(np.arange(count), block.shape)
    values = np.take_along_axis(block, columns, axis=1)
    order = np.argsort(values, axis=1, kind="stable")
    return np.take_along_axis(columns, order, axis=1), np.take_along_axis(values, order, axis=1)
