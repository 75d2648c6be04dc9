"""Cost and bound from their definitions, in float64 and in blocks."""

import math
from typing import NamedTuple

import numpy as np

from kclust_jax.arrays import Floats, Indices
from kclust_jax.proof.distances import Ruler

BLOCK = 1 << 14
"""Distances held at once: few enough to stay in cache."""

SUM_ERROR = 2e-14
"""The share of its terms' size that a pairwise float64 sum may be off by, generously."""

AGREEMENT = 1e-11
"""The share by which two correct programs' distances may differ."""


class Objective(NamedTuple):
    """Choose `k` of `facilities`, `fixed` among them, to minimize weights · distances ** power."""

    ruler: Ruler
    facilities: int
    weights: Floats
    power: float
    k: int
    fixed: Indices

    def costs(self, lengths: Floats) -> Floats:
        """What clients pay at `lengths` (..., n). One of weight 0 never pays."""
        if not self.weights.all():
            lengths = np.where(self.weights > 0, lengths, 0)
        return self.weights * (lengths if self.power == 1 else lengths**self.power)

    def blocks(self, facilities: Indices) -> list[Indices]:
        step = max(1, BLOCK // len(self.weights))
        return [facilities[start : start + step] for start in range(0, len(facilities), step)]


def cost_of(objective: Objective, centers: Indices) -> tuple[float, float]:
    """The cost of `centers`, and how far from it another correct program may land."""
    nearest = np.full(len(objective.weights), np.inf)
    for part in objective.blocks(centers):
        nearest = np.minimum(nearest, objective.ruler.measure(part).min(axis=0))
    cost = float(objective.costs(nearest).sum())
    blurred = nearest * (1 + AGREEMENT) + 8 * objective.ruler.resolution
    return cost, float(objective.costs(blurred).sum()) - cost


class Bound(NamedTuple):
    """L(v) less its rounding error; the size of its terms; whether every cost is whole."""

    value: float
    magnitude: float
    integral: bool

    @property
    def proven(self) -> float:
        """No cost is negative, and whole costs add up to a whole number."""
        value = max(self.value, 0.0)
        return float(math.ceil(value)) if self.integral else value


def bound_of(objective: Objective, multipliers: Floats) -> Bound:
    """L(v): the sum of the multipliers (n,), less the gains of the best k facilities."""
    gains = np.empty(objective.facilities)
    integral = True
    for part in objective.blocks(np.arange(objective.facilities)):
        costs = objective.costs(objective.ruler.measure(part))
        integral = integral and bool((costs == np.floor(costs)).all())
        gains[part] = np.maximum(multipliers - costs, 0).sum(axis=1)
    free = np.sort(np.delete(gains, objective.fixed))[::-1]
    taken = float(gains[objective.fixed].sum() + free[: objective.k - len(objective.fixed)].sum())
    magnitude = float(np.abs(multipliers).sum()) + taken
    value = float(multipliers.sum()) - taken - SUM_ERROR * magnitude
    return Bound(value if math.isfinite(value) else 0.0, magnitude, integral)
