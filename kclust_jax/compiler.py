"""What our programs ask of XLA's compiler for CPUs."""

from functools import cache
from typing import Any

import jax
import numpy as np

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
