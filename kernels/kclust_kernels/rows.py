"""Stored rows of distances, one for each facility, and the ways to make and to read them.

A Euclidean row holds squared norms, as a matrix product gives them. Of several devices, each stores
only its share of the clients in every row. All other arguments and results are whole.
"""

from types import ModuleType
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from kclust_kernels.blocks import TILE, pooled
from kclust_kernels.distances import finished, rooted
from kclust_kernels.executors import RUN, TRACED, Executor
from kclust_kernels.pricing import Rates, row_gains


class Reading(NamedTuple):
    """How an entry becomes a distance: whether it is `squared`, and its norm's `finish`; and
    how many `devices` share the rows."""

    squared: bool = False
    finish: str = "none"
    devices: int = 1

    def distances(self, entries: Any, xp: ModuleType = jnp) -> Any:
        return (rooted if self.squared else finished)(entries, self.finish, xp)

    def __call__(self, rows: Array, tiles: Array, slots: Array) -> Array:
        """A `Measure` on the stored `rows` (slots, clients)."""
        per_run = RUN // TILE
        tiles = tiles // (per_run * self.devices) * per_run + tiles % per_run
        places = slots, jnp.broadcast_to(tiles[:, None], slots.shape)
        return self.distances(TRACED.take(rows.reshape(len(rows), -1, TILE), places))


class Blur(NamedTuple):
    """An entry is too large by at most `share` of itself, plus its client's and its row's error."""

    share: Any
    clients: Any
    rows: Any

    def lowered(self, entries: Array) -> Array:
        errors = self.clients[None] + self.rows[:, None]
        return jnp.maximum(entries * (1 - self.share) - errors, 0)


def centered(
    run: Executor, points: Array, middle: Array, scale: Array, *, order: float, dtype: str
) -> tuple[Array, Array]:
    """`points` (count, d), moved and scaled in float64 and then cast; and their magnitudes."""
    moved = ((points - middle[None]) * scale).astype(dtype)
    return moved, magnitudes(run, moved, order=order)


def magnitudes(run: Executor, points: Array, *, order: float) -> Array:
    """For each of `points` (count, d), what the rounding errors of its entries grow with."""
    if order == 2:
        return jnp.einsum("ij,ij->i", points, points, precision="highest")
    return jnp.abs(points).sum(axis=1) if order == 1 else jnp.abs(points).max(axis=1)


def arranged(run: Executor, arrays: tuple[Array, ...], members: Array) -> list[Array]:
    """The rows `members` (clients,) of each of `arrays`."""
    return [run.take(array, members) for array in arrays]


def measured(run: Executor, arrays: tuple[Array, ...], chosen: Array, *, order: float) -> Array:
    """The rows (chosen, clients) of the `chosen` facilities.

    `arrays` are the clients (clients, d), the facilities (count, d) and both sides' magnitudes.
    """
    clients, facilities, own, theirs = arrays
    sites = run.apart(run.take(facilities, chosen))
    if order == 2:
        products = jnp.matmul(sites, clients.T, precision="highest")
        sizes = own[None] + run.apart(run.take(theirs, chosen))[:, None]
        squares = sizes - 2 * products
        # What is left of a point's distance to itself is noise, which a root would magnify.
        return jnp.where(squares > 8 * jnp.finfo(squares.dtype).eps * sizes, squares, 0)

    def add_axes(norms: Array, axes: tuple[Array, Array]) -> tuple[Array, None]:
        gaps = jnp.abs(axes[0][:, :, None] - axes[1][None])
        if order == 1:
            return norms + run.apart(gaps.sum(axis=1)), None
        return jnp.maximum(norms, run.apart(gaps.max(axis=1))), None

    spare = ((0, 0), (0, -sites.shape[1] % TILE))
    groups = (
        jnp.pad(sites, spare).reshape(len(sites), -1, TILE).swapaxes(0, 1),
        jnp.pad(clients, spare).T.reshape(-1, TILE, len(own)),
    )
    return lax.scan(add_axes, jnp.zeros((len(sites), len(own)), own.dtype), groups)[0]


