"""Where kernels run: on one device, or on several that share the blocks."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from kclust_jax import checks, machine
from kclust_jax.problem.problem import Problem
from kclust_jax.rounding.cluster import AXIS, gathered, placed, require_agreement
from kclust_jax.rounding.devices import offered
from kclust_jax.watch import Watch
from kclust_kernels.blocks import Blocks
from kclust_kernels.executors import TRACED, WIDE, Executor

SHARED_CLIENTS = 200_000
"""With fewer clients, devices would spend longer on exchanging sums than on making them."""
MOST_THREADS = 8
"""Jobs that a CPU device runs at once, at most. Beyond that they wait for memory."""

VECTORS = {
    "xla_cpu_prefer_vector_width": 512,
    "xla_cpu_enable_fast_min_max": True,
    "xla_disable_hlo_passes": "cse_barrier_expander",
}
ALL_THREADS = VECTORS | {
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT"
}
ONE_THREAD = VECTORS | {
    "xla_disable_hlo_passes": "cse_barrier_expander,cpu-parallel-task-assigner",
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_cpu_multi_thread_eigen": False,
    "xla_cpu_enable_concurrency_optimized_scheduler": False,
}
"""Most kernels' operations take microseconds, so on a CPU, passing them between threads costs more
than it saves. These options apply to our own programs, and change only their speed."""

SPLIT, WHOLE = PartitionSpec(AXIS), PartitionSpec()
SPLIT_BLOCKS = Blocks(SPLIT, SPLIT, SPLIT, SPLIT, WHOLE, WHOLE)


def _known(options: dict[str, Any]) -> dict[str, Any]:
    """Those of `options` that this version of XLA has."""
    try:
        probe = jax.jit(
            lambda value: jax.lax.optimization_barrier(value + 1) + 1, compiler_options=options
        )
        probe.lower(np.int32(0)).compile()
    except jax.errors.JaxRuntimeError:
        singles = [{name: value} for name, value in options.items()] if len(options) > 1 else []
        return {name: value for one in singles for name, value in _known(one).items()}
    return options


@cache
def cpu_options(threaded: bool) -> dict[str, Any]:
    return _known(ALL_THREADS if threaded else ONE_THREAD)


@dataclass(frozen=True)
class Placement:
    """The devices of `mesh`, which run kernels that take an `Executor` first.

    Nothing that the caller has set for JAX reaches a kernel, and nothing set here outlasts it.
    """

    mesh: Mesh

    @classmethod
    def local(cls) -> "Placement":
        """The first of this process's devices among those that the caller offers."""
        machine.require_jax()
        return cls(Mesh(np.array(offered().local_devices[:1]), (AXIS,)))

    @classmethod
    def shared(cls, problem: Problem, watch: Watch) -> "Placement":
        """All that the caller offers, for a large problem.

        Processes must stay in step, so each keeps to its own devices if any could be stopped.
        """
        machine.require_jax()
        mesh = offered()
        if problem.n_clients < SHARED_CLIENTS:
            return cls.local()
        if gathered(mesh, np.array([watch.may_stop], np.uint32)).any():
            mesh = Mesh(np.array(mesh.local_devices), (AXIS,))
        space: Any = problem.space
        terms = [value for name, value in vars(problem).items() if name != "space"]
        require_agreement(mesh, problem=(terms, space.clients, space.facilities))
        return cls(mesh)

    @property
    def wide(self) -> bool:
        """Whether these are accelerators, which want few and wide steps."""
        return self.mesh.local_devices[0].platform != "cpu"

    @property
    def memory(self) -> int:
        """The bytes that a device offers: its own memory, or the host's limit for one request."""
        stats = self.mesh.local_devices[0].memory_stats() or {}
        return stats.get("bytes_limit") or checks.memory_limit()

    @property
    def run(self) -> Executor:
        return (WIDE if self.wide else TRACED)._replace(axis=AXIS if self.mesh.size > 1 else None)

    @contextmanager
    def _settings(self) -> Iterator[None]:
        with (
            jax.enable_x64(True),
            jax.set_mesh(None),
            jax.default_device(self.mesh.local_devices[0]),
        ):
            yield

    def put(self, arrays: Any, spec: Any = WHOLE) -> Any:
        """`arrays`, on the devices. Those that are there already stay."""

        def one(spec: PartitionSpec, array: Any) -> Any:
            if isinstance(array, jax.Array):
                return array
            if self.mesh.size == 1:
                return jax.device_put(array)
            return placed(np.asarray(array), NamedSharding(self.mesh, spec))

        with self._settings():
            return jax.tree.map(
                lambda spec, part: jax.tree.map(partial(one, spec), part), spec, arrays
            )

    def zeros(self, shape: tuple[int, ...], dtype: str) -> jax.Array:
        """A new array, split along its first axis."""
        return self.call(_zeros, returns=SPLIT, threaded=True, shape=shape, dtype=dtype)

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

        Blocks and the arguments at `split` are dealt out over the devices. The kernel may overwrite
        those at `donate`. A `threaded` one is made of operations large enough for all of a CPU.
        """
        specs = tuple(
            SPLIT_BLOCKS if isinstance(argument, Blocks) else SPLIT if place in split else WHOLE
            for place, argument in enumerate(arguments)
        )
        if self.mesh.size > 1:
            arguments = self.put(arguments, specs)
        with self._settings():
            how = specs, returns, donate, threaded, tuple(static.items())
            return _compiled(self.mesh, self.run, kernel, *how)(*arguments)

    def each(
        self, kernel: Callable[..., Any], tables: Any, jobs: Sequence[np.ndarray], **static: Any
    ) -> np.ndarray:
        """`kernel(run, tables, *job)` for each job along the first axis of `jobs`, end to end.

        Devices, or a lone CPU's cores, take a job each. The number of devices divides that of jobs.
        """
        size, split = self.mesh.size, tuple(range(1, len(jobs) + 1))
        together = list(
            zip(
                *(array.reshape(-1, size * array.shape[1], *array.shape[2:]) for array in jobs),
                strict=True,
            )
        )

        def launch(job: tuple) -> jax.Array:
            return self.call(_gathering(kernel), tables, *job, split=split, **static)

        if self.wide or size > 1 or len(together) < 2:
            return np.concatenate(jax.device_get([launch(job) for job in together]))
        first = np.asarray(launch(together[0]))  # compiles once, not once in each thread
        with ThreadPoolExecutor(min(machine.cores(), MOST_THREADS)) as pool:
            return np.concatenate(
                [first, *pool.map(lambda job: np.asarray(launch(job)), together[1:])]
            )


def _zeros(run: Executor, *, shape: tuple[int, ...], dtype: str) -> jax.Array:
    devices = jax.lax.axis_size(run.axis) if run.axis else 1
    return jnp.zeros((shape[0] // devices, *shape[1:]), dtype)


@cache
def _gathering(kernel: Callable[..., Any]) -> Callable[..., Any]:
    def gathering(run: Executor, *arguments: Any, **static: Any) -> Any:
        result = kernel(run, *arguments, **static)
        return jax.lax.all_gather(result, run.axis, tiled=True) if run.axis else result

    gathering.__name__ = kernel.__name__
    return gathering


@cache
def _compiled(
    mesh: Mesh,
    run: Executor,
    kernel: Callable[..., Any],
    specs: tuple,
    returns: PartitionSpec,
    donate: tuple[int, ...],
    threaded: bool,
    static: tuple[tuple[str, Any], ...],
) -> Callable[..., Any]:
    def program(*arguments: Any) -> Any:
        return kernel(run, *arguments, **dict(static))

    program.__name__ = kernel.__name__
    if mesh.size > 1:
        program = jax.shard_map(
            program, mesh=mesh, in_specs=specs, out_specs=returns, check_vma=False
        )
    options = cpu_options(threaded) if mesh.local_devices[0].platform == "cpu" else {}
    return jax.jit(program, donate_argnums=donate, compiler_options=options)
