"""The constants of Algorithms 6 and 7, and the checks of their parameters."""

from typing import Any

import numpy as np

from kclust_jax import checks
from kclust_jax.arrays import Indices
from kclust_jax.problem.problem import Problem, require_problem
from kclust_jax.rounding.guarantee import EUCLIDEAN_ALPHA, guarantee

XI = 1 / 3
"""ξ, as in the paper."""

DEFAULT_T = 432
"""The paper's t at p = 1 and ε = c. It meets Algorithm 7's lemma only for c ≤ 4 at p = 1, and never
at p = 2, where B is then so large that the algorithm is greedy dropping."""

DEFAULT_CANDIDATES = 256
"""Pairs (D, V) to try. Each takes a pass over the clients, and the first few are the likeliest."""

DEFAULT_INSTANCES = 4
"""Sparse instances to solve: the problem, and all unions of two balls. Each takes an LP."""

LP_TOLERANCE = 1e-3
"""The gap of an instance's LP. Rounding it loses ten times as much."""

PSEUDO_SOLUTIONS = 16
"""Roundings of each instance's LP solution: the smallest batch that fills a CPU's vector lanes."""


def require_plain(problem: Any) -> None:
    """Reject anything but a `Problem` with none of the limits that the paper does not know."""
    require_problem(problem)
    limits = {
        "opening_costs": problem.opening_costs is not None,
        "capacities": problem.capacities is not None,
        "max_distance": problem.max_distance < np.inf,
    }
    if given := [name for name, present in limits.items() if present]:
        raise ValueError(
            f"this problem has {' and '.join(given)}, which the paper's Algorithms 6 and 7 cannot "
            "honor; use solve with method='auto'"
        )


def required_k(problem: Problem) -> int:
    """k, which only a problem with opening costs leaves open."""
    assert problem.k is not None
    return problem.k


def search_radius(problem: Problem) -> float:
    """δ: the largest with ((ξ + δ) / (ξ − δ))^p at most α.

    α is 11/3 for Euclidean distances at p = 2, and otherwise (3^p + 1) / 2.
    """
    power = problem.power
    ratio = 3 * ((1 + 3**-power) / 2) ** (1 / power)
    if power == 2 and guarantee(problem) == EUCLIDEAN_ALPHA:
        ratio = EUCLIDEAN_ALPHA**0.5
    return XI * (ratio - 1) / (ratio + 1)


def drop_threshold(problem: Problem, optimum: float, pseudo_cost: float, t: int) -> float:
    """B = 2 (A + cost(T) / t) (2 / δξ)^p, with A = `optimum` / t."""
    share = 2 * (optimum + pseudo_cost) / min(t, 1e300)
    with np.errstate(over="ignore"):
        blowup = np.float64(2 / (search_radius(problem) * XI)) ** problem.power
        return float(share * blowup) if share else 0.0


def checked_budget(name: str, budget: Any, least: int) -> int | None:
    """`budget` as a whole number, or `None` for no limit."""
    return None if budget is None else checks.integer(name, budget, least, 2**62)


def checked_facilities(problem: Problem, pseudo_solution: Any) -> Indices:
    """`pseudo_solution` as sorted distinct indices, with the fixed facilities added."""
    chosen = checks.indices("pseudo_solution", pseudo_solution, problem.n_facilities)
    if not len(chosen):
        raise ValueError("pseudo_solution is empty; it must list at least one facility")
    return np.union1d(chosen, problem.fixed)
