"""One solve with its check, and what it had shown by a quarter of its time."""

from collections.abc import Callable, Sequence
from functools import partial
from time import perf_counter
from typing import NamedTuple

import numpy as np

import kclust_jax as kc
from benchmarks import harness

EARLY_EXCESS, EARLY_GAP = 0.02, 0.1
EARLY_COLUMNS = "At a quarter: over the final cost", "Proven gap", "Share of the time to 2% and 10%"


class Run(NamedTuple):
    gap: float
    seconds: float
    verify_seconds: float
    early_excess: float
    early_gap: float
    useful_share: float

    def early_cells(self) -> tuple[str, ...]:
        return f"{self.early_excess:.2%}", f"{self.early_gap:.1%}", f"{self.useful_share:.0%}"


def traced(build: Callable[[], kc.Problem]) -> Run:
    """The time includes `build`. A run that is stopped returns what it has shown, or better."""
    shown, start = [(0.0, np.inf, 0.0)], perf_counter()
    problem = build()
    solution = kc.solve(
        problem,
        callback=lambda now: shown.append((perf_counter() - start, now.cost, now.lower_bound)),
    )
    seconds = perf_counter() - start
    times, costs, bounds = np.array([*shown, (seconds, solution.cost, solution.lower_bound)]).T
    excess, gaps = costs / solution.cost - 1, 1 - bounds / costs
    quarter = np.searchsorted(times, seconds / 4) - 1
    useful = times[(excess <= EARLY_EXCESS) & (gaps < EARLY_GAP)].min(initial=np.inf)
    checking = harness.once(partial(kc.verify, problem, solution))[1]
    return Run(solution.gap, seconds, checking, excess[quarter], gaps[quarter], useful / seconds)


def early_targets(runs: Sequence[Run]) -> None:
    """The targets for the quarter, and for `verify`."""
    excess, gap = max(run.early_excess for run in runs), max(run.early_gap for run in runs)
    harness.target("the worst excess at a quarter of the time", excess, at_most=EARLY_EXCESS)
    harness.target("the worst proven gap at a quarter of the time", gap, at_most=EARLY_GAP)
    checking = max(run.verify_seconds / run.seconds for run in runs)
    harness.target("the longest verify over its solve", checking, at_most=1)
