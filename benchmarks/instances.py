"""The instances that the solver's benchmarks share."""

import csv
from pathlib import Path

import numpy as np

import kclust_jax as kc


def table(path: Path) -> list[dict[str, str]]:
    with path.open() as file:
        return list(csv.DictReader(file))


def tsplib(data: Path, name: str, k: int) -> kc.Problem:
    """A TSPLIB instance with distances rounded down, as in the published figures."""
    return kc.read_problem(data / "tsplib" / f"{name}.tsp", k, rounding="floor")


def clustered(count: int, dimension: int, seed: int = 0) -> np.ndarray:
    """50 Gaussian clusters of unequal widths, with their means in the unit cube."""
    random = np.random.default_rng(seed)
    means, members = random.random((50, dimension)), random.integers(50, size=count)
    widths = random.uniform(0.01, 0.05, 50) * min(dimension / 2, 10)
    return means[members] + widths[members, None] * random.normal(size=(count, dimension))


def uniform(count: int, dimension: int, seed: int = 0) -> np.ndarray:
    """Points in the unit cube: the hardest kind for the LP, as so many answers nearly tie."""
    return np.random.default_rng(seed).random((count, dimension))
