"""Groups of facilities with the few clients that they can matter to.

A client adds to a facility's gain only within its reach. The verifier walks down a tree of cells,
each of which knows a distance that none of its facilities undercuts, and so drops clients.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from kclust_jax.arrays import Floats, Indices, row_blocks

BLOCK = 1 << 15
"""Distances held at once: few enough to stay in cache."""

LEAF_PAIRS, LEAF_FACILITIES = 1 << 17, 12
"""A box with no more pairs, or facilities, than these is measured faster than it is split."""

PRODUCT_ROWS = 128
"""Facilities in one matrix product: enough to run at the processor's full speed."""

SHRINK = 1 - 1e-12
"""Keeps a computed lower bound below the computed distances that it stands for."""

_NORMS = {1: "cityblock", 2: "sqeuclidean", np.inf: "chebyshev"}


class Cell(ABC):
    """Some `facilities`, and the `clients` that may have one of them in reach.

    None of the facilities is nearer to a client than `least` (clients,).
    """

    facilities: Indices
    clients: Indices
    least: Floats

    def parts(self) -> Iterable["Cell"] | None:
        """Smaller cells that share out the facilities, if that is worth while."""
        return None

    @abstractmethod
    def measure(self) -> Iterator[tuple[slice, slice, Floats]]:
        """New blocks of distances, each with its runs of `facilities` and of `clients`.

        Beyond a client's reach, a distance may be given too long.
        """

    def tangents(self) -> tuple[Floats, Floats] | None:
        """Planes that stay below the distances: heights (clients,) and slopes (d, clients).

        Each facility is some t in [-1, 1]^d, and at least `heights + t @ slopes` away.
        """
        return None


class Everything(Cell):
    """Facilities about which nothing is known, with every client."""

    def __init__(
        self, measure: Callable[[Indices], Floats], facilities: Indices, clients: int
    ) -> None:
        self._measure, self.facilities = measure, facilities
        self.clients, self.least = np.arange(clients), np.zeros(clients)

    def measure(self) -> Iterator[tuple[slice, slice, Floats]]:
        for rows in row_blocks(len(self.facilities), len(self.clients), BLOCK):
            yield rows, slice(None), self._measure(self.facilities[rows])


class Embedding(NamedTuple):
    """Distances that are a rising function of a norm between `sites` (m, d) and `clients` (n, d).

    `finish` takes the norm of that `order`, squared if it is Euclid's, and may overwrite it.
    `slope` is the distance's derivative by the plain norm, where it is convex in that.
    """

    sites: Floats
    clients: Floats
    order: float
    finish: Callable[[Floats], Floats]
    slope: Callable[[Floats], Floats] | None

    def between(self, sites: Floats, clients: Floats) -> Floats:
        from scipy.spatial.distance import cdist

        return self.finish(cdist(sites, clients, _NORMS[self.order]))

    def beyond(self, reach: Floats) -> Floats:
        """Norms, as `finish` takes them, from which on a distance is more than `reach`."""
        # Bisect the leading bits of a float, which are in the order of its value.
        bits = np.zeros(len(reach), dtype=np.int64)
        with np.errstate(invalid="ignore", over="ignore"):
            for step in 1 << np.arange(62, 43, -1):
                bits += step * (self.finish((bits + step).view(np.float64)) <= reach)
        found = (bits + step).view(np.float64)
        return np.where(np.isnan(found), np.inf, found)

    def norms(self, gaps: Floats) -> Floats:
        """What `finish` takes, for the columns of `gaps` (d, count)."""
        if self.order == 2:
            return np.square(gaps).sum(axis=0)
        return np.abs(gaps).sum(axis=0) if self.order == 1 else np.abs(gaps).max(axis=0)


class Box(Cell):
    """Facilities in a box of few dimensions. `places` (d, clients) are the clients'."""

    def __init__(
        self, space: Embedding, facilities: Indices, clients: Indices, places: Floats, reach: Floats
    ) -> None:
        self._space, self.facilities = space, facilities
        self._sites = space.sites.take(facilities, axis=0)
        self._low, self._high = self._sites.min(axis=0)[:, None], self._sites.max(axis=0)[:, None]
        gaps = places - np.minimum(np.maximum(places, self._low), self._high)
        least = space.finish(space.norms(gaps) * SHRINK)
        near = np.flatnonzero(least <= reach)
        self.clients, self.least = clients.take(near), least.take(near)
        self._places, self._reach = places.take(near, axis=1), reach.take(near)

    def parts(self) -> Iterable[Cell] | None:
        count = len(self.facilities)
        if count <= LEAF_FACILITIES or count * len(self.clients) <= LEAF_PAIRS:
            return None
        widest = self._sites[:, (self._high - self._low).argmax()]
        halves = np.array_split(self.facilities[np.argpartition(widest, count // 2)], 2)
        return (Box(self._space, half, self.clients, self._places, self._reach) for half in halves)

    def measure(self) -> Iterator[tuple[slice, slice, Floats]]:
        places = np.ascontiguousarray(self._places.T)
        for columns in row_blocks(len(places), len(self.facilities), 2 * BLOCK):
            yield slice(None), columns, self._space.between(self._sites, places[columns])

    def tangents(self) -> tuple[Floats, Floats] | None:
        space = self._space
        if space.slope is None or space.order == np.inf:
            return None
        gaps = (self._low - self._places) + (self._high - self._low) / 2
        norms = space.norms(gaps)
        if space.order == 2:
            plain = np.sqrt(norms)
            gaps *= space.slope(plain) / np.where(plain > 0, plain, 1)
        else:
            gaps = np.sign(gaps) * space.slope(norms)
        return space.finish(norms), gaps * ((self._high - self._low) / 2)


class Features(Cell):
    """Facilities with many coordinates, under Euclid's norm.

    Matrix products, less their rounding error, tell each facility's clients. Those few are then
    measured from the differences, which do not cancel.
    """

    def __init__(
        self, space: Embedding, facilities: Indices, clients: Indices, least: Floats, reach: Floats
    ) -> None:
        self._space, self._reach = space, reach
        self.facilities, self.clients, self.least = facilities, clients, least

    def parts(self) -> Iterable[Cell] | None:
        return self._singles() if len(self.facilities) > 1 else None

    def _singles(self) -> Iterator[Cell]:
        space = self._space
        middle = space.clients.mean(axis=0)
        kept = 1 - 4 * (len(middle) + 4) * np.finfo(np.float64).eps
        # |a - b|^2 = |a|^2 + |b|^2 - 2 a.b, as one product of rows with two more entries.
        places = space.clients[self.clients] - middle
        squares = kept * np.einsum("ij,ij->i", places, places)
        places = np.vstack([-2 * places.T, squares, np.ones(len(places))])
        beyond = space.beyond(self._reach[self.clients])
        for rows in row_blocks(len(self.facilities), 1, PRODUCT_ROWS):
            sites = space.sites[self.facilities[rows]] - middle
            squares = kept * np.einsum("ij,ij->i", sites, sites)
            products = np.column_stack([sites, np.ones(len(sites)), squares]) @ places
            for place, row in enumerate(products, rows.start):
                near = np.flatnonzero(row < beyond)
                least = space.finish(np.maximum(row[near], 0))
                single = self.facilities[place : place + 1]
                yield Features(space, single, self.clients[near], least, self._reach)

    def measure(self) -> Iterator[tuple[slice, slice, Floats]]:
        sites, places = self._space.sites[self.facilities], self._space.clients
        for columns in row_blocks(len(self.clients), places.shape[1], 2 * BLOCK):
            yield slice(None), columns, self._space.between(sites, places[self.clients[columns]])
