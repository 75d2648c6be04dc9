"""What each rounding costs."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

WORD = 32
"""Repetitions whose open sets share one integer."""


class Surcharges(NamedTuple):
    """Sets of facilities, each with what the clients pay extra when all of it is closed.

    Attributes:
        facility: (sets,) one member.
        rest: (sets,) the set of the other members; the set itself if there are none.
        doublings: () the base-2 logarithm of the largest set's size, rounded up.
        amount: (sets,) the surcharge.
        last: (sets,) whether a client's list ends with the set, so that more may be due.
    """

    facility: Any
    rest: Any
    doublings: Any
    amount: Any
    last: Any


@jax.jit
def surcharges_due(sets: Surcharges, opened: Array) -> tuple[Array, Array, Array]:
    """The surcharges of the roundings `opened` (batch, s), where 32 divides the batch.

    Returns each rounding's total (batch,), whether more may be due in it (batch,), and the number
    of roundings in which each set is closed (1, sets).
    """
    bits = (jnp.uint32(1) << jnp.arange(WORD, dtype=jnp.uint32)).reshape(1, WORD, 1)
    words = jnp.where(opened.reshape(-1, WORD, opened.shape[1]), 0, bits).sum(1, dtype=jnp.uint32)

    def double(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        closed, rest = state
        return closed & closed[rest], rest[rest]

    closed, _ = lax.fori_loop(0, sets.doublings, double, (words.T[sets.facility], sets.rest))
    bits = bits.reshape(1, 1, WORD)
    totals = jnp.where(closed[:, :, None] & bits != 0, sets.amount[:, None, None], 0).sum(0)
    short = jnp.bitwise_or.reduce(jnp.where(sets.last[:, None], closed, 0), axis=0)
    counts = lax.population_count(closed).sum(1, dtype=jnp.uint32)
    return totals.ravel(), (short[:, None] & bits[0] != 0).ravel(), counts[None]
