"""Three ways to run one array program: step by step in NumPy, or traced for a CPU or for a GPU.

A small problem is solved in less time than its kernel takes to compile. On a GPU, each step of a
loop with no static trip count waits for the host. A kernel written against an `Executor` serves all
three.
"""

from collections.abc import Callable
from functools import partial
from operator import getitem
from types import ModuleType
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

STEPS_PER_CHECK = 4
"""Steps that a GPU takes between two looks at a loop's condition."""
RUN = 256
"""Clients go to the devices in turn, so many at a time, which evens out dense and sparse parts."""


class Executor(NamedTuple):
    """An array module, and the operations that differ with the way of running.

    `while_loop` and `fori_loop` may take a few steps too many, so a spare step must do no harm.
    `chunk_loop(used, capacity, body, state)` visits at least the chunks in use.
    `apart(array)` has the array computed on its own: a CPU does not vectorize a sum that is fused
    with the gathers before it or the casts after it.
    `axis` names the devices that share the clients, if several do.
    """

    xp: ModuleType
    while_loop: Callable[[Callable[[Any], Any], Callable[[Any], Any], Any], Any]
    fori_loop: Callable[[Any, Any, Callable[[Any, Any], Any], Any], Any]
    chunk_loop: Callable[[Any, int, Callable[[Any, Any], Any], Any], Any]
    row: Callable[[Any, Any], Any]
    take: Callable[[Any, Any], Any]
    dot: Callable[[Any, Any], Any]
    add_at: Callable[[Any, Any, Any], Any]
    min_at: Callable[[Any, Any, Any], Any]
    set_at: Callable[[Any, Any, Any], Any]
    apart: Callable[[Any], Any] = lambda array: array
    axis: str | None = None

    def share(self, array: Any) -> Any:
        """This device's part of `array` (clients, ...). Its last entry fills what is left over."""
        if self.axis is None:
            return array
        devices = lax.axis_size(self.axis)
        runs = jnp.arange(-(-len(array) // (RUN * devices)), dtype="int32") * devices
        starts = (runs + lax.axis_index(self.axis)) * RUN
        places = starts[:, None] + jnp.arange(RUN, dtype="int32")[None]
        return self.take(array, jnp.minimum(places.ravel(), len(array) - 1))

    def joined(self, part: Any, clients: int, each: int = 1) -> Any:
        """The whole of which each device has a `part` (rows, columns), with a column for `each` of
        so many `clients`."""
        if self.axis is None:
            return part
        runs = lax.all_gather(part.reshape(len(part), -1, RUN // each), self.axis, axis=2)
        return runs.reshape(len(part), -1)[:, : clients // each]


def _while_loop(condition: Callable[[Any], Any], body: Callable[[Any], Any], state: Any) -> Any:
    while condition(state):
        state = body(state)
    return state


def _fori_loop(start: int, stop: int, body: Callable[[int, Any], Any], state: Any) -> Any:
    for index in range(start, stop):
        state = body(index, state)
    return state


def _add_at(array: np.ndarray, at: np.ndarray, values: np.ndarray) -> np.ndarray:
    return array + np.bincount(at.ravel(), values.ravel(), array.size).reshape(array.shape)


def _min_at(array: np.ndarray, at: np.ndarray, values: np.ndarray) -> np.ndarray:
    least = array.ravel().copy()
    np.minimum.at(least, at.ravel(), values.ravel())
    return least.reshape(array.shape)


def _set_at(array: np.ndarray, index: int, value: Any) -> np.ndarray:
    array[index] = value
    return array


def _batched_while_loop(
    condition: Callable[[Any], Any], body: Callable[[Any], Any], state: Any
) -> Any:
    def batch(state: Any) -> Any:
        return lax.fori_loop(0, STEPS_PER_CHECK, lambda _, state: body(state), state)

    return lax.while_loop(condition, batch, batch(state))


def _batched_fori_loop(start: Any, stop: Any, body: Callable[[Any, Any], Any], state: Any) -> Any:
    def batch(number: Any, state: Any) -> Any:
        first = start + number * STEPS_PER_CHECK
        return lax.fori_loop(0, STEPS_PER_CHECK, lambda step, now: body(first + step, now), state)

    return lax.fori_loop(0, -((start - stop) // STEPS_PER_CHECK), batch, state)


_TRUSTED: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}

TRACED = Executor(
    jnp,
    lax.while_loop,
    lax.fori_loop,
    chunk_loop=lambda used, capacity, body, state: lax.fori_loop(0, used, body, state),
    row=partial(lax.dynamic_index_in_dim, keepdims=False, allow_negative_indices=False),
    take=lambda array, at: array.at[at].get(**_TRUSTED),
    dot=partial(jnp.vdot, precision="highest"),
    add_at=lambda array, at, values: array.at[at].add(values, **_TRUSTED),
    min_at=lambda array, at, values: array.at[at].min(values, **_TRUSTED),
    set_at=lambda array, at, value: lax.dynamic_update_index_in_dim(array, value, at, 0),
    apart=lax.optimization_barrier,
)
WIDE = TRACED._replace(
    while_loop=_batched_while_loop,
    fori_loop=_batched_fori_loop,
    chunk_loop=lambda used, capacity, body, state: lax.fori_loop(0, capacity, body, state),
    apart=lambda array: array,
)
EAGER = Executor(
    np,
    _while_loop,
    _fori_loop,
    chunk_loop=lambda used, capacity, body, state: _fori_loop(0, used, body, state),
    row=getitem,
    take=lambda array, at: array.take(at, axis=0),
    dot=np.vdot,
    add_at=_add_at,
    min_at=_min_at,
    set_at=_set_at,
)
