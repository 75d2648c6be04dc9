"""The lower bound L, which holds for any multipliers and any costs."""

import math
from typing import NamedTuple

import numpy as np

from kclust_jax.arrays import Floats, Indices
from kclust_jax.problem.problem import (
    Problem,
    UnreachableError,
    fees_of,
    has_whole_costs,
    name_clients,
)

ROUNDING_ERROR = 1e-13
"""The share of the summed terms that a bound gives up, to cover float64 rounding."""


class Certificate(NamedTuple):
    """Multipliers, and the bound that they prove.

    Attributes:
        multipliers: (n,) v.
        gains: (m,) the most that each facility gains at them, less its opening cost.
        bound: The sum of v, less the most that an allowed set of facilities gains.
        tolls: (m,) u, the multipliers of the capacities, where there are any.
    """

    multipliers: Floats
    gains: Floats
    bound: float
    tolls: Floats | None

    @classmethod
    def trivial(cls, problem: Problem) -> "Certificate":
        tolls = None if problem.capacities is None else np.zeros(problem.n_facilities)
        return cls.of(problem, np.zeros(problem.n_clients), 0 - fees_of(problem), tolls)

    @classmethod
    def of(
        cls, problem: Problem, multipliers: Floats, gains: Floats, tolls: Floats | None = None
    ) -> "Certificate":
        best = best_facilities(problem, gains)
        terms = np.abs(multipliers).sum() + (gains[best] + 2 * fees_of(problem)[best]).sum()
        bound = multipliers.sum() - gains[best].sum() - ROUNDING_ERROR * terms
        return cls(multipliers, gains, float(bound), tolls)

    def integer_bound(self, problem: Problem) -> float:
        """The bound on whole solutions: rounded up, where every cost is a whole number."""
        return float(math.ceil(self.bound)) if has_whole_costs(problem) else self.bound

    def proves_infeasible(self, problem: Problem) -> bool:
        """Whether the bound shows that no centers can serve everyone."""
        limited = not problem.complete or problem.capacities is not None
        return limited and self.bound > _dearest(problem)

    def reduced_costs(self, problem: Problem) -> Floats:
        """For each facility (m,), how much more than the bound any solution with it costs."""
        reduced = np.maximum(price_of(problem, self.gains) - self.gains, 0)
        reduced[problem.fixed] = 0
        return reduced


def stronger(first: Certificate, second: Certificate) -> Certificate:
    return second if second.bound > first.bound else first


def best_facilities(problem: Problem, scores: Floats) -> Indices:
    """The fixed facilities and those of the highest `scores` (m,), sorted: k in all or, with no k,
    all with a positive score."""
    keys = -scores
    keys[problem.fixed] = -np.inf
    if problem.k is None:
        return np.flatnonzero(keys < 0)
    return np.sort(np.argpartition(keys, problem.k - 1)[: problem.k])


def price_of(problem: Problem, gains: Floats) -> float:
    """The gain that a facility must pass to be among the best."""
    if problem.k is None:
        return 0.0
    rivals = np.setdiff1d(best_facilities(problem, gains), problem.fixed, assume_unique=True)
    return float(gains[rivals].min(initial=np.inf))


def _dearest(problem: Problem) -> float:
    """No centers that serve everyone cost more."""
    longest = min(problem.space.diameter or math.inf, problem.max_distance * (1 + 1e-9))
    if longest == math.inf and not problem.space.complete:  # its finite distances are all 0
        longest = 0.0
    if not problem.weights.any():
        longest = 0.0
    return float(problem.weights.sum() * longest**problem.power + fees_of(problem).sum())


def cost_ceiling(problem: Problem) -> float:
    """What a client with no center in reach counts as: far more than any answer costs."""
    return 64 * _dearest(problem) or 1.0


def ceilings(problem: Problem) -> Floats:
    """For each client (n,), a cost that no multiplier needs to pass."""
    return np.where(problem.weights > 0, cost_ceiling(problem), 0)


def unserved(
    problem: Problem, clients: Indices, certificate: Certificate, stopped: bool
) -> UnreachableError:
    """The error for a search that left `clients` with no center in reach."""
    verdict = (
        f"The lower bound proves that no {problem.k} centers serve everyone: raise k"
        if certificate.proves_infeasible(problem)
        else "It is not proven that a larger k is necessary: raise k, or "
        + ("allow more time" if stopped else "try another seed")
    )
    return UnreachableError(
        f"the best answer found with k = {problem.k} leaves out {name_clients(problem, clients)}, "
        f"for want of a center in reach. {verdict}"
    )
