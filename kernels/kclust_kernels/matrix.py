"""From a user's matrix to stored rows, and each client's nearest among them."""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax

from kclust_kernels.executors import RUN, Executor
from kclust_kernels.rows import two_nearest

SORTED_ROWS = 32
"""Rows whose clients are put in order in one step."""


def _whole(run: Executor, part: Array) -> Array:
    return run.joined(part, part.shape[1] * (lax.axis_size(run.axis) if run.axis else 1))


def store_window(run: Executor, rows: Array, window: Array, where: Array, scale: Array) -> Array:
    """`rows` (slots, clients), with a run of clients for each device from the flat `window`.

    `where` holds the place of its first client, the entries of each, and their place in `rows`.
    """
    shift, width, start = where
    clients = run.share(jnp.arange((len(window) // len(rows)) // RUN * RUN, dtype="int32"))
    slab = jax.vmap(lambda at: lax.dynamic_slice_in_dim(window, at, len(rows)))(
        shift + clients * width
    )
    slab = jnp.maximum(slab.astype("float64") * scale, 0).astype(rows.dtype)
    slab = jnp.where(jnp.arange(len(rows), dtype="int32")[None] < width, slab, jnp.inf)
    return lax.dynamic_update_slice_in_dim(rows, run.apart(run.apart(slab).T), start, axis=1)


def cells(run: Executor, rows: Array, slots: Array) -> Array:
    """Each client's two nearest of the rows in `slots`, as one number."""
    return _whole(run, two_nearest(run, run.take(rows, slots))[None])[0]


def rearranged(run: Executor, rows: Array, order: Array) -> Array:
    """`rows`, with their clients in this `order`."""
    size, own = math.gcd(len(rows), SORTED_ROWS), run.share(order)

    def step(number: Array, rows: Array) -> Array:
        part = _whole(run, lax.dynamic_slice_in_dim(rows, number * size, size))
        moved = run.apart(run.take(run.apart(part.T), own)).T
        return lax.dynamic_update_slice_in_dim(rows, run.apart(moved), number * size, axis=0)

    return lax.fori_loop(0, len(rows) // size, step, rows)


def nearest(
    run: Executor, rows: Array, slots: Array, start: Array, before: tuple[Array, Array, Array]
) -> tuple[Array, Array, Array]:
    """Each client's least entry, and the first and the last position that has it: all (clients,).

    They are among those `before` and the rows in `slots`, whose positions count from `start`.
    """

    def step(found: tuple, row: tuple[Array, Array]) -> tuple[tuple, None]:
        (lows, first, last), entries = found, run.row(rows, row[0])
        first = jnp.where(entries < lows, row[1], first)
        return (jnp.minimum(lows, entries), first, jnp.where(entries <= lows, row[1], last)), None

    positions = start + jnp.arange(len(slots), dtype="int32")
    found = lax.scan(step, tuple(map(run.share, before)), (slots, positions))[0]
    return tuple(run.joined(part[None], len(before[0]))[0] for part in found)
