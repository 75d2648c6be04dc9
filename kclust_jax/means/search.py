"""Free centers: shake the best ones, and let the discrete solver choose among the means found."""

from itertools import cycle, islice
from typing import NamedTuple

import numpy as np

from kclust_jax.arrays import Floats
from kclust_jax.means.bound import lower_bound
from kclust_jax.means.descent import Cloud, Partition, assigned, dense, descend
from kclust_jax.problem import Problem
from kclust_jax.results import Solution
from kclust_jax.rounding.devices import this_process
from kclust_jax.solve import solve
from kclust_jax.watch import Watch

SOLVE_SHARE = 0.5
"""The share of the time left that a discrete solve may take."""

SOLVE_TOL = 1e-3
"""The gap of a discrete solve. The descent that follows it changes the cost by more."""

FEWEST_VARIANTS, MOST_VARIANTS = 3, 32
"""Local optima in a generation. Each is good in some places, and the solver joins those."""

GENERATION_WORK = 3 * 10**8
"""Variants times the work of assigning every point. It leaves a large cloud fewer variants."""

PAIR_WORK = 16
"""What a distance costs beside its coordinates, in coordinates."""

VARIANTS_PER_CHANCE, FEWEST_CHANCES = 8, 2
"""The search ends after an idle generation for so many variants in each, and no fewer than two."""

MOST_GENERATIONS_PER_CHANCE = 5
"""A featureless cloud keeps yielding small gains. This ends the search there."""

SHORTEST_NUDGE, LONGEST_NUDGE = 0.2, 0.8
"""Shares of the way to a point. After less, the descent mostly leads back."""


class Clustering(NamedTuple):
    """`centers` (k, d), a cost that no k free centers beat, and the generations searched."""

    centers: Floats
    lower_bound: float
    generations: int


def free_centers(cloud: Cloud, k: int, seed: int, tol: float, watch: Watch) -> Clustering:
    """k-means on `cloud`, which has more than `k` points."""
    random = np.random.default_rng(seed)
    discrete = _chosen(cloud, None, k, seed, tol, watch)
    best = descend(cloud, assigned(cloud, dense(cloud.points[discrete.centers])), watch)
    bound = lower_bound(cloud, k, discrete.lower_bound)

    count = GENERATION_WORK // (k * len(cloud.weights) * (cloud.points.shape[1] + PAIR_WORK))
    count = min(max(count, FEWEST_VARIANTS), MOST_VARIANTS)
    patience, generations, idle = max(count // VARIANTS_PER_CHANCE, FEWEST_CHANCES), 0, 0
    while idle < patience and generations < MOST_GENERATIONS_PER_CHANCE * patience:
        if bound >= (1 - tol) * best.cost or watch.expired():
            break
        cost, best = best.cost, _generation(cloud, best, count, random, tol, watch)
        generations, idle = generations + 1, 0 if best.cost < (1 - tol) * cost else idle + 1
    return Clustering(best.centers, bound, generations)


def _chosen(
    cloud: Cloud, candidates: Floats | None, k: int, seed: int, tol: float, watch: Watch
) -> Solution:
    """The best k of `candidates` (m, d), or of the points."""
    problem = Problem.from_points(
        cloud.points, k, power=2, weights=cloud.weights, facilities=candidates
    )
    with this_process():
        return solve(
            problem, seed=seed, tol=max(tol, SOLVE_TOL), time_limit=SOLVE_SHARE * watch.remaining
        )


def _generation(
    cloud: Cloud, best: Partition, count: int, random: np.random.Generator, tol: float, watch: Watch
) -> Partition:
    """The best of `best`, `count` variants of it, and the best choice among all their centers."""
    k, found = len(best.centers), [best.centers]
    for change in islice(cycle((_relocated, _relocated, _nudged)), count):
        variant = descend(cloud, assigned(cloud, change(cloud, best, random), best), watch)
        found.append(variant.centers)
        best = min(best, variant, key=lambda partition: partition.cost)
        if watch.expired() or not best.cost:
            return best
    candidates = np.unique(np.vstack(found), axis=0)
    if len(candidates) <= k:
        return best
    joined = candidates[_chosen(cloud, candidates, k, 0, tol, watch).centers]
    return min(best, descend(cloud, assigned(cloud, joined), watch), key=lambda each: each.cost)


def _relocated(cloud: Cloud, partition: Partition, random: np.random.Generator) -> Floats:
    """The centers, with some of them moved to points, which are drawn by what they pay."""
    centers, paid = partition.centers.copy(), cloud.weights * partition.squares
    k = len(centers)
    count = min(int((k + 1) ** random.random()), int(np.count_nonzero(paid / partition.cost)))
    points = random.choice(len(paid), count, replace=False, p=paid / partition.cost)
    centers[random.choice(k, count, replace=False)] = dense(cloud.points[points])
    return centers


def _nudged(cloud: Cloud, partition: Partition, random: np.random.Generator) -> Floats:
    """The centers, each moved part of the way to one of its points. That redraws the borders."""
    order, centers = random.permutation(len(cloud.weights)), partition.centers.copy()
    clusters, firsts = np.unique(partition.labels[order], return_index=True)
    ways = dense(cloud.points[order[firsts]]) - centers[clusters]
    centers[clusters] += random.uniform(SHORTEST_NUDGE, LONGEST_NUDGE) * ways
    return centers
