"""The nodes of a growing tree, and the proof that they add up to."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from kclust_jax.arrays import Floats, Indices
from kclust_jax.branching.bounds import CLOSED, FREE, OPEN, Duals, States, Verdict
from kclust_jax.proof.tree import Fix, Leaf, Split, Step, Tree


class Fixing(NamedTuple):
    """Facilities that `duals` decide, and the least bound of the choices that this gives up."""

    duals: Duals
    opened: Indices
    closed: Indices
    bound: float


@dataclass(eq=False)
class Node:
    """The choices of centers that `states` allow. At every moment `proof` gives them `bound`.

    Attributes:
        duals: Where the next visit starts, with the openings `y`.
        rise: What the last visit added to the bound.
        split: The facility branched on, then the nodes in which it is open and closed.
    """

    states: States
    bound: float
    proof: Duals
    duals: Duals
    y: Floats
    rise: float = math.inf
    visits: int = 0
    fixings: list[Fixing] = field(default_factory=list)
    split: "tuple[int, Node, Node] | None" = None

    def child(self, facility: int, state: int) -> "Node":
        states = self.states.copy()
        states[facility] = state
        return Node(states, self.bound, self.proof, self.duals, self.y)

    def learn(self, duals: Duals, verdict: Verdict, cutoff: float) -> None:
        """Take the bound of `duals` if it is better, and fix what they show to reach `cutoff`."""
        self.rise = verdict.bound - self.bound
        if self.rise > 0:
            self.proof = duals  # before the bound, in case of Ctrl-C between the two
            self.bound = verdict.bound
        if self.bound >= cutoff:
            return
        free = self.states == FREE
        opened = np.flatnonzero(free & (verdict.if_closed >= cutoff))
        closed = np.flatnonzero(free & (verdict.if_opened >= cutoff))
        if len(opened) or len(closed):
            least = np.append(verdict.if_closed[opened], verdict.if_opened[closed]).min()
            self.fixings.append(Fixing(duals, opened, closed, float(least)))
            self.states[opened], self.states[closed] = OPEN, CLOSED

    def retire(self) -> None:
        """Drop what only an open node needs."""
        self.states, self.y, self.duals = self.states[:0].copy(), self.y[:0].copy(), self.proof

    def preorder(self) -> Iterator["Node"]:
        stack = [self]
        while stack:
            node = stack.pop()
            yield node
            if node.split is not None:
                stack += node.split[:0:-1]

    def least_bound(self) -> float:
        """What the leaves and the fixings prove together."""
        nodes = list(self.preorder())
        leaves = [node.bound for node in nodes if node.split is None]
        return min(leaves + [fixing.bound for node in nodes for fixing in node.fixings])


def as_tree(top: Node, root: Node, facilities: Indices, copies: Indices) -> Tree:
    """The proof. `top` holds the fixings among all facilities; `root` counts in `facilities`."""
    rows: dict[int, tuple[int, Duals]] = {}
    steps: list[Step] = []

    def row(duals: Duals) -> int:
        return rows.setdefault(id(duals), (len(rows), duals))[0]

    def everywhere(tolls: Floats) -> Floats:
        if len(tolls) == len(top.states):
            return tolls
        return np.bincount(facilities, tolls, len(top.states)).astype(float)

    steps += [Fix(row(fixing.duals), fixing.opened, fixing.closed) for fixing in top.fixings]
    for node in root.preorder():
        for duals, opened, closed, _ in node.fixings:
            steps.append(Fix(row(duals), facilities[opened], facilities[closed]))
        split = node.split
        steps.append(Leaf(row(node.proof)) if split is None else Split(int(facilities[split[0]])))
    kept = [duals for _, duals in rows.values()]
    tolls = tuple(everywhere(duals.tolls) for duals in kept if duals.tolls is not None)
    return Tree(tuple(steps), tuple(duals.multipliers for duals in kept), tolls or None, copies)
