"""Many independent roundings of a fractional solution."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from kclust_jax import checks
from kclust_jax.arrays import Floats, Indices, Mask
from kclust_jax.problem import Problem
from kclust_jax.rounding.costs import Pricer
from kclust_jax.rounding.openings import clean
from kclust_jax.rounding.sampler import (
    BATCH_BYTES,
    MOST_REPETITIONS,
    Sampler,
    batch_size_for,
    require_same_call,
    row_bytes,
)

USE_THE_ITERATOR = "Use iter_roundings, which yields them in batches."


@dataclass(frozen=True, eq=False, repr=False)
class Roundings:
    """Independent roundings of one fractional solution.

    Attributes:
        facilities: (s,) the support: the facilities that can open, sorted.
        open: (repetitions, s) which of them open in each repetition.
        start: The number of the first repetition.
    """

    facilities: Indices
    open: Mask
    start: int
    _pricer: Pricer

    @cached_property
    def counts(self) -> Indices:
        """(repetitions,) how many facilities open."""
        return self.open.sum(axis=1)

    @cached_property
    def costs(self) -> Floats:
        """(repetitions,) the costs, computed on first use, opening costs included.

        A cost is `inf` where a client is cut off, or farther than `max_distance`.
        """
        return self._pricer.price(self.open)[0]

    def __len__(self) -> int:
        return len(self.open)

    def __repr__(self) -> str:
        return (
            f"Roundings(repetitions={len(self)}, support={len(self.facilities)}, "
            f"start={self.start})"
        )


def _span(repetitions: Any, start: Any) -> tuple[int, int]:
    repetitions = checks.integer("repetitions", repetitions, 1)
    start = checks.integer("start", start, 0, MOST_REPETITIONS - 1)
    if start + repetitions > MOST_REPETITIONS:
        raise ValueError(
            f"start + repetitions is {start + repetitions:,}, and a seed has {MOST_REPETITIONS:,} "
            "repetitions; use several seeds, with iter_roundings"
        )
    return repetitions, start


def _require_room(repetitions: int, ys: list[Floats], advice: str) -> None:
    size = repetitions * sum(map(row_bytes, ys))
    if size > BATCH_BYTES:
        checks.require_memory(size, f"Holding {repetitions * len(ys):,} roundings", advice)


def _batches(
    problem: Problem, y: Floats, sampler: Sampler, start: int, stop: int, size: int
) -> Iterator[Roundings]:
    pricer = Pricer(problem, sampler.facilities, y[sampler.facilities])
    for first in range(start, stop, size):
        opened = sampler.draw(first, min(size, stop - first))
        yield Roundings(sampler.facilities, opened, first, pricer)


def sample_roundings(
    problem: Problem,
    y: Any,
    repetitions: int,
    *,
    method: str = "lmp",
    seed: int = 0,
    start: int = 0,
    schedule: Any = None,
) -> Roundings:
    """Round the openings `y` (m,) independently, `repetitions` times.

    `method` is "lmp" for the paper's Algorithm 1, or "pseudo" for its Algorithms 2 to 5, whose
    constants `schedule` holds. Repetitions are numbered from `start`, and each depends on `seed`
    and its number alone.
    """
    require_same_call(problem, y, repetitions, method, seed, start, schedule)
    repetitions, start = _span(repetitions, start)
    y = clean(problem, y)
    _require_room(repetitions, [y], USE_THE_ITERATOR)
    sampler = Sampler(problem, y, repetitions, method, seed, schedule)
    return next(_batches(problem, y, sampler, start, start + repetitions, repetitions))


def sample_many(
    problem: Problem,
    ys: Any,
    repetitions: int,
    *,
    method: str = "lmp",
    seed: int = 0,
    start: int = 0,
    schedule: Any = None,
) -> list[Roundings]:
    """`sample_roundings` for each row of `ys` (count, m). All are checked before any is rounded."""
    require_same_call(problem, ys, repetitions, method, seed, start, schedule)
    repetitions, start = _span(repetitions, start)
    ys = checks.numeric("ys", ys)
    if ys.ndim != 2 or ys.shape[1] != problem.n_facilities or not len(ys):
        raise ValueError(
            f"ys has shape {ys.shape}; expected (count, {problem.n_facilities}), a y in each row"
        )
    _require_room(repetitions, [clean(problem, y) for y in ys], USE_THE_ITERATOR)
    options: dict[str, Any] = {"method": method, "seed": seed, "start": start, "schedule": schedule}
    return [sample_roundings(problem, y, repetitions, **options) for y in ys]


def iter_roundings(
    problem: Problem,
    y: Any,
    repetitions: int,
    *,
    batch_size: int | None = None,
    method: str = "lmp",
    seed: int = 0,
    start: int = 0,
    schedule: Any = None,
) -> Iterator[Roundings]:
    """The repetitions of `sample_roundings`, `batch_size` at a time (by default, up to 16 MB)."""
    require_same_call(problem, y, repetitions, batch_size, method, seed, start, schedule)
    repetitions, start = _span(repetitions, start)
    y = clean(problem, y)
    if batch_size is None:
        batch_size = batch_size_for(y)
    size = min(checks.integer("batch_size", batch_size, 1), repetitions)
    _require_room(size, [y], "Choose a smaller batch_size.")
    sampler = Sampler(problem, y, size, method, seed, schedule)
    return _batches(problem, y, sampler, start, start + repetitions, size)
