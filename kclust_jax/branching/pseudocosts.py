"""Which facility to branch on: the one whose branches have raised bounds the most so far."""

import numpy as np

from kclust_jax.arrays import Indices
from kclust_jax.branching.bounds import FREE
from kclust_jax.branching.node import Node

WHOLE = 0.02
"""An opening this near 0 or 1 counts as whole."""
LEAST_RISE = 0.02
"""A branch counts as closing at least this share of the gap, so that the other still matters."""


def fractional(node: Node) -> Indices:
    return np.flatnonzero((node.states == FREE) & (np.abs(node.y - 0.5) < 0.5 - WHOLE))


def merit(rises: np.ndarray, gap: float) -> np.ndarray:
    """The worth of a split, from the `rises` (2, ...) of its two bounds."""
    return np.clip(rises / gap, LEAST_RISE, 1).prod(axis=0)


class Pseudocosts:
    """For each facility, the mean rise of the bound per unit of y, on opening and on closing."""

    def __init__(self, size: int) -> None:
        self._sums, self.trials = np.zeros((2, size)), np.zeros(size)

    def record(self, facility: int, y: float, rises: np.ndarray) -> None:
        self._sums[:, facility] += np.maximum(rises, 0) / np.maximum([1 - y, y], 5 * WHOLE)
        self.trials[facility] += 1

    def ranked(self, node: Node, gap: float) -> Indices:
        """The facilities to branch on at `node`, the most promising first."""
        candidates = fractional(node)
        if not len(candidates):
            free = np.flatnonzero(node.states == FREE)
            return free[np.argsort(-node.y[free], kind="stable")[:1]]
        y, trials = node.y[candidates], self.trials[candidates]
        usual = self._sums.sum(axis=1, keepdims=True) / max(self.trials.sum(), 1)
        rates = np.where(trials > 0, self._sums[:, candidates] / np.maximum(trials, 1), usual)
        merits = merit(rates * [1 - y, y], gap)
        return candidates[np.lexsort((-y * (1 - y), -merits))]
