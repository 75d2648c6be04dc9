"""Running a kernel over batches of repetitions, on the caller's devices and processes."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, nullcontext, suppress
from functools import lru_cache
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from kclust_jax.compiler import cpu_options
from kclust_jax.machine import cores, require_jax
from kclust_jax.rounding.cluster import AXIS, gathered, placed, require_agreement

CPU_ROWS = 256
"""The most repetitions in a CPU's batch: enough to hide the dispatch, and little to waste."""

CPU_BYTES = 1 << 24
"""A CPU's batch is cut to about this much working memory, so that it stays in cache."""

FEWEST_ROWS = 16
"""But not below this, for which vector lanes would idle."""

HOST_BYTES = 1 << 29
"""The most working memory of a batch on a device that does not report its own, such as a CPU."""

MEMORY_SHARE = 0.75
"""The share of an accelerator's free memory that a batch may take."""

ACCELERATOR_ROWS = 1 << 16
"""The most repetitions in an accelerator's batch: about as many as it has threads."""

NARROW_ROWS = 256
"""Fewer repetitions than this leave an accelerator nearly idle, and go to the CPU."""


def power_below(value: int) -> int:
    """The largest power of two up to `value`, and at least 1."""
    return 1 << (max(value, 1).bit_length() - 1)


def _mesh(devices: Any) -> Mesh:
    return Mesh(np.ravel(devices), (AXIS,))


def _is_cpu(mesh: Mesh) -> bool:
    return mesh.local_devices[0].platform == "cpu"


def _named() -> Mesh | None:
    """The devices of the caller's mesh, or else the caller's default device, if either is set."""
    if not (mesh := jax.sharding.get_mesh()).empty:
        return _mesh(mesh.devices)
    device = jax.config.jax_default_device  # type: ignore[attr-defined]
    if isinstance(device, str):
        device = jax.local_devices(backend=device)[0]
    return None if device is None else _mesh([device])


def offered() -> Mesh:
    """The devices that the caller named; by default all, in every process."""
    require_jax()
    return _named() or _mesh(jax.devices())


def this_process() -> AbstractContextManager:
    """A context that offers this process's devices alone.

    It is for calls whose number depends on a clock, in which a cluster could not keep in step.
    """
    if not jax.distributed.is_initialized():
        return nullcontext()
    return jax.set_mesh(_mesh(offered().local_devices))


def own_cpu() -> Mesh:
    """One CPU device of this process: the caller's, if it named one."""
    device = offered().local_devices[0]
    with suppress(RuntimeError):  # JAX_PLATFORMS can leave the CPU out
        if device.platform != "cpu":
            device = jax.local_devices(backend="cpu")[0]
    return _mesh([device])


def mesh_for(repetitions: int) -> Mesh:
    """Where to run so many `repetitions` at a time. Devices that the caller named always stand."""
    mesh = offered()
    return own_cpu() if repetitions < NARROW_ROWS and not (_is_cpu(mesh) or _named()) else mesh


def _batch_bytes(mesh: Mesh) -> int:
    """The working memory that every device of `mesh` can give to a batch."""

    def room(device: Any) -> int:
        stats = device.memory_stats() or {}
        if "bytes_limit" not in stats:
            return HOST_BYTES
        return int(MEMORY_SHARE * (stats["bytes_limit"] - stats.get("bytes_in_use", 0)))

    megabytes = np.array([min(map(room, mesh.local_devices)) >> 20], dtype=np.uint32)
    return int(gathered(mesh, megabytes).min()) << 20


def accelerator_rows(bytes_per_repetition: int, repetitions: int, memory: int) -> int:
    """The lanes of one accelerator that has `memory` bytes for a batch, and `repetitions` to do."""
    wanted = min(max(2 * repetitions - 1, NARROW_ROWS), ACCELERATOR_ROWS)
    return power_below(min(wanted, memory // bytes_per_repetition))


def batch_rows(
    mesh: Mesh, bytes_per_repetition: int, repetitions: int, cpu_rows: int | None = None
) -> int:
    """The repetitions in one batch, over all devices of `mesh`.

    On a CPU this ignores how many `repetitions` are wanted, so that one program serves any number.
    """
    if not _is_cpu(mesh):
        share = -(-repetitions // mesh.size)
        return accelerator_rows(bytes_per_repetition, share, _batch_bytes(mesh)) * mesh.size
    rows = min(max(CPU_BYTES // bytes_per_repetition, FEWEST_ROWS), CPU_ROWS)
    return (cpu_rows or power_below(min(rows, HOST_BYTES // bytes_per_repetition))) * mesh.size


def _threads(mesh: Mesh) -> int:
    """Several devices take batches in order. A lone CPU device takes one from each core."""
    return cores() if _is_cpu(mesh) and mesh.size == 1 else 1


@lru_cache(maxsize=64)
def _compiled(kernel: Callable[..., Any], mesh: Mesh, structure: Any, shapes: tuple) -> Any:
    """Compiled ahead of time and under the caller's settings, which other threads do not see."""
    arguments = jax.tree.unflatten(structure, shapes)
    split, whole = PartitionSpec(AXIS), PartitionSpec()
    specs = (*[whole] * (len(arguments) - 1), split)
    sharded = jax.shard_map(kernel, mesh=mesh, in_specs=specs, out_specs=split, check_vma=False)
    # Between processes the results are gathered, so that each one returns them all.
    results = NamedSharding(mesh, whole if mesh.is_multi_process else split)
    options = cpu_options(threaded=False) if _is_cpu(mesh) else {}
    with jax.set_mesh(mesh):
        program = jax.jit(sharded, out_shardings=results, compiler_options=options)
        return program.lower(*arguments).compile()


class Runner:
    """`kernel(*shared, batch)`, compiled for batches like `example` and split along their rows.

    `shared` is copied to every device of `mesh` once. Each result is the devices' results, stacked.
    """

    def __init__(
        self, mesh: Mesh, kernel: Callable[..., Any], shared: tuple, example: np.ndarray
    ) -> None:
        require_agreement(mesh, problem=(shared, example.shape))
        self.mesh = mesh
        whole = NamedSharding(mesh, PartitionSpec())
        self._split = NamedSharding(mesh, PartitionSpec(AXIS))
        self._shared = jax.tree.map(lambda a: placed(np.asarray(a), whole), jax.device_get(shared))
        leaves, structure = jax.tree.flatten((*self._shared, placed(example, self._split)))
        shapes = tuple(jax.ShapeDtypeStruct(a.shape, a.dtype, sharding=a.sharding) for a in leaves)
        self._compiled = _compiled(kernel, mesh, structure, shapes)

    def _launch(self, batch: np.ndarray) -> Any:
        return self._compiled(*self._shared, placed(batch, self._split))

    def __call__(self, batch: np.ndarray) -> Any:
        return jax.device_get(self._launch(batch))

    def map(self, batches: Iterable[np.ndarray]) -> Iterator[Any]:
        """The result of each batch, in order. A few later batches run while one is read."""
        if (threads := _threads(self.mesh)) == 1:
            yield from map(jax.device_get, _ahead(map(self._launch, batches), 1))
            return
        with ThreadPoolExecutor(threads) as pool:
            for future in _ahead((pool.submit(self, batch) for batch in batches), 2 * threads):
                yield future.result()


def _ahead(items: Iterable[Any], lead: int) -> Iterator[Any]:
    """`items`, each produced `lead` items before it is yielded."""
    waiting: deque[Any] = deque()
    for item in items:
        waiting.append(item)
        if len(waiting) > lead:
            yield waiting.popleft()
    yield from waiting
