"""The search: region after region, kick the centers in many ways, and keep the best outcome."""

import math

import numpy as np

from kclust_jax.arrays import ALL, Floats, Indices
from kclust_jax.capacity.answer import Answer, best_of
from kclust_jax.capacity.regions.anneal import anneal
from kclust_jax.capacity.regions.balance import balance
from kclust_jax.capacity.regions.chains import Chains
from kclust_jax.capacity.regions.partition import Pool
from kclust_jax.capacity.regions.region import MOST_ENTRIES, Region, members
from kclust_jax.capacity.sites import Sites
from kclust_jax.problem.problem import fees_of, needs_center

SMALL_CLUSTERS, USUAL_CLUSTERS, LARGE_CLUSTERS = 25, 10, 4
"""The clusters in a region, by their size."""
FEWEST_CLIENTS, MOST_CLIENTS = 200, 3000
"""A region departs from the usual number of clusters to keep its clients in this range."""
RAGGEDNESS = 0.25
"""The spread of the random factor on each cluster's distance, which varies a region's outline."""
CANDIDATES, FEWEST_CANDIDATES = 16, 100
"""A region has room for so many candidates per center, and for at least so many in all."""
CHAIN_CLIENTS, MOST_CHAINS, FEWEST_CHAINS = 8000, 16, 3
"""A region gets as many chains as have so many clients together."""
KICKS = 2
"""The most centers that a chain moves to other sites before it starts."""
DOUBT = 0.3
"""Added to the LP's odds, so that any center may leave and any site enter."""
LLOYD_STEPS, ROUNDS = 3, 10
"""Of each chain's balancing, and of its annealing."""
POOLED_HEAT, POOLED_SIZE = 0.08, 40
"""Clusters are pooled once the chains are this cold, if they have at most so many clients on
average. Larger ones of different chains never fit together."""
SPLIT_SHARE = 0.15
"""The share of regions that lie in two places, so that a center can move far."""
PATIENCE, PATIENT_REGIONS, REAL_GAIN = 12, 40, 3e-4
"""The search ends once so many visits to the average client, or so many regions if those make a
whole visit, have saved less than this share of the cost."""


