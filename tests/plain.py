"""The problem's definitions, written plainly on a whole matrix of costs."""

from itertools import combinations

import numpy as np
from scipy import sparse
from scipy.optimize import LinearConstraint, linprog, milp


def cost_matrix(distances, power=1, weights=None):
    weights = np.ones(len(distances)) if weights is None else np.asarray(weights, dtype=float)
    return (
        np.where(weights[:, None] > 0, np.asarray(distances, float) ** power, 0) * weights[:, None]
    )


def optimum(costs, k, fixed=()):
    """The least cost of k centers, by brute force."""
    free = [i for i in range(costs.shape[1]) if i not in fixed]
    return min(
        costs[:, [*fixed, *chosen]].min(axis=1).sum()
        for chosen in combinations(free, k - len(fixed))
    )


def bound(costs, k, multipliers, fixed=()):
    """L(v)."""
    gains = np.maximum(multipliers[:, None] - costs, 0).sum(axis=0)
    others = sorted(np.delete(gains, list(fixed)), reverse=True)
    return multipliers.sum() - gains[list(fixed)].sum() - sum(others[: k - len(fixed)])


def fractional_cost(costs, y):
    """Each client takes its nearest unit of y."""
    total = 0.0
    for row in costs:
        lacking = 1.0
        for i in np.argsort(row):
            if lacking > 1e-9 and y[i] > 0:
                total += min(lacking, y[i]) * row[i]
                lacking -= y[i]
    return total


def lp_value(costs, k, fixed=()):
    """The optimum of the dense LP."""
    n, m = costs.shape
    links = sparse.hstack([sparse.eye(n * m), -sparse.kron(np.ones((n, 1)), sparse.eye(m))])
    budget = np.append(np.zeros(n * m), np.ones(m))
    demand = sparse.hstack([sparse.kron(sparse.eye(n), np.ones((1, m))), sparse.csr_array((n, m))])
    bounds = [(0, float(np.isfinite(cost))) for cost in costs.ravel()]
    bounds += [(float(i in fixed), 1) for i in range(m)]
    return linprog(
        np.append(np.nan_to_num(costs.ravel(), posinf=0), np.zeros(m)),
        A_ub=sparse.vstack([links, budget[None]]),
        b_ub=np.append(np.zeros(n * m), k),
        A_eq=demand,
        b_eq=np.ones(n),
        bounds=bounds,
    ).fun


def check_solution(solution, costs, k, fixed=(), tol=1e-4):
    """Assert everything that a `Solution` promises, against the whole matrix."""
    centers = solution.centers.tolist()
    assert centers == sorted(set(centers))
    assert len(centers) == k
    assert set(fixed) <= set(centers)
    nearest = costs[:, centers].min(axis=1)
    own = costs[np.arange(len(costs)), solution.centers[solution.labels]]
    np.testing.assert_allclose(own, nearest, rtol=1e-9, atol=1e-14)
    np.testing.assert_allclose(solution.cost, nearest.sum(), rtol=1e-9, atol=1e-13)
    proven = bound(costs, k, solution.multipliers, fixed)
    noise = 1e-9 * np.abs(solution.multipliers).sum()
    finite = costs[np.isfinite(costs)]
    whole = np.array_equal(finite, np.round(finite))
    assert proven - noise <= solution.lower_bound <= (np.ceil(proven) if whole else proven + noise)
    assert solution.lower_bound <= solution.cost
    assert (solution.status == "optimal") == (solution.gap <= tol)


def limited_model(costs, k, fixed, fees, capacities, demands, *, whole=False, y=None):
    """The optimum of the textbook model with every limit, or of its LP; `inf` if there is none.

    `costs` has a row per client that needs a center. `y` holds the openings, if they are given.
    """
    n, m = costs.shape
    shares, none = sparse.kron(sparse.eye(n), np.ones((1, m))), sparse.csr_array((n, m))
    links = [sparse.eye(n * m), -sparse.kron(np.ones((n, 1)), sparse.eye(m))]
    loads = [sparse.kron(demands[None], sparse.eye(m)), -sparse.diags(np.minimum(capacities, 1e6))]
    count = np.append(np.zeros(n * m), np.ones(m))
    rules = [
        LinearConstraint(sparse.hstack([shares, none]), 1, 1),
        LinearConstraint(sparse.vstack([sparse.hstack(links), sparse.hstack(loads)]), ub=0),
    ]
    if y is None:
        rules.append(LinearConstraint(count, k or 1, k or m))
    lower, upper = (np.isin(np.arange(m), fixed), np.ones(m)) if y is None else (y, y)
    found = milp(
        np.append(np.nan_to_num(costs.ravel(), posinf=0), fees),
        constraints=rules,
        bounds=(np.append(np.zeros(n * m), lower), np.append(np.isfinite(costs), upper)),
        integrality=int(whole),
        options={"mip_rel_gap": 0},
    )
    return np.inf if found.fun is None else found.fun


def limited_bound(costs, k, fixed, fees, capacities, demands, multipliers, prices):
    """L(v, u)."""
    prices = np.zeros(len(fees)) if prices is None else prices
    offers = multipliers[:, None] - costs - np.outer(demands, prices)
    gains = np.maximum(offers, 0).sum(axis=0) + np.where(prices > 0, capacities, 0) * prices - fees
    others = np.sort(np.delete(gains, list(fixed)))[::-1]
    chosen = others[others > 0] if k is None else others[: k - len(fixed)]
    return multipliers.sum() - gains[list(fixed)].sum() - chosen.sum()
