"""The peer of the exact and the planning benchmarks: the textbook model, solved by HiGHS."""

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import LinearConstraint, milp

import kclust_jax as kc
from benchmarks import harness


class Outcome(NamedTuple):
    """The best cost found, or `inf`; whether it is proven; and HiGHS's own time."""

    cost: float
    proven: bool
    seconds: float


def solve(problem: kc.Problem, seconds: float = math.inf, tol: float = 1e-4) -> Outcome:
    """A binary y per facility and a share x <= y per pair in reach, whole under capacities."""
    costs = problem.costs()
    clients, sites = np.nonzero(np.isfinite(costs))
    (n, m), pairs = costs.shape, np.arange(len(clients))
    of_client = sparse.csr_array((np.ones(len(pairs)), (clients, pairs)), shape=(n, len(pairs)))
    of_site = sparse.csr_array((np.ones(len(pairs)), (sites, pairs)), shape=(m, len(pairs)))
    is_y = np.append(np.zeros(len(pairs)), np.ones(m))
    rules = [
        LinearConstraint(sparse.hstack([of_client, sparse.csr_array((n, m))]), 1, 1),
        LinearConstraint(sparse.hstack([sparse.eye_array(len(pairs)), -of_site.T]), ub=0),
        LinearConstraint(is_y, problem.k or 1, problem.k or m),
    ]
    if problem.capacities is not None and problem.demands is not None:
        room = sparse.diags_array(np.minimum(problem.capacities, problem.demands.sum()))
        loads = of_site * problem.demands[clients]
        rules.append(LinearConstraint(sparse.hstack([loads, -room]), ub=0))
    fees = np.zeros(m) if problem.opening_costs is None else problem.opening_costs
    found, taken = harness.once(
        lambda: milp(
            np.append(costs[clients, sites], fees),
            constraints=rules,
            bounds=(np.append(np.zeros(len(pairs)), np.isin(np.arange(m), problem.fixed)), 1),
            integrality=is_y if problem.capacities is None else 1,
            options={"time_limit": seconds, "mip_rel_gap": tol},
        )
    )
    return Outcome(math.inf if found.fun is None else found.fun, found.success, taken)
