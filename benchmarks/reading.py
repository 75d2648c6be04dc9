"""Reading a million trips against pandas, and two real plans in one command each."""

import json
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import kclust_jax as kc
from benchmarks import harness

CLIENTS, SITES = 10_000, 100
REPEATS = 5


def trips() -> pd.DataFrame:
    """A row per client and site, in random order."""
    random = np.random.default_rng(0)
    client, site = np.divmod(random.permutation(CLIENTS * SITES), SITES)
    return pd.DataFrame(
        {
            "client": np.array([f"{60750000 + j / 100:012.2f}" for j in range(CLIENTS)])[client],
            "site": np.array([f"Store_{i}" for i in range(SITES)])[site],
            "distance": random.uniform(100, 30_000, len(client)),
            "demand": random.integers(1, 9000, CLIENTS)[client],
        }
    )


def million_trips() -> None:
    table = trips()
    numbered = table.assign(
        client=pd.factorize(table["client"])[0],
        site=pd.factorize(table["site"])[0],
        distance=table["distance"].round().astype(int),
    )
    styles: dict[str, tuple[pd.DataFrame, dict[str, Any]]] = {
        "ids as text, full precision": (table, {}),
        "the same, from Windows": (table, {"lineterminator": "\r\n", "encoding": "utf-8-sig"}),
        "whole numbers only": (numbered, {}),
        "semicolons, decimal commas": (table, {"sep": ";", "decimal": ","}),
        "semicolons, whole numbers": (numbered, {"sep": ";"}),
        "quoted ids with commas": (table.assign(site=table["site"] + ", Main St"), {}),
        "UTF-16 with tabs": (table, {"sep": "\t", "encoding": "utf-16"}),
    }
    harness.heading("A million trips", "File", "MB", "read_problem s", "read_csv s", "Ratio")
    ratios = []
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "trips.csv"
        for name, (frame, style) in styles.items():
            frame.to_csv(path, index=False, **style)
            ours = harness.timed(partial(kc.read_problem, path, 10, weights="demand"), REPEATS)
            hints = {key: style[key] for key in ("sep", "decimal") if key in style}
            if style.get("encoding") == "utf-16":
                hints["encoding"] = "utf-16"
            theirs = harness.timed(partial(pd.read_csv, path, **hints), REPEATS)
            expected = (frame["distance"] * frame["demand"]).sum()
            if not np.isclose(ours.result.costs().sum(), expected, rtol=1e-12):
                raise SystemExit(f"{name}: the costs that were read are wrong")
            ratios.append(ours.seconds / theirs.seconds)
            figures = (path.stat().st_size / 1e6, ours.seconds, theirs.seconds, ratios[-1])
            harness.row(name, *(f"{figure:.2f}" for figure in figures))
    harness.target("the worst time over pandas.read_csv", max(ratios), at_most=4)


def real_plans(folder: Path) -> None:
    plans = {  # each with its optimum, found by enumeration
        "san_francisco_trips.csv -k 4 --weights demand": 2848268129.7145,
        "brighton_travel.csv -k 3 --weights brighton_demand.csv": 106219187.05,
    }
    harness.heading("Real plans", "kclust solve", "Centers", "Cost", "Optimum", "Status", "s")
    errors = []
    for arguments, optimum in plans.items():
        command = [sys.executable, "-m", "kclust_jax", "solve", *arguments.split(), "--json"]
        run = partial(subprocess.run, command, cwd=folder, capture_output=True, check=True)
        done, seconds = harness.once(run)
        answer = json.loads(done.stdout)
        errors.append(abs(answer["cost"] / optimum - 1))
        centers, cost = ", ".join(answer["center_ids"]), f"{answer['cost']:.4f}"
        harness.row(f"`{arguments}`", centers, cost, optimum, answer["status"], f"{seconds:.1f}")
    harness.target("the largest relative distance from the optimum", max(errors), at_most=1e-12)


def main() -> None:
    data = harness.options(__doc__).parse_args().data
    million_trips()
    if data is not None:
        real_plans(data / "real")


if __name__ == "__main__":
    main()
