"""The facilities to which a cluster's center might move."""

from functools import cached_property

import numpy as np

from kclust_jax.arrays import Floats, Indices
from kclust_jax.problem.problem import Problem

NEAR_SITES = 4
"""A client that is no facility names so many, and so many of those that the LP opens."""
SUPPORT = 0.01
"""A smaller opening is the LP solver's dust."""


class Sites:
    """Draws candidates near given clients, steered by the LP's openings `y` (m,)."""

    def __init__(self, problem: Problem, y: Floats, random: np.random.Generator) -> None:
        self.problem, self.y, self.random = problem, np.clip(y, 0, 1), random

    @cached_property
    def named(self) -> Indices:
        """(n, few) facilities near each client, the nearest first."""
        space, y = self.problem.space, self.y
        if (own := space.own_clients()) is not None and len(own) == space.shape[0]:
            return np.argsort(own)[:, None]
        pools = np.arange(len(y)), np.flatnonzero(y >= min(SUPPORT, y.max()))
        return np.hstack(
            [pool[space.nearest(pool, min(NEAR_SITES, len(pool)))[0]] for pool in pools]
        )

    def near(self, clients: Indices, costs: Floats, centers: Indices, most: int) -> Indices:
        """At most so many facilities besides `centers`, for `clients` who now pay `costs`.

        Up to half are those that the LP favors. The rest are drawn, more often near a center.
        """
        if len(self.y) <= most:
            return np.setdiff1d(np.arange(len(self.y)), centers)
        weights = self.problem.weights[clients]
        remoteness = costs / np.where(weights > 0, weights, 1)
        remoteness[np.isinf(remoteness)] = 0  # a stranded client needs a center near it most of all
        order = np.argsort(remoteness * self.random.random(len(clients)), kind="stable")
        named = self.named[clients[order]].T.ravel()
        named = named[np.sort(np.unique(named, return_index=True)[1])]
        closed = named[~np.isin(named, centers)]
        favorites = np.argsort(-self.y[closed], kind="stable")[: most // 2]
        return np.sort(np.append(closed[favorites], np.delete(closed, favorites))[:most])
