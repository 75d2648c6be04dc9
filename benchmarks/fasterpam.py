"""`solve` beside FasterPAM at its fastest: one thread, on a column-major float32 matrix."""

from functools import partial
from itertools import product
from pathlib import Path

import jax
import kmedoids
import numpy as np
from sklearn.datasets import load_digits

import kclust_jax as kc
from benchmarks import harness
from benchmarks.instances import clustered, named, tsplib
from kclust_jax.problem.problem import total_cost


@jax.jit
def _planar_matrix(points: jax.Array) -> jax.Array:
    """One fused pass on all cores: several times faster than SciPy's or scikit-learn's."""
    x, y = points.T
    return jax.numpy.floor(jax.numpy.sqrt((x[:, None] - x) ** 2 + (y[:, None] - y) ** 2))


def _matrix(points: np.ndarray, power: int) -> np.ndarray:
    centered = (points - points.mean(axis=0)).astype(np.float32)
    if points.shape[1] == 2:
        return np.asarray(_planar_matrix(centered))
    sizes = np.square(centered).sum(axis=1)
    squares = centered @ (-2 * centered.T)
    squares += sizes
    squares += sizes[:, None]
    np.fill_diagonal(np.maximum(squares, 0, out=squares), 0)
    return squares if power == 2 else np.sqrt(squares, out=squares)


def _fasterpam(matrix: np.ndarray, k: int, seed: int) -> np.ndarray:
    return kmedoids.fasterpam(matrix.T, k, n_cpu=1, random_state=seed).medoids.astype(np.intp)


def one_run(data: Path | None, seeds: int = 3) -> None:
    columns = "our s", "compile s", "matrix s", "FasterPAM s", "time ratio", "its cost over ours"
    harness.heading("One FasterPAM run", "instance", "k", *columns, "our proven gap")
    ratios, losses = [], 0
    for name, k in product(("usa13509", "sw24978"), (10, 100, 1000)):
        problem = tsplib(data, name, k)
        points, metric = problem.space.points, problem.space.metric
        ours = harness.timed(
            lambda k=k, x=points, metric=metric: kc.solve(
                kc.Problem.from_points(x, k, metric=metric)
            ),
            repeats=2,
        )
        matrix = harness.timed(partial(_matrix, points, 1), repeats=1)
        runs = [harness.once(partial(_fasterpam, matrix.result, k, seed)) for seed in range(seeds)]
        excess = [total_cost(problem, centers) / ours.result.cost - 1 for centers, _ in runs]
        search = float(np.median([seconds for _, seconds in runs]))
        ratios.append(ours.seconds / (matrix.seconds + search))
        losses += sum(one < 0 for one in excess)
        times = ours.seconds, ours.compile_seconds, matrix.seconds, search, ratios[-1]
        spread = f"{min(excess):+.4%} to {max(excess):+.4%}"
        figures = *(f"{one:.2f}" for one in times), spread, f"{ours.result.gap:.3%}"
        harness.row(named(data, name), k, *figures)
        del matrix
    harness.target("our time over FasterPAM's", harness.geometric_mean(ratios), at_most=1)
    harness.target("the number of its runs that cost less", losses, at_most=0)


def same_time() -> None:
    columns = "k", "p", "our s", "compile s", "its restarts", "its best over ours", "our proven gap"
    harness.heading("FasterPAM with restarts, in our time", "data", *columns)
    sets, losses = {"digits": load_digits().data, "10,000 x 128": clustered(10_000, 128)}, 0
    for (name, points), k, power in product(sets.items(), (10, 100), (1, 2)):
        problem = kc.Problem.from_points(points, k, power=power)
        ours = harness.timed(partial(kc.solve, problem), repeats=1)
        matrix, costs, spent = _matrix(points, power), [], 0.0  # its matrix is not charged
        while spent < ours.seconds:
            centers, seconds = harness.once(partial(_fasterpam, matrix, k, len(costs)))
            costs.append(total_cost(problem, np.sort(centers)))
            spent += seconds
        excess = min(costs) / total_cost(problem, ours.result.centers) - 1
        losses += excess < -1e-12
        times = f"{ours.seconds:.2f}", f"{ours.compile_seconds:.1f}"
        harness.row(name, k, power, *times, len(costs), f"{excess:+.4%}", f"{ours.result.gap:.3%}")
    harness.target("the number of cases where its best costs less", losses, at_most=0)


if __name__ == "__main__":
    one_run(harness.options(__doc__).parse_args().data)
    same_time()
