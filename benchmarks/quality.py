"""Costs and bounds at default settings, against published optima."""

from functools import partial
from pathlib import Path
from statistics import fmean

import kclust_jax as kc
from benchmarks import harness
from benchmarks.instances import table, tsplib

SMALL, LARGE = ("rl1304", "fl1400", "pcb3038"), ("usa13509", "sw24978")


def or_library(data: Path, seeds: int) -> None:
    runs, misses = [], []
    for row in table(data / "orlib" / "optima.csv"):
        problem = kc.read_problem(data / "orlib" / f"{row['instance']}.txt")
        for seed in range(seeds):
            runs.append(harness.once(partial(kc.solve, problem, seed=seed)))
            if runs[-1][0].cost != int(row["optimum"]):
                misses.append(f"{row['instance']} (seed {seed})")
    harness.heading(
        "OR-Library", "runs", "at the optimum", "proven", "worst gap", "mean s", "most s"
    )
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
    published(options.data)


if __name__ == "__main__":
    main()
