"""Problems with at most one choice to make. Their optimum and its proof need no iteration."""

import numpy as np

from kclust_jax.arrays import Indices
from kclust_jax.lp.certificate import Certificate, best_facilities, ceilings
from kclust_jax.lp.pricing import Pricer
from kclust_jax.problem.problem import Problem, nearest_costs, total_cost
from kclust_jax.watch import Watch


def applies(problem: Problem) -> bool:
    few_choices = problem.k - len(problem.fixed) <= 1 or problem.k == problem.n_facilities
    return few_choices or not problem.weights.any()


def optimum(problem: Problem, pricer: Pricer, watch: Watch) -> tuple[Indices, Certificate]:
    """The best centers, and a certificate that meets their cost."""
    everything = np.arange(problem.n_facilities)
    centers = best_facilities(problem, np.zeros(problem.n_facilities))
    limits = ceilings(problem)
    if problem.k in (len(problem.fixed), problem.n_facilities) or not problem.weights.any():
        multipliers = np.minimum(nearest_costs(problem, centers, 1)[1][:, 0], limits)
        gains = pricer.gains(multipliers, everything, watch)
        return centers, Certificate.of(problem, multipliers, gains)
    # With one center to choose, L(v) is the least of the facilities' costs, each pair's cut off
    # at v. A cut at any known total loses nothing, and a low one keeps the sums accurate.
    cost = total_cost(problem, centers)
    while True:
        multipliers = np.minimum(limits, cost)
        if problem.space.complete and problem.space.diameter:
            dearest = problem.weights * problem.space.diameter**problem.power
            multipliers = np.minimum(multipliers, dearest)
        gains = pricer.gains(multipliers, everything, watch)
        centers = best_facilities(problem, gains)
        cost = total_cost(problem, centers)
        if not multipliers.max() > 2 * cost:
            return centers, Certificate.of(problem, multipliers, gains)