def _clusters_around(answer: Answer, client: int, count: int, sites: Sites) -> Indices:
    """The cluster of `client`, and those whose members are nearest to it: `count` in all.

    An empty cluster counts as near, since its center is free to move anywhere.
    """
    size, random = len(answer.centers), sites.random
    if count >= size:
        return np.arange(size)
    distances = answer.problem.space.distances(ALL, sites.named[client, :1])[:, 0]
    farthest = 2 * distances.max(where=np.isfinite(distances), initial=0) or 1.0
    needy = needs_center(answer.problem)
    sums = np.bincount(answer.labels, np.minimum(distances, farthest) * needy, size)
    counts = np.bincount(answer.labels, needy, size)
    means = sums / np.maximum(counts, 1) * np.exp(RAGGEDNESS * random.normal(size=size))
    # Of many empty ones only a few are taken, or they would crowd out all neighbors.
    means[random.permutation(np.flatnonzero(counts == 0))[1 + count // 4 :]] = np.inf
    means[answer.labels[client]] = -1
    return np.argsort(means, kind="stable")[:count]


def _kicked(region: Region, y: Floats, k: int, count: int, random: np.random.Generator) -> Indices:
    """(count, k) sets of sites: the present centers, with up to `KICKS` of them replaced.

    Centers leave where the openings `y` (sites,) are low, and enter where they are high.
    """
    present, sites = len(region.clusters), len(region.sites)
    clocks = random.standard_exponential((count, sites))
    leaving = clocks[:, :present] / (1 + DOUBT - y[:present])
    leaving[:, : region.locked] = np.inf
    entering = clocks[:, present:] / (y[present:] + DOUBT * present / sites)
    kept = np.argsort(-leaving, axis=1, kind="stable")
    new = present + np.argsort(entering, axis=1)
    staying = min(present, k) - np.arange(count)[:, None] % (KICKS + 1)
    staying = np.maximum(staying, max(region.locked, k - new.shape[1]))
    places = np.arange(k)
    places = np.where(places < staying, places, present + places - staying)
    return np.take_along_axis(np.hstack([kept, new]), places, axis=1)


class Search:
    """Improves `answer`, one `visit` at a time.

    Args:
        multipliers: (n,) the LP's. The search looks first where the answer costs most over them.
        prices: (m,) the LP's capacity multipliers, from which each chain's prices start.
    """

    def __init__(self, answer: Answer, sites: Sites, multipliers: Floats, prices: Floats) -> None:
        self.answer, self.sites, self.random = answer, sites, sites.random
        self.multipliers, self.prices = multipliers, prices
        self.needy = np.flatnonzero(needs_center(answer.problem))
        self.idle = np.zeros(answer.problem.n_clients)
        self.visits = 0.0
        self._gained, self._since = (answer.score, 0.0), 0

    @property
    def finished(self) -> bool:
        waited = self.visits - self._gained[1]
        weary = waited >= PATIENCE or (self._since >= PATIENT_REGIONS and waited >= 1)
        return weary or not len(self.needy)

    def _seed(self) -> int:
        """A client that breaks a limit, or else one that is long unvisited in a dear cluster."""
        answer = self.answer
        clients = self.needy if answer.score.feasible else np.flatnonzero(answer.faulty)
        clients = self.random.permutation(clients[self.idle[clients] == self.idle[clients].min()])
        excesses = np.bincount(answer.labels, answer.costs - self.multipliers, len(answer.centers))
        regrets = excesses + fees_of(answer.problem)[answer.centers]
        return int(clients[regrets[answer.labels[clients]].argmax()])

    def _region(self) -> Region:
        answer, random = self.answer, self.random
        each = len(self.needy) / len(answer.centers)
        size = round(np.clip(USUAL_CLUSTERS, FEWEST_CLIENTS / each, MOST_CLIENTS / each))
        size = min(max(size, LARGE_CLUSTERS), SMALL_CLUSTERS)
        seeds = [self._seed()]
        if size < len(answer.centers) and random.random() < SPLIT_SHARE:
            seeds.append(random.choice(self.needy))
        parts = [_clusters_around(answer, seed, size // len(seeds), self.sites) for seed in seeds]
        clusters = np.unique(np.concatenate(parts))
        clients, most = members(answer, clusters), max(CANDIDATES * size, FEWEST_CANDIDATES)
        most = min(most, max(MOST_ENTRIES // len(clients), 2 * size))
        others = self.sites.near(clients, answer.costs[clients], answer.centers, most)
        return Region.of(answer, clusters, others)

    def _count(self, region: Region) -> int:
        """How many centers the region is to have. With no k, it may be one more or one fewer."""
        present = len(region.clusters)
        if self.answer.problem.k is not None:
            return present
        held = np.cumsum(-np.sort(-region.sizes))
        least = max(region.locked, 1 + int((held < region.demands.sum()).sum()))
        return min(max(present + int(self.random.integers(-1, 2)), least), len(region.sites))

    def _solved(self, region: Region) -> Answer:
        """The best of the region's chains, or of the clusters that they pass through."""
        count = min(max(math.ceil(CHAIN_CLIENTS / len(region.clients)), FEWEST_CHAINS), MOST_CHAINS)
        y = self.sites.y[region.sites]
        centers = _kicked(region, y, self._count(region), count, self.random)
        chains, pool = Chains(region, centers), Pool(region)
        chains.prices = self.prices[region.sites][centers]
        pooled = len(region.clients) <= POOLED_SIZE * chains.k

        def collect(heat: float) -> None:
            if pooled and heat < POOLED_HEAT:
                pool.add(chains)

        balance(chains, LLOYD_STEPS)
        anneal(chains, ROUNDS, self.random, collect)
        found = region.pasted(self.answer, *chains.best())
        mixed = pool.partition(any_count=self.answer.problem.k is None) if pooled else None
        return found if mixed is None else best_of(found, region.pasted(self.answer, *mixed))

    def visit(self) -> None:
        """Solve one region afresh, and keep the outcome if it is better."""
        region, before = self._region(), self.answer.score
        found = self._solved(region)
        share = len(region.clients) / len(self.needy)
        self.visits += share
        self.idle[region.clients] += 1
        if found.score < before._replace(cost=before.cost * (1 - REAL_GAIN * share)):
            self.idle[region.clients] = 0
        if found.score < before:
            self.answer = found
        mark, self._since = self._gained[0], self._since + 1
        if self.answer.score < mark._replace(cost=mark.cost * (1 - REAL_GAIN)):
            self._gained, self._since = (self.answer.score, self.visits), 0
