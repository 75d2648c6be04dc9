"""Opening costs, capacities and a maximum distance, against the textbook model in HiGHS."""

import math
import statistics
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

import kclust_jax as kc
from benchmarks import harness, instances, textbook

TIMED = ("capa", "MO1", "MP1", "generated")
"""The cases with opening costs on which the peer is timed."""
AHEAD = 30
"""The peer is stopped there at so many times our time."""
PEER_PAIRS = 10**6
"""The peer is not run on more pairs: its model alone then takes gigabytes."""
LARGE = {"uniform": instances.uniform, "clustered": instances.clustered}
NOISE = 1e-7
"""Published optima are rounded."""


class Case(NamedTuple):
    """`best` is the best cost known, or NaN."""

    name: str
    problem: kc.Problem
    best: float = math.nan


def _with_fees(data: Path | None) -> Iterator[Case]:
    if data is None:
        random = np.random.default_rng(0)
        costs, fees = random.uniform(2, 40, (100, 100)), random.uniform(50, 300, 100)
        yield Case("generated", kc.Problem.from_distances(costs, None, opening_costs=fees))
        return
    for entry in instances.table(data / "opening" / "optima.csv"):
        name = entry["instance"]
        costs = pd.read_csv(data / "opening" / f"{name}.csv", index_col=0)
        fees = pd.read_csv(data / "opening" / f"{name}_sites.csv", index_col=0)["opening_cost"]
        problem = kc.Problem.from_distances(
            np.array(costs), None, opening_costs=np.array(fees[costs.columns])
        )
        yield Case(name, problem, float(entry["optimum"]))


def _with_capacities(data: Path | None, *, small: bool) -> Iterator[Case]:
    if data is None:
        count, k = (40, 4) if small else (300, 25)
        demands = np.random.default_rng(0).integers(1, 21, count)
        limits = {"capacities": np.ceil(1.1 * demands.sum() / k), "demands": demands}
        yield Case("generated", kc.Problem.from_points(instances.uniform(count, 2), k, **limits))
        return
    for entry in instances.table(data / "capacitated" / "optima.csv"):
        if (name := entry["instance"]).startswith("cpmp") != small:
            continue
        rows = pd.read_csv(data / "capacitated" / f"{name}.csv")
        points, k = np.array(rows[["x", "y"]], float), int(entry["k"])
        limits = {"capacities": np.array(rows["capacity"]), "demands": np.array(rows["demand"])}
        if entry["rounding"] == "floor":
            problem = kc.Problem.from_distances(np.floor(cdist(points, points)), k, **limits)
        else:
            problem = kc.Problem.from_points(points, k, **limits)
        yield Case(name, problem, float(entry["best_known"]))


def _with_reach(data: Path | None) -> Iterator[Case]:
    if data is None:
        points = instances.uniform(100, 2)
        yield Case("generated", kc.Problem.from_points(points, 10, max_distance=0.21))
        return
    for entry in instances.table(data / "orlib" / "radii.csv")[:10]:
        plain = kc.read_problem(data / "orlib" / f"{entry['instance']}.txt")
        for factor in (1, 1.1):
            reach = factor * float(entry["radius"])
            problem = kc.Problem.from_distances(plain.costs(), plain.k, max_distance=reach)
            yield Case(f"{entry['instance']} at {factor}", problem)


def _solved(problem: kc.Problem) -> tuple[kc.Solution, float]:
    """A solution and its seconds, once it is seen to keep the limits at the cost that it claims."""
    found, seconds = harness.once(lambda: kc.solve(problem))
    paid = problem.costs(facilities=found.centers)[np.arange(problem.n_clients), found.labels]
    fees = 0 if problem.opening_costs is None else problem.opening_costs[found.centers].sum()
    assert math.isclose(paid.sum() + fees, found.cost)
    if problem.capacities is not None:
        loads = np.bincount(found.labels, problem.demands, len(found.centers))
        assert (loads <= problem.capacities[found.centers] * (1 + 1e-12)).all()
    return found, seconds


def _best(case: Case) -> float:
    return textbook.solve(case.problem, tol=0).cost if math.isnan(case.best) else case.best


def opening(data: Path | None) -> None:
    columns = "Case", "Over the optimum", "Proven gap", "Seconds", "HiGHS", "Ratio"
    harness.heading("Opening costs", *columns)
    missed, ratios = 0, []
    for case in _with_fees(data):
        found, seconds = _solved(case.problem)
        excess, peer = found.cost / _best(case) - 1, ["", ""]
        missed += excess > NOISE
        if case.name in TIMED:
            theirs = textbook.solve(case.problem, AHEAD * seconds)
            ratios.append(theirs.seconds / seconds)
            more = "" if theirs.proven else "> "
            peer = [f"{more}{theirs.seconds:.1f}", f"{more}{ratios[-1]:.0f}"]
        harness.row(case.name, f"{excess:z.4%}", f"{found.gap:.2%}", f"{seconds:.2f}", *peer)
    harness.target("optima missed", missed, at_most=0)
    harness.target("the least ratio", min(ratios), at_least=20)


