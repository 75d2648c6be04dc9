"""The lower bound L(v), which holds for any multipliers v and any costs."""

import math
from typing import NamedTuple

import numpy as np

from kclust_jax.arrays import Floats, Indices
from kclust_jax.problem.problem import Problem, UnreachableError, name_clients, nearest_costs

ROUNDING_ERROR = 1e-13
"""The share of the summed terms that a bound gives up, to cover float64 rounding."""


class Certificate(NamedTuple):
    """Multipliers (n,), every facility's gain at them (m,), and the bound that they prove."""

    multipliers: Floats
    gains: Floats
    bound: float

    @classmethod
    def trivial(cls, problem: Problem) -> "Certificate":
        return cls(np.zeros(problem.n_clients), np.zeros(problem.n_facilities), 0.0)

    @classmethod
    def of(cls, problem: Problem, multipliers: Floats, gains: Floats) -> "Certificate":
        """L(v): the sum of the multipliers, less the gains of the best k facilities."""
        spent = gains[best_facilities(problem, gains)].sum()
        margin = ROUNDING_ERROR * (np.abs(multipliers).sum() + spent)
        return cls(multipliers, gains, float(multipliers.sum() - spent - margin))

    def integer_bound(self, problem: Problem) -> float:
        """The bound on whole solutions: rounded up, where every cost is a whole number."""
        whole = problem.space.integral and problem.power % 1 == 0
        whole = whole and not (problem.weights % 1).any()
        return float(math.ceil(self.bound)) if whole else self.bound

    def proves_infeasible(self, problem: Problem) -> bool:
        """Whether the bound shows that no k centers can serve everyone."""
        return not problem.space.complete and self.bound > _dearest(problem)

    def reduced_costs(self, problem: Problem) -> Floats:
        """For each facility (m,), how much more than the bound any solution with it costs."""
        rivals = np.setdiff1d(best_facilities(problem, self.gains), problem.fixed)
        reduced = np.maximum(self.gains[rivals].min(initial=np.inf) - self.gains, 0)
        reduced[problem.fixed] = 0
        return reduced


def best_facilities(problem: Problem, scores: Floats) -> Indices:
    """The fixed facilities, and those of the highest `scores` (m,): k in all, sorted."""
    keys = -scores
    keys[problem.fixed] = -np.inf
    return np.sort(np.argpartition(keys, problem.k - 1)[: problem.k])


def _dearest(problem: Problem) -> float:
    """No centers that serve everyone cost more."""
    if not problem.space.diameter and problem.space.complete:
        return math.inf
    return float(problem.weights.sum()) * problem.space.diameter**problem.power


def cost_ceiling(problem: Problem) -> float:
    """What a client with no center in reach counts as: far more than any answer costs."""
    return 64 * _dearest(problem) or 1.0


def ceilings(problem: Problem) -> Floats:
    """For each client (n,), a cost that no multiplier needs to pass."""
    limits = np.where(problem.weights > 0, cost_ceiling(problem), 0)
    if len(problem.fixed):
        limits = np.minimum(limits, nearest_costs(problem, problem.fixed, 1)[1][:, 0])
    return limits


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
