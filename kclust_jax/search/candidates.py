"""Which facilities and pairs a core holds, and of which kind it is."""

import numpy as np

from kclust_jax.arrays import Floats, Indices
from kclust_jax.engine import Table
from kclust_jax.engine.host import HostTable
from kclust_jax.lp.certificate import Certificate, ceilings
from kclust_jax.problem.problem import Problem, choices
from kclust_jax.search.blocked import BlockedCore
from kclust_jax.search.core import Core
from kclust_jax.search.listed import ListedCore
from kclust_jax.watch import Watch
from kclust_kernels.blocks import Blocks

CENTERS_IN_REACH = 2.5
"""About so many centers lie within a client's cap."""
PAST_MULTIPLIER = 1.1
"""A cap is at least so many times the client's multiplier."""


def core_of(
    problem: Problem, table: Table, facilities: Indices, caps: Floats, watch: Watch
) -> Core:
    """May raise `Stopped`."""
    if isinstance(table, HostTable):
        return ListedCore(problem, table, facilities, caps)

    def build(unit: float) -> Blocks:
        return table.blocks(caps, facilities, 0 * caps, np.full(len(caps), unit), watch)

    return BlockedCore(problem, table, facilities, caps, build)


def caps_for(problem: Problem, table: Table, centers: Indices, multipliers: Floats) -> Floats:
    """Far enough that a client's list holds the center it would turn to if its own closed."""
    costs = np.full((problem.n_clients, 3), np.inf)
    count = min(3, len(centers))
    costs[:, :count] = table.ranked(centers, count)
    second, third = costs[:, 1], np.minimum(costs[:, 2], 2 * costs[:, 1])
    caps = np.maximum(np.maximum((second + third) / 2, second), PAST_MULTIPLIER * multipliers)
    if problem.space.diameter and problem.complete:
        caps = np.minimum(caps, problem.weights * problem.space.diameter**problem.power)
    caps = np.minimum(caps, ceilings(problem)) * (1 + 1e-5)
    # Where duplicates tie at no cost, the list must still hold them.
    paying = caps > 0
    return np.where(paying, caps, problem.weights * 1e-6 * caps.min(where=paying, initial=1))


def facilities_for(problem: Problem, count: int, pairs: float) -> int:
    """How many candidates make so many `pairs`, at `count` centers."""
    return int(pairs * count / (CENTERS_IN_REACH * problem.n_clients))


def ranking(problem: Problem, certificate: Certificate) -> Indices:
    """The choices, those that the `certificate` favors first."""
    free = choices(problem)
    return free[np.argsort(-certificate.gains[free])]
