"""The rounding to k + O(1) facilities: its counts, costs, speed and memory, and the whole chain.

python -m benchmarks.pseudo --data FOLDER --baselines FILE
"""

from collections.abc import Iterator
from functools import cache
from pathlib import Path
from types import ModuleType

import numpy as np

import kclust_jax as kc
from benchmarks import harness
from kclust_jax.arrays import Floats
from kclust_jax.problem.problem import fractional_costs

REPETITIONS = {10: 2048, 100: 512, 1000: 200}
"""By k. A repetition's time grows with k, and the spread of its cost shrinks."""

TSPLIB = ("fl1400", "pcb3038")


@cache
def lp_solution(data: Path, name: str, k: int) -> tuple[kc.Problem, Floats]:
    problem = kc.read_problem(data / "tsplib" / f"{name}.tsp", k, rounding="floor")
    return problem, kc.solve_lp(problem).y


def quarters(k: int) -> tuple[kc.Problem, Floats]:
    """4k random points in the unit square, with y = 1/4 everywhere."""
    points = np.random.default_rng(0).random((4 * k, 2))
    return kc.Problem.from_points(points, k), np.full(4 * k, 0.25)


def cases(data: Path) -> Iterator[tuple[str, kc.Problem, Floats]]:
    for k in REPETITIONS:
        yield f"{4 * k} random points", *quarters(k)
        for name in TSPLIB:
            yield name, *lp_solution(data, name, k)


def spread(counts: np.ndarray, k: int) -> list[int]:
    """The 5th, 50th and 95th percentiles of the facilities beyond k."""
    return np.quantile(counts - k, [0.05, 0.5, 0.95], method="inverted_cdf").astype(int).tolist()


def quality(data: Path) -> None:
    harness.heading(
        "Facilities beyond k (5th, 50th, 95th percentile) and mean cost over the fractional cost",
        *("instance", "k", "fractional facilities", "repetitions"),
        *("pseudo: extra", "pseudo: cost", "Algorithm 1: extra", "Algorithm 1: cost"),
    )
    extras, ratios = [], []
    for name, problem, y in cases(data):
        k, fractional_cost = problem.k, fractional_costs(problem, y).sum()
        cells = [name, k, np.count_nonzero((y > 0) & (y < 1)), REPETITIONS[k]]
        for method in ("pseudo", "lmp"):
            found = kc.sample_roundings(problem, y, REPETITIONS[k], method=method)
            extra, ratio = spread(found.counts, k), found.costs.mean() / fractional_cost
            cells += [", ".join(f"{count:+}" for count in extra), f"{ratio:.3f}"]
            if method == "pseudo":
                extras.append(extra[-1])
                ratios.append(ratio)
        harness.row(*cells)
    harness.target("the largest 95th percentile of facilities beyond k", max(extras), at_most=6)
    harness.target("the largest mean cost over the fractional cost", max(ratios), at_most=1.12)


def speed(data: Path, baselines: ModuleType) -> None:
    problem, y = lp_solution(data, "pcb3038", 100)
    support = np.flatnonzero(y)
    distances = problem.space.facility_distances(support, support)
    ours = harness.timed(lambda: kc.sample_roundings(problem, y, 512, method="pseudo"), 2)
    theirs = harness.timed(lambda: baselines.compiled(distances, y[support], 4096), 2)
    harness.heading("pcb3038 at k = 100, preprocessing included", "rounding", "ms per repetition")
    harness.row("pseudo", f"{ours.seconds / 512 * 1e3:.3f}")
    harness.row("Algorithm 1, compiled baseline", f"{theirs.seconds / 4096 * 1e3:.3f}")
    ratio = (ours.seconds / 512) / (theirs.seconds / 4096)
    harness.target("a repetition's time over the compiled baseline's", ratio, at_most=200)


def round_and_price(problem: kc.Problem, y: Floats) -> float:
    return float(kc.sample_roundings(problem, y, 200, method="pseudo").costs.mean())


def memory(data: Path) -> None:
    harness.heading("200 repetitions at k = 1000", "instance", "peak GB of the process")
    peaks = []
    for name, case in (
        ("4000 random points", quarters(1000)),
        ("pcb3038", lp_solution(data, "pcb3038", 1000)),
    ):
        peaks.append(harness.with_peak_memory(round_and_price, *case)[1])
        harness.row(name, f"{peaks[-1]:.2f}")
    harness.target("the peak memory in GB", max(peaks), at_most=2)


def whole_chain(data: Path) -> None:
    harness.heading(
        'solve(method="paper")', "instance", "k", "cost", "lower bound", "gap", "seconds"
    )
    for k in (10, 100):
        problem = lp_solution(data, "pcb3038", k)[0]
        found, seconds = harness.once(lambda problem=problem: kc.solve(problem, method="paper"))
        figures = f"{found.cost:.0f}", f"{found.lower_bound:.0f}", f"{found.gap:.2%}"
        harness.row("pcb3038", k, *figures, f"{seconds:.1f}")


def main() -> None:
    options = harness.options(__doc__, baselines=True).parse_args()
    quality(options.data)
    speed(options.data, options.baselines)
    memory(options.data)
    whole_chain(options.data)


if __name__ == "__main__":
    main()
