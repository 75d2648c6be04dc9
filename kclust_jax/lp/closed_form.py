"""Problems with at most one choice to make. Their optimum and its proof need no iteration."""

import numpy as np

from kclust_jax.arrays import Indices
from kclust_jax.lp.certificate import Certificate, best_facilities, ceilings
from kclust_jax.lp.pricing import Pricer
from kclust_jax.problem.problem import Problem, choices, nearest_costs, total_cost
from kclust_jax.watch import Watch


def _no_choice(problem: Problem) -> bool:
    budget = problem.k - len(problem.fixed)
    return not (0 < budget < len(choices(problem)) and problem.weights.any())


def applies(problem: Problem) -> bool:
    return problem.k - len(problem.fixed) == 1 or _no_choice(problem)


def optimum(problem: Problem, pricer: Pricer, watch: Watch) -> tuple[Indices, Certificate]:
    """The best centers, and a certificate that meets their cost."""
    everything = np.arange(problem.n_facilities)
    centers = best_facilities(problem, np.isin(everything, choices(problem)).astype(float))
    limits = ceilings(problem)
    if _no_choice(problem):
        multipliers = np.minimum(nearest_costs(problem, centers, 1)[1][:, 0], limits)
        gains = pricer.gains(multipliers, everything, watch)
        return centers, Certificate.of(problem, multipliers, gains)
    # With one center to choose, L(v) is the least of the facilities' costs, each pair's cut off
    # at v. A cut above any known total loses nothing, and a low one keeps the sums accurate.
    cost = total_cost(problem, centers)
    while cost > 0:
        multipliers = np.minimum(limits, 2 * cost)
        if problem.space.complete and problem.space.diameter:
            dearest = problem.weights * problem.space.diameter**problem.power
            multipliers = np.minimum(multipliers, dearest)
        gains = pricer.gains(multipliers, everything, watch)
        centers = best_facilities(problem, gains)
        cost = total_cost(problem, centers)
        if not multipliers.max() > 8 * cost:
            return centers, Certificate.of(problem, multipliers, gains)
    return centers, Certificate.trivial(problem)
