"""A cheap stream of random integers for each repetition."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

PADDING = np.uint32(2**32 - 1)
"""The number of a repetition that only fills a batch. A kernel may skip it."""

_GOLDEN = np.uint32(0x9E3779B9)

_ROUNDS = ((17, 0xED5AD4BB), (11, 0xAC4C1B51), (15, 0x31848BAB))
"""The shifts and multipliers of Chris Wellons's hash `triple32` (public domain)."""


def key_words(seed: Any, repetitions: Any) -> tuple[Any, Any]:
    """The two words (batch,) of `stream_keys`. Like `draw`, it takes NumPy's arrays too."""
    return draw(seed, repetitions), draw(~seed[::-1], repetitions)


def stream_keys(seed: Array, repetitions: Array) -> Array:
    """A key (batch, 2) for each of `repetitions` (batch,), from `seed` (2,). No two are equal."""
    return jnp.stack(key_words(seed, repetitions), axis=1)


def draw(key: Any, position: Any) -> Any:
    """The uniform uint32 at `position` in the stream of `key` (2,).

    The key's second word enters between rounds, so that no stream is a shift of another.
    """
    bits = key[0] + position * _GOLDEN
    for number, (shift, multiplier) in enumerate(_ROUNDS):
        bits = (bits ^ (bits >> shift)) * np.uint32(multiplier)
        if number == 0:
            bits += key[1]
    return bits ^ (bits >> 14)


def below(bits: Array, limit: Array) -> Array:
    """Uniform `bits` scaled to an integer below `limit`; each has its chance to within 2^-32.

    That is the high word of their product, here from halves: 64-bit integers may be switched off,
    and `lax.mulhi` does not compile for several devices in every JAX.
    """
    high, low, limit_high, limit_low = bits >> 16, bits & 0xFFFF, limit >> 16, limit & 0xFFFF
    middle = high * limit_low + ((low * limit_low) >> 16)
    return high * limit_high + (middle >> 16) + (((middle & 0xFFFF) + low * limit_high) >> 16)
