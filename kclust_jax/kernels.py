"""The public kernels. They work under a caller's `jit` and `vmap`."""

from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

from kclust_jax.machine import require_jax
from kclust_kernels import distances, neighborhoods

__all__ = ["imbalance", "neighborhood_graph", "pairwise_distances"]

_Kernel = TypeVar("_Kernel", bound=Callable[..., Any])


def _guarded(kernel: _Kernel) -> _Kernel:
    """The jitted `kernel` with its methods, but raising where JAX would hang."""

    @wraps(kernel, assigned=("__name__", "__qualname__", "__doc__"), updated=())
    def guarded(*arguments: Any, **options: Any) -> Any:
        require_jax()
        return kernel(*arguments, **options)

    for method in ("lower", "trace", "eval_shape", "clear_cache"):
        setattr(guarded, method, getattr(kernel, method))
    return cast(_Kernel, guarded)


imbalance = _guarded(neighborhoods.imbalance)
neighborhood_graph = _guarded(neighborhoods.neighborhood_graph)
pairwise_distances = _guarded(distances.pairwise_distances)
