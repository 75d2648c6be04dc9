"""Closing and opening one facility at a time, where an unreachable client pays a penalty."""

import heapq
from collections.abc import Iterator

import numpy as np

from kclust_jax.arrays import ALL, Floats, Indices, row_blocks
from kclust_jax.problem.problem import Problem, nearest_costs, pairs_below
from kclust_jax.problem.space import smallest
from kclust_jax.reduction.constants import required_k

PRICED_TOGETHER = 256
"""Facilities whose gains are found in one pass, which bounds the pairs held at once."""


def penalty(problem: Problem) -> float:
    """What a client pays who reaches no center: several times the cost of any feasible answer."""
    if problem.space.complete:
        return np.inf
    return 4 * float(problem.weights.sum()) * problem.space.diameter**problem.power or 1.0


def paid(problem: Problem, centers: Indices) -> Floats:
    """Each client's cost (n,) under `centers`."""
    return np.minimum(nearest_costs(problem, centers, 1)[1][:, 0], penalty(problem))


def cheapest_drops(problem: Problem, centers: Indices) -> Iterator[tuple[Indices, Floats]]:
    """While more than k `centers` remain: those by rising loss, and the losses. The first goes.

    A fixed facility is never dropped, and is not listed.
    """
    if len(centers) <= required_k(problem):
        return
    nearest, costs = nearest_costs(problem, centers, 2)
    nearest, ceiling = centers[nearest], penalty(problem)
    while True:
        np.minimum(costs, ceiling, out=costs)
        free = np.setdiff1d(centers, problem.fixed)
        losses = np.bincount(nearest[:, 0], costs[:, 1] - costs[:, 0], problem.n_facilities)[free]
        order = np.argsort(losses, kind="stable")
        yield free[order], losses[order].astype(np.float64)
        centers = centers[centers != free[order[0]]]
        if len(centers) == required_k(problem):
            return
        moved = np.flatnonzero((nearest == free[order[0]]).any(axis=1))
        for rows in row_blocks(len(moved), len(centers)):
            positions, costs[moved[rows]] = smallest(problem.costs(moved[rows], centers), 2)
            nearest[moved[rows]] = centers[positions]


def gains(problem: Problem, costs: Floats, facilities: Indices) -> Floats:
    """What each of `facilities` alone would save clients who pay `costs` (n,)."""
    saved = np.zeros(len(facilities))
    for part in row_blocks(len(facilities), 1, PRICED_TOGETHER):
        pairs = pairs_below(problem, costs, facilities[part])
        savings = costs[pairs.clients] - pairs.values
        saved[part] = np.bincount(pairs.facilities, savings, len(saved[part]))
    return saved


def completed(problem: Problem, centers: Indices, pool: Indices) -> Indices:
    """`centers`, with the best of `pool` added until there are k and no client is cut off.

    If `pool` is too small for k, or a client is cut off, any facility may be added.
    """
    if len(centers) >= required_k(problem) and problem.space.complete:
        return centers
    costs, ceiling, chosen = paid(problem, centers), penalty(problem), centers.tolist()

    def lacking() -> bool:
        return len(chosen) < required_k(problem) or float(costs.max()) >= ceiling

    if not lacking():
        return centers
    if len(np.union1d(pool, centers)) < required_k(problem) or float(costs.max()) >= ceiling:
        pool = np.arange(problem.n_facilities)
    pool = np.setdiff1d(pool, centers)
    # Gains only fall, so one that is still the largest after a fresh look is the largest.
    heap = sorted(zip((-gains(problem, costs, pool)).tolist(), pool.tolist(), strict=True))
    while lacking():
        facility = heapq.heappop(heap)[1]
        lower = np.minimum(costs, problem.costs(ALL, np.array([facility]))[:, 0])
        change = float((lower - costs).sum())
        if heap and change > heap[0][0]:
            heapq.heappush(heap, (change, facility))
        else:
            chosen.append(facility)
            costs = lower
    return np.sort(chosen)
