"""The steps of `method="pseudo"` one by one, on the same kernels and the same random numbers.

Openings pass between steps as (repetitions, m) arrays; a vector (m,) is one row. Row r uses the
random numbers of repetition r.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from jax import Array

from kclust_jax import checks
from kclust_jax.arrays import Floats, Indices, Mask, padded
from kclust_jax.machine import require_jax
from kclust_jax.problem import Problem
from kclust_jax.rounding import filtering as algorithm_2
from kclust_jax.rounding import pipage, pseudo
from kclust_jax.rounding.filtering import Filtering
from kclust_jax.rounding.openings import clean, require_roundable
from kclust_jax.rounding.sampler import seed_words
from kclust_jax.rounding.schedule import Schedule, runnable
from kclust_kernels.pseudo import chance, preprocess, updates
from kclust_kernels.pseudo.k_center import k_center as k_center_kernel

BYTES_PER_OPENING = 128
"""What a step holds for each repetition and facility, temporaries included."""


@dataclass(frozen=True, eq=False)
class Update:
    """One run of Algorithm 4 or 5. All fields are (repetitions, m).

    Attributes:
        y: F′ afterwards, as copies / Δ.
        chosen: The facilities with a copy in I. They now have Δ copies.
        removed: The out-neighbors of I, whose copies left F′.
        struck: Those among them that a fictitious facility in I reaches.
        forced: How many copies left F′ by forcing. A facility with any joins F_force.
    """

    y: Floats
    chosen: Mask
    removed: Mask
    struck: Mask
    forced: Indices


@dataclass(frozen=True, eq=False)
class Iterated:
    """The end of Algorithm 3's loop. All fields are (repetitions, m).

    Attributes:
        y: ȳ: 1 for a forced facility, and copies / Δ for any other.
        copies: F′.
        forced: F_force.
    """

    y: Floats
    copies: Indices
    forced: Mask


def filter_clients(problem: Problem, y: Any, schedule: Schedule | None = None) -> Filtering:
    """Algorithm 2 for the openings `y` (m,): representatives, balls, cores and client types."""
    require_roundable(problem)
    schedule = runnable(schedule)
    return algorithm_2.filter_clients(problem, clean(problem, y), schedule)


def round_cores(filtering: Filtering, repetitions: int = 1, *, seed: int = 0) -> Floats:
    """y′ (repetitions, m): one facility of each core, drawn by its opening, takes all its mass."""
    support, repetitions = _support(filtering), checks.integer("repetitions", repetitions, 1)
    _require_room(repetitions, len(filtering.y))
    cores, merged = pipage.core_tables(filtering, support, pseudo.table_size(len(support)))
    keeps = preprocess.choose_in_cores(cores, pseudo.label_table(support), _keys(seed, repetitions))
    mass = np.minimum(merged[cores.anchor[: len(support)]], 1)
    return _spread(keeps, support, len(filtering.y)) * _spread(
        mass[:, None], support, len(filtering.y)
    )


def round_pipage(filtering: Filtering, y: Any, *, seed: int = 0) -> Floats:
    """y″ (repetitions, m): the rows y′ of `y` as multiples of 1/Δ, by laminar pipage rounding."""
    support, rows = _support(filtering), _rows(y, len(filtering.y))
    rule = "that facility has no opening in the y that was filtered"
    checks.reject_entries("y", rows, (rows > 0) & (filtering.y == 0), rule)
    size = pseudo.table_size(len(support))
    tables = pipage.pipage_tables(filtering, support, rows[:, support].T, size)
    copies = preprocess.round_pipage(tables, _keys(seed, len(rows)))
    return _spread(copies, support, len(filtering.y)) / int(filtering.schedule.delta)


def unbalanced_update(
    problem: Problem, y: Any, schedule: Schedule | None = None, *, seed: int = 0
) -> Update:
    """Algorithm 4, once for each row of `y`, whose entries are multiples of 1/Δ."""
    return _update(_Copies(problem, y, schedule), seed, updates.unbalanced_update)


def balanced_update(
    problem: Problem, y: Any, schedule: Schedule | None = None, *, seed: int = 0
) -> Update:
    """Algorithm 5, once for each row of `y`, whose entries are multiples of 1/Δ."""
    return _update(_Copies(problem, y, schedule), seed, updates.balanced_update)


def iterate(
    problem: Problem, y: Any, schedule: Schedule | None = None, *, seed: int = 0
) -> Iterated:
    """The loop of Algorithm 3, from each row y″ of `y`, whose entries are multiples of 1/Δ."""
    given = _Copies(problem, y, schedule)
    keys = _keys(seed, given.repetitions)

    def run(reach: int) -> tuple[updates.State, Array]:
        state = updates.iterate(*given.tables(reach), keys, given.delta)
        return state, state.short

    state = _on_long_enough_lists(run)
    copies, forced = given.spread(state.copies).astype(np.intp), given.spread(state.forced)
    return Iterated(np.where(forced, 1, copies / given.delta), copies, forced)


def k_center(problem: Problem, y: Any, schedule: Schedule | None = None) -> Mask:
    """The last line of Algorithm 3: which facilities open (repetitions, m) for each row ȳ of `y`.

    At most ⌊Σȳ⌋ open, those with ȳ = 1 among them. In a metric, every client of positive weight has
    one within three times the radius of its nearest unit of ȳ. The entries of `y` are multiples of
    1/Δ.
    """
    given = _Copies(problem, y, schedule)
    _require_room(given.repetitions, problem.n_clients)
    require_jax()

    def run(reach: int) -> tuple[Array, Array]:
        clients = pseudo.client_table(problem, given.support, given.mean, reach, given.mean == 1)
        return k_center_kernel(clients, given.copies, given.delta)

    return given.spread(_on_long_enough_lists(run))


class _Copies:
    """Checked rows of openings, as the `copies` (size, repetitions) of their common support."""

    def __init__(self, problem: Problem, y: Any, schedule: Schedule | None) -> None:
        require_roundable(problem)
        self.problem, self.schedule = problem, runnable(schedule)
        self.delta = int(self.schedule.delta)
        rows = _rows(y, problem.n_facilities)
        copies = np.rint(rows * self.delta)
        rule = f"an opening must be a multiple of 1/{self.delta}, as round_pipage makes it"
        checks.reject_entries("y", rows, np.abs(rows * self.delta - copies) > 1e-2, rule)
        if (short := np.flatnonzero(copies.sum(axis=1) < self.delta)).size:
            raise ValueError(
                f"row {short[0]} of y sums to {rows[short[0]].sum():g}; it must sum to at least 1"
            )
        self.support, self.repetitions = np.flatnonzero(copies.any(axis=0)), len(rows)
        pseudo.require_room(len(self.support), self.schedule, self.repetitions)
        copies = copies[:, self.support].T
        self.mean = copies.mean(axis=1) / self.delta
        self.copies = padded(copies.astype(np.int32), pseudo.table_size(len(self.support)))

    def tables(self, reach: int) -> tuple[Any, Any, updates.Rules, Any]:
        """The lists, labels, rules and copies that the updates take."""
        lists = pseudo.facility_table(self.problem, self.support, self.mean, self.schedule, reach)
        return lists, pseudo.label_table(self.support), pseudo.rules(self.schedule), self.copies

    def spread(self, values: Any) -> np.ndarray:
        return _spread(values, self.support, self.problem.n_facilities)


def _update(given: _Copies, seed: int, update: Callable[..., updates.Update]) -> Update:
    keys, delta = _keys(seed, given.repetitions), given.delta
    copies, done = _on_long_enough_lists(
        lambda reach: updates.update_once(*given.tables(reach), keys, delta, update)
    )
    chosen, removed, struck = map(given.spread, (done.chosen, done.removed, done.struck))
    forced = given.spread(done.forced).astype(np.intp)
    return Update(given.spread(copies) / delta, chosen, removed, struck, forced)


def _on_long_enough_lists(run: Callable[[int], tuple[Any, Any]]) -> Any:
    """The result of `run(reach)`, at a reach for which it reports no list as too short."""
    reach = pseudo.REACH
    while True:
        result, short = run(reach)
        if not np.asarray(short).any():
            return result
        reach *= pseudo.GROWTH


def _support(filtering: Any) -> Indices:
    if not isinstance(filtering, Filtering):
        raise TypeError(
            f"filtering must come from filter_clients, not be {type(filtering).__name__}"
        )
    return np.flatnonzero(filtering.y)


def _rows(y: Any, facilities: int) -> Floats:
    rows = checks.numeric("y", y)
    if rows.ndim not in (1, 2) or rows.shape[-1] != facilities or not rows.size:
        raise ValueError(
            f"y has shape {rows.shape}; expected ({facilities},) or (repetitions, {facilities})"
        )
    _require_room(rows.size // facilities, facilities)
    rows = np.atleast_2d(rows).astype(np.float64)
    outside = ~((rows >= 0) & (rows <= 1 + algorithm_2.SLACK))
    checks.reject_entries("y", rows, outside, "an opening must be from 0 to 1")
    return np.minimum(rows, 1)


def _require_room(repetitions: int, size: int) -> None:
    checks.require_memory(
        BYTES_PER_OPENING * repetitions * size,
        f"Inspecting {repetitions:,} repetitions",
        "Take fewer, or use sample_roundings, which runs them in batches.",
    )


def _keys(seed: Any, repetitions: int) -> Array:
    require_jax()
    words: Any = seed_words(seed)
    numbers: Any = np.arange(repetitions, dtype=np.uint32)
    return chance.repetition_keys(words, numbers)


def _spread(values: Any, support: Indices, facilities: int) -> np.ndarray:
    """A kernel's `values` (size, repetitions) as (repetitions, m), zero outside `support`."""
    values = np.asarray(values)
    result = np.zeros((values.shape[1], facilities), dtype=values.dtype)
    result[:, support] = values[: len(support)].T
    return result
