"""Costs and bounds at default settings, against published optima."""

from collections.abc import Iterator
from functools import partial
from itertools import product
from pathlib import Path
from statistics import fmean

import kclust_jax as kc
from benchmarks import harness
from benchmarks.instances import random_graph, table, tsplib

SMALL, LARGE = ("rl1304", "fl1400", "pcb3038"), ("usa13509", "sw24978")


def graphs(data: Path | None) -> Iterator[tuple[str, kc.Problem, float]]:
    """OR-Library with its optima, or random graphs of its kind with those that branching proves."""
    if data is None:
        for size, k in product((100, 200, 300), (5, 10, 40)):
            problem = random_graph(size, k)
            yield f"{size} nodes at k = {k}", problem, kc.solve(problem, exact=True, tol=1e-6).cost
        return
    for row in table(data / "orlib" / "optima.csv"):
        name = row["instance"]
        yield name, kc.read_problem(data / "orlib" / f"{name}.txt"), int(row["optimum"])


def or_library(data: Path | None, seeds: int) -> None:
    runs, misses = [], []
    for (name, problem, optimum), seed in product(graphs(data), range(seeds)):
        runs.append(harness.once(partial(kc.solve, problem, seed=seed)))
        if runs[-1][0].cost != optimum:
            misses.append(f"{name} (seed {seed})")
    title = "OR-Library" if data else "Random graphs"
    harness.heading(title, "runs", "at the optimum", "proven", "worst gap", "mean s", "most s")
    harness.row(
        len(runs),
        len(runs) - len(misses),
        sum(solution.status == "optimal" for solution, _ in runs),
        f"{max(solution.gap for solution, _ in runs):.2%}",
        f"{fmean(seconds for _, seconds in runs):.2f}",
        f"{max(seconds for _, seconds in runs):.2f}",
    )
    harness.target(" ".join(["the number of misses", *misses]), len(misses), at_most=0)


def published(data: Path) -> None:
    columns = "k", "above best known", "below LP bound", "proven gap", "s, with any compilation"
    harness.heading("TSPLIB", "instance", *columns)
    excesses, shortfalls = [], []
    for row in table(data / "tsplib" / "published.csv"):
        name, k = row["instance"], int(row["k"])
        if name in SMALL or (name in LARGE and k in (10, 100, 1000, 5000)):
            solution, seconds = harness.once(partial(kc.solve, tsplib(data, name, k)))
            excesses.append(100 * (solution.cost / int(row["best_known"]) - 1))
            shortfalls.append(100 * (1 - solution.lower_bound / int(row["lp_bound"])))
            figures = f"{excesses[-1]:.3f}%", f"{shortfalls[-1]:.3f}%", f"{solution.gap:.3%}"
            harness.row(name, k, *figures, f"{seconds:.1f}")
    harness.target("the mean excess in percent", fmean(excesses), at_most=0.02)
    harness.target("the worst excess in percent", max(excesses), at_most=0.25)
    harness.target("the bound's worst shortfall in percent", max(shortfalls), at_most=0.05)


def main() -> None:
    parser = harness.options(__doc__)
    parser.add_argument("--seeds", type=int, default=10, help="runs per OR-Library instance")
    options = parser.parse_args()
    or_library(options.data, options.seeds)
    if options.data:
        published(options.data)


if __name__ == "__main__":
    main()
