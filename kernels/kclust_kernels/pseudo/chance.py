"""Random numbers that depend on the repetition, the step and the facility, and on nothing else."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from kclust_kernels.streams import draw, stream_keys

CERTAIN = 1 << 31
"""A probability is an integer up to this: an event happens when a draw is below it."""

CORES, BALLS, LEFTOVERS, ITERATIONS = range(4)
"""The streams of a repetition."""

COIN, COPIES, FICTITIOUS = range(3)
"""The streams of an iteration."""


@jax.jit
def repetition_keys(seed: Array, repetitions: Array) -> Array:
    """The keys (2, 1, b) of `repetitions` (b,)."""
    return stream_keys(seed, repetitions).T[:, None]


def substream(keys: Array, label: Array | int) -> Array:
    """The keys (2, ..., b) of the stream called `label` within `keys` (2, ..., b).

    Without the barrier, XLA would derive them anew for every draw.
    """
    position = 2 * jnp.asarray(label).astype(jnp.uint32)
    return lax.optimization_barrier(jnp.stack([draw(keys, position), draw(keys, position + 1)]))


def coin(keys: Array) -> Array:
    """A fair coin (1, b) for each repetition."""
    return substream(keys, COIN)[0] % 2 == 1


def uniform(keys: Array, labels: Array) -> Array:
    """A draw below `CERTAIN` for each of `labels` (s,), as (s, b)."""
    return draw(keys, labels.astype(jnp.uint32)[:, None]) >> 1


def uniform_per_copy(keys: Array, labels: Array, delta: int) -> Array:
    """A draw below `CERTAIN` for each copy of each of `labels` (s,), as (Δ, s, b)."""
    own = substream(keys, labels[:, None])
    numbers = jnp.arange(delta, dtype=jnp.uint32)[:, None, None]
    return lax.optimization_barrier(draw(own[:, None], numbers) >> 1)
