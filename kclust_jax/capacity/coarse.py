"""A smaller problem with the same good centers: near clients travel together, to fewer sites.

Where clusters are large, it matters where the centers stand, and hardly which client is packed
where. A search finds that out far sooner on a dozen groups per center than on all clients.
"""

from typing import NamedTuple

import numpy as np

from kclust_jax.arrays import Floats, Indices, ranks_within, row_blocks, stable_order
from kclust_jax.capacity.answer import reach_costs
from kclust_jax.capacity.sites import SUPPORT, Sites
from kclust_jax.problem.matrix import MatrixSpace
from kclust_jax.problem.problem import Problem, demands_of, fees_of, needs_center, room
from kclust_jax.watch import Watch

CELLS, SITES = 8, 20
"""Per center: the cells from which groups are cut, and the sites that are kept."""
FEWEST_CELLS, MOST_SITES = 128, 5000
"""Fewer cells would save no time, and more sites would make too large a table."""
LARGE = 6
"""It takes so many clients per cell to be worth it."""
LEEWAY = 1.02
"""On the capacities, as groups pack worse than their clients do."""


class Coarse(NamedTuple):
    """A `problem` on groups of clients, whose facilities are these sorted `facilities`."""

    problem: Problem
    facilities: Indices


def applies(problem: Problem, count: int) -> bool:
    """Whether so many centers make large clusters, and not too many for a table."""
    cells = max(CELLS * count, FEWEST_CELLS)
    return LARGE * cells <= needs_center(problem).sum() and CELLS * count <= MOST_SITES


def _groups(problem: Problem, seeds: Indices, cells: int) -> tuple[Indices, Indices]:
    """The clients that need a center, and their groups in rising order.

    A group shares its nearest of `seeds`, and has at most about the demand of one of `cells`.
    """
    clients = np.flatnonzero(needs_center(problem))
    homes = problem.space.nearest(seeds, 1)[0][clients, 0]
    order = stable_order(homes)
    clients, homes = clients[order], homes[order]
    demands = demands_of(problem)[clients]
    shares = demands * (cells / (demands.sum() or 1.0))
    before = np.cumsum(shares) - shares
    parts = np.floor(before - before[np.arange(len(homes)) - ranks_within(homes)])
    starts = (np.diff(homes, prepend=-1) != 0) | (np.diff(parts, prepend=-1) != 0) | (shares > 1)
    return clients, np.cumsum(starts) - 1


def _summed(
    problem: Problem, clients: Indices, groups: Indices, facilities: Indices, watch: Watch
) -> Floats:
    """(groups, facilities) what each group pays at each facility."""
    firsts = np.flatnonzero(np.diff(groups, prepend=-1))
    costs = np.empty((len(firsts), len(facilities)))
    for part in row_blocks(len(facilities), len(clients)):
        watch.check()
        block = reach_costs(problem, problem.space.distances(clients, facilities[part]), clients)
        costs[:, part] = np.add.reduceat(block, firsts)
    return costs


def coarsened(sites: Sites, centers: Indices, watch: Watch) -> Coarse:
    """The coarse problem, with `centers` among its facilities. May raise `Stopped`."""
    problem, y, random = sites.problem, sites.y, sites.random
    cells = max(CELLS * len(centers), FEWEST_CELLS)
    size = min(cells * SITES // CELLS, MOST_SITES)
    odds = demands_of(problem) + demands_of(problem).mean() + 1e-300
    drawn = sites.named[random.choice(len(odds), size, p=odds / odds.sum()), 0]
    favored = np.argsort(-y, kind="stable")[: min(size // 2, np.count_nonzero(y >= SUPPORT))]
    facilities = np.unique(np.concatenate([centers, favored, drawn[: size - len(favored)]]))
    clients, groups = _groups(problem, np.union1d(centers, drawn[:cells]), cells)
    costs = _summed(problem, clients, groups, facilities, watch)
    coarse = Problem(
        MatrixSpace(costs, None),
        problem.k,
        1,
        np.ones(len(costs)),
        np.searchsorted(facilities, problem.fixed),
        opening_costs=fees_of(problem)[facilities],
        capacities=LEEWAY * room(problem)[facilities],
        demands=np.bincount(groups, demands_of(problem)[clients]).astype(np.float64),
    )
    return Coarse(coarse, facilities)
