"""The world's places and up to a million points, each solved in a new process."""

import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np

import kclust_jax as kc
from benchmarks import harness
from benchmarks.instances import clustered, uniform, world
from benchmarks.traced import EARLY_COLUMNS, Run, early_targets, traced

RELEASE = "509a317"
SOLVE = """
import json, sys, time, numpy, kclust_jax as kc
points, start = numpy.load(sys.argv[1]), time.perf_counter()
solution = kc.solve(kc.Problem.from_points(points, int(sys.argv[2])))
print(json.dumps([time.perf_counter() - start, solution.gap]))
"""
COLUMNS = "k", "Proven gap", "s", "GB", "`verify`, s", *EARLY_COLUMNS


def _run(points: np.ndarray, k: int, options: dict) -> Run:
    return traced(partial(kc.Problem.from_points, points, k, **options))


def _row(name: str, points: np.ndarray, k: int, **options: object) -> tuple[Run, float]:
    run, peak = harness.with_peak_memory(_run, points, k, options)
    figures = (f"{one:.1f}" for one in (run.seconds, peak, run.verify_seconds))
    harness.row(name, k, f"{run.gap:.3%}", *figures, *run.early_cells())
    return run, peak


def _growth_targets(pairs: list[list[tuple[Run, float]]], most: float) -> None:
    """Each pair holds the run and peak of a tenth, and those of the whole."""
    ratio = max(whole.seconds / tenth.seconds for (tenth, _), (whole, _) in pairs)
    runs, peaks = zip(*(whole for _, whole in pairs), strict=True)
    harness.target("the worst gap in percent", 100 * max(run.gap for run in runs), at_most=0.25)
    harness.target("the worst time over a tenth's", ratio, at_most=most)
    harness.target("the peak memory in GB", max(peaks), at_most=4)
    early_targets(runs)


def places(data: Path | None) -> None:
    harness.heading("Places by population", "Places", *COLUMNS)
    points, weights = world(data)
    order = np.random.default_rng(0).permutation(len(points))
    parts = np.sort(order[: len(points) // 10]), np.sort(order)
    pairs = [
        [
            _row(f"{len(part):,}", points[part], k, metric="haversine", weights=weights[part])
            for part in parts
        ]
        for k in (100, 1000)
    ]
    _growth_targets(pairs, 15)


def million(k: int = 1000) -> None:
    harness.heading("Clustered points in the plane", "Points", *COLUMNS)
    _growth_targets([[_row(f"{n:,}", clustered(n, 2), k) for n in (10**5, 10**6)]], 12)


def _released(folder: Path, points: np.ndarray, k: int) -> list[float]:
    """The seconds and the gap of the release that is unpacked in `folder`."""
    np.save(folder / "points.npy", points)
    paths = {"PYTHONPATH": os.pathsep.join(map(str, (folder, folder / "kernels")))}
    command = sys.executable, "-c", SOLVE, "points.npy", str(k)
    return json.loads(subprocess.check_output(command, cwd=folder, env=os.environ | paths))


def beside_release(count: int = 100_000) -> None:
    harness.heading(f"{count:,} points, beside commit {RELEASE}", "Points", *COLUMNS)
    archive = subprocess.check_output(["git", "archive", RELEASE], cwd=Path(__file__).parents[1])
    runs, ratios, widenings = [], [], 0
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(archive)) as tar:
        tar.extractall(folder, filter="data")
        for draw, k in product((clustered, uniform), (100, 1000)):
            runs.append(_row(draw.__name__, draw(count, 2), k)[0])
            seconds, gap = _released(Path(folder), draw(count, 2), k)
            harness.row(f"at {RELEASE}", k, f"{gap:.3%}", f"{seconds:.1f}", *[""] * 5)
            ratios.append(runs[-1].seconds / seconds)
            widenings += runs[-1].gap > gap
    harness.target("the worst time over the release's", max(ratios), at_most=0.5)
    harness.target("the number of wider gaps", widenings, at_most=0)
    early_targets(runs)


def main() -> None:
    parser = harness.options(__doc__)
    parser.add_argument("--only", choices=("places", "million", "release"), help="one table")
    options = parser.parse_args()
    tables = {"places": partial(places, options.data), "million": million}
    for name, table in (tables | {"release": beside_release}).items():
        if options.only in (None, name):
            table()


if __name__ == "__main__":
    main()
