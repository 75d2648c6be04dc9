"""Checking and cleaning a fractional solution."""

from typing import Any

import numpy as np

from kclust_jax import checks
from kclust_jax.arrays import Floats, Indices, row_blocks
from kclust_jax.problem.problem import Problem, require_problem
from kclust_jax.rounding.neighbors import Between

NOISE = 1e-4
"""How far a solver may stray outside the constraints: SCS's default accuracy."""

SNAP = 1e-6
"""An opening this close to 0 or 1 is taken for it."""

SNAPPED_MASS = 1e-3
"""The most that snapping may move in all, so that a y of many tiny entries survives."""


def require_roundable(problem: Any) -> None:
    """Reject anything but a `Problem` whose clients each go to their nearest open facility."""
    require_problem(problem)
    if problem.capacities is not None:
        raise ValueError(
            "this problem has capacities, which the paper's roundings cannot honor: they send each "
            "client to its nearest open facility. Use solve, or build the problem without them"
        )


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


def clean(problem: Problem, y: Any, between: Between | None = None) -> Floats:
    """The openings `y` (m,), checked, with values near 0 and 1 snapped.

    No neighborhood may lose mass: one left just short of a unit would now and then close entirely.
    So a tiny opening moves to the nearest facility that stays, and nothing is taken from others to
    fill an opening up to 1, which can raise the sum. Mass that finds no room goes to the fractional
    entries, which also lift a sum just short of 1 to it.
    """
    y = checked(problem, y)
    total, snap = max(y.sum(), 1.0), min(SNAP, SNAPPED_MASS / len(y))
    tiny, kept = np.flatnonzero((y > 0) & (y <= snap)), np.flatnonzero(y > snap)
    if len(tiny) and y[kept].min() < 1 - snap:
        heirs = _nearest(between or problem.space.facility_distances, kept, tiny)
        y += np.bincount(heirs, y[tiny], len(y))
    y[tiny], y[y >= 1 - snap] = 0, 1
    if (missing := total - y.sum()) > 1e-14 * total:
        slack = y * (1 - y)
        if slack.sum() > missing:
            y += missing * slack / slack.sum()
        else:  # nothing but noise is left
            y = np.round(y)
    return y


def _nearest(between: Between, sources: Indices, targets: Indices) -> Indices:
    """The nearest of `sources` to each of `targets`."""
    nearest, least = np.full(len(targets), sources[0]), np.full(len(targets), np.inf)
    for rows in row_blocks(len(sources), len(targets)):
        block = between(sources[rows], targets)
        nearer = block.min(axis=0) < least
        nearest[nearer] = sources[rows][block.argmin(axis=0)[nearer]]
        least[nearer] = block.min(axis=0)[nearer]
    return nearest
