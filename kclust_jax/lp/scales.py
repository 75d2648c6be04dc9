"""Where each multiplier starts, and how far it tends to move."""

import numpy as np

from kclust_jax.arrays import Floats, Indices
from kclust_jax.problem.problem import Problem, nearest_costs

CUT = 50
"""Distances beyond this many times the usual are cut off. They may stand for infinity, and
multipliers that start so high blur every other cost."""
FLOOR = 0.01
"""The least scale, over the usual cost: a client among duplicates has none of its own."""
SHARE = 0.3
"""The least scale, over a client's mean share of that spending."""


class Scales:
    """Each client's costs to a random `sample` of facilities, near its first unit of mass.

    `start` (n,) is where that unit ends, if the mass is spread evenly.
    """

    def __init__(self, problem: Problem, sample: Indices, budget: int) -> None:
        rank = max(2, round(len(sample) / budget))
        costs = nearest_costs(problem, sample, min(len(sample), 2 * rank))[1]
        lowest = np.where(costs > 0, costs, np.inf).min(axis=1)
        paying = np.isfinite(lowest)
        usual = np.median(lowest[paying] / problem.weights[paying]) if paying.any() else 1.0
        self._weights, self._least = problem.weights, FLOOR * usual
        self._floor = self._least
        ranks = np.minimum([rank // 4, rank - 1, 2 * rank], costs.shape[1] - 1)
        cut = CUT**problem.power * usual * problem.weights
        self._near, self.start, far = np.minimum(costs[:, ranks].T, np.outer([0.25, 1, 1], cut))
        self._spread = far - self._near

    def follow(self, spending: float) -> None:
        """Learn from the `spending` on centers, k times their price. Where centers are dear, even a
        client in a tight cluster must be able to offer its share of one."""
        self._floor = max(self._least, SHARE * spending / self._weights.sum(), self._floor / 2)

    def at(self, multipliers: Floats) -> Floats:
        """(n,) how widely costs vary around `multipliers`. In high dimension that is far less
        than the costs themselves."""
        spread = np.minimum(self._spread, multipliers)
        return np.maximum(np.maximum(multipliers - self._near, spread), self._floor * self._weights)
