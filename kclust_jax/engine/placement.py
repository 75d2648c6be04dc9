"""Where kernels run: on one device, or on several that share the clients."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache, cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from kclust_jax import checks, machine
from kclust_jax.arrays import Indices, padded, ranks_within, stable_order
from kclust_jax.compiler import cpu_options
from kclust_jax.problem.problem import Problem
from kclust_jax.rounding.cluster import AXIS, gathered, placed
from kclust_jax.rounding.devices import mesh_for, offered
from kclust_kernels.blocks import TILE
from kclust_kernels.executors import RUN, TRACED, WIDE, Executor

NARROW_CLIENTS, NARROW_PRODUCTS = 1 << 14, 1 << 30
"""With fewer clients, a step of the LP has under a million entries for its dozens of launches. Such
work goes to the CPU, unless clients × facilities × features reach the second figure."""
MOST_THREADS = 8
"""Jobs that a CPU device runs at once, at most. Beyond that they wait for memory."""

SPLIT, COLUMNS, WHOLE = PartitionSpec(AXIS), PartitionSpec(None, AXIS), PartitionSpec()


def devices_for(problem: Problem) -> Mesh:
    """All that the caller offers, in every process; but the CPU for work too narrow for a GPU."""
    dimension = getattr(getattr(problem.space, "clients", None), "shape", (1,))[-1]
    products = problem.n_clients * problem.n_facilities * dimension
    narrow = problem.n_clients < NARROW_CLIENTS and products < NARROW_PRODUCTS
    return mesh_for(0) if narrow else offered()


@dataclass(frozen=True)
class Placement:
    """The devices of `mesh`, which run kernels that take an `Executor` first.

    Nothing that the caller has set for JAX reaches a kernel, and nothing set here outlasts it.

    Attributes:
        meet: Called with what is about to run. It raises unless all processes will run the same.
    """

    mesh: Mesh
    meet: Callable[..., None] | None = None

    @classmethod
    def local(cls, problem: Problem) -> "Placement":
        """The first of this process's own among the devices for `problem`."""
        return cls(Mesh(np.array(devices_for(problem).local_devices[:1]), (AXIS,)))

    @property
    def wide(self) -> bool:
        """Whether these are accelerators, which want few and wide steps."""
        return self.mesh.local_devices[0].platform != "cpu"

    @property
    def memory(self) -> int:
        """The bytes that every device offers. CPU devices divide the host's limit between them."""
        devices = self.mesh.local_devices
        limits = [(device.memory_stats() or {}).get("bytes_limit") for device in devices]
        own = min(limit or checks.memory_limit() // len(devices) for limit in limits)
        if self.meet is None:
            return own
        self.meet("memory")
        return int(gathered(self.mesh, np.array([own >> 10], np.uint32)).min()) << 10

    @cached_property
    def run(self) -> Executor:
        return (WIDE if self.wide else TRACED)._replace(axis=AXIS if self.mesh.size > 1 else None)

    def share(self, clients: int) -> int:
        """The places on each device for so many `clients`, as `Executor.share` deals them."""
        return -(-clients // (RUN * self.mesh.size)) * RUN

    def dealt(self, tiles: Indices, chunk: int) -> Indices:
        """A place for a block of each of `tiles`, on the device that has its clients. Places come
        in chunks of `chunk`, which belong to the devices in turn."""
        devices = self.mesh.size
        if devices == 1:
            return np.arange(len(tiles))
        owners, ranks = tiles // (RUN // TILE) % devices, np.empty(len(tiles), np.intp)
        order = stable_order(owners)
        ranks[order] = ranks_within(owners[order])
        return (ranks // chunk * devices + owners) * chunk + ranks % chunk

    @contextmanager
    def _settings(self) -> Iterator[None]:
        with (
            jax.enable_x64(True),
            jax.set_mesh(None),
            jax.default_device(self.mesh.local_devices[0]),
        ):
            yield

    def holds(self, array: Any) -> bool:
        """Whether `array` is on just these devices."""
        return isinstance(array, jax.Array) and array.sharding.device_set == {*self.mesh.devices}

    def put(self, arrays: Any, spec: Any = WHOLE) -> Any:
        """`arrays`, on the devices. Those that are there already stay."""

        def one(spec: PartitionSpec, array: Any) -> Any:
            if self.holds(array):
                return array
            if self.mesh.size == 1:
                return jax.device_put(array)
            return placed(np.asarray(array), NamedSharding(self.mesh, spec))

        with self._settings():
            return jax.tree.map(
                lambda spec, part: jax.tree.map(partial(one, spec), part), spec, arrays
            )

    def zeros(self, shape: tuple[int, ...], dtype: str, spec: PartitionSpec = SPLIT) -> jax.Array:
        """A new array, divided between the devices as `spec` says."""
        own = NamedSharding(self.mesh, spec).shard_shape(shape)
        return self.call(_zeros, returns=spec, threaded=True, shape=own, dtype=dtype)

    def call(
        self,
        kernel: Callable[..., Any],
        *arguments: Any,
        split: tuple[int, ...] = (),
        returns: PartitionSpec = WHOLE,
        donate: tuple[int, ...] = (),
        threaded: bool = False,
        **static: Any,
    ) -> Any:
        """`kernel(run, *arguments, **static)`, compiled. Results stay on the devices.

        A kernel sees its own part of what is divided between the devices already, and of the
        arguments at `split`. It may overwrite the one at `donate`, and its result is then divided
        likewise. A `threaded` one is made of operations large enough for all of a CPU.
        """
        if self.meet is not None:
            self.meet(kernel.__name__, list(map(np.shape, jax.tree.leaves(arguments))), repr(split))
        return self._launch(kernel, arguments, split, returns, donate, threaded, static)

    def _launch(
        self,
        kernel: Callable[..., Any],
        arguments: tuple,
        split: tuple[int, ...],
        returns: PartitionSpec,
        donate: tuple[int, ...],
        threaded: bool,
        static: dict[str, Any],
    ) -> Any:
        specs = None
        if self.mesh.size > 1:
            wanted = tuple(SPLIT if place in split else WHOLE for place in range(len(arguments)))
            arguments = self.put(arguments, wanted)
            specs = jax.tree.map(lambda array: array.sharding.spec, arguments)
            returns = jax.tree.leaves(specs[donate[0]])[0] if donate else returns
            leaves, structure = jax.tree.flatten(specs)
            specs = structure, tuple(leaves)
        with self._settings():
            how = specs, returns, donate, threaded, tuple(static.items())
            return _compiled(self.mesh, self.run, kernel, *how)(*arguments)

    def each(
        self,
        kernel: Callable[..., Any],
        tables: Any,
        jobs: Sequence[np.ndarray],
        **static: Any,
    ) -> np.ndarray:
        """`kernel(run, tables, *job)` for each job along the first axis of `jobs`, end to end.

        Devices, or a lone CPU's cores, take a job each. But where the `tables` are divided between
        the devices, each of those does its part of every job.
        """
        count, rows, size = len(jobs[0]), jobs[0].shape[1], self.mesh.size
        split: tuple[int, ...] = ()
        if self.meet is not None:
            self.meet(kernel.__name__, list(map(np.shape, jax.tree.leaves((tables, jobs)))))
        if size > 1:
            tables = self.put(tables)
            if all(table.is_fully_replicated for table in jax.tree.leaves(tables)):
                kernel, split = _gathering(kernel), tuple(range(1, len(jobs) + 1))
                jobs = [padded(array, count + -count % size) for array in jobs]
                jobs = [array.reshape(-1, size * rows, *array.shape[2:]) for array in jobs]

        def launch(job: tuple) -> jax.Array:
            return self._launch(kernel, (tables, *job), split, WHOLE, (), False, static)

        listed = list(zip(*jobs, strict=True))
        if self.wide or size > 1 or count <= 2:
            return np.concatenate(jax.device_get([launch(job) for job in listed]))[: count * rows]
        first = np.asarray(launch(listed[0]))  # compiles once, not once in each thread
        with ThreadPoolExecutor(min(machine.cores(), MOST_THREADS)) as pool:
            return np.concatenate(
                [first, *pool.map(lambda job: np.asarray(launch(job)), listed[1:])]
            )


def _zeros(run: Executor, *, shape: tuple[int, ...], dtype: str) -> jax.Array:
    return jnp.zeros(shape, dtype)


@cache
def _gathering(kernel: Callable[..., Any]) -> Callable[..., Any]:
    def gathering(run: Executor, *arguments: Any, **static: Any) -> Any:
        return jax.lax.all_gather(kernel(run, *arguments, **static), run.axis, tiled=True)

    gathering.__name__ = kernel.__name__
    return gathering


@cache
def _compiled(
    mesh: Mesh,
    run: Executor,
    kernel: Callable[..., Any],
    specs: tuple | None,
    returns: PartitionSpec,
    donate: tuple[int, ...],
    threaded: bool,
    static: tuple[tuple[str, Any], ...],
) -> Callable[..., Any]:
    def program(*arguments: Any) -> Any:
        return kernel(run, *arguments, **dict(static))

    program.__name__ = kernel.__name__
    if specs is not None:
        program = jax.shard_map(
            program,
            mesh=mesh,
            in_specs=jax.tree.unflatten(*specs),
            out_specs=returns,
            check_vma=False,
        )
    options = cpu_options(threaded) if mesh.local_devices[0].platform == "cpu" else {}
    return jax.jit(program, donate_argnums=donate, compiler_options=options)
