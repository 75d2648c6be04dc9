"""Small random problems with limits, each beside its plain arrays."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import shortest_path
from scipy.spatial.distance import cdist

import kclust_jax as kc
import plain

COMBINATIONS = [
    f"{opening} {capacities} {reach}".split()
    for opening in ("", "fees", "fees any_k")
    for capacities in ("", "capacities")
    for reach in ("", "reach")
][1:]


@dataclass
class Case:
    build: object
    distances: np.ndarray
    k: int | None
    options: dict

    def problem(self):
        return self.build(self.k, **self.options)

    @cached_property
    def arrays(self):
        """(costs, k, fixed, fees, capacities, demands). A weight of 0 makes every pair free."""
        given, (n, m) = self.options, self.distances.shape
        limited = np.where(self.reachable, self.distances, np.inf)
        return (
            plain.cost_matrix(limited, given["power"], given["weights"]),
            self.k,
            given["fixed"],
            given.get("opening_costs", np.zeros(m)),
            given.get("capacities", np.full(m, np.inf)),
            given.get("demands", given["weights"] if "capacities" in given else np.zeros(n)),
        )

    @property
    def reachable(self):
        return self.distances <= self.options.get("max_distance", 1e300)

    def optimum(self, **options):
        """A client with a demand needs a center in reach, even if its weight is 0."""
        costs, *rest, demands = self.arrays
        costs = np.where(self.reachable | (demands == 0)[:, None], costs, np.inf)
        return plain.limited_model(costs, *rest, demands, **options)

    def bound(self, found):
        return plain.limited_bound(*self.arrays, found.multipliers, found.capacity_multipliers)


def _space(random, n, m):
    kind = random.choice(["points", "matrix", "graph"])
    if kind == "points":
        clients, sites = random.integers(8, size=(n, 2)), random.integers(8, size=(m, 2))
        return cdist(clients, sites), lambda k, **options: kc.Problem.from_points(
            clients, k, facilities=sites, **options
        )
    if kind == "matrix":
        table = np.where(random.random((n, m)) < 0.1, np.inf, random.integers(20, size=(n, m)))
        return table, lambda k, **options: kc.Problem.from_distances(table, k, **options)
    ends = np.arange(1, n), random.integers(np.arange(1, n))
    tree = sparse.csr_array((random.integers(1, 9, n - 1), ends), shape=(n, n))
    sites = random.permutation(n)[:m]
    return shortest_path(tree.toarray(), directed=False)[
        :, sites
    ], lambda k, **options: kc.Problem.from_graph(tree, k, facilities=sites, **options)


def case(seed, limits, largest=14):
    """A problem with the `limits`, and with weights, a power and fixed sites by chance."""
    random = np.random.default_rng(seed)
    n = random.integers(largest // 3, largest + 1)
    m = random.integers(2, min(n, 2 * largest // 3) + 1)
    distances, build = _space(random, n, m)
    k = int(random.integers(1 + m // 5, m + 1 - m // 3))
    weights = random.choice([0, 1, 2, 3.5], n, p=[0.1, 0.5, 0.2, 0.2])
    options = {
        "power": random.choice([1, 1, 1.5, 2]),
        "weights": weights if random.random() < 0.7 else np.ones(n),
        "fixed": random.permutation(m)[: random.integers(k + 1) * (random.random() < 0.3)].tolist(),
    }
    if "fees" in limits:
        options["opening_costs"] = random.integers(30, size=m) * random.choice([0.25, 1, 10])
    if "capacities" in limits:
        if random.random() < 0.5:
            options["demands"] = random.integers(9, size=n).astype(float)
        share = options.get("demands", options["weights"]).sum() / k
        sizes = random.choice([0, 0.8, 1.2, 1.6, np.inf], m, p=[0.05, 0.3, 0.3, 0.3, 0.05])
        even = np.full(m, random.uniform(1, 1.5))
        options["capacities"] = np.ceil(max(share, 1) * (sizes if random.random() < 0.5 else even))
    if "reach" in limits:
        finite = distances[np.isfinite(distances)]
        options["max_distance"] = np.quantile(finite, random.uniform(0.45, 0.9), method="lower")
    return Case(build, distances, None if "any_k" in limits else k, options)


def check_limits(given, centers, labels):
    """Assert that an answer keeps every limit, and return its cost."""
    costs, k, fixed, fees, capacities, demands = given.arrays
    assert centers.tolist() == sorted(set(centers) | set(fixed))
    assert len(centers) == k or (k is None and len(centers))
    served = np.flatnonzero(labels >= 0)
    assert given.reachable[served, centers[labels[served]]].all()
    assert not (given.options["weights"] + demands)[labels < 0].any()
    assert not given.reachable[labels < 0][:, centers].any()
    assert (np.bincount(labels[served], demands[served], len(centers)) <= capacities[centers]).all()
    return costs[served, centers[labels[served]]].sum() + fees[centers].sum()
