"""What each heuristic of the search earns: the same solves, with one of them switched off."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np
from sklearn.datasets import load_digits

import kclust_jax as kc
from benchmarks import features, harness
from benchmarks.exact import covering, graphs
from benchmarks.instances import named, patches, tsplib, uniform

SWITCHES = {
    "Annealing": ("swaps.Swaps.anneal", lambda swaps, core, chosen, *_: chosen),
    "Recombining": ("evolve.recombine", lambda core, table, parents, *_: parents[0]),
    "Covering": ("improve.cover", lambda problem, centers, *_: centers),
    "Drift": ("drift.drift", lambda *_: False),
    "Shaking": ("improve.shake", lambda *_: None),
    "Widening": ("improve.widen", lambda *_: None),
}
"""For each heuristic, what to replace in `kclust_jax.search`, and with what."""
TSPLIB = {"rl1304": (10,), "fl1400": (100, 500), "pcb3038": (20, 100, 300), "sw24978": (100,)}
GRAPHS, COVERS = slice(None, None, 4), slice(3, 4)
"""The instances that are taken from these sets."""


def cases(data: Path | None) -> Iterator[tuple[str, kc.Problem]]:
    for case in (*list(graphs(data))[GRAPHS], *list(covering(data))[COVERS]):
        yield case.name, case.problem
    for name, ks in TSPLIB.items():
        yield from ((named(data, name), tsplib(data, name, k)) for k in ks)
    sets = {
        "digits": (load_digits().data, (20, 100)),
        "6,000 patches": (patches(6000), (30, 100)),
        "15,000 uniform": (uniform(15_000, 2), (30, 100)),
    }
    for name, (points, ks) in sets.items():
        yield from ((name, kc.Problem.from_points(points, k)) for k in ks)
    for name, points, k, metric in features.cases(data):
        yield name, kc.Problem.from_points(points, k, metric=metric)


def _solved(problems: list[kc.Problem]) -> tuple[np.ndarray, float]:
    return harness.once(lambda: np.array([kc.solve(problem).cost for problem in problems]))


def main() -> None:
    names, problems = zip(*cases(harness.options(__doc__).parse_args().data), strict=True)
    solved = partial(_solved, list(problems))
    solved()  # compiles
    usual, seconds = solved()
    columns = "Worse", "Better", "Largest loss", "On", "Time"
    harness.heading(f"{len(names)} cases in {seconds:.0f} s", "Without", *columns)
    idle = 0
    for heuristic, (target, stand_in) in SWITCHES.items():
        with mock.patch(f"kclust_jax.search.{target}", stand_in):
            costs, taken = solved()
        losses = costs / usual - 1
        worse, better, worst = (losses > 1e-9).sum(), (losses < -1e-9).sum(), losses.argmax()
        idle += not worse
        place = f"{names[worst]}, k = {problems[worst].k}"
        harness.row(
            heuristic, worse, better, f"{losses[worst]:.3%}", place, f"{taken / seconds:.0%}"
        )
    harness.target("the number of heuristics that earn nothing", idle, at_most=0)


if __name__ == "__main__":
    main()
