"""From distances to costs: blocks of them, and the gains `sum_j max(v_j - c_ji, 0)`."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from kclust_kernels.blocks import TILE, Blocks
from kclust_kernels.executors import Executor

Measure = Callable[[Any, Array, Array], Array]
"""From a table's arrays, tiles (blocks,) and its keys to facilities (blocks, width) to their
distances (blocks, width, tile). It must be hashable, and equal to others that do the same."""


class Rates(NamedTuple):
    """A pair at distance d is worth `factors * d ** power - origins`, or inf beyond `limit`.

    `factors`, which are positive, and `origins` hold a number for each client.
    """

    factors: Any
    origins: Any
    limit: Any


def worth(distances: Array, factors: Array, origins: Array, limit: Array, power: float) -> Array:
    powers = distances ** (int(power) if power % 1 == 0 else power)
    return jnp.where(distances > limit, jnp.inf, factors * powers - origins)


def fill(
    run: Executor,
    blocks: Blocks,
    tables: tuple[Array, Array],
    keys: Array,
    first: Array,
    arrays: Any,
    rates: Rates,
    *,
    measure: Measure,
    power: float,
) -> tuple[Array, Array]:
    """`tables`, the costs and the flipped costs of `blocks`, filled in from chunk `first` on.

    `keys` is shaped like `blocks.facilities`, and names them as `measure` knows them.
    """

    def step(index: Array, tables: tuple[Array, Array]) -> tuple[Array, Array]:
        tiles = run.row(blocks.tiles, index)
        distances = measure(arrays, tiles, run.row(keys, index))
        factors, origins = (run.take(array, tiles)[:, None, :] for array in rates[:2])
        costs = worth(distances, factors, origins, rates.limit, power).astype(tables[0].dtype)
        costs = run.set_at(tables[0], index, costs)
        return costs, run.set_at(tables[1], index, run.row(costs, index).swapaxes(1, 2))

    return lax.fori_loop(first, blocks.used, step, tables)


def row_gains(run: Executor, distances: Array, rates: Rates, power: float) -> Array:
    """The gain of each row of `distances` (rows, clients), whose length 256 divides, in float64."""
    offers = jnp.maximum(-worth(distances, rates[0][None], rates[1][None], rates.limit, power), 0)
    for _ in range(2):
        offers = run.apart(offers.reshape(len(offers), TILE, -1).sum(axis=1))
    return offers.astype("float64").sum(axis=1)
