"""How the LP solver's aids shrink as it converges. A *level* is a step of this schedule."""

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
