"""A few roundings by Algorithm 1, from which a search starts."""

import numpy as np

from kclust_jax.arrays import Floats, Indices, Mask
from kclust_jax.machine import jax_works
from kclust_jax.problem.problem import Problem, is_small
from kclust_jax.rounding import devices, lmp
from kclust_jax.rounding.interpreted import Interpreter
from kclust_jax.rounding.neighbors import Between
from kclust_jax.rounding.openings import clean
from kclust_jax.rounding.plan import Plan
from kclust_jax.rounding.sampler import Drawer, seed_words

INTERPRETED_EDGES, COMPILING_EDGES = 1 << 15, 1 << 19
"""Python visits the first many edges of the neighborhood graph in about 30 ms, which is always
worth it. It visits the second many in less time than the kernel takes to compile."""

_met: set[tuple[int, ...]] = set()


def _worth_compiling(plan: Plan, count: int) -> bool:
    """A kernel that saves less than its compilation is compiled when it is wanted again."""
    shape, edges = tuple(map(len, plan.tables[1])), count * lmp.edges(plan)
    again = shape in _met
    _met.add(shape)
    return edges > (INTERPRETED_EDGES if again else COMPILING_EDGES)


def open_sets(
    problem: Problem, y: Floats, count: int, seed: int, between: Between | None = None
) -> list[Indices]:
    """The facilities that open in the first `count` repetitions of `sample_roundings`.

    This process draws them alone, on its CPU. They heed no limit of the problem: they are starts.
    `between(rows, columns)` replaces `space.facility_distances`, and also returns a new block.
    """
    y = clean(problem, y, between)
    support = np.flatnonzero(y)
    if (y[support] == 1).all():
        return [support.copy() for _ in range(count)]
    plan, words = lmp.plan(problem, y, between=between), seed_words(seed)
    numbers = np.arange(count, dtype=np.uint32)
    if is_small(problem) or not (_worth_compiling(plan, count) and jax_works()):
        opened = _interpreted(plan, words, numbers)
    else:
        opened = Drawer(plan, words, count, devices.own_cpu()).draw(numbers)
    return [support[row] for row in opened]


def _interpreted(plan: Plan, seed: np.ndarray, numbers: np.ndarray) -> Mask:
    lists, graph = plan.tables
    opened = Interpreter(lists, graph, len(plan.facilities)).roundings(seed, numbers)
    if (short := np.flatnonzero(~opened.any(axis=1))).size and plan.fallback:
        opened[short] = _interpreted(plan.fallback(), seed, numbers[short])
    return opened
