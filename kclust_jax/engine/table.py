"""The one interface through which the LP and the search see distances."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from kclust_jax.arrays import Floats, Indices
from kclust_jax.problem.problem import Problem, radii, weighted
from kclust_jax.problem.space import Pairs, joined
from kclust_jax.watch import Watch
from kclust_kernels.blocks import Blocks


class Gains(NamedTuple):
    """Facilities' gains `sum_j max(v_j - c_ji, 0)`: as computed, and the most that they can be."""

    likely: Floats
    most: Floats


class Table(ABC):
    """The costs of a problem, whatever its k, with the clients in tiles.

    Blocks, gains and ranks may be float32. What is called exact is the space's own float64.

    Attributes:
        members: (tiles, tile) the clients, and -1 in spare places.
        dtype: That of the blocks.
    """

    def __init__(self, problem: Problem, members: Indices, dtype: str) -> None:
        self.problem, self.dtype = problem, dtype
        self.arrange(members)

    def arrange(self, members: Indices) -> None:
        """Put the clients in these tiles."""
        self.members = members
        self._places = np.empty(self.problem.n_clients + 1, dtype=np.intp)
        self._places[members.ravel()] = np.arange(members.size)

    def tiled(self, values: np.ndarray, spare: float = 0, dtype: str | None = None) -> np.ndarray:
        """`values` (n,) as (tiles, tile)."""
        return np.append(values, spare).astype(dtype or self.dtype, copy=False).take(self.members)

    def untiled(self, values: Any) -> np.ndarray:
        """`values` (tiles, tile) as (n,)."""
        return np.asarray(values).ravel().take(self._places[:-1])

    def kept(self, array: np.ndarray) -> Any:
        """`array` where the blocks are, for kernels that take it again and again."""
        return array

    @abstractmethod
    def call(self, kernel: Callable[..., Any], *arguments: Any, **static: Any) -> Any:
        """`kernel(run, *arguments, **static)`, where the blocks are."""

    @abstractmethod
    def slots(self, count: int) -> int:
        """The length of an array with a place for each of `count` facilities, and a spare last."""

    @abstractmethod
    def blocks(
        self, caps: Floats, facilities: Indices, origins: Floats, units: Floats, watch: Watch
    ) -> Blocks:
        """Every pair with one of `facilities` that costs less than `caps` (n,), and some more.

        They hold `(cost - origins) / units`, both (n,). May raise `Stopped`.
        """

    def size(self, blocks: Blocks) -> int:
        """The entries of `blocks` that hold a pair or pad one, which the time of a pass follows."""
        return int(blocks.filled) * math.prod(blocks.costs.shape[2:])

    def recycle(self, blocks: Blocks) -> None:  # noqa: B027
        """Take back `blocks` that will not be read again, so that their memory serves the next."""

    @abstractmethod
    def gains(self, multipliers: Floats, facilities: Indices, watch: Watch) -> Gains:
        """The gains of `facilities` at `multipliers` (n,), which are 0 where the weight is.

        May raise `Stopped`.
        """

    def pass_entries(self, entries: int, facilities: int) -> float:
        """What pricing every facility takes, in entries of a block, if so many `facilities` had so
        many `entries`."""
        return float(self.problem.n_clients * self.problem.n_facilities)

    def ranked(self, facilities: Indices, count: int, watch: Watch | None = None) -> Floats:
        """Each client's `count` lowest costs at `facilities`, or a little more: (n, count).

        Given a `watch`, it may raise `Stopped`.
        """
        return weighted(self.problem, self.problem.space.nearest(facilities, count)[1])

    def near(self, reach: Floats, facilities: Indices) -> Iterator[Pairs]:
        """As `Space.near`: the pairs closer than `reach` (n,), at their exact distances."""
        return self.problem.space.near(reach, facilities)

    def pairs(self, caps: Floats, facilities: Indices) -> Pairs:
        """The pairs that cost less than `caps` (n,), at their exact costs."""
        found = joined(self.near(radii(self.problem, caps), facilities))
        return found._replace(values=weighted(self.problem, found.values, found.clients))

    def assign(self, centers: Indices) -> tuple[Indices, Floats]:
        """Each client's nearest of `centers`, as a position, and its exact distance: both (n,)."""
        positions, distances = self.problem.space.nearest(centers, 1)
        return positions[:, 0], distances[:, 0]

    def between(self, rows: Indices, columns: Indices) -> Floats:
        """A new block of distances between facilities, to steer a rounding."""
        space = self.problem.space
        if (own := space.own_clients()) is None:
            return space.facility_distances(rows, columns)
        return space.distances(own[rows], columns)
