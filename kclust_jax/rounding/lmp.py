"""Algorithm 1: from a fractional solution to the tables that its kernel runs on."""

from functools import cache, partial

import numpy as np

from kclust_jax.arrays import Floats, Indices, bucket, padded
from kclust_jax.problem import Problem
from kclust_jax.problem.points import PointSpace
from kclust_jax.rounding.neighbors import Between, neighbor_lists
from kclust_jax.rounding.plan import Plan
from kclust_kernels.lmp import BEYOND, FIRST, UNIT, Graph, Lists, lmp_roundings

REACH = 16
"""Units of mass in a neighbor list. A ball hardly ever passes that much closed mass; a repetition
in which one does runs again on longer lists, with the same random numbers."""

SPATIAL_REACH = 7
"""The same in low dimension, where a ball grows much less."""

SMALLEST_TABLE = 256
"""Places for facilities in the smallest tables. Resetting these costs a repetition very little."""

ENTRIES_PER_PLACE = 16
"""Entries kept for each place, at least, so that the support alone usually decides the shapes."""

ROOMY_TABLE = 1 << 18
"""Larger tables are padded little, since each lane of an accelerator holds one."""

LANE_HEADROOM = 1.5
"""A lane's memory over that of its graph. XLA updates the graph in place; if it made a copy, a
batch would still just fit in the free memory."""

CPU_PLACES = 1 << 18
"""Places times repetitions in a CPU's batch: from one to some tens of milliseconds of work."""


def plan(
    problem: Problem, y: Floats, reach: int | None = None, between: Between | None = None
) -> Plan:
    """Algorithm 1 for the clean openings `y` (m,), of which some are fractional."""
    if reach is None:
        spatial = isinstance(problem.space, PointSpace) and problem.space.spatial_norm
        reach = SPATIAL_REACH if spatial else REACH
    support = np.flatnonzero(y)
    # Rounding up keeps a whole unit wherever y has one.
    mass = np.ceil(y[support] * UNIT).astype(np.intp)
    mass[y[support] < 1] = mass[y[support] < 1].clip(max=UNIT - 1)
    lists, graph = _tables(mass, *neighbor_lists(problem.space, support, mass, reach, between))
    longer = cache(partial(plan, problem, y, 2 * reach, between))
    memory = int(LANE_HEADROOM * sum(array.nbytes for array in graph))
    rows = max(CPU_PLACES // len(graph.mass), 1)
    return Plan(support, lmp_roundings, (lists, graph), memory, longer, rows)


def edges(plan: Plan) -> int:
    """The edges of the first neighborhood graph, which a repetition's work follows."""
    graph = plan.tables[1]
    return int(np.count_nonzero(graph.watcher) + np.count_nonzero(graph.link))


def _table_size(size: int, smallest: int) -> int:
    """Sizes grow fourfold: a new shape costs a compilation, and padding a CPU next to nothing."""
    if size > ROOMY_TABLE:
        return bucket(size, steps=4)
    return smallest if size <= smallest else _table_size(size, 4 * smallest)


def _tables(mass: Indices, owner: Indices, neighbor: Indices) -> tuple[Lists, Graph]:
    """The kernel's lists and first graph, from lists that each begin with their owner."""
    starts = np.flatnonzero(owner == neighbor)
    fractional = owner[starts]
    before = np.cumsum(mass[neighbor]) - mass[neighbor]
    room = UNIT - (before - np.repeat(before[starts], np.diff(starts, append=len(owner))))
    members = np.flatnonzero((room > 0) & (owner != neighbor))
    rims = members[np.diff(owner[members], append=-1) != 0]

    # No ball watches its owner, so each list's first entry is free to end the list before it.
    named = np.append(neighbor + FIRST, BEYOND)
    named[starts] = BEYOND
    named[0] = 0
    members = members[np.argsort(named[members], kind="stable")]
    last = np.diff(named[members], append=-1) != 0

    places = _table_size(len(mass) + FIRST, SMALLEST_TABLE)
    entries = _table_size(len(named), ENTRIES_PER_PLACE * places)

    def table(size: int, where: Indices, values: Indices) -> np.ndarray:
        result = np.zeros(size, dtype=np.uint32)
        result[where] = values
        return result

    owners = np.append(0, owner + FIRST)
    lists = Lists(*(padded(array.astype(np.uint32), entries) for array in (owners, named)))
    return lists, Graph(
        mass=padded(np.append([0, UNIT], mass).astype(np.uint32), places),
        room=table(places, fractional + FIRST, room[rims]),
        rim=table(places, fractional + FIRST, rims),
        watcher=table(places, named[members[last]], members[last]),
        link=table(entries, members[1:], np.where(last, 0, members)[:-1]),
        pool=padded(np.append(0, fractional + FIRST).astype(np.uint32), places),
        slot=table(places, fractional + FIRST, np.arange(1, len(fractional) + 1)),
    )
