"""`solve` on rows of features, beside FasterPAM with its matrix and beside OneBatchPAM."""

from collections.abc import Iterator
from functools import partial
from itertools import product
from pathlib import Path

import kmedoids
import numpy as np
from sklearn.metrics import pairwise_distances

import kclust_jax as kc
from benchmarks import harness
from benchmarks.instances import clustered, patches
from kclust_jax.problem.problem import total_cost

PUBLISHED = (
    ("mnist5k", 10, "euclidean"),
    ("mnist5k", 100, "euclidean"),
    ("mnist5k", 50, "cosine"),
    ("pendigit", 10, "euclidean"),
    ("pendigit", 100, "manhattan"),
    ("letter", 26, "euclidean"),
)
SEEDS = 5


def cases(data: Path | None) -> Iterator[tuple[str, np.ndarray, int, str]]:
    if data is None:
        yield "5,000 x 128, generated", clustered(5000, 128), 100, "euclidean"
    else:
        for name, k, metric in PUBLISHED:
            yield name, np.load(data / "features" / f"{name}.npy").astype(np.float64), k, metric
    yield "10,000 patches", patches(10_000), 50, "euclidean"


def solved(points: np.ndarray, k: int, metric: str = "euclidean") -> kc.Solution:
    return kc.solve(kc.Problem.from_points(points, k, metric=metric))


def fastest_matrix(points: np.ndarray, metric: str) -> tuple[np.ndarray, float]:
    """The float32 matrix, and the least time in either precision, on one job or on all cores."""
    times = []
    for dtype, jobs in product((np.float64, np.float32), (None, -1)):
        matrix = None  # frees the last one
        rows = points.astype(dtype)
        matrix, seconds = harness.once(partial(pairwise_distances, rows, None, metric, n_jobs=jobs))
        times.append(seconds)
    return matrix.astype(np.float32, copy=False), min(times)


def fasterpam(points: np.ndarray, k: int, metric: str) -> tuple[float, float, float]:
    """The seconds for its matrix, and its median seconds and cost. It is fastest on one thread."""
    matrix, building = fastest_matrix(points, metric)
    problem, times, costs = kc.Problem.from_points(points, k, metric=metric), [], []
    for seed in range(SEEDS):
        search = partial(kmedoids.fasterpam, matrix.T, k, n_cpu=1, random_state=seed)
        found, seconds = harness.once(search)
        times.append(seconds)
        costs.append(total_cost(problem, np.sort(found.medoids.astype(np.intp))))
    return building, float(np.median(times)), float(np.median(costs))


def beside_fasterpam(data: Path | None) -> None:
    columns = "our s", "compile s", "matrix s", "FasterPAM s", "time ratio", "its cost over ours"
    harness.heading("Features, warm", "data", "k", "metric", *columns, "our proven gap")
    ratios, gaps, losses = [], [], 0
    for name, points, k, metric in cases(data):
        ours = harness.timed(partial(solved, points, k, metric), repeats=2)
        building, search, cost = fasterpam(points, k, metric)
        ratios.append(ours.seconds / (building + search))
        gaps.append(100 * ours.result.gap)
        excess = cost / ours.result.cost - 1
        losses += excess < -1e-9
        times = ours.seconds, ours.compile_seconds, building, search, ratios[-1]
        figures = (f"{one:.2f}" for one in times)
        harness.row(name, k, metric, *figures, f"{excess:+.3%}", f"{ours.result.gap:.3%}")
    harness.target("our time over FasterPAM's", harness.geometric_mean(ratios), at_most=1.5)
    harness.target("the worst time ratio", max(ratios), at_most=3)
    harness.target("the number of cases above its median cost", losses, at_most=0)
    harness.target("the worst proven gap in percent", max(gaps), at_most=0.5)


def _ours(count: int, k: int) -> tuple[float, float, float]:
    solution, seconds = harness.once(partial(solved, patches(count), k))
    return solution.cost, seconds, solution.gap


def _one_batch(count: int, k: int) -> tuple[float, float]:
    from onebatch import OneBatchPAM

    points, model = patches(count), OneBatchPAM(n_medoids=k, distance="euclidean", random_state=0)
    seconds = harness.once(partial(model.fit, points.astype(np.float32)))[1]
    centers = np.sort(np.asarray(model.medoid_indices_, dtype=np.intp))
    return total_cost(kc.Problem.from_points(points, k), centers), seconds


def streamed(count: int = 60_000, k: int = 100) -> None:
    columns = "our s", "GB", "proven gap", "OneBatchPAM s", "GB", "its cost over ours"
    harness.heading("No stored matrix, with compilation", "patches", "k", *columns)
    (cost, seconds, gap), peak = harness.with_peak_memory(_ours, count, k)
    (its_cost, its_seconds), its_peak = harness.with_peak_memory(_one_batch, count, k)
    theirs = f"{its_seconds:.1f}", f"{its_peak:.1f}", f"{its_cost / cost - 1:+.1%}"
    harness.row(f"{count:,}", k, f"{seconds:.1f}", f"{peak:.1f}", f"{gap:.3%}", *theirs)
    harness.target("the proven gap in percent", 100 * gap, at_most=0.5)
    harness.target("the peak memory in GB", peak, at_most=4)


if __name__ == "__main__":
    parser = harness.options(__doc__)
    parser.add_argument("--only", choices=("fasterpam", "streamed"), help="one table")
    options = parser.parse_args()
    if options.only != "streamed":
        beside_fasterpam(options.data)
    if options.only != "fasterpam":
        streamed()
