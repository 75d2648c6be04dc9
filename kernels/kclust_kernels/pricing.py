"""Gains of facilities, `sum_j max(v_j - c_ji, 0)`, with distances computed on the fly."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from kclust_kernels.distances import finished, norm


def _offers(norms: Array, multipliers: Array, weights: Array, finish: str, power: float) -> Array:
    distances = finished(norms, finish)
    powers = distances ** (int(power) if power % 1 == 0 else power)
    return jnp.maximum(multipliers - weights * powers, 0)


@partial(jax.jit, static_argnames=("order", "finish", "power"))
def tile_gains(
    clients: Array,
    facilities: Array,
    client_tiles: Array,
    facility_tiles: Array,
    *,
    order: float,
    finish: str,
    power: float,
) -> Array:
    """What each listed tile of clients offers to the tile of facilities beside it in the list.

    Args:
        clients: (tiles, size, d + 2) coordinates, then the multiplier and the weight.
        facilities: (tiles, d, width) coordinates.
        client_tiles: (groups, pairs) indices into `clients`.
        facility_tiles: (groups, pairs) indices into `facilities`.

    Returns:
        (groups, pairs, width) gains.
    """
    dimension = facilities.shape[1]

    def group(tiles: tuple[Array, Array]) -> Array:
        own, sites = clients[tiles[0]].transpose(1, 2, 0), facilities[tiles[1]].transpose(1, 0, 2)

        def add_client(gains: Array, client: Array) -> tuple[Array, None]:
            columns = client[:, :, None]
            norms = norm([columns[axis] - sites[axis] for axis in range(dimension)], order)
            return gains + _offers(norms, columns[-2], columns[-1], finish, power), None

        return lax.scan(add_client, jnp.zeros_like(sites[0]), own, unroll=2)[0]

    return lax.map(group, (client_tiles, facility_tiles))


@partial(jax.jit, static_argnames=("order", "finish", "power"))
def block_gains(
    clients: Array, facilities: Array, blocks: Array, *, order: float, finish: str, power: float
) -> Array:
    """What the first `blocks` blocks of clients offer to `facilities` (width, d), as (width,).

    `clients` (blocks or more, size, d + 2) holds coordinates, then the multiplier and the weight.
    Euclidean norms come from a matrix product, less its worst rounding error, so that a gain is
    never too small.
    """
    share = 1 - product_error(facilities.shape[1])
    sizes = share * (facilities * facilities).sum(axis=1)

    def add_block(index: Array, gains: Array) -> Array:
        block = clients[index]
        points = block[:, :-2]
        if order == 2:
            products = jnp.matmul(points, facilities.T, precision="highest")
            own = share * (points * points).sum(axis=1)
            norms = jnp.sqrt(jnp.maximum(own[:, None] + sizes[None] - 2 * products, 0))
        else:
            gaps = jnp.abs(points[:, None] - facilities[None])
            norms = gaps.sum(axis=2) if order == 1 else gaps.max(axis=2)
        offers = _offers(norms, block[:, -2:-1], block[:, -1:], finish, power)
        return gains + jnp.ones_like(block[:, 0]) @ offers

    return lax.fori_loop(0, blocks, add_block, jnp.zeros_like(sizes))


def product_error(dimension: int) -> float:
    """A bound on the float64 error of |a|² + |b|² - 2ab, as a share of |a|² + |b|²."""
    return (dimension + 8) * 2.0**-51
