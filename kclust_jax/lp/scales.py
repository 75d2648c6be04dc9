"""Where the LP starts: a sample of facilities, each multiplier, and how far that tends to move."""

from typing import NamedTuple

import numpy as np

from kclust_jax.arrays import Floats, Indices
from kclust_jax.engine import Table
from kclust_jax.problem.problem import Problem, fees_of
from kclust_jax.watch import Watch

SAMPLE = 8
"""The first working set's size over k."""
CUT = 50
"""Distances beyond this many times the usual are cut off. They may stand for infinity, and
multipliers that start so high blur every other cost."""
FLOOR = 0.01
"""The least scale, over the usual cost: a client among duplicates has none of its own."""
SHARE = 0.3
"""The least scale, over a client's mean share of the spending on centers."""
RANDOM_EXCESS = 1.4
"""What clients pay at random centers, over what they pay at well chosen ones."""


class Scales(NamedTuple):
    """Each client's costs (n,) to a sample of facilities, as if the mass were spread evenly on it.

    Attributes:
        near: Where a quarter of a unit of mass ends.
        start: Where the first unit ends.
        spread: From `near` to where the second unit ends.
        least: The least scale for a weight of 1.
    """

    near: Floats
    start: Floats
    spread: Floats
    least: float

    @classmethod
    def of(
        cls, problem: Problem, table: Table, sample: Indices, count: int, watch: Watch
    ) -> "Scales":
        """For `count` centers."""
        rank = max(2, round(len(sample) / count))
        costs = table.ranked(sample, min(len(sample), 2 * rank), watch)
        lowest = np.where(costs > 0, costs, np.inf).min(axis=1)
        paying = np.isfinite(lowest)
        usual = np.median(lowest[paying] / problem.weights[paying]) if paying.any() else 1.0
        ranks = np.minimum([rank // 4, rank - 1, 2 * rank], costs.shape[1] - 1)
        cut = CUT**problem.power * usual * problem.weights
        near, start, far = np.minimum(costs[:, ranks].T, np.outer([0.25, 1, 1], cut))
        return cls(near, start, far - near, FLOOR * usual)

    def floor(self, problem: Problem, spending: float, before: float) -> float:
        """The least scale, given the `spending` on centers: k times their price. Where centers are
        dear, even a client in a tight cluster must be able to offer its share of one."""
        return max(self.least, SHARE * spending / problem.weights.sum(), before / 2)

    def at(self, problem: Problem, multipliers: Floats, floor: float) -> Floats:
        """(n,) how widely costs vary around `multipliers`. In high dimension that is far less
        than the costs themselves."""
        spread = np.minimum(self.spread, multipliers)
        return np.maximum(np.maximum(multipliers - self.near, spread), floor * problem.weights)


def first_sample(
    problem: Problem,
    table: Table,
    shuffled: Indices,
    count: int,
    random: np.random.Generator,
    watch: Watch,
) -> Indices:
    """The first working set for `count` centers, from the `shuffled` choices.

    Where facilities are clients, it doubles a few times by drawing them in proportion to what they
    pay so far. That spreads it as good centers are spread, however uneven the data.
    """
    own = problem.space.own_clients()
    if own is None or len(shuffled) <= SAMPLE * count:
        return np.union1d(shuffled[: SAMPLE * count], problem.fixed)
    sample, needs, size = problem.fixed, problem.weights, count
    while size <= SAMPLE * count:
        if size > count:
            needs = table.ranked(sample, 1, watch)[:, 0]
        with np.errstate(divide="ignore"):
            waits = random.exponential(size=len(shuffled)) / np.minimum(needs[own[shuffled]], 1e300)
        batch = max(size // 2, count)
        sample = np.union1d(sample, shuffled[np.argpartition(waits, batch)[:batch]])
        size *= 2
    return np.union1d(sample, shuffled[: max(SAMPLE * count - len(sample), 0)])


def likely_count(problem: Problem, table: Table, shuffled: Indices, watch: Watch) -> int:
    """How many centers are worth their opening costs, to within a factor of two."""
    fee, count, best = float(np.quantile(fees_of(problem), 0.25)), 1, np.inf
    while count < len(shuffled):
        centers = np.union1d(shuffled[: 2 * count], problem.fixed)
        cost = table.ranked(centers, 1, watch).sum() / RANDOM_EXCESS + fee * 2 * count
        if best <= cost < np.inf or (best < np.inf and cost == np.inf):
            break
        count, best = 2 * count, cost
    return min(count, len(shuffled)) + len(problem.fixed)
