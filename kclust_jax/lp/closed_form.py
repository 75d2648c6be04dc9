"""Problems with at most one choice to make. Their optimum and its proof need no iteration."""

import numpy as np

from kclust_jax.arrays import Floats, Indices
from kclust_jax.engine import Table
from kclust_jax.lp import pricing
from kclust_jax.lp.certificate import Certificate, best_facilities, ceilings
from kclust_jax.problem.problem import Problem, choices, fees_of, opening_cost, weighted
from kclust_jax.watch import Watch


def _no_choice(problem: Problem) -> bool:
    """Whether the opening costs alone decide."""
    if problem.k is None or not problem.weights.any():
        return not problem.weights.any()
    return not 0 < problem.k - len(problem.fixed) < len(choices(problem))


def applies(problem: Problem) -> bool:
    if problem.capacities is not None:
        return not problem.weights.any()
    return problem.k == len(problem.fixed) + 1 or _no_choice(problem)


def optimum(problem: Problem, table: Table, watch: Watch) -> tuple[Indices, Certificate]:
    """The best centers if no capacity binds, and a certificate that meets their cost."""

    def paid(centers: Indices) -> Floats:
        return weighted(problem, table.assign(centers)[1])

    def certified(multipliers: Floats) -> Certificate:
        everything = np.arange(problem.n_facilities)
        found = pricing.priced(problem, table, multipliers, everything, watch)[1]
        return pricing.exact(problem, table, found, watch)

    scores = np.full(problem.n_facilities, -np.inf)
    scores[choices(problem)] = -fees_of(problem)[choices(problem)]
    centers = best_facilities(problem, scores)
    if not len(centers):
        centers = np.array([scores.argmax()])
    limits = ceilings(problem)
    if _no_choice(problem):
        return centers, certified(np.minimum(paid(centers), limits))
    # With one center to choose, L(v) is the least of the facilities' costs, each pair's cut off
    # at v. A cut above any known total loses nothing, and a low one keeps the sums accurate.
    if len(problem.fixed):
        limits = np.minimum(limits, paid(problem.fixed))
    if problem.complete and problem.space.diameter:
        limits = np.minimum(limits, problem.weights * problem.space.diameter**problem.power)
    cost = paid(centers).sum() + opening_cost(problem, centers)
    while cost > 0:
        certificate = certified(np.minimum(limits, 2 * cost))
        centers = best_facilities(problem, certificate.gains)
        cost = paid(centers).sum() + opening_cost(problem, centers)
        if not certificate.multipliers.max() > 8 * cost:
            return centers, certificate
    return centers, Certificate.trivial(problem)
