"""Algorithm 1 against its baselines, and how it scales, on whichever device JAX finds."""

import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from benchmarks import baselines, harness, instances
from benchmarks.as_gpu import counting
from kclust_jax.arrays import Floats
from kclust_jax.lp import solve_lp
from kclust_jax.monte_carlo import estimate_cost
from kclust_jax.problem import Problem
from kclust_jax.rounding import devices, lmp, sample_roundings
from kclust_jax.rounding.openings import clean
from kclust_kernels.lmp import in_lockstep
from kclust_kernels.streams import stream_keys

INSTANCES = ("rl1304", "fl1400", "pcb3038", "usa13509")
GENERATED = {
    "1,400 clustered": instances.clustered(1400, 2),
    "3,000 uniform": instances.uniform(3000, 2),
}
KS = (10, 100, 500)

WORK = 1 << 21
"""Repetitions times fractional facilities in one timing: about a second of the baseline."""

FEWEST, MOST = 1 << 10, 1 << 17

GPU_BYTES = 4 * 10**9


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


def lp_case(data: Path | None, name: str, k: int) -> Case:
    """The LP solution of a TSPLIB instance, or without `data` of one of `GENERATED`."""
    problem = instances.tsplib(data, name, k) if data else Problem.from_points(GENERATED[name], k)
    return Case(problem, clean(problem, solve_lp(problem).y))


def spread_case(size: int, opening: float = 0.25, dimension: int = 2) -> Case:
    """Random points, all with the same `opening`."""
    problem = Problem.from_points(instances.uniform(size, dimension), round(size * opening))
    return Case(problem, np.full(size, opening))


def processor_seconds(call: Callable[[], Any]) -> float:
    """The time of a warm call, summed over all the host's cores."""
    start = time.process_time()
    call()
    return time.process_time() - start


def against_compiled(cases: dict[tuple[str, int], Case]) -> None:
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


def against_literal(title: str, case: Case) -> None:
    harness.heading(title, "version", "µs per repetition")
    literal = harness.once(case.baseline(baselines.literal, 10))[1] / 10
    ours = harness.timed(partial(sample_roundings, *case, 4096)).seconds / 4096
    harness.row("literal", f"{1e6 * literal:,.0f}")
    harness.row("ours", f"{1e6 * ours:.3g}")
    harness.target("the speed-up over `literal`", literal / ours, at_least=300)


def scaling() -> None:
    harness.heading("Random points with y = 1/4", "support", "µs per repetition", "compile s")
    seconds = []
    for size in (400, 4000):
        timing = harness.timed(partial(sample_roundings, *spread_case(size), 2048), 2)
        seconds.append(timing.seconds)
        harness.row(size, f"{1e6 * timing.seconds / 2048:.0f}", f"{timing.compile_seconds:.2f}")
    harness.target("the time of ten times the support", seconds[1] / seconds[0], at_most=20)


def estimates(title: str, case: Case) -> None:
    harness.heading(
        f"Estimates to rtol = 1e-4 on {title}",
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


def memory(title: str, case: Case) -> None:
    harness.heading(
        f"A million roundings and their costs on {title}",
        *("seconds", "peak GB of the host"),
    )
    seconds, peak = harness.with_peak_memory(million, case)
    harness.row(f"{seconds:.1f}", f"{peak:.2f}")
    harness.target("the peak memory in GB", peak, at_most=2)


def gpu_program(case: Case) -> tuple[int, float, int]:
    """One full batch of a GPU with `GPU_BYTES`: its lanes, its GB, and its waits for the host."""
    plan = lmp.plan(*case)
    free = int(devices.MEMORY_SHARE * GPU_BYTES)
    lanes = devices.accelerator_rows(plan.bytes_per_repetition, MOST, free)
    seed, numbers = np.zeros(2, np.uint32), np.arange(lanes, dtype=np.uint32)
    arguments = *plan.tables, stream_keys(seed, numbers), np.full(lanes, case.fractional, np.uint32)
    waits: list[None] = []
    program = jax.jit(counting(in_lockstep, lambda: waits.append(None))).lower(*arguments).compile()
    if not np.array_equal(program(*arguments), plan.kernel(plan.tables, seed, numbers)):
        raise AssertionError("the GPU's program and the CPU's give different roundings")
    jax.effects_barrier()
    held = program.memory_analysis()
    size = held.temp_size_in_bytes + held.argument_size_in_bytes + held.output_size_in_bytes
    return lanes, size / 1e9, len(waits) + 1  # the host also waits for the result


def gpu() -> None:
    harness.heading(
        "The GPU's program on a support of 4,000 in 4 GB, counted here",
        *("dimension", "y", "lanes", "GB", "waits for the host", "fractional facilities per wait"),
    )
    figures = []
    for dimension, opening in (2, 1 / 4), (32, 1 / 4), (2, 1 / 16):
        case = spread_case(4000, opening, dimension)
        lanes, size, waits = gpu_program(case)
        figures.append((lanes, size, case.fractional / waits))
        harness.row(dimension, opening, lanes, f"{size:.2f}", waits, f"{figures[-1][2]:.0f}")
    lanes, sizes, shares = zip(*figures, strict=True)
    harness.target("the least number of lanes", min(lanes), at_least=1024)
    harness.target("the most memory in GB", max(sizes), at_most=GPU_BYTES / 1e9)
    harness.target("the least number of fractional facilities per wait", min(shares), at_least=8)


def speed(data: Path | None) -> None:
    names, featured = (INSTANCES, "pcb3038") if data else (GENERATED, "3,000 uniform")
    cases = {(name, k): lp_case(data, name, k) for name in names for k in KS}
    against_compiled(cases)
    scaling()
    for table in (against_literal, estimates, memory):
        table(f"{featured} at k = 100", cases[featured, 100])


def main() -> None:
    parser = harness.options(__doc__)
    parser.add_argument("--only", choices=("speed", "gpu"), help="run one part")
    options = parser.parse_args()
    if options.only != "gpu":
        speed(options.data)
    if options.only != "speed":
        gpu()


if __name__ == "__main__":
    main()
