"""The small problem that the search works on: few candidates, and each client's nearest of them."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from kclust_jax.arrays import Floats, Indices, Mask
from kclust_jax.problem.problem import Problem, pairs_below
from kclust_jax.problem.space import Pairs

BEYOND = 1.25
"""What a client pays past its list, over its cap: enough that searches keep within the lists."""


class Service(NamedTuple):
    """Each client's nearest and second nearest open candidate, and their costs; all (n,).

    Where a client's list holds no such candidate, it is one past the last, at a cost past the cap.
    """

    first: Indices
    second: Indices
    first_costs: Floats
    second_costs: Floats


@dataclass(frozen=True)
class Core:
    """Candidates, and every pair with one of them that costs less than its client's cap.

    A cost here is exact when every client has an open candidate in its list.

    Attributes:
        facilities: (size,) the candidates, sorted. Masks and `pairs` count in this list.
        pairs: By client, and each client's by cost.
        caps: (n,).
        locked: (size,) the candidates that must stay open.
    """

    facilities: Indices
    pairs: Pairs
    caps: Floats
    locked: Mask

    @classmethod
    def build(cls, problem: Problem, facilities: Indices, caps: Floats) -> "Core":
        pairs = pairs_below(problem, caps, facilities).by_client()
        return cls(facilities, pairs, caps, np.isin(facilities, problem.fixed))

    @property
    def size(self) -> int:
        return len(self.facilities)

    def mask(self, centers: Indices) -> Mask:
        """`centers`, which are candidates, as a mask (size,)."""
        chosen = np.zeros(self.size, dtype=bool)
        chosen[np.searchsorted(self.facilities, centers)] = True
        return chosen

    def serve(self, chosen: Mask) -> Service:
        """How the clients are served when the `chosen` (size,) candidates are open."""
        offers = self.pairs.where(chosen.take(self.pairs.facilities))
        counts = np.bincount(offers.clients, minlength=len(self.caps))
        starts = np.cumsum(counts) - counts
        names, costs = np.append(offers.facilities, self.size), np.append(offers.values, 0)
        first, second = np.where(counts > 0, starts, -1), np.where(counts > 1, starts + 1, -1)
        return Service(
            names[first],
            names[second],
            np.where(counts > 0, costs[first], BEYOND * self.caps),
            np.where(counts > 1, costs[second], BEYOND * self.caps),
        )
