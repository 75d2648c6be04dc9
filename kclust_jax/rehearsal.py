"""Compile the later stages' kernels on a spare core, while the earlier stages run.

Each is run once, on next to nothing. No answer depends on it.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from threading import Event, Thread

import numpy as np

from kclust_jax.engine import Table
from kclust_jax.engine.device import DeviceTable
from kclust_jax.lp import inner
from kclust_jax.machine import cores
from kclust_jax.search import drift
from kclust_jax.search.blocked import BlockedCore
from kclust_jax.search.incumbent import Incumbent
from kclust_jax.watch import Watch

SPARE_CORES = 4
"""With fewer cores, compiling halves the preview's speed, and the run ends no sooner for it."""

_rehearsed: set[tuple] = set()


def _lp(best: Incumbent, table: DeviceTable) -> Iterator[object]:
    problem = best.problem
    blocks, ones = table.no_blocks(), np.ones(problem.n_clients)
    frame = inner.Frame(problem, table, blocks, np.arange(problem.k or 1), ones, ones, ones)
    now = inner.Moved(ones, np.ones(problem.n_facilities), 0.0, None)
    yield inner.moved(frame, now, ones, stiffness=1, stride=1, steps=0)
    yield inner.cost_of(frame, now.opening, now, ones)


def _search(best: Incumbent, table: DeviceTable) -> Iterator[object]:
    problem = best.problem
    facilities, ones = np.arange(problem.k or 1), np.ones(problem.n_clients)
    core = BlockedCore(problem, table, facilities, ones, lambda unit: table.no_blocks())
    yield (sweep := core.sweep(core.mask(facilities)))
    yield sweep.clashes(*np.zeros((2, core.size + 1), np.intp))
    if drift.applies(problem):
        yield best.crowd.places_of(facilities, 1, Watch())


def _rehearse(best: Incumbent, table: DeviceTable, previewed: Event, over: Event) -> None:
    """One kernel after another, in the order in which `solve` needs them."""
    if cores() < SPARE_CORES:
        previewed.wait()
    for stage in (_lp, _search):
        for _ in () if over.is_set() else stage(best, table):
            if over.is_set():
                return
        previewed.wait()


@contextmanager
def rehearsal(best: Incumbent, table: Table | None) -> Iterator[Callable[[], None]]:
    """Rehearse during the block, unless this process has done so for arrays of these shapes.

    Call what it yields once any preview is over. The search's kernels wait for that, since tracing
    them would hold up the preview's NumPy.
    """
    problem, previewed, over = best.problem, Event(), Event()
    if isinstance(table, DeviceTable) and problem.capacities is None and cores() > 1:
        shapes = table.placement, table.members.shape, table.dtype, (problem.k or 0).bit_length()
        if shapes not in _rehearsed:
            _rehearsed.add(shapes)
            arguments = best, table, previewed, over
            Thread(target=_rehearse, args=arguments, name="kclust-rehearsal").start()
    try:
        yield previewed.set
    finally:
        over.set()
        previewed.set()
