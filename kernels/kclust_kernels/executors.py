"""Two ways to run one array program: traced by JAX, or step by step in NumPy.

A small problem is solved in less time than its kernel takes to compile. A kernel written against
an `Executor` serves both sizes.
"""

from collections.abc import Callable
from functools import partial
from operator import getitem
from types import ModuleType
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax


class Executor(NamedTuple):
    """An array module, and the operations that NumPy and JAX spell differently."""

    xp: ModuleType
    while_loop: Callable[[Callable[[Any], Any], Callable[[Any], Any], Any], Any]
    fori_loop: Callable[[Any, Any, Callable[[Any, Any], Any], Any], Any]
    row: Callable[[Any, Any], Any]
    take: Callable[[Any, Any], Any]
    add_at: Callable[[Any, Any, Any], Any]
    set_at: Callable[[Any, Any, Any], Any]


def _while_loop(condition: Callable[[Any], Any], body: Callable[[Any], Any], state: Any) -> Any:
    while condition(state):
        state = body(state)
    return state


def _fori_loop(start: int, stop: int, body: Callable[[int, Any], Any], state: Any) -> Any:
    for index in range(start, stop):
        state = body(index, state)
    return state


def _set_at(array: np.ndarray, index: int, value: Any) -> np.ndarray:
    array[index] = value
    return array


_TRUSTED: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}

TRACED = Executor(
    jnp,
    lax.while_loop,
    lax.fori_loop,
    row=partial(lax.dynamic_index_in_dim, keepdims=False, allow_negative_indices=False),
    take=lambda array, at: array.at[at].get(**_TRUSTED),
    add_at=lambda array, at, values: array.at[at].add(values, **_TRUSTED),
    set_at=lambda array, at, value: lax.dynamic_update_index_in_dim(array, value, at, 0),
)
EAGER = Executor(
    np,
    _while_loop,
    _fori_loop,
    row=getitem,
    take=lambda array, at: array.take(at),
    add_at=lambda array, at, values: array + np.bincount(at, values, len(array)),
    set_at=_set_at,
)