def small(data: Path | None) -> None:
    harness.heading("Capacities, small", "Case", "Over the optimum", "Proven gap", "Seconds")
    excesses = []
    for case in _with_capacities(data, small=True):
        found, seconds = _solved(case.problem)
        excesses.append(found.cost / _best(case) - 1)
        harness.row(case.name, f"{excesses[-1]:z.3%}", f"{found.gap:.2%}", f"{seconds:.2f}")
    harness.target("the mean excess in %", 100 * statistics.mean(excesses), at_most=0.1)


def medium(data: Path | None) -> None:
    columns = "Case", "Over the best known", "Proven gap", "Seconds", "HiGHS over ours, by then"
    harness.heading("Capacities, medium", *columns)
    excesses, gaps, beaten = [], [], 0
    for case in _with_capacities(data, small=False):
        found, seconds = _solved(case.problem)
        fits = case.problem.n_clients * case.problem.n_facilities <= PEER_PAIRS
        theirs = textbook.solve(case.problem, seconds).cost if fits else math.inf
        excesses.append(found.cost / case.best - 1)
        gaps.append(found.gap)
        beaten += theirs < found.cost * (1 - NOISE)
        peer = "no answer" if theirs == math.inf else f"{theirs / found.cost - 1:z.2%}"
        figures = f"{excesses[-1]:z.3%}", f"{found.gap:.2%}", f"{seconds:.1f}"
        harness.row(case.name, *figures, peer if fits else "not run")
    if data is not None:
        harness.target("the mean excess in %", 100 * statistics.mean(excesses), at_most=0.5)
        harness.target("the worst excess in %", 100 * max(excesses), at_most=1.5)
    harness.target("the widest gap in %", 100 * max(gaps), at_most=5)
    harness.target("cases where HiGHS does better", beaten, at_most=0)


def _large(kind: str) -> tuple[float, float, float]:
    """The gap, and the warm seconds with and without capacities."""
    points, k = LARGE[kind](20_000, 2), 100
    weights = np.random.default_rng(1).integers(1, 101, len(points))
    free = kc.Problem.from_points(points, k, weights=weights)
    full = kc.Problem.from_points(points, k, weights=weights, capacities=1.1 * weights.sum() / k)
    baseline = harness.timed(lambda: kc.solve(free), repeats=1).seconds
    kc.solve(full, callback=lambda progress: progress.stage == "search")  # compiles
    found, seconds = _solved(full)
    return found.gap, seconds, baseline


def large(data: Path | None) -> None:
    columns = "Points", "Proven gap", "Seconds", "Without capacities", "Ratio", "GB"
    harness.heading("20,000 weighted points, k = 100, 10% to spare", *columns)
    figures = []
    for kind in LARGE:
        (gap, seconds, baseline), memory = harness.with_peak_memory(_large, kind)
        figures.append((100 * gap, seconds / baseline, memory))
        times = f"{seconds:.1f}", f"{baseline:.1f}", f"{seconds / baseline:.1f}"
        harness.row(kind, f"{gap:.2%}", *times, f"{memory:.2f}")
    gap, ratio, memory = np.max(figures, axis=0)
    harness.target("the widest gap in %", gap, at_most=2)
    harness.target("the largest ratio", ratio, at_most=20)
    harness.target("the most memory in GB", memory, at_most=4)


def reach(data: Path | None) -> None:
    columns = "Case", "Cost", "HiGHS's optimum", "Proven gap", "Seconds", "HiGHS"
    harness.heading("A maximum distance", *columns)
    missed = 0
    for case in _with_reach(data):
        (found, seconds), theirs = _solved(case.problem), textbook.solve(case.problem, tol=0)
        missed += found.cost > theirs.cost * (1 + NOISE)
        costs = f"{found.cost:.6g}", f"{theirs.cost:.6g}", f"{found.gap:.2%}"
        harness.row(case.name, *costs, f"{seconds:.2f}", f"{theirs.seconds:.2f}")
    harness.target("optima missed", missed, at_most=0)


def main() -> None:
    parts = {part.__name__: part for part in (opening, small, medium, large, reach)}
    parser = harness.options(__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    arguments = parser.parse_args()
    # The first solve in a process imports HiGHS and parts of SciPy.
    kc.solve(kc.Problem.from_points(instances.uniform(12, 2), 3, capacities=4))
    for name in arguments.only:
        parts[name](arguments.data)


if __name__ == "__main__":
    main()
