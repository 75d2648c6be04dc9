"""What each rounding costs."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

WORD = 32
"""Repetitions whose open sets share one integer."""

BLOCK = 16
"""Sets handled in one step."""


class Surcharges(NamedTuple):
    """Sets of facilities, each with what the clients pay extra when all of it is closed.

    Block 0 holds empty sets, and every other set lies in a later block than its `rest`.

    Attributes:
        facility: (sets,) one member.
        rest: (sets,) the set of the other members.
        amount: (sets,) the surcharge.
        last: (sets,) whether a client's list ends with the set, so that more may be due.
        blocks: () the blocks in use.
    """

    facility: Any
    rest: Any
    amount: Any
    last: Any
    blocks: Any


@jax.jit
def surcharges_due(sets: Surcharges, opened: Array) -> tuple[Array, Array, Array]:
    """The surcharges of the roundings `opened` (batch, s), where 32 divides the batch.

    Returns each rounding's total (batch,), whether more may be due in it (batch,), and the number
    of roundings in which each set is closed (1, sets). Totals are added up in one fixed order.
    """
    bits = (jnp.uint32(1) << jnp.arange(WORD, dtype=jnp.uint32))[None]
    shut = jnp.where(opened.T.reshape(opened.shape[1], -1, WORD), 0, bits[None])
    shut = shut.sum(2, dtype=jnp.uint32)

    def part(array: Array, block: Array) -> Array:
        return lax.dynamic_slice_in_dim(array, block * BLOCK, BLOCK, allow_negative_indices=False)

    def rows(array: Array, at: Array) -> Array:
        return array.at[at].get(mode="promise_in_bounds", wrap_negative_indices=False)

    def step(block: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        """Record and charge the block before, then find where this one is closed."""
        closed, found, totals = state
        closed = lax.dynamic_update_slice_in_dim(closed, found, (block - 1) * BLOCK, 0)
        amounts = part(sets.amount, block - 1)
        for at in range(BLOCK):
            totals += jnp.where(found[at, :, None] & bits != 0, amounts[at], 0)
        found = rows(closed, part(sets.rest, block)) & rows(shut, part(sets.facility, block))
        return closed, found, totals

    words = shut.shape[1]
    start = (
        jnp.zeros((len(sets.amount), words), jnp.uint32),
        ~jnp.zeros((BLOCK, words), jnp.uint32),
        jnp.zeros((words, WORD), sets.amount.dtype),
    )
    # An accelerator visits the padding too: with a fixed count of steps, none waits for the host.
    closed, _, totals = lax.platform_dependent(
        start,
        cpu=partial(lax.fori_loop, np.int32(1), sets.blocks + 1, step),
        default=partial(lax.fori_loop, np.int32(1), np.int32(len(sets.amount) // BLOCK + 1), step),
    )
    short = jnp.bitwise_or.reduce(jnp.where(sets.last[:, None], closed, 0), axis=0)
    counts = lax.population_count(closed).sum(1, dtype=jnp.uint32)
    return totals.ravel(), (short[:, None] & bits != 0).ravel(), counts[None]
