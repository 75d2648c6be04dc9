"""The benchmarks' baselines are Algorithm 1."""

import runpy
from pathlib import Path

import numpy as np
import pytest

from exact_rounding import discrepancy, distribution
from paper_helpers import on_a_line, scattered

CASES = [
    (scattered(7, 0)[1], [0.3, 0.55, 0.2, 0.7, 0.45, 0.15, 0.65]),
    (on_a_line([0, 1, 2, 2, 4, 6, 7])[1], [0.4, 1, 0.3, 0.5, 0.2, 1, 0.6]),
]


@pytest.mark.parametrize(("name", "repetitions"), [("literal", 2000), ("compiled", 100_000)])
def test_a_baseline_has_the_exact_distribution(name, repetitions):
    pytest.importorskip("numba", reason="the benchmarks' packages are absent")
    baseline = runpy.run_path(str(Path(__file__).parents[1] / "benchmarks" / "baselines.py"))[name]
    for distances, y in CASES:
        opened = baseline(distances, np.array(y), repetitions)
        assert discrepancy(opened, distribution(distances, y)) < 4
