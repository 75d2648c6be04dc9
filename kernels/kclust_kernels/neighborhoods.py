"""The paper's neighborhood graphs and imbalances, as dense arrays."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array


def _widened(amounts: Array) -> Array:
    """`amounts` in a type of at least 32 bits that can go below zero."""
    if amounts.dtype.kind == "f" or amounts.dtype == jnp.bfloat16:
        return amounts if amounts.dtype.itemsize >= 4 else amounts.astype(jnp.float32)
    return amounts.astype(int if amounts.dtype.itemsize == 8 else jnp.int32)


def _require_square(name: str, matrix: Array, vector_name: str, vector: Array) -> None:
    if vector.ndim != 1 or matrix.shape != (len(vector), len(vector)):
        raise ValueError(
            f"{name} has shape {matrix.shape} and {vector_name} has shape {vector.shape}; "
            "expected (facilities, facilities) and (facilities,)"
        )


@jax.jit
def neighborhood_graph(distances: Array, mass: Array, unit: Array | float) -> Array:
    """`taken[source, target]` (s, s): how much of each source lies in each target's nearest unit.

    With openings as `mass` (s,) and `unit=1`, this is the graph of Algorithm 1. With counts of
    copies and `unit=Δ` it is that of Algorithm 3, where every copy of the target has an edge from
    the first `taken` copies of the source. Row i of `distances` (s, s) orders the sources of
    target i: itself first, ties by index. A target without mass has no edges.
    """
    _require_square("distances", distances, "mass", mass)
    mass, unit = _widened(mass), jnp.asarray(unit)
    if unit.dtype.kind == "f" and mass.dtype.kind != "f":
        mass = mass.astype(float)
    order = jnp.lexsort((distances, ~jnp.eye(len(mass), dtype=bool)))
    ranked = mass[order]
    nearer = jnp.pad(ranked[:, :-1], ((0, 0), (1, 0))).cumsum(axis=1, dtype=mass.dtype)
    taken = jnp.clip(unit.astype(mass.dtype) - nearer, 0, ranked)
    targets = jnp.arange(len(mass))[:, None]
    return jnp.zeros_like(taken).at[order, targets].set(jnp.where(mass[:, None] > 0, taken, 0))


@partial(jax.jit, static_argnames="delta")
def imbalance(taken: Array, copies: Array, delta: int) -> Array:
    """(in-degree − out-degree) / Δ of every copy, as (s, Δ); 0 for a copy that does not exist.

    `taken` (s, s) is the `neighborhood_graph` of `copies` (s,). Lower-numbered copies are taken
    first, so the copies of one facility differ. `delta` sets a shape: keep it static under `jit`.
    """
    _require_square("taken", taken, "copies", copies)
    if delta < 1:
        raise ValueError(f"delta is {delta}; it must be a whole number, at least 1")
    taken, copies = taken.astype(jnp.int32), copies.astype(jnp.int32)
    sources = jnp.arange(len(copies), dtype=jnp.int32)[:, None]
    # The copies, over all targets, that take exactly so many copies of each source.
    takers = jnp.zeros((len(copies), delta + 1), jnp.int32).at[sources, taken].add(copies[None])
    out_degrees = jax.lax.cumsum(takers[:, 1:], axis=1, reverse=True)
    in_degrees = taken.sum(axis=0, dtype=jnp.int32)[:, None]
    exists = jnp.arange(delta, dtype=jnp.int32)[None] < copies[:, None]
    return jnp.where(exists, in_degrees - out_degrees, 0).astype(float) / delta