def store_measured(
    run: Executor, rows: Array, slots: Array, arrays: tuple, chosen: Array, *, order: float
) -> Array:
    """`rows`, with those of the `chosen` facilities in `slots`."""
    arrays = run.share(arrays[0]), arrays[1], run.share(arrays[2]), arrays[3]
    return _stored(rows, slots, run.apart(measured(run, arrays, chosen, order=order)))


def store_columns(
    run: Executor, rows: Array, slots: Array, block: Array, members: Array, scale: Array
) -> Array:
    """`rows`, with the columns of `block` (n, slots) in `slots`, scaled and in `members`' order."""
    scaled = (block.astype("float64") * scale).astype(rows.dtype)
    return _stored(rows, slots, run.take(scaled, run.share(members)).T)


def _stored(rows: Array, slots: Array, new: Array) -> Array:
    return rows.at[slots].set(new, mode="promise_in_bounds", wrap_negative_indices=False)


def gains(
    run: Executor,
    tables: tuple[Array, Rates, Blur | None],
    slots: Array,
    errors: Array | None = None,
    *,
    reading: Reading,
    power: float,
) -> Array:
    """The gains of the rows in `slots` (groups, size).

    `tables` are the rows, the rates and a blur or None. With a blur and the rows' `errors`, they
    are the most that the gains can be.
    """
    rows, rates, blur = tables
    rates = Rates(run.share(rates.factors), run.share(rates.origins), rates.limit)
    blur = blur and blur._replace(clients=run.share(blur.clients))

    def group(part: tuple[Array, Any]) -> Array:
        entries = run.take(rows, part[0])
        if blur is not None:
            entries = blur._replace(rows=part[1]).lowered(entries)
        return row_gains(run, reading.distances(entries), rates, power)

    return pooled(run, lax.map(group, (slots, errors)))


def reached(run: Executor, rows: Array, slots: Array, radii: Array) -> Array:
    """Whether each tile has an entry below its client's of `radii` (clients,): (tiles, slots)."""
    spare = run.take(rows, slots) - run.share(radii)[None]
    lows = run.apart(spare.reshape(len(slots), -1, TILE).min(axis=2))
    return run.joined(lows < 0, len(radii), TILE).T


def near(run: Executor, rows: Array, slots: Array, radii: Array, blur: Blur | None) -> Array:
    """Whether each pair can be below its client's of `radii` (clients,): (slots, clients)."""
    entries = run.take(rows, slots)
    if blur is not None:
        entries = blur._replace(clients=run.share(blur.clients)).lowered(entries)
    return run.joined(entries < run.share(radii)[None], len(radii))


def group_minima(run: Executor, rows: Array, slots: Array, lows: Array) -> Array:
    """`lows` (groups, clients), lowered by the rows in `slots` (depth, groups); -1 is no row."""
    entries = jnp.where(slots[:, :, None] < 0, jnp.inf, run.take(rows, jnp.maximum(slots, 0)))
    return jnp.minimum(lows, run.joined(entries.min(axis=0), lows.shape[1]))


def two_nearest(run: Executor, entries: Array) -> Array:
    """For each column of `entries` (rows, clients), its least two rows as one number."""
    names = jnp.arange(len(entries), dtype="int32")[:, None]

    def least(entries: Array) -> Array:
        return jnp.where(entries <= entries.min(axis=0)[None], names, len(entries)).min(axis=0)

    first = least(entries)
    return first * len(entries) + least(jnp.where(names == first[None], jnp.inf, entries))


def pair_norms(
    run: Executor, points: tuple[Array, Array], clients: Array, facilities: Array, *, order: float
) -> Array:
    """The norms of the listed pairs (groups, size) of `points`, by differences in float64."""

    def group(pairs: tuple[Array, Array]) -> Array:
        gaps = run.take(points[0], pairs[0]) - run.take(points[1], pairs[1])
        sizes = magnitudes(run, gaps, order=order)
        return jnp.sqrt(sizes) if order == 2 else sizes

    return lax.map(group, (clients, facilities))
