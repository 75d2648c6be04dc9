"""The rounding to k + O(1) facilities: from a fractional solution to its kernel's tables."""

from functools import cache, partial
from typing import Any

import numpy as np

from kclust_jax import checks
from kclust_jax.arrays import Floats, Indices, Mask, bucket, padded, ranks_within
from kclust_jax.problem import Problem
from kclust_jax.rounding.devices import FEWEST_ROWS, HOST_BYTES, power_below
from kclust_jax.rounding.filtering import Filtering, client_lists, filter_clients, served_clients
from kclust_jax.rounding.neighbors import neighbor_lists
from kclust_jax.rounding.pipage import core_tables, odds, pipage_tables
from kclust_jax.rounding.plan import Plan
from kclust_jax.rounding.schedule import Schedule, runnable
from kclust_kernels.lmp import UNIT
from kclust_kernels.pseudo.k_center import ClientLists
from kclust_kernels.pseudo.rounding import PseudoRounding, Tables
from kclust_kernels.pseudo.updates import Rules

REACH = 16
"""Units of mass in a list. A ball hardly ever passes that much closed mass; a repetition in which
one does runs again on longer lists, with the same random numbers."""

GROWTH = 4
"""How much longer those lists are."""

SMALLEST_TABLE = 16
"""Facilities and clients in the smallest tables, so that small problems share a program."""

SMALLEST_WIDTH = 128
"""Ranks in the narrowest tables. Most lists fit, so their lengths seldom cost a compilation."""

CPU_PLACES = 1 << 12
"""Places times repetitions in a CPU's batch. Each step takes as long as its slowest lane needs."""

BYTES_PER_COPY = 12
BYTES_PER_CLIENT = 48
"""What a repetition holds for each possible copy and for each client, temporaries included."""


def plan(problem: Problem, y: Floats, schedule: Schedule | None = None) -> Plan:
    """Preprocessing and Algorithm 3 for the clean openings `y` (m,)."""
    schedule = runnable(schedule)
    require_room(int(np.count_nonzero(y)), schedule, 1)
    return _plan(problem, filter_clients(problem, y, schedule), REACH)


def _plan(problem: Problem, filtering: Filtering, reach: int) -> Plan:
    support, schedule = np.flatnonzero(filtering.y), filtering.schedule
    y, size, delta = filtering.y[support], table_size(len(support)), int(schedule.delta)
    cores, merged = core_tables(filtering, support, size)
    tables = Tables(
        labels=label_table(support),
        cores=cores,
        pipage=pipage_tables(filtering, support, merged[:, None], size),
        lists=facility_table(problem, support, y, schedule, reach),
        clients=client_table(problem, support, y, reach, _lasting(y, schedule)),
        rules=rules(schedule),
    )
    memory = _bytes_for_copies(size, delta) + BYTES_PER_CLIENT * tables.clients.turns.shape[1]
    longer = cache(partial(_plan, problem, filtering, GROWTH * reach))
    rows = power_below(min(max(CPU_PLACES // size, FEWEST_ROWS), HOST_BYTES // memory))
    return Plan(support, PseudoRounding(delta), tables, memory, longer, rows)


def _bytes_for_copies(size: int, delta: int) -> int:
    return BYTES_PER_COPY * size * (delta + 8)


def require_room(support: int, schedule: Schedule, repetitions: int) -> None:
    """Refuse `repetitions` side by side whose copies cannot fit in memory."""
    checks.require_memory(
        repetitions * _bytes_for_copies(table_size(support), int(schedule.delta)),
        f"Rounding {support:,} facilities with delta = {schedule.delta:,}",
        "Lower delta, or use a y with a smaller support.",
    )


def table_size(support: int) -> int:
    """The places for `support` facilities. The last place never has copies, and pads the lists."""
    return bucket(support + 1, SMALLEST_TABLE)


def label_table(support: Indices) -> Any:
    """The names of the draws of `support` (s,): its indices, whatever else is in the support."""
    return padded(support.astype(np.int32), table_size(len(support)))


def rules(schedule: Schedule) -> Rules:
    """`schedule` as the kernels take it."""
    plain = 2 * float(schedule.rate) / int(schedule.delta)
    largest = float(np.finfo(np.float32).max)
    share = np.inf if schedule.force_share is None else min(float(schedule.force_share), largest)
    feedback = float(schedule.feedback) if schedule.bias is None else 0
    values: tuple[Any, ...] = (
        odds(plain),
        odds(plain * (1 + float(schedule.bias or 0))),
        np.float32(int(odds(plain)) * feedback / int(schedule.delta)),
        np.float32(min(float(schedule.force_all_below), largest)),
        np.float32(share),
        np.int32(int(schedule.iterations)),
    )
    return Rules(*values)


def _lasting(y: Floats, schedule: Schedule) -> Mask:
    """Which of `y` (s,) stay whole. Without forcing, a whole facility keeps its copies for good."""
    return (y == 1) & (schedule.force_all_below <= 0 and schedule.force_share is None)


def facility_table(
    problem: Problem, support: Indices, y: Floats, schedule: Schedule, reach: int
) -> Any:
    """The neighbors (width, size) of `support` (s,), up to `reach` units of `y` (s,).

    A list can end at a facility that stays whole.
    """
    mass = np.where(_lasting(y, schedule), UNIT, np.ceil(y * UNIT).clip(max=UNIT - 1))
    owner = neighbor = np.arange(len(support))
    if (mass < UNIT).any():
        owner, neighbor = neighbor_lists(problem.space, support, mass.astype(np.intp), reach)
    ranks, size = ranks_within(owner), table_size(len(support))
    lists = np.full((_width(int(ranks.max()) + 1), size), size - 1, dtype=np.int32)
    lists[0] = np.arange(size)
    lists[ranks, owner] = neighbor
    return lists


def client_table(
    problem: Problem, support: Indices, y: Floats, reach: int, whole: Mask
) -> ClientLists:
    """The facilities of `support` (s,) around each client, up to `reach` units of `y` (s,).

    A client whose nearest is `whole` (s,) in every repetition opens nothing, and is left out.
    """
    served, lists = served_clients(problem), client_lists(problem, support, y, reach)
    served = served[~whole[lists[0][served, 0]]]
    positions, distances = (table[served] for table in lists)
    turns = np.empty(distances.size, dtype=np.int32)
    turns[np.argsort(distances, axis=None, kind="stable")] = np.arange(distances.size)
    shape = (_width(positions.shape[1]), bucket(len(served), SMALLEST_TABLE))
    tables: Any = [np.full(shape, fill, np.int32) for fill in (table_size(len(support)) - 1, -1)]
    for table, values in zip(tables, (positions, turns.reshape(positions.shape)), strict=True):
        table[: values.shape[1], : len(served)] = values.T
    return ClientLists(*tables)


def _width(ranks: int) -> int:
    """A power of two. The kernels stop at the last rank in use, so padding costs no time."""
    return max(SMALLEST_WIDTH, 1 << (int(ranks) - 1).bit_length())
