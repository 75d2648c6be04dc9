"""The paper's definitions written plainly, with real copies, as oracles."""

import itertools
import re

import numpy as np

import kclust_jax as kc


def scattered(size, seed, k=1, **options):
    """Random points in the plane, as a problem and its matrix of distances."""
    points = np.random.default_rng(seed).random((size, 2))
    distances = np.linalg.norm(points[:, None] - points[None], axis=2)
    return kc.Problem.from_points(points, k, **options), distances


def on_a_line(positions, k=1, **options):
    points = np.array(positions, dtype=float)[:, None]
    return kc.Problem.from_points(points, k, **options), np.abs(points - points.T)


class CopyGraph:
    """The graph of the Δ nearest copies. A copy is a pair (facility, number)."""

    def __init__(self, distances, counts, delta):
        self.delta = delta
        self.copies = [(i, c) for i, count in enumerate(counts) for c in range(count)]
        self.sources = {
            (i, c): sorted(self.copies, key=lambda v: (v[0] != i, distances[i, v[0]], v))[:delta]
            for i, c in self.copies
        }
        self.targets = {v: {w for w in self.copies if v in self.sources[w]} for v in self.copies}
        self.imbalance = {
            v: (len(self.sources[v]) - len(self.targets[v])) / delta for v in self.copies
        }
        self.total = sum(max(value, 0) for value in self.imbalance.values()) / delta


def unit_radii(distances, y):
    """Each row's distance to the end of its nearest unit of the openings `y`."""
    order = np.argsort(distances, axis=1)
    last = (np.cumsum(y[order], axis=1) >= 1 - 1e-9).argmax(axis=1)
    return np.sort(distances, axis=1)[np.arange(len(distances)), last]


def cost_of(costs, centers):
    return costs[:, list(centers)].min(axis=1).sum()


def optimum(costs, k, fixed=()):
    """The cheapest k columns that include `fixed`, and their cost."""
    choices = [c for c in itertools.combinations(range(costs.shape[1]), k) if set(fixed) <= set(c)]
    best = min(choices, key=lambda centers: cost_of(costs, centers))
    return list(best), cost_of(costs, best)


def adds_floats_by_scatter(module):
    """Whether the text of a lowered `module` has such a sum, whose order a GPU does not fix."""
    bodies = re.findall(r"stablehlo\.scatter.*?stablehlo\.return", module, re.DOTALL)
    return any(re.search(r"stablehlo\.add .*: tensor<b?f\d+>", body) for body in bodies)


def frequency_errors(events, probabilities):
    """How many standard errors each column's frequency is from its probability.

    An event that is certain or impossible must be so in every row, or the error is huge.
    """
    variance = np.maximum(probabilities * (1 - probabilities), 1e-12) / len(events)
    return np.abs(events.mean(axis=0) - probabilities) / np.sqrt(variance)


def mean_errors(samples, means):
    """How many standard errors each column's average is from its mean."""
    spread = np.maximum(samples.std(axis=0), 1e-6) / np.sqrt(len(samples))
    return np.abs(samples.mean(axis=0) - means) / spread
