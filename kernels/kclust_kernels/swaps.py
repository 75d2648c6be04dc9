"""A sweep of the swap search on blocks: what every opening, closing and swap would save."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from kclust_kernels import blocks as tiled
from kclust_kernels.blocks import Blocks, Chunk
from kclust_kernels.executors import Executor
from kclust_kernels.streams import draw


class Service(NamedTuple):
    """Each client's nearest and second nearest open candidate, and their costs."""

    first: Any
    second: Any
    first_costs: Any
    second_costs: Any


class Survey(NamedTuple):
    """For each candidate: its gain if opened, its loss if closed, both with its opening cost; the
    best center to swap it for, and what that saves. `cost` is what the clients pay now."""

    gains: Any
    losses: Any
    partners: Any
    profits: Any
    cost: Any


def respared(run: Executor, facilities: Array, spares: Array) -> Array:
    """The blocks' `facilities`, with every place from `spares[0]` on renamed `spares[1]`."""
    return jnp.where(facilities < spares[0], facilities, spares[1])


def serve(run: Executor, blocks: Blocks, chosen: Array, beyond: Array) -> Service:
    """How clients are served by the `chosen` (candidates,), at `beyond` (tiles, tile) at most."""

    def rank(other: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        found = tiled.nearest(run, blocks, chosen, beyond, other)
        return found[0], found

    names, costs = lax.scan(rank, jnp.full(beyond.shape, -1, "int32"), length=2)[1]
    return Service(*names, *costs)


def _refunds(chunk: Chunk, service: Service) -> Array:
    """How much of a client's loss, should its center close, each candidate would make good."""
    first, second = (chunk.flipped_clients(costs) for costs in service[2:])
    return jnp.maximum(second - jnp.maximum(chunk.flipped, first), 0)


def _logistic(temperature: Array, key: Array, size: int) -> Array:
    def noise() -> Array:
        bits = draw(key, jnp.arange(size, dtype="uint32")) >> 9
        chance = (bits.astype(temperature.dtype) + 0.5) * 2.0**-23
        return temperature * jnp.log(chance / (1 - chance))

    return lax.cond(temperature > 0, noise, lambda: jnp.zeros(size, temperature.dtype))


def survey(
    run: Executor,
    blocks: Blocks,
    service: Service,
    movable: Array,
    fees: Array,
    luck: tuple[Array, Array],
    resolution: Array,
    *,
    colors: int,
    shared: bool,
) -> Survey:
    """Price every swap of a candidate with one of the `movable` (candidates,) centers.

    Refunds are summed in a table with a row for each of `colors`. Where centers outnumber those,
    rows are `shared`, and the best swap may be missed; a profit is exact all the same. `luck`
    is a temperature and a key: each swap's profit gets logistic noise of that size.
    """
    size = len(fees)
    spare, first = size - 1, service.first
    rows = run.take(((jnp.cumsum(movable, dtype="int32") - 1) % colors) * size, first)

    def offers(chunk: Chunk) -> Array:
        return jnp.maximum(chunk.flipped_clients(service.first_costs) - chunk.flipped, 0)

    def tabulate(chunk: Chunk, tables: tuple[Array, Array]) -> tuple[Array, Array]:
        refunds = jnp.where(chunk.flipped_clients(may_close), _refunds(chunk, service), 0)
        places = (chunk.flipped_clients(rows) + chunk.facilities[:, None, :]).ravel()
        names = jnp.where(refunds > 0, chunk.flipped_clients(first), spare).ravel()
        sums = run.add_at(tables[0], places, tiled.quanta(run, refunds, resolution).ravel())
        return sums, run.min_at(tables[1], places, names) if shared else tables[1]

    def refunds(chunk: Chunk) -> Array:
        own = chunk.flipped_clients(first) == chunk.flipped_sites(partners)
        return jnp.where(own, _refunds(chunk, service), 0)

    may_close = run.take(movable, first)
    gains = tiled.facility_sums(run, blocks, offers, size, resolution) - fees
    margins = -tiled.quanta(run, service.first_costs - service.second_costs, resolution)
    losses = run.add_at(jnp.zeros_like(fees), first.ravel(), margins.ravel()) / resolution - fees
    losses = jnp.where(movable, losses, jnp.inf)
    names = jnp.full(colors * size, spare, "int32")
    if not shared:
        names = jnp.repeat(jnp.nonzero(movable, size=colors, fill_value=spare)[0], size).astype(
            "int32"
        )
    sums, names = tiled.fold(run, blocks, tabulate, (jnp.zeros(colors * size, "float64"), names))
    sums = tiled.pooled(run, sums)
    names = jnp.where(sums > 0, tiled.least(run, names), spare)
    noise = _logistic(*luck, len(names)).reshape(colors, size)
    merits = (sums / resolution - run.take(losses, names)).astype(noise.dtype).reshape(colors, size)
    merits = run.apart(merits + noise)
    best = merits >= merits.max(axis=0)[None]
    partners = jnp.where(best, names.reshape(colors, size), spare).min(axis=0)
    bonus = jnp.where(best, noise, -jnp.inf).max(axis=0).astype("float64")
    made_good = tiled.facility_sums(run, blocks, refunds, size, resolution)
    profits = gains - run.take(losses, partners) + made_good + bonus
    return Survey(gains, losses, partners, profits, service.first_costs.astype("float64").sum())


def clashes(
    run: Executor, blocks: Blocks, service: Service, opening: Array, closing: Array
) -> tuple[Array, Array]:
    """Which openings and closings, each (candidates,), interfere with one of a lower rank.

    `opening` and `closing` (candidates,) hold ranks, and the number of candidates for no move.
    """
    size = len(opening)

    def claims(chunk: Chunk) -> Array:
        attracted = chunk.costs < chunk.clients(service.first_costs)
        return jnp.where(attracted, chunk.sites(opening), size)

    def defeats(chunk: Chunk) -> Array:
        attracted = chunk.flipped < chunk.flipped_clients(service.first_costs)
        beaten = chunk.flipped_clients(winners) < chunk.flipped_sites(opening)
        return jnp.where(attracted & beaten, jnp.ones((), "float32"), 0)

    winners = tiled.client_minima(run, blocks, claims, jnp.full_like(service.first, size))
    first, second = service.first.ravel(), service.second.ravel()
    ranks = run.take(closing, first), run.take(closing, second)
    later = jnp.where(ranks[0] > ranks[1], first, second)
    rivals = run.min_at(jnp.full_like(closing, size), later, jnp.minimum(*ranks))
    return tiled.facility_sums(run, blocks, defeats, size, 1.0) > 0, rivals < closing
