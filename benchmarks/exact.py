"""Branching against default solves and against HiGHS, and default answers on covering costs."""

import math
from collections.abc import Iterable, Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

import kclust_jax as kc
from benchmarks import harness, textbook
from benchmarks.instances import random_graph, table, tsplib, uniform

PARTS = ("graphs", "peer", "plane", "covering")
AGAINST_PEER = ("pmed6", "pmed11", "pmed12", "pmed16", "pmed17")
PLANAR = ("rl1304", "pcb3038")
MOST_RATIO = 100
"""A planar case counts if it is proven within so many default solves."""
SEEDS = 5


class Case(NamedTuple):
    name: str
    problem: kc.Problem
    optimum: float | None = None


class Run(NamedTuple):
    proven: bool
    exact_seconds: float
    default_seconds: float


def graphs(data: Path | None) -> Iterator[Case]:
    """OR-Library, or random graphs of its kind."""
    if data is not None:
        for row in table(data / "orlib" / "optima.csv"):
            problem = kc.read_problem(data / "orlib" / f"{row['instance']}.txt")
            yield Case(row["instance"], problem, int(row["optimum"]))
        return
    for size, k in ((200, 5), (300, 5), (300, 10)):
        yield Case(f"graph of {size}", random_graph(size, k))


def plane(data: Path | None) -> Iterator[Case]:
    if data is None:
        for k in (20, 100):
            yield Case("2,000 uniform", kc.Problem.from_points(uniform(2000, 2), k))
        return
    for row in table(data / "tsplib" / "published.csv"):
        if (name := row["instance"]) in PLANAR:
            yield Case(name, tsplib(data, name, int(row["k"])), int(row["best_known"]))


def covering(data: Path | None) -> Iterator[Case]:
    """Matrices in which each site is cheap for ten of a hundred clients."""
    if data is not None:
        for row in table(data / "gap" / "optima.csv"):
            path = data / "gap" / f"{row['instance']}.csv"
            problem = kc.read_problem(path, int(row["k"]), kind="matrix")
            yield Case(row["instance"], problem, int(row["optimum"]))
        return
    for seed in range(2):
        random, costs = np.random.default_rng(seed), np.full((100, 100), 30_000)
        for site in range(100):
            costs[random.choice(100, 10, replace=False), site] = random.integers(5, size=10)
        yield Case(f"covering {seed}", kc.Problem.from_distances(costs, 15))


def is_proven(case: Case, found: kc.Solution) -> bool:
    """Whether `found` is optimal to `tol`, verifies, and agrees with the published optimum."""
    checked = kc.verify(case.problem, found)
    agrees = case.optimum is None or checked.lower_bound <= case.optimum <= checked.cost
    return found.status == "optimal" and agrees


def against_default(title: str, cases: Iterable[Case], limit: float) -> list[Run]:
    """The exact solve runs first, so that all compilation counts against it."""
    columns = "k", "default gap", "default s", "exact s", "ratio", "nodes", "gap", "verify s"
    harness.heading(title, "instance", *columns, "above optimum")
    runs = []
    for case in cases:
        found, seconds = harness.once(partial(kc.solve, case.problem, exact=True, time_limit=limit))
        default, usual = harness.once(partial(kc.solve, case.problem))
        proven, checking = harness.once(partial(is_proven, case, found))
        runs.append(Run(proven, seconds, usual))
        times = f"{usual:.2f}", f"{seconds:.2f}", f"{seconds / usual:.1f}"
        proof = 0 if found.tree is None else found.tree.nodes, f"{found.gap:.4%}", f"{checking:.2f}"
        excess = "" if case.optimum is None else f"{found.cost - case.optimum:g}"
        harness.row(case.name, case.problem.k, f"{default.gap:.3%}", *times, *proof, excess)
    return runs


def on_graphs(data: Path | None, limit: float) -> None:
    runs = against_default("Graphs", graphs(data), limit)
    proven, exact, default = np.sum(runs, axis=0)
    print(f"\nIn all: {exact:.1f} s exact, {default:.1f} s default")
    harness.target("the number proven and verified", proven, at_least=len(runs))
    harness.target("the time over the default solves'", exact / default, at_most=5)


def in_the_plane(data: Path | None, limit: float) -> None:
    runs = against_default("The plane", plane(data), limit)
    quick = sum(proven and exact <= MOST_RATIO * default for proven, exact, default in runs)
    name = f"the number of {len(runs)} proven within {MOST_RATIO} default solves"
    harness.target(name, quick, at_least=math.ceil(len(runs) * 17 / 19))


def against_peer(data: Path | None, limit: float) -> None:
    """A peer that is stopped at the `limit` counts with that time, which understates the ratio."""
    harness.heading("Against HiGHS", "instance", "warm s", "first s", "HiGHS s", "ratio")
    ratios = []
    for case in graphs(data):
        if data is None or case.name in AGAINST_PEER:
            found, seconds, extra = harness.timed(partial(kc.solve, case.problem, exact=True), 1)
            peer = textbook.solve(case.problem, limit)
            if not is_proven(case, found) or peer.cost < found.lower_bound * (1 - 1e-6):
                raise AssertionError(f"{case.name}: {found} against HiGHS's {peer}")
            ratios.append(peer.seconds / seconds)
            over = "" if peer.proven else "over "
            theirs = f"{over}{peer.seconds:.1f}", f"{over}{ratios[-1]:.0f}"
            harness.row(case.name, f"{seconds:.2f}", f"{seconds + extra:.2f}", *theirs)
    harness.target("the geometric mean of the ratios", harness.geometric_mean(ratios), at_least=30)


def on_covering_costs(data: Path | None, limit: float) -> None:
    """Our worst of five seeds, against HiGHS in the time of our slowest."""
    columns = "optimum", "our costs", "most s", "HiGHS in that time"
    harness.heading("Covering costs, at default settings", "instance", *columns)
    ratios, beaten = [], 0
    for name, problem, optimum in covering(data):
        runs = [harness.once(partial(kc.solve, problem, seed=seed)) for seed in range(SEEDS)]
        costs, most = [found.cost for found, _ in runs], max(seconds for _, seconds in runs)
        optimum = optimum or kc.solve(problem, exact=True, time_limit=limit).lower_bound
        peer = textbook.solve(problem, most)
        ratios.append(max(costs) / optimum)
        beaten += peer.cost < max(costs) * (1 - 1e-6)
        ours = ", ".join(f"{cost:g}" for cost in costs)
        harness.row(name, f"{optimum:g}", ours, f"{most:.1f}", f"{peer.cost:g}")
    harness.target("the worst cost over the optimum", max(ratios), at_most=1.2)
    harness.target("the number on which HiGHS does better", beaten, at_most=0)


def main() -> None:
    parser = harness.options(__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS, help="parts to run")
    parser.add_argument("--limit", type=float, default=600, help="seconds for any one exact solve")
    options = parser.parse_args()
    steps = on_graphs, against_peer, in_the_plane, on_covering_costs
    for part, step in zip(PARTS, steps, strict=True):
        if part in options.only:
            step(options.data, options.limit)


if __name__ == "__main__":
    main()
