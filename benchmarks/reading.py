"""Reading a million trips against pandas, and two real plans in one command each."""

import importlib.util
import json
import subprocess
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import kclust_jax as kc
from benchmarks import harness

CLIENTS, SITES = 10_000, 100
REPEATS = 3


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


def compare(name: str, path: Path, frame: pd.DataFrame, peer: Callable[[], Any]) -> float:
    """Print the row for the file of `frame`, and return our time over the `peer`'s."""
    options = {"weights": "demand", "blank_unreachable": bool(frame["distance"].hasnans)}
    ours = harness.timed(partial(kc.read_problem, path, 10, **options), REPEATS)
    theirs = harness.timed(peer, REPEATS)
    costs, expected = ours.result.costs(), (frame["distance"] * frame["demand"]).sum()
    if not np.isclose(costs[np.isfinite(costs)].sum(), expected, rtol=1e-12):
        raise SystemExit(f"{name}: the costs that were read are wrong")
    ratio = ours.seconds / theirs.seconds
    figures = (path.stat().st_size / 1e6, ours.seconds, theirs.seconds, ratio)
    harness.row(name, *(f"{figure:.2f}" for figure in figures))
    return ratio


def million_trips() -> None:
    table = trips()
    numbered = table.assign(
        client=pd.factorize(table["client"])[0],
        site=pd.factorize(table["site"])[0],
        distance=table["distance"].round().astype(int),
    )
    gapped = table.assign(distance=table["distance"].where(table["distance"] < 27_000))
    styles: dict[str, tuple[pd.DataFrame, dict[str, Any]]] = {
        "ids as text, full precision": (table, {}),
        "the same, from Windows": (table, {"lineterminator": "\r\n", "encoding": "utf-8-sig"}),
        "whole numbers only": (numbered, {}),
        "semicolons, decimal commas": (table, {"sep": ";", "decimal": ","}),
        "semicolons, whole numbers": (numbered, {"sep": ";"}),
        "quoted ids with commas": (table.assign(site=table["site"] + ", Main St"), {}),
        "UTF-16 with tabs": (table, {"sep": "\t", "encoding": "utf-16"}),
        "blanks for no way": (gapped, {}),
        "gzipped": (table, {"compression": {"method": "gzip", "compresslevel": 1}}),
    }
    harness.heading("A million trips", "File", "MB", "read_problem s", "pandas s", "Ratio")
    ratios = []
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "trips"
        for name, (frame, style) in styles.items():
            frame.to_csv(path, index=False, **style)
            hints = {key: value for key, value in style.items() if key != "lineterminator"}
            if hints.get("encoding") == "utf-8-sig":
                del hints["encoding"]  # pandas is faster if it finds the mark itself
            if "compression" in hints:
                hints["compression"] = "gzip"
            ratios.append(compare(name, path, frame, partial(pd.read_csv, path, **hints)))
        if importlib.util.find_spec("pyarrow"):
            table.to_parquet(path)
            ratios.append(compare("Parquet", path, table, partial(pd.read_parquet, path)))
    harness.target("the worst time over pandas", max(ratios), at_most=4)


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
