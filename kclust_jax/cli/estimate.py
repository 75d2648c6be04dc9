"""`kclust estimate`."""

import argparse
import json
import math
from typing import Any

import numpy as np

from kclust_jax import checks
from kclust_jax.cli.arguments import read_options
from kclust_jax.cli.console import StatusLine, described, figure, print_rows
from kclust_jax.cli.setup import prepare
from kclust_jax.lp import solve_lp
from kclust_jax.monte_carlo import estimate_cost, guarantee
from kclust_jax.rounding import sample_roundings

DRAWN_REPETITIONS = 5000
"""Enough roundings for a smooth histogram."""


def _standing(report: dict[str, Any]) -> str:
    if report["alpha_holds"]:
        return "no client's expected cost is above this times its LP cost"
    if report["method"] != "lmp":
        return "not claimed: for this method it needs constants that cannot be run"
    return "not claimed: it needs the triangle inequality, which this problem may break"


def _print(report: dict[str, Any]) -> None:
    low, high = report["interval"]
    counts = report["count_histogram"]
    fewest, mean = np.flatnonzero(counts)[0], np.average(range(len(counts)), weights=counts)
    interval = f"{100 * report['confidence']:g}% interval {low:.7g} to {high:.7g}"
    print_rows(
        [
            ("LP cost", figure(report["lp_cost"])),
            ("lower bound", figure(report["lower_bound"])),
            ("expected cost", f"{report['mean']:.7g} ({interval})"),
            ("roundings", f"{report['repetitions']:,}"),
            ("facilities", f"{mean:.2f} open on average, from {fewest} to {len(counts) - 1}"),
            ("over LP cost", f"{report['ratio']:.4f}"),
            ("worst client", f"{report['worst_ratio']:.4f} (client {report['worst_client_id']})"),
            ("paper's alpha", f"{report['alpha']:.4g} ({_standing(report)})"),
        ]
    )


def _finite(value: Any) -> Any:
    """`value`, with null where JSON has no number."""
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def run(arguments: argparse.Namespace) -> None:
    if arguments.repetitions is not None:  # now, rather than after the LP
        checks.integer("repetitions", arguments.repetitions, 1)
    checks.number("rtol", arguments.rtol, 0, strict=True)
    checks.number("confidence", arguments.confidence, 0, 1, strict=True)
    if arguments.capacities is not None:
        raise ValueError(
            "a rounding sends each client to its nearest center, so it cannot honor --capacities; "
            "use `kclust solve`"
        )
    instance, problem = prepare(arguments, read_options(arguments), arguments.k)
    rounding = {"method": arguments.method, "seed": arguments.seed}
    precision = {name: getattr(arguments, name) for name in ("repetitions", "rtol", "confidence")}
    with StatusLine("solving the LP") as line:

        def progress(done: int, goal: int, mean: float, margin: float) -> None:
            line.show(f"rounding: {done:,} of about {goal:,}, mean {mean:.7g} +- {margin:.2g}")

        limits = {"tol": arguments.tol, "time_limit": arguments.time_limit}
        relaxation = solve_lp(problem, **limits, _callback=lambda now: line.show(described(now)))
        line.show("rounding")
        estimate = estimate_cost(problem, relaxation.y, **precision, **rounding, _progress=progress)
    worst = int(np.argmax(estimate.client_ratios))
    mean, lp_cost = estimate.mean, estimate.lp_cost
    proven = guarantee(problem)
    with np.errstate(over="ignore"):
        alpha = proven or float(np.power(3.0, problem.power) + 1) / 2
    report = {
        "k": problem.k,
        "method": arguments.method,
        "lp_cost": lp_cost,
        "lower_bound": relaxation.lower_bound,
        "mean": mean,
        "stderr": estimate.stderr,
        "interval": estimate.interval,
        "confidence": arguments.confidence,
        "repetitions": estimate.repetitions,
        "count_histogram": estimate.count_histogram.tolist(),
        "ratio": 1.0 if mean == lp_cost else mean / lp_cost if lp_cost else math.inf,
        "worst_ratio": float(estimate.client_ratios[worst]),
        "worst_client_id": instance.client_ids[worst],
        "alpha": alpha,
        "alpha_holds": proven is not None and arguments.method == "lmp",
    }
    if arguments.json:
        print(json.dumps({name: _finite(value) for name, value in report.items()}))
    else:
        _print(report)
    if arguments.plot is not None:
        from kclust_jax.cli.pictures import draw_roundings

        count = min(estimate.repetitions, DRAWN_REPETITIONS)
        roundings = sample_roundings(problem, relaxation.y, count, **rounding)
        draw_roundings(arguments.plot, problem, relaxation.y, roundings, lp_cost)
