"""Up to 100,000 points without a matrix, beside OneBatchPAM; and the command's start-up."""

import os
import subprocess
import sys
import tempfile
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np

import kclust_jax as kc
from benchmarks import harness
from benchmarks.instances import clustered, named, tsplib, uniform
from kclust_jax.problem.problem import total_cost

CASES = (("pla85900", 100), ("pla85900", 10_000), ("clustered", 100), ("clustered", 1000))


def _problem(data: Path | None, name: str, k: int) -> kc.Problem:
    if name == "clustered":
        return kc.Problem.from_points(clustered(100_000, 2), k)
    return tsplib(data, name, k)


def _ours(data: Path | None, name: str, k: int) -> tuple[kc.Solution, float]:
    return harness.once(partial(kc.solve, _problem(data, name, k)))


def _one_batch(data: Path | None, name: str, k: int) -> tuple[float, float]:
    from onebatch import OneBatchPAM

    problem = _problem(data, name, k)
    points = (problem.space.points - problem.space.points.mean(axis=0)).astype(np.float32)
    model = OneBatchPAM(n_medoids=k, distance="euclidean", random_state=0)
    seconds = harness.once(partial(model.fit, points))[1]
    return total_cost(problem, np.asarray(model.medoid_indices_, dtype=np.intp)), seconds


def large(data: Path | None) -> None:
    columns = (
        "our s, with compilation",
        "GB",
        "proven gap",
        "OneBatchPAM s",
        "GB",
        "its cost over ours",
    )
    harness.heading("Large problems, each in a new process", "points", "k", *columns)
    gaps, peaks = [], []
    for case in CASES:
        (solution, seconds), peak = harness.with_peak_memory(_ours, data, *case)
        (cost, its_seconds), its_peak = harness.with_peak_memory(_one_batch, data, *case)
        gaps.append(100 * solution.gap)
        peaks.append(peak)
        theirs = f"{its_seconds:.1f}", f"{its_peak:.1f}", f"{cost / solution.cost - 1:+.1%}"
        name = case[0] if case[0] == "clustered" else named(data, case[0])
        harness.row(name, case[1], f"{seconds:.1f}", f"{peak:.1f}", f"{solution.gap:.3%}", *theirs)
    harness.target("the worst proven gap in percent", max(gaps), at_most=0.5)
    harness.target("the peak memory in GB", max(peaks), at_most=4)


def growth(seeds: int) -> None:
    columns = "n/k", "seed", "10,000 s", "100,000 s", "ratio", "proven gap at 100,000"
    harness.heading("Ten times the points, warm", "points", *columns)
    ratios: dict[str, list[float]] = {"clustered": [], "uniform": []}
    for draw, share, seed in product((clustered, uniform), (100, 1000), range(seeds)):
        kind = draw.__name__
        problems = [kc.Problem.from_points(draw(n, 2, seed), n // share) for n in (10_000, 100_000)]
        small, big = (harness.timed(partial(kc.solve, one), repeats=2) for one in problems)
        ratios[kind].append(big.seconds / small.seconds)
        figures = f"{small.seconds:.2f}", f"{big.seconds:.2f}", f"{ratios[kind][-1]:.1f}"
        harness.row(kind, share, seed, *figures, f"{big.result.gap:.2%}")
    for kind, found in ratios.items():
        harness.target(f"the worst ratio on {kind} points", max(found), at_most=20)


def start_up(data: Path | None) -> None:
    with tempfile.TemporaryDirectory() as cache:
        np.save(small := Path(cache) / "points.npy", uniform(100, 2))
        arguments = [data / "orlib" / "pmed1.txt"] if data else [small, "-k", "5"]
        commands = (
            [sys.executable, "-c", "import jax"],
            [sys.executable, "-m", "kclust_jax", "solve", *arguments],
        )
        environment = {**os.environ, "XDG_CACHE_HOME": cache}
        run = partial(subprocess.run, env=environment, check=True, capture_output=True)
        bare, whole = (harness.timed(partial(run, command)).seconds for command in commands)
    harness.heading("A whole process, after its first run", "import jax s", "kclust solve s")
    harness.row(f"{bare:.2f}", f"{whole:.2f}")
    harness.target("the ratio", whole / bare, at_most=4)


def main() -> None:
    parser = harness.options(__doc__)
    parser.add_argument("--seeds", type=int, default=1, help="point sets per row of the growth")
    options = parser.parse_args()
    start_up(options.data)
    growth(options.seeds)
    large(options.data)


if __name__ == "__main__":
    main()
