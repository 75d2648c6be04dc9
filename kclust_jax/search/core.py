"""The small problem that the search works on: few candidates, and each client's nearest of them."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from kclust_jax.arrays import Floats, Indices, Mask, dot
from kclust_jax.problem.problem import Problem, fees_of

BEYOND = 1.25
"""What a client pays past its cap, over that cap: enough that searches keep within the caps."""


class Moves(NamedTuple):
    """Swaps, and what each saves at least. The core's `size` stands for no candidate."""

    opened: Indices
    closed: Indices
    profits: Floats


class Sweep(ABC):
    """What changing the open candidates would do. Opening costs are counted.

    Attributes:
        cost: That of the open candidates.
        gains: (size,) what opening each closed one saves.
        losses: (size,) what closing each costs; `inf` unless it is open and not locked.
    """

    cost: float
    gains: Floats
    losses: Floats

    @abstractmethod
    def swaps(self) -> Moves:
        """Swaps of a candidate with a center whose clients it can take over."""

    @abstractmethod
    def clashes(self, opening: Indices, closing: Indices) -> Indices:
        """The ranks that interfere with a lower one, given each candidate's rank as an `opening`
        and as a `closing` (size + 1,). The rank in the last place stands for none.

        Two moves interfere if what they open attracts the same client, or if they close a
        client's nearest and second nearest center. Otherwise their profits at least add up.
        """


class Core(ABC):
    """Candidates, and every pair with one of them that costs less than its client's cap.

    Masks count in the sorted list `facilities`. A cost is true to the core's `precision` when every
    client has an open candidate below its entry of `caps` (n,).

    Attributes:
        locked: (size,) the candidates that must stay open.
        fees: (size,) their opening costs.
        work: What a sweep takes, in the time that NumPy needs for a pair.
    """

    work: float
    precision: float

    def __init__(self, problem: Problem, facilities: Indices, caps: Floats) -> None:
        self.facilities, self.caps, self.size, self.k = facilities, caps, len(facilities), problem.k
        self.locked = np.isin(facilities, problem.fixed)
        self.fees = fees_of(problem)[facilities]

    def mask(self, centers: Indices) -> Mask:
        """`centers`, which are candidates, as a mask (size,)."""
        chosen = np.zeros(self.size, dtype=bool)
        chosen[np.searchsorted(self.facilities, centers)] = True
        return chosen

    @abstractmethod
    def serve(self, chosen: Mask) -> tuple[Indices, Floats]:
        """Each client's nearest of the `chosen` and its cost, both (n,); `size` for none."""

    def cost(self, chosen: Mask) -> float:
        return float(self.serve(chosen)[1].sum() + dot(self.fees, chosen))

    @abstractmethod
    def sweep(self, chosen: Mask, temperature: float = 0, seed: int = 0) -> Sweep:
        """At a `temperature`, each swap's profit has logistic noise of that size added."""

    def release(self) -> None:  # noqa: B027
        """Give up the core's memory for the next one."""
