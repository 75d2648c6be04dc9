"""The LP by HiGHS or SCS, with a bound that is computed afresh from their multipliers."""

import numpy as np

from kclust_jax.lp.best import Best
from kclust_jax.lp.certificate import Certificate
from kclust_jax.lp.cvxpy_model import Constraints, Iterate, iterates
from kclust_jax.problem.problem import Problem, fees_of
from kclust_jax.watch import Watch

POLISH_GAP = 100
"""Over the tolerance. A wider gap after a run comes of openings that miss by a hair."""


def _certificate(problem: Problem, found: Iterate) -> Certificate:
    """L(v, u), in a plain pass over all pairs: that takes far less than the solver did."""
    multipliers, prices = found.multipliers, found.capacity_multipliers
    gains = np.zeros(problem.n_facilities)
    for clients in problem.space.client_blocks(problem.n_facilities):
        offers = multipliers[clients, None] - problem.costs(clients)
        if prices is not None and problem.demands is not None:
            offers -= problem.demands[clients, None] * prices
        gains += np.maximum(offers, 0).sum(axis=0)
    if prices is not None and problem.capacities is not None:
        gains += np.where(prices > 0, problem.capacities, 0) * prices
    return Certificate.of(problem, multipliers, gains - fees_of(problem), prices)


def by_cvxpy(best: Best, solver: str, constraints: Constraints | None, watch: Watch) -> None:
    """Give `best` the solver's results until it has converged, or there are no more."""
    for found in iterates(best.problem, solver, best.tol, constraints, watch):
        best.rounds += 1
        best.certify(_certificate(best.problem, found))
        if found.y is not None:
            best.offer(found.y, watch)
            if constraints is None and best.gap > POLISH_GAP * best.tol:
                best.polish(found.y, watch)
        if best.converged:
            return
