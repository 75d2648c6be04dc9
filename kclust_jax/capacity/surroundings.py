"""What goes into a region: the clusters around a client, and the sites around those."""

import numpy as np

from kclust_jax.arrays import ALL, Floats, Indices
from kclust_jax.capacity.answer import Answer
from kclust_jax.capacity.region import MOST_ENTRIES, members
from kclust_jax.problem.problem import needs_center
from kclust_jax.problem.space import smallest

RAGGEDNESS = 0.25
"""The spread of the random factor on each cluster's distance, which varies a region's outline."""
CANDIDATES, FEWEST_CANDIDATES = 16, 100
"""A region has room for so many candidates per center, and for at least so many in all."""
NEAR_SITES = 4
"""A client names so many facilities as candidates, and so many that the LP opens."""
SEARCHED_SITES = 4096
"""It looks among so many of each."""
SUPPORT = 0.01
"""A smaller opening is the LP solver's dust."""


def clusters_around(
    answer: Answer, client: int, count: int, random: np.random.Generator
) -> Indices:
    """The cluster of `client`, and those whose members are nearest to it: `count` in all.

    An empty cluster counts as near, since its center is free to move anywhere.
    """
    size, space = len(answer.centers), answer.problem.space
    if count >= size:
        return np.arange(size)
    site = space.distances(np.array([client]), ALL).argmin(axis=1)
    distances = space.distances(ALL, site)[:, 0]
    farthest = 2 * distances.max(where=np.isfinite(distances), initial=0) or 1.0
    needy = needs_center(answer.problem)
    sums = np.bincount(answer.labels, np.minimum(distances, farthest) * needy, size)
    counts = np.bincount(answer.labels, needy, size)
    means = sums / np.maximum(counts, 1) * np.exp(RAGGEDNESS * random.normal(size=size))
    # Of many empty ones only a few are taken, or they would crowd out all neighbors.
    means[random.permutation(np.flatnonzero(counts == 0))[1 + count // 4 :]] = np.inf
    means[answer.labels[client]] = -1
    return np.argsort(means, kind="stable")[:count]


def _named(
    answer: Answer, clients: Indices, most: int, y: Floats, random: np.random.Generator
) -> Indices:
    """Facilities near `clients`, most wanted first. It may repeat some."""
    space = answer.problem.space
    if (own := space.own_clients()) is not None and len(own) == space.shape[0]:
        return np.argsort(own)[clients]
    named = []
    for pool in np.arange(len(y)), np.flatnonzero(y >= min(SUPPORT, y.max())):
        pool = np.sort(random.permutation(pool)[:SEARCHED_SITES])
        block = space.distances(clients[:most], pool)
        named.append(pool[smallest(block, min(NEAR_SITES, len(pool)))[0]])
    return np.hstack(named).T.ravel()


def candidates(
    answer: Answer, clusters: Indices, y: Floats, random: np.random.Generator
) -> Indices:
    """Closed facilities to which the centers of `clusters` might move.

    Half are those that the openings `y` (m,) favor. The rest are drawn, more often near a center.
    """
    clients = members(answer, clusters)
    most = max(CANDIDATES * len(clusters), FEWEST_CANDIDATES)
    most = min(most, max(MOST_ENTRIES // len(clients), 2 * len(clusters)))
    if len(y) <= most:
        return np.setdiff1d(np.arange(len(y)), answer.centers)
    weights = answer.problem.weights[clients]
    remoteness = answer.costs[clients] / np.where(weights > 0, weights, 1)
    remoteness[np.isinf(remoteness)] = 0  # a stranded client needs a center near it most of all
    clients = clients[np.argsort(remoteness * random.random(len(clients)), kind="stable")]
    named = _named(answer, clients, most, y, random)
    named = named[np.sort(np.unique(named, return_index=True)[1])]
    closed = named[~np.isin(named, answer.centers)]
    favorites = np.argsort(-y[closed], kind="stable")[: most // 2]
    return np.sort(np.append(closed[favorites], np.delete(closed, favorites))[:most])
