"""Checking and cleaning a fractional solution."""

from typing import Any

import numpy as np

from kclust_jax import checks
from kclust_jax.arrays import Floats
from kclust_jax.problem import Problem

NOISE = 1e-4
"""How far a solver may stray outside the constraints: SCS's default accuracy."""

SNAP = 1e-6
"""An opening this close to 0 or 1 is taken for it."""

SNAPPED_MASS = 1e-3
"""The most that snapping may move in all, so that a y of many tiny entries survives."""


def checked(problem: Problem, y: Any) -> Floats:
    """A private copy of the openings `y` (m,), clipped to [0, 1]. More than noise is an error."""
    y = checks.numeric("y", y).astype(np.float64)
    if y.shape != (problem.n_facilities,):
        raise ValueError(
            f"y has shape {y.shape}; expected ({problem.n_facilities},), one opening per facility"
        )
    outside = ~((y >= -NOISE) & (y <= 1 + NOISE))
    checks.reject_entries("y", y, outside, "an opening must be from 0 to 1")
    unopened = np.zeros(len(y), dtype=bool)
    unopened[problem.fixed] = y[problem.fixed] < 1 - NOISE
    checks.reject_entries("y", y, unopened, "that facility is fixed, so its opening must be 1")
    y[problem.fixed] = 1
    np.clip(y, 0, 1, out=y)
    if y.sum() < 1 - NOISE:
        raise ValueError(f"y sums to {y.sum():g}; the openings must sum to at least 1")
    return y


def clean(problem: Problem, y: Any) -> Floats:
    """The openings `y` (m,), checked, with values near 0 and 1 snapped and the sum kept.

    The fractional entries absorb what snapping moves, and lift a sum just short of 1 to it.
    """
    y = checked(problem, y)
    total = max(y.sum(), 1.0)
    near = np.minimum(y, 1 - y) <= min(SNAP, SNAPPED_MASS / len(y))
    y[near] = np.round(y[near])
    if abs(missing := total - y.sum()) > 1e-14 * total:
        slack = y * (1 - y)
        if slack.sum() > abs(missing):
            y += missing * slack / slack.sum()
        else:  # nothing but noise is left
            y = np.round(y)
    return y
