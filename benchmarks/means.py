"""`KMeans` against published sums of squares, and against scikit-learn's restarts in equal time."""

import statistics
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist
from sklearn import cluster

import kclust_jax as kc
from benchmarks import harness, instances
from kclust_jax.arrays import Floats

TIE = 1e-9
"""Sums of squares that differ by less than this share are those of one partition."""


class Case(NamedTuple):
    name: str
    points: Floats
    k: int
    published: float | None = None


def cases(data: Path | None) -> Iterator[Case]:
    if data is None:
        for k in (10, 50):
            yield Case("1,000 uniform in the plane", instances.uniform(1000, 2), k)
            yield Case("2,000 clustered in 16 dimensions", instances.clustered(2000, 16), k)
        return
    for row in instances.table(data / "means" / "published.csv"):
        points = np.load(data / "means" / f"{row['instance']}.npy").astype(np.float64)
        yield Case(row["instance"], points, int(row["k"]), float(row["published"]))


def sum_of_squares(points: Floats, centers: Floats) -> float:
    return float(cdist(points, centers, "sqeuclidean").min(axis=1).sum())


def restarts(case: Case, seconds: float) -> tuple[float, int]:
    """The least sum of squares that scikit-learn reaches in `seconds`, and its runs."""
    end, runs, best = time.perf_counter() + seconds, 0, None
    random = np.random.RandomState(0)
    while best is None or time.perf_counter() < end:
        # Ten at a time, so that checking the input takes little of its time.
        model = cluster.KMeans(case.k, n_init=10, random_state=random).fit(case.points)
        best, runs = model if best is None or model.inertia_ < best.inertia_ else best, runs + 10
    return sum_of_squares(case.points, best.cluster_centers_), runs


def main() -> None:
    parser = harness.options(__doc__)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    harness.heading(
        "k-means with free centers, compilation included",
        *("instance", "k", "sum of squares", "over published", "proven gap", "seconds"),
        *("scikit-learn's runs", "its best over ours"),
    )
    excesses, losses = [], 0
    for case in cases(options.data):
        model = kc.KMeans(case.k, random_state=options.seed)
        seconds = harness.once(partial(model.fit, case.points))[1]
        ours = sum_of_squares(case.points, model.cluster_centers_)
        theirs, runs = restarts(case, seconds)
        losses += ours > theirs * (1 + TIE)
        if case.published:
            excesses.append(100 * (ours / case.published - 1))
        harness.row(
            *(case.name, case.k, f"{ours:.8g}", f"{excesses[-1]:+.3f}%" if case.published else ""),
            *(f"{model.gap_:.0%}", f"{seconds:.1f}", runs, f"{theirs / ours - 1:+.4%}"),
        )
    if excesses:
        harness.target("the mean % over published", statistics.mean(excesses), at_most=0.1)
        harness.target("the worst % over published", max(excesses), at_most=0.5)
    harness.target("the number of cases above scikit-learn", losses, at_most=0)


if __name__ == "__main__":
    main()
