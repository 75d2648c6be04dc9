"""Drawing any range of repetitions of one rounding."""

from functools import cached_property
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from kclust_jax import checks
from kclust_jax.arrays import Floats, Mask, padded
from kclust_jax.problem import Problem
from kclust_jax.rounding import devices, lmp
from kclust_jax.rounding.cluster import require_agreement
from kclust_jax.rounding.openings import require_roundable
from kclust_jax.rounding.plan import Plan
from kclust_kernels.streams import PADDING

METHODS = ("lmp", "pseudo")

MOST_REPETITIONS = int(PADDING)
"""Repetitions are numbered in 32 bits."""

BATCH_BYTES = 1 << 24
"""The most that a batch of a stream of roundings holds, unless the caller chooses its size."""

BYTES_BESIDE_SETS = 32
"""A repetition's number, count and cost, and temporaries of that size."""


def row_bytes(y: Floats) -> int:
    """What one rounding of the clean openings `y` (m,) takes to hold."""
    return int(np.count_nonzero(y)) + BYTES_BESIDE_SETS


def batch_size_for(y: Floats) -> int:
    """The repetitions in a batch of a stream: a power of two, so that device batches fill it."""
    return devices.power_below(BATCH_BYTES // row_bytes(y))


def require_same_call(problem: Any, y: Any, *options: Any) -> None:
    """Check `problem`, and that all processes round the same `y` with the same `options`.

    It comes before whatever `y` decides, so that no process takes another way than the rest.
    """
    require_roundable(problem)
    if jax.distributed.is_initialized():
        require_agreement(devices.offered(), y=checks.numeric("y", y), options=repr(options))


def seed_words(seed: Any) -> np.ndarray:
    """`seed` as the kernels take it."""
    return np.random.SeedSequence(checks.seed(seed)).generate_state(2)


class Drawer:
    """A plan on the devices of `mesh`."""

    def __init__(self, plan: Plan, seed: np.ndarray, repetitions: int, mesh: Mesh) -> None:
        self._plan, self._seed, self._mesh = plan, seed, mesh
        self.rows = devices.batch_rows(mesh, plan.bytes_per_repetition, repetitions, plan.cpu_rows)
        example = np.zeros(self.rows, dtype=np.uint32)
        self._runner = devices.Runner(mesh, plan.kernel, (plan.tables, seed), example)

    @cached_property
    def _fallback(self) -> "Drawer | None":
        longer = self._plan.fallback
        return Drawer(longer(), self._seed, 1, self._mesh) if longer else None

    def draw(self, numbers: np.ndarray) -> Mask:
        result = np.empty((len(numbers), len(self._plan.facilities)), dtype=bool)
        starts = range(0, len(numbers), self.rows)
        batches = (
            padded(numbers[start : start + self.rows], self.rows, int(PADDING)) for start in starts
        )
        for start, batch in zip(starts, self._runner.map(batches), strict=True):
            result[start : start + self.rows] = batch[: len(numbers) - start, : result.shape[1]]
        if (short := np.flatnonzero(~result.any(axis=1))).size and self._fallback:
            result[short] = self._fallback.draw(numbers[short])
        return result


class Sampler:
    """The rounding of the clean openings `y` (m,) by one method, from one seed.

    `repetitions` is about how many will be drawn at a time; it affects speed alone.
    """

    def __init__(
        self, problem: Problem, y: Floats, repetitions: int, method: str, seed: int, schedule: Any
    ) -> None:
        checks.choice("method", method, METHODS)
        self._seed = seed_words(seed)
        self._repetitions = repetitions
        self.integral = bool((y == np.round(y)).all())
        self.facilities = np.flatnonzero(y)
        if method == "lmp":
            if schedule is not None:
                raise ValueError("a schedule is for method='pseudo'; method='lmp' has no constants")
            if not self.integral:
                self._plan = lmp.plan(problem, y)
        elif schedule is not None or not self.integral:
            from kclust_jax.rounding import pseudo

            self._plan = pseudo.plan(problem, y, schedule)
            if not self.integral:
                self.facilities = self._plan.facilities

    @cached_property
    def _drawer(self) -> Drawer:
        mesh = devices.mesh_for(self._repetitions)
        return Drawer(self._plan, self._seed, self._repetitions, mesh)

    def draw(self, start: int, repetitions: int) -> Mask:
        """Which of `facilities` open in each repetition from `start` on: (repetitions, s)."""
        if self.integral:
            return np.ones((repetitions, len(self.facilities)), dtype=bool)
        return self._drawer.draw(np.arange(start, start + repetitions, dtype=np.uint32))
