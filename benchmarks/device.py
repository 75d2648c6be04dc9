"""XLA's share of a solve's CPU time, and what the GPU's programs would ask of the host."""

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import jax
import numpy as np
from sklearn.metrics import pairwise_distances

import kclust_jax as kc
from benchmarks import instances
from benchmarks.as_gpu import as_gpu
from benchmarks.harness import heading, options, row, target
from kclust_jax.engine import placement

LEAST_SHARES = {"features": 0.8, "a matrix": 0.8, "the plane": 0.65}
MOST_WAITS = 10_000
TABLE_WIDTH = 2
"""An array with more entries than this for each client is a table."""


class XlaClock:
    """The process's CPU time while any of the engine's compiled programs runs.

    Each launch is waited for, so no work of the host's overlaps it. XLA's threads cannot be told by
    their names, and it runs short programs on the caller's.
    """

    def __init__(self) -> None:
        self.seconds, self._running, self._lock = 0.0, 0, threading.Lock()

    def _count(self, change: int) -> None:
        with self._lock:
            if 0 in (self._running, self._running + change):
                self.seconds -= change * time.process_time()
            self._running += change

    def running(self) -> AbstractContextManager[Any]:
        compiled = placement._compiled

        def launch(program: Callable[..., Any], *arguments: Any) -> Any:
            self._count(1)
            results = jax.block_until_ready(program(*arguments))
            self._count(-1)
            return results

        return mock.patch.object(
            placement, "_compiled", lambda *how: partial(launch, compiled(*how))
        )


def share_cases(data: Path | None) -> Iterator[tuple[str, str, Any]]:
    """Each case's kind and name, and the way to build its problem."""
    points, matrix = kc.Problem.from_points, kc.Problem.from_distances
    patches = instances.patches(10_000)
    yield "features", "10,000 patches, k = 50", partial(points, patches, 50)
    if data is not None:
        mnist, pendigit, letter = (
            np.load(data / "features" / f"{name}.npy").astype(float)
            for name in ("mnist5k", "pendigit", "letter")
        )
        yield "features", "mnist5k, k = 10", partial(points, mnist, 10)
        yield "features", "mnist5k, k = 100", partial(points, mnist, 100)
        yield (
            "features",
            "pendigit, Manhattan, k = 100",
            partial(points, pendigit, 100, metric="manhattan"),
        )
        yield "features", "letter, k = 26", partial(points, letter, 26)
        yield "a matrix", "mnist5k, k = 100", partial(matrix, pairwise_distances(mnist), 100)
        yield "a matrix", "pendigit, k = 10", partial(matrix, pairwise_distances(pendigit), 10)
    yield "a matrix", "10,000 patches, k = 50", partial(matrix, pairwise_distances(patches), 50)
    for kind, k in (
        (instances.clustered, 100),
        (instances.clustered, 1000),
        (instances.uniform, 100),
    ):
        yield "the plane", f"35,000 {kind.__name__}, k = {k}", partial(points, kind(35_000, 2), k)


def shares(data: Path | None) -> None:
    heading("XLA's share of a warm solve", "Kind", "Case", "CPU seconds", "In XLA", "Share")
    found: dict[str, list[float]] = {kind: [] for kind in LEAST_SHARES}
    for kind, name, build in share_cases(data):
        for _ in range(2):  # some kernels are compiled only when they are wanted again
            kc.solve(build())
        problem = build()
        clock, start = XlaClock(), time.process_time()
        with clock.running():
            kc.solve(problem)
        whole, own = time.process_time() - start, clock.seconds
        found[kind].append(own / whole)
        row(kind, name, f"{whole:.2f}", f"{own:.2f}", f"{own / whole:.0%}")
    for kind, least in LEAST_SHARES.items():
        target(f"XLA's least share on {kind}", min(found[kind]), at_least=least)


def waits(count: int, k: int, dimension: int) -> None:
    problem = kc.Problem.from_points(instances.clustered(count, dimension), k)
    with as_gpu() as tally:
        solution = kc.solve(problem)
    title = f"The GPU's programs for {count:,} × {dimension} clustered points, k = {k}"
    heading(title, "Kernel", "Launches", "Predicates")
    for name, launches in tally.launches.items():
        row(name, f"{launches:,}", f"{tally.predicates[name]:,}")
    print(f"\nGap {solution.gap:.3%} in {solution.iterations} rounds.", end=" ")
    print(f"{tally.uploaded_bytes / 1e6:,.0f} MB uploaded in all.")
    target("the number of waits for the host", tally.waits, at_most=MOST_WAITS)
    target("the number of tables uploaded again", tally.repeats(TABLE_WIDTH * count), at_most=0)


def main() -> None:
    parser = options(__doc__)
    parser.add_argument("--only", choices=["shares", "waits"])
    parser.add_argument("--points", type=int, default=100_000, help="for the count of waits")
    parser.add_argument("--dimension", type=int, default=2, help="likewise")
    parser.add_argument("-k", type=int, default=1000, help="likewise")
    arguments = parser.parse_args()
    if arguments.only != "waits":
        shares(arguments.data)
    if arguments.only != "shares":
        waits(arguments.points, arguments.k, arguments.dimension)


if __name__ == "__main__":
    main()
