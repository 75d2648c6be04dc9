"""Distances in low dimension, computed from coordinates as they are needed.

In float32 a coordinate is two numbers, the second holding what the first lost. So differences keep
their digits however far from the origin they are taken.
"""

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from kclust_kernels.distances import finished, norm
from kclust_kernels.executors import TRACED, Executor
from kclust_kernels.pricing import Rates, worth

SHRINK = 1 - 2.0**-21
"""A float32 norm is lowered by its rounding error, which an arc near the antipode would magnify."""


class Ruler(NamedTuple):
    """A norm of `order` in `dimension` dimensions, and the `finish` that makes it a distance."""

    dimension: int
    order: float
    finish: str

    def between(self, first: Sequence[Array], second: Sequence[Array]) -> Array:
        """Distances between points given as one array for each part of each coordinate."""
        parts = [a - b for a, b in zip(first, second, strict=True)]
        gaps = [reduce(jnp.add, parts[axis :: self.dimension]) for axis in range(self.dimension)]
        norms = norm(gaps, self.order)
        return finished(norms * SHRINK if norms.dtype == "float32" else norms, self.finish)

    def __call__(self, arrays: tuple[Array, Array], tiles: Array, facilities: Array) -> Array:
        """A `Measure` on the clients (parts, tiles, tile) and the facilities (parts, count)."""
        return self.between(
            [TRACED.take(part, tiles)[:, None, :] for part in arrays[0]],
            [TRACED.take(part, facilities)[:, :, None] for part in arrays[1]],
        )


def tile_tables(
    run: Executor, points: tuple[Array, Array], facilities: Array, rates: Rates
) -> tuple[Array, Array, Array]:
    """The tables of `tile_gains` for the `facilities` (tiles, size), from a `Ruler`'s arrays."""
    clients = jnp.concatenate([points[0], jnp.stack(rates[:2])])
    clients = clients.reshape(len(clients), -1, facilities.shape[1]).transpose(1, 2, 0)
    return clients, run.take(points[1].T, facilities).swapaxes(1, 2), rates.limit


def tile_gains(
    run: Executor,
    tables: tuple[Array, Array, Array],
    client_tiles: Array,
    facility_tiles: Array,
    *,
    ruler: Ruler,
    power: float,
) -> Array:
    """What each listed tile of clients offers to the tile of facilities beside it in the list.

    Args:
        tables: The clients (tiles, size, parts + 2) with their factors and origins last, the
            facilities (tiles, parts, width), and the limit of distance.
        client_tiles: (groups, pairs).
        facility_tiles: (groups, pairs).

    Returns:
        (groups, pairs, width) gains.
    """
    clients, facilities, limit = tables

    def group(tiles: tuple[Array, Array]) -> Array:
        own = run.take(clients, tiles[0])
        sites = list(run.take(facilities, tiles[1]).transpose(1, 0, 2))

        def add_client(gains: Array, client: Array) -> tuple[Array, None]:
            *place, factor, origin = client[:, :, None]
            costs = worth(ruler.between(place, sites), factor, origin, limit, power)
            return gains - jnp.minimum(costs, 0), None

        return lax.scan(add_client, jnp.zeros_like(sites[0]), own.transpose(1, 2, 0), unroll=2)[0]

    return lax.map(group, (client_tiles, facility_tiles))
