"""What every benchmark shares: options, timing, memory and tables."""

import argparse
import multiprocessing
import statistics
import time
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import jax

from kclust_jax.machine import cores


def options(description: str | None, *, data: bool = True) -> Any:
    """A parser with the usual option. Without `--data`, a benchmark runs its generated cases."""
    parser = argparse.ArgumentParser(description=description)
    if data:
        parser.add_argument("--data", type=_existing, help="the folder of published instances")
    return parser


def _existing(text: str) -> Path:
    if not Path(text).exists():
        raise argparse.ArgumentTypeError(f"{text} is absent; see docs/benchmarks.md")
    return Path(text)


class Timing(NamedTuple):
    """A call's result, its warm time, and what its first run took beyond that."""

    result: Any
    seconds: float
    compile_seconds: float


def once(call: Callable[[], Any]) -> tuple[Any, float]:
    """The result of `call`, and its seconds."""
    start = time.perf_counter()
    result = call()
    return result, time.perf_counter() - start


def timed(call: Callable[[], Any], repeats: int = 3) -> Timing:
    """Run `call` once cold, then take the best of `repeats` warm runs."""
    result, first = once(call)
    seconds = min(once(call)[1] for _ in range(repeats))
    return Timing(result, seconds, max(0.0, first - seconds))


def _measured(function: Callable[..., Any], arguments: Sequence[Any]) -> tuple[Any, float]:
    result = function(*arguments)
    # Unlike getrusage, this peak is not inherited from the parent.
    status = Path("/proc/self/status").read_text()
    return result, int(status.split("VmHWM:")[1].split()[0]) * 1024 / 1e9


def with_peak_memory(function: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    """Run a module-level function in a new process; return its result and peak GB (Linux)."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_measured, function, arguments).result()


def geometric_mean(values: Iterable[float]) -> float:
    return statistics.geometric_mean(values)


def heading(title: str, *columns: str) -> None:
    """Start a Markdown table, naming the device that its figures come from."""
    devices = jax.devices()
    machine = f"{len(devices)} x {devices[0].device_kind}, {cores()} cores"
    print(f"\n## {title} (JAX {jax.__version__}, {machine})\n")
    row(*columns)
    row(*["---"] * len(columns))


def row(*cells: Any) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def target(
    name: str, value: float, *, at_least: float | None = None, at_most: float | None = None
) -> None:
    """Print a figure beside its target, and whether it meets it."""
    met = (at_least is None or value >= at_least) and (at_most is None or value <= at_most)
    goal = f"at least {at_least:g}" if at_least is not None else f"at most {at_most:g}"
    print(f"\n{'MET' if met else 'MISSED'}: {name} is {value:.4g} (target: {goal})", flush=True)
