"""The search: region after region, kick the centers in many ways, and keep the best outcome."""

import math

import numpy as np

from kclust_jax.arrays import Floats, Indices
from kclust_jax.capacity.anneal import anneal
from kclust_jax.capacity.answer import Answer, best_of
from kclust_jax.capacity.balance import balance
from kclust_jax.capacity.chains import Chains
from kclust_jax.capacity.partition import Pool
from kclust_jax.capacity.region import Region
from kclust_jax.capacity.surroundings import candidates, clusters_around
from kclust_jax.problem.problem import fees_of, needs_center

SMALL_CLUSTERS, USUAL_CLUSTERS, LARGE_CLUSTERS = 25, 10, 4
"""The clusters in a region, by their size."""
FEWEST_CLIENTS, MOST_CLIENTS = 200, 3000
"""A region departs from the usual number of clusters to keep its clients in this range."""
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
PATIENCE = 12
"""The search ends once every client has been in so many regions since its own last gained."""
MOST_VISITS = 40
"""Or once the average client has been in so many."""
REAL_GAIN = 1e-4
"""A region that saves less than this share of its cost has not gained."""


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
        y: (m,) the LP's openings.
        multipliers: (n,) the LP's. The search looks first where the answer costs most over them.
        prices: (m,) the LP's capacity multipliers, from which each chain's prices start.
    """

    def __init__(
        self,
        answer: Answer,
        y: Floats,
        multipliers: Floats,
        prices: Floats,
        random: np.random.Generator,
    ) -> None:
        self.answer, self.multipliers, self.prices, self.random = (
            answer,
            multipliers,
            prices,
            random,
        )
        self.y = y
        self.needy = np.flatnonzero(needs_center(answer.problem))
        self.idle = np.zeros(answer.problem.n_clients)
        self.visits = 0.0

    @property
    def finished(self) -> bool:
        watched = self.needy if self.answer.score.feasible else self.answer.faulty
        return self.visits >= MOST_VISITS or self.idle[watched].min(initial=np.inf) >= PATIENCE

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
        parts = [clusters_around(answer, seed, size // len(seeds), random) for seed in seeds]
        clusters = np.unique(np.concatenate(parts))
        return Region.of(answer, clusters, candidates(answer, clusters, self.y, random))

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
        centers = _kicked(region, self.y[region.sites], self._count(region), count, self.random)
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
