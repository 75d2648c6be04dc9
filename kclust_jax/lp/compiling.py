"""The dual kernel, compiled as suits the device."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import jax
import numpy as np

from kclust_kernels import dual
from kclust_kernels.executors import TRACED

ONE_THREAD = {
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_cpu_multi_thread_eigen": False,
    "xla_cpu_enable_concurrency_optimized_scheduler": False,
    "xla_cpu_prefer_vector_width": 512,
}
"""The kernel's operations take microseconds, so on a CPU, passing them between threads costs more
than it saves. These options apply to that one program, and change only its speed."""


def _known(options: dict[str, Any]) -> dict[str, Any]:
    """Those of `options` that this version of XLA has."""
    try:
        jax.jit(lambda value: value, compiler_options=options).lower(np.int32(0)).compile()
    except jax.errors.JaxRuntimeError:
        singles = [{name: value} for name, value in options.items()] if len(options) > 1 else []
        return {name: value for one in singles for name, value in _known(one).items()}
    return options


@cache
def compiled_round() -> Callable[..., Any]:
    """`dual.proximal_round` under `jit`."""
    options = _known(ONE_THREAD) if jax.default_backend() == "cpu" else {}
    return jax.jit(partial(dual.proximal_round, TRACED), compiler_options=options)
