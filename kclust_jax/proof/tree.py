"""A branch-and-bound tree, as a proof. docs/saved-results.md defines it."""

from dataclasses import dataclass
from typing import NamedTuple

from kclust_jax.arrays import Floats, Indices


class Split(NamedTuple):
    """Two subtrees follow: that in which `facility` is open, then that in which it is closed."""

    facility: int


class Fix(NamedTuple):
    """The multipliers of `row` bound every choice that lacks one of `opened` or holds one of
    `closed`. One subtree follows, for the choices that are left."""

    row: int
    opened: Indices
    closed: Indices


class Leaf(NamedTuple):
    """The multipliers of `row` bound every choice that is left."""

    row: int


Step = Split | Fix | Leaf


@dataclass(frozen=True, eq=False, repr=False)
class Tree:
    """Bounds that between them cover every choice of centers.

    Attributes:
        steps: The tree in preorder.
        multipliers: Rows of (n,).
        capacity_multipliers: As many rows of (m,), or None without capacities.
        copies: (c, 2) facilities that the tree leaves out, each with one that can stand in for it.
    """

    steps: tuple[Step, ...]
    multipliers: tuple[Floats, ...]
    capacity_multipliers: tuple[Floats, ...] | None
    copies: Indices

    @property
    def nodes(self) -> int:
        """The number of splits and leaves."""
        return sum(not isinstance(step, Fix) for step in self.steps)

    def __repr__(self) -> str:
        return f"Tree(nodes={self.nodes})"
