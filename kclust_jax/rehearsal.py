"""Compile the later stages' kernels on a spare core, while the earlier stages run.

Each is run once on blocks that hold no pair. No answer depends on it.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from threading import Event, Thread

import numpy as np

from kclust_jax.engine import Table
from kclust_jax.engine.device import DeviceTable
from kclust_jax.lp import inner
from kclust_jax.machine import cores
from kclust_jax.problem.problem import Problem
from kclust_jax.search.blocked import BlockedCore

_rehearsed: set[tuple] = set()


def _runs(problem: Problem, table: DeviceTable) -> Iterator[object]:
    """One kernel after another, in the order in which `solve` needs them."""
    blocks, ones = table.no_blocks(), np.ones(problem.n_clients)
    facilities = np.arange(problem.k or 1)
    frame = inner.Frame(problem, table, blocks, facilities, ones, ones, ones)
    now = inner.Moved(ones, np.ones(problem.n_facilities), 0.0, None)
    yield inner.moved(frame, now, ones, stiffness=1, stride=1, steps=0)
    yield inner.cost_of(frame, now.opening, now, ones)
    core = BlockedCore(problem, table, facilities, ones, lambda unit: blocks)
    yield (sweep := core.sweep(core.mask(facilities)))
    yield sweep.clashes(*np.zeros((2, core.size + 1), np.intp))


def _rehearse(problem: Problem, table: DeviceTable, over: Event) -> None:
    for _ in _runs(problem, table):
        if over.is_set():
            return


@contextmanager
def rehearsal(problem: Problem, table: Table | None) -> Iterator[None]:
    """Rehearse during the block, unless this process has done so for arrays of these shapes."""
    over = Event()
    if isinstance(table, DeviceTable) and problem.capacities is None and cores() > 1:
        shapes = table.placement, table.members.shape, table.dtype, (problem.k or 0).bit_length()
        if shapes not in _rehearsed:
            _rehearsed.add(shapes)
            Thread(target=_rehearse, args=(problem, table, over), name="kclust-rehearsal").start()
    try:
        yield
    finally:
        over.set()
