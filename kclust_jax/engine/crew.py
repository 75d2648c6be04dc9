"""The processes of a cluster that solve one problem: how they keep in step, and end as one.

Every process runs the whole solver. Clocks and callbacks can lead them different ways, and one
that waited in a kernel for another would hang. So they meet before each kernel that they share, and
compare what they are about to do. Once they differ, each goes on alone. In the end all take the
best answer.
"""

import io
import math
import pickle
import zlib
from collections.abc import Callable
from contextvars import ContextVar
from functools import cached_property
from typing import Any, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh
from scipy import sparse

from kclust_jax.arrays import bucket, padded, row_blocks
from kclust_jax.engine.placement import Placement, devices_for
from kclust_jax.machine import jax_works
from kclust_jax.problem.problem import Problem, is_small
from kclust_jax.results import Relaxation, Solution, relative_gap
from kclust_jax.rounding.cluster import gathered
from kclust_jax.watch import Stopped, Watch
from kclust_kernels.executors import Executor

Answer = TypeVar("Answer", Solution, Relaxation)

PROBED = (64, 4)
"""Clients and facilities whose distances show whether processes use the same metric."""


class Parted(Stopped):
    """The processes are no longer doing the same, so they can share no kernel."""


def checksum(value: Any, running: int = 0) -> int:
    """Of nested arrays, numbers and strings. A memory map is read in blocks."""
    for leaf in jax.tree.leaves(value):
        if sparse.issparse(leaf):
            running = checksum((leaf.data, leaf.indices, leaf.indptr), running)
        elif isinstance(leaf, np.ndarray) and leaf.ndim and leaf.size:
            for part in row_blocks(len(leaf), leaf[:1].size):
                running = zlib.crc32(np.ascontiguousarray(leaf[part]).view(np.uint8).data, running)
        else:
            running = zlib.crc32(repr(leaf).encode(), running)
    return running


def _given(owner: Any) -> list[Any]:
    """The numeric arrays that `owner` holds, but for those that it makes on demand."""
    values = (
        getattr(value, "vector", value)  # a condensed matrix
        for name, value in vars(owner).items()
        if not isinstance(getattr(type(owner), name, None), cached_property)
    )
    return [
        value
        for value in values
        if sparse.issparse(value) or (isinstance(value, np.ndarray) and value.dtype != object)
    ]


def _terms(problem: Problem) -> tuple:
    """What tells `problem` from another."""
    space = problem.space
    probes = (
        np.linspace(0, size - 1, most, dtype=int)
        for size, most in zip(space.shape, PROBED, strict=True)
    )
    distances = np.frexp(space.distances(*map(np.unique, probes)))
    numbers = problem.k, problem.power, problem.max_distance
    # Hosts may differ in a distance's last digits.
    return numbers, _given(problem), _given(space), distances[0].astype(np.float32), distances[1]


class _Answers(pickle.Unpickler):
    """Reads results and their arrays, and runs nothing else that arrives from the network."""

    def find_class(self, module: str, name: str) -> Any:
        arrays = module.split(".")[0] == "numpy" and name in (
            "dtype",
            "scalar",
            "ndarray",
            "_reconstruct",
        )
        if arrays or module in ("kclust_jax.results", "kclust_jax.proof.tree"):
            found = super().find_class(module, name)
            if arrays or (isinstance(found, type) and found.__module__ == module):
                return found
        raise pickle.UnpicklingError(f"an answer holds no {module}.{name}")


def _largest(run: Executor, words: jax.Array) -> jax.Array:
    return jax.lax.pmax(words, run.axis)


class Crew:
    """The processes of `mesh`, during one call with the clock `watch`."""

    def __init__(self, mesh: Mesh, watch: Watch) -> None:
        self.mesh, self.watch, self.in_step = mesh, watch, True

    def _exchange(self, *numbers: float) -> np.ndarray:
        """Every device's `numbers`, as (count, devices). A callback that stopped one stops all."""
        words = np.array([self.watch.interrupted, *numbers], np.float64).view(np.uint32)
        interrupted, *found = np.ascontiguousarray(gathered(self.mesh, words)).view(np.float64).T
        if interrupted.any():
            self.watch.stopped = self.watch.interrupted = True
        return np.array(found)

    def agrees(self, *step: Any) -> bool:
        """Meet the others, and say whether all have kept in step and will now take this `step`."""
        if self.in_step and self.mesh.is_multi_process:
            steps, stops, clocks = self._exchange(
                checksum(step), self.watch.stopped, self.watch.seconds
            )
            self.in_step = bool((steps == steps[0]).all())
            self.watch.stopped = self.watch.stopped or bool(stops.any())
            self.watch.catch_up(max(clocks.max() - self.watch.seconds, 0))
        return self.in_step

    def best(self, answer: Answer | None) -> Answer | None:
        """Of all the processes' answers, the one with the smallest gap; None if none has any."""
        if not self.mesh.is_multi_process:
            return answer
        self.agrees("end")
        data = b"" if answer is None else pickle.dumps(answer, protocol=4)
        cost = getattr(answer, "cost", getattr(answer, "value", math.inf))
        gap = math.inf if answer is None else relative_gap(cost, answer.lower_bound)
        gaps, costs, sums, sizes = self._exchange(gap, cost, zlib.crc32(data), len(data))
        if (sums == sums[0]).all():
            return answer
        source = np.lexsort((costs, gaps))[0]
        if self.mesh.devices[source].process_index != jax.process_index():
            data = b""
        words = padded(np.frombuffer(data, np.uint8), 4 * bucket(int(sizes[source]) // 4 + 1))
        received = np.asarray(Placement(self.mesh).call(_largest, words.view(np.uint32)))
        return _Answers(io.BytesIO(received.tobytes())).load()


current: ContextVar[Crew | None] = ContextVar("crew", default=None)
"""The crew of the call that is running, if it has one."""


def meet(*step: Any) -> None:
    """Raise `Parted` unless all processes are about to take this `step`."""
    if (crew := current.get()) is None or not crew.agrees(*step):
        raise Parted


def together(problem: Problem, options: Any, watch: Watch, work: Callable[[], Answer]) -> Answer:
    """The result of `work`, within which `shared` tables span all the devices for `problem`.

    It is the same in all processes if they bring the same `problem` and `options`. Otherwise each
    does its own work, on its own devices.
    """
    if current.get() or is_small(problem) or not jax_works():
        return work()
    mesh = devices_for(problem)
    # This meeting has its own clock: that of another problem must not bear on this one.
    if mesh.is_multi_process and not Crew(mesh, Watch()).agrees(_terms(problem), options):
        mesh = Mesh(np.array(mesh.local_devices), mesh.axis_names)
    crew = Crew(mesh, watch)
    token = current.set(crew)
    try:
        answer = work()
    except Exception as error:
        # The others must not be left waiting, and one of them may have found what this one lacks.
        found: Any = crew.best(None)
        if found is not None and isinstance(error, ValueError):
            return found
        raise
    finally:
        current.reset(token)
    return crew.best(answer) or answer
