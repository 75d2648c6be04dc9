"""Running a kernel over batches of repetitions, on every visible device and process."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import lru_cache
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from kclust_jax.machine import cores

CPU_ROWS = 256
"""The most repetitions in a CPU's batch: enough to hide the dispatch, and little to waste."""

CPU_BYTES = 1 << 24
"""A CPU's batch is cut to about this much working memory, so that it stays in cache."""

FEWEST_ROWS = 16
"""But not below this, for which vector lanes would idle."""

DEVICE_BYTES = 1 << 29
"""The most working memory of any device's batch."""

ACCELERATOR_ROWS = 1 << 16
"""The most repetitions in an accelerator's batch: about as many as it has threads."""

_AXIS = "repetitions"


def power_below(value: int) -> int:
    """The largest power of two up to `value`, and at least 1."""
    return 1 << (max(value, 1).bit_length() - 1)


def batch_rows(bytes_per_repetition: int, repetitions: int, cpu_rows: int | None = None) -> int:
    """The repetitions in one batch, over all devices.

    On a CPU this ignores how many `repetitions` are wanted, so that one program serves any number.
    """
    if jax.default_backend() == "cpu":
        if cpu_rows:
            return cpu_rows * jax.device_count()
        rows = min(max(CPU_BYTES // bytes_per_repetition, FEWEST_ROWS), CPU_ROWS)
    else:
        rows = min(max(2 * repetitions // jax.device_count(), CPU_ROWS), ACCELERATOR_ROWS)
    return power_below(min(rows, DEVICE_BYTES // bytes_per_repetition)) * jax.device_count()


def _threads() -> int:
    """Several devices take batches in order. A lone CPU device takes one from each core."""
    if jax.default_backend() != "cpu" or jax.device_count() > 1:
        return 1
    return cores()


@lru_cache(maxsize=64)
def _compiled(kernel: Callable[..., Any], mesh: Mesh, structure: Any, shapes: tuple) -> Any:
    """Compiled ahead of time and under the caller's settings, which other threads do not see."""
    arguments = jax.tree.unflatten(structure, shapes)
    split, whole = PartitionSpec(_AXIS), PartitionSpec()
    specs = (*[whole] * (len(arguments) - 1), split)
    sharded = jax.shard_map(kernel, mesh=mesh, in_specs=specs, out_specs=split, check_vma=False)
    # Between processes the results are gathered, so that each one returns them all.
    results = NamedSharding(mesh, whole if mesh.is_multi_process else split)
    return jax.jit(sharded, out_shardings=results).lower(*arguments).compile()


def _placed(array: np.ndarray, sharding: NamedSharding) -> jax.Array:
    """`array`, which every process holds whole, on the devices."""
    if sharding.is_fully_addressable:
        return jax.device_put(array, sharding)
    parts = sharding.addressable_devices_indices_map(array.shape)
    shards = [jax.device_put(array[part], device) for device, part in parts.items()]
    return jax.make_array_from_single_device_arrays(array.shape, sharding, shards)


class Runner:
    """`kernel(*shared, batch)`, compiled for batches like `example` and split along their rows.

    `shared` is copied to every device once. Each result is the devices' results, stacked.
    """

    def __init__(self, kernel: Callable[..., Any], shared: tuple, example: np.ndarray) -> None:
        mesh = Mesh(np.array(jax.devices()), (_AXIS,))
        whole = NamedSharding(mesh, PartitionSpec())
        self._split = NamedSharding(mesh, PartitionSpec(_AXIS))
        self._shared = jax.tree.map(lambda a: _placed(np.asarray(a), whole), jax.device_get(shared))
        leaves, structure = jax.tree.flatten((*self._shared, _placed(example, self._split)))
        shapes = tuple(jax.ShapeDtypeStruct(a.shape, a.dtype, sharding=a.sharding) for a in leaves)
        self._compiled = _compiled(kernel, mesh, structure, shapes)

    def _launch(self, batch: np.ndarray) -> Any:
        return self._compiled(*self._shared, _placed(batch, self._split))

    def __call__(self, batch: np.ndarray) -> Any:
        return jax.device_get(self._launch(batch))

    def map(self, batches: Iterable[np.ndarray]) -> Iterator[Any]:
        """The result of each batch, in order. A few later batches run while one is read."""
        if (threads := _threads()) == 1:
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
