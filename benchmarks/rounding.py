"""Algorithm 1 against its baselines, and how it scales, on whichever device JAX finds."""

import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from benchmarks import harness
from kclust_jax.arrays import Floats
from kclust_jax.io import read_problem
from kclust_jax.lp import solve_lp
from kclust_jax.monte_carlo import estimate_cost
from kclust_jax.problem import Problem
from kclust_jax.rounding import sample_roundings
from kclust_jax.rounding.openings import clean

INSTANCES = ("rl1304", "fl1400", "pcb3038", "usa13509")
KS = (10, 100, 500)
FEATURED = ("pcb3038", 100)

WORK = 1 << 21
"""Repetitions times fractional facilities in one timing: about a second of the baseline."""

FEWEST, MOST = 1 << 10, 1 << 17


class Case(NamedTuple):
    problem: Problem
    y: Floats

    @property
    def fractional(self) -> int:
        return int(((self.y > 0) & (self.y < 1)).sum())

    @property
    def repetitions(self) -> int:
        return int(np.clip(WORK >> self.fractional.bit_length(), FEWEST, MOST))

    def baseline(self, function: Callable[..., Any], repetitions: int) -> Callable[[], Any]:
        """A call of a baseline. Its distances are computed beforehand, off its clock."""
        support = np.flatnonzero(self.y)
        distances = self.problem.space.facility_distances(support, support)
        return partial(function, distances, self.y[support], repetitions)


def lp_case(data: Path, name: str, k: int) -> Case:
    problem = read_problem(data / "tsplib" / f"{name}.tsp", k, rounding="floor")
    return Case(problem, clean(problem, solve_lp(problem).y))


def processor_seconds(call: Callable[[], Any]) -> float:
    """The time of a warm call, summed over all the host's cores."""
    start = time.process_time()
    call()
    return time.process_time() - start


def against_compiled(cases: dict[tuple[str, int], Case], baselines: ModuleType) -> None:
    harness.heading(
        "Open sets of LP solutions, in µs per repetition with set-up",
        *("instance", "k", "support", "fractional", "compiled", "ours", "speed-up"),
        *("per host core", "costs", "our compile s"),
    )
    speedups, per_core, integral = [], [], []
    for (name, k), case in cases.items():
        repetitions = case.repetitions
        sample = partial(sample_roundings, *case, repetitions)
        baseline = case.baseline(baselines.compiled, repetitions)
        ours, theirs = harness.timed(sample), harness.timed(baseline, 1)
        _ = ours.result.costs  # compiles
        costs = harness.once(partial(getattr, sample(), "costs"))[1]
        speedups.append(theirs.seconds / ours.seconds)
        per_core.append(processor_seconds(baseline) / processor_seconds(sample))
        integral.append(case.fractional == 0)
        harness.row(
            *(name, k, len(ours.result.facilities), case.fractional),
            *(f"{1e6 * side.seconds / repetitions:.3g}" for side in (theirs, ours)),
            *(f"{ratios[-1]:.1f}x" for ratios in (speedups, per_core)),
            *(f"{1e6 * costs / repetitions:.3g}", f"{ours.compile_seconds:.2f}"),
        )
    harness.target("the speed-up over `compiled`", harness.geometric_mean(speedups), at_least=1)
    harness.target(
        "the same per host core, leaving out integral solutions",
        harness.geometric_mean(np.array(per_core)[~np.array(integral)]),
        at_least=1,
    )


def against_literal(case: Case, baselines: ModuleType) -> None:
    harness.heading("{} at k = {}".format(*FEATURED), "version", "µs per repetition")
    literal = harness.once(case.baseline(baselines.literal, 10))[1] / 10
    ours = harness.timed(partial(sample_roundings, *case, 4096)).seconds / 4096
    harness.row("literal", f"{1e6 * literal:,.0f}")
    harness.row("ours", f"{1e6 * ours:.3g}")
    harness.target("the speed-up over `literal`", literal / ours, at_least=300)


def scaling() -> None:
    harness.heading("Random points with y = 1/4", "support", "µs per repetition", "compile s")
    seconds = []
    for size in (400, 4000):
        problem = Problem.from_points(np.random.default_rng(0).random((size, 2)), size // 4)
        timing = harness.timed(partial(sample_roundings, problem, np.full(size, 0.25), 2048), 2)
        seconds.append(timing.seconds)
        harness.row(size, f"{1e6 * timing.seconds / 2048:.0f}", f"{timing.compile_seconds:.2f}")
    harness.target("the time of ten times the support", seconds[1] / seconds[0], at_most=20)


def estimates(case: Case) -> None:
    harness.heading(
        "Estimates to rtol = 1e-4 on {} at k = {}".format(*FEATURED),
        *("control variate", "repetitions", "seconds", "mean over LP cost"),
    )
    for control in (False, True):
        call = partial(estimate_cost, *case, rtol=1e-4, control_variate=control)
        estimate, seconds = harness.once(call)
        ratio = estimate.mean / estimate.lp_cost
        harness.row(control, f"{estimate.repetitions:,}", f"{seconds:.2f}", f"{ratio:.5f}")


def million(case: Case) -> float:
    """The seconds that a million roundings and their costs take, from a cold start."""
    return harness.once(lambda: sample_roundings(*case, 1_000_000).costs)[1]


def memory(case: Case) -> None:
    harness.heading(
        "A million roundings and their costs on {} at k = {}".format(*FEATURED),
        *("seconds", "peak GB of the host"),
    )
    seconds, peak = harness.with_peak_memory(million, case)
    harness.row(f"{seconds:.1f}", f"{peak:.2f}")
    harness.target("the peak memory in GB", peak, at_most=2)


def main() -> None:
    options = harness.options(__doc__, baselines=True).parse_args()
    cases = {(name, k): lp_case(options.data, name, k) for name in INSTANCES for k in KS}
    against_compiled(cases, options.baselines)
    against_literal(cases[FEATURED], options.baselines)
    scaling()
    estimates(cases[FEATURED])
    memory(cases[FEATURED])


if __name__ == "__main__":
    main()
