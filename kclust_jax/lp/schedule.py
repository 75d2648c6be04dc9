"""How the LP solver's aids shrink as it converges. A *level* is a step of this schedule."""

import math
from typing import NamedTuple


class Decay(NamedTuple):
    """A quantity that shrinks by `rate` each level, down to `floor`."""

    first: float
    rate: float
    floor: float

    def at(self, level: int) -> float:
        return max(self.first * self.rate**level, self.floor)


SMOOTHING = Decay(0.2, 0.6, 1e-8)
"""τ over a client's scale. Less is harder to optimize, and more biases the bound."""
LEAST_SMOOTHING, WIDEST_FLOOR = 5, 2e-3
"""τ need not fall below so many tolerances, but falls to the second figure whatever those are."""
STIFFNESS = Decay(0.14, 0.78, 0.015)
"""σ over the usual gain of the best k. Any lower, and the inner steps no longer converge."""
LATE, LATE_LEVEL = Decay(1, 0.93, 0.1), 30
"""In a run that outlasts so many levels, τ and σ shrink further by this factor."""
FIRST_STEPS, ADDED_STEPS, MOST_STEPS = 30, 2, 200
"""Evaluations in the first round, added each round, and at most: late rounds need accuracy."""
LAG = 20
"""The schedule steps back until the gap is within this many times the smoothing."""
STALL_ROUNDS, STALL_RATE, STALL_ERROR = 6, 0.8, 10
"""A run has stalled if so many rounds fail to cut its error by this factor, while that is above so
many tolerances."""
MOST_BREADTH = 8
"""Each stall doubles the working set and the pool, up to this factor."""


class Headway(NamedTuple):
    """The `error` to beat, the `idle` rounds that have not, and the `breadth` after stalls."""

    error: float = math.inf
    idle: int = 0
    breadth: int = 1

    def after(self, error: float, tol: float) -> "Headway":
        if error < max(STALL_RATE * self.error, STALL_ERROR * tol):
            return Headway(error, 0, self.breadth)
        if self.idle + 1 < STALL_ROUNDS:
            return self._replace(idle=self.idle + 1)
        return Headway(error, 0, min(2 * self.breadth, MOST_BREADTH))


def _late(level: int) -> float:
    return LATE.at(max(level - LATE_LEVEL, 0))


def smoothing(level: int, tol: float) -> float:
    return max(SMOOTHING.at(level), min(LEAST_SMOOTHING * tol, WIDEST_FLOOR) * _late(level))


def stiffness(level: int) -> float:
    return STIFFNESS.at(level) * _late(level)


def steps(level: int, rounds: int) -> int:
    return min(FIRST_STEPS + ADDED_STEPS * max(level, rounds), MOST_STEPS)


def following(level: int, tol: float, error: float) -> int:
    """The next level, after a round whose gap was `error` times the sum of the multipliers."""
    level += 1
    while level and LAG * smoothing(level, tol) < error:
        level -= 1
    return level
