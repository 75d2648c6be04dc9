"""The instances that the solver's benchmarks share."""

import csv
from pathlib import Path
from string import ascii_letters

import numpy as np
import pandas as pd
from scipy import sparse

import kclust_jax as kc
from kclust_jax.problem.metrics import Norm


def table(path: Path) -> list[dict[str, str]]:
    with path.open() as file:
        return list(csv.DictReader(file))


def tsplib(data: Path | None, name: str, k: int) -> kc.Problem:
    """A TSPLIB instance with distances rounded down, as in the published figures. With no `data`,
    as many clustered points."""
    if data is None:
        points = 1e5 * clustered(int(name.lstrip(ascii_letters)), 2)
        return kc.Problem.from_points(points, k, metric=Norm(2, "floor"))
    return kc.read_problem(data / "tsplib" / f"{name}.tsp", k, rounding="floor")


def named(data: Path | None, name: str) -> str:
    """What a table calls the instance `name`, or the generated one that stands in for it."""
    return name if data else f"generated like {name}"


def random_graph(size: int, k: int) -> kc.Problem:
    """A graph of OR-Library's kind: 4% of the pairs are joined, by lengths from 1 to 100."""
    random = np.random.default_rng(size + k)
    lengths = random.integers(1, 101, (size, size)) * (random.random((size, size)) < 0.04)
    edges = sparse.csr_array(np.triu(lengths, 2)) + sparse.eye_array(size, k=1) * 100
    return kc.Problem.from_graph(edges, k)


def clustered(count: int, dimension: int, seed: int = 0) -> np.ndarray:
    """50 Gaussian clusters of unequal widths, with their means in the unit cube."""
    random = np.random.default_rng(seed)
    means, members = random.random((50, dimension)), random.integers(50, size=count)
    widths = random.uniform(0.01, 0.05, 50) * min(dimension / 2, 10)
    return means[members] + widths[members, None] * random.normal(size=(count, dimension))


def uniform(count: int, dimension: int, seed: int = 0) -> np.ndarray:
    """Points in the unit cube: the hardest kind for the LP, as so many answers nearly tie."""
    return np.random.default_rng(seed).random((count, dimension))


def uneven(count: int, seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """Latitudes and longitudes in regions of very unequal size, and heavy-tailed weights."""
    random = np.random.default_rng(seed)
    regions = max(count // 500, 8)
    shares = random.pareto(1.0, regions) + 0.01
    members = random.choice(regions, count, p=shares / shares.sum())
    means = random.uniform((-55, -160), (55, 160), (regions, 2))
    widths = 10 ** random.uniform(-1.5, 0.7, regions)
    points = means[members] + widths[members, None] * random.normal(size=(count, 2))
    return points, np.floor(random.lognormal(7, 2, count))


def world(data: Path | None) -> tuple[np.ndarray, np.ndarray]:
    """GeoNames' places and their populations or, with no `data`, as many generated ones."""
    if data is None:
        return uneven(234_908)
    places = pd.read_csv(data / "places" / "world.csv")
    return places[["latitude", "longitude"]].to_numpy(), places["population"].to_numpy(float)


def patches(count: int, seed: int = 0) -> np.ndarray:
    """Patches of 8 x 8 x 3 from the photograph china.jpg, which scikit-learn ships."""
    from sklearn.datasets import load_sample_image
    from sklearn.feature_extraction.image import extract_patches_2d

    image = load_sample_image("china.jpg")
    found = extract_patches_2d(image, (8, 8), max_patches=count, random_state=seed)
    return found.reshape(count, -1).astype(np.float64)
