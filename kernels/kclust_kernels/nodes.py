"""The smoothed Lagrangian duals of a batch of branch-and-bound nodes, raised side by side.

Nodes share their pairs and differ in which facilities may open. Each node is a lane of the last
axis, so one look-up of a pair serves them all. Sums run over gathers, in a fixed order.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax, tree

from kclust_kernels.executors import Executor

MEMORY = 3
"""Curvature pairs that L-BFGS keeps. With more, they cost more than the pairs do."""


class Slabs(NamedTuple):
    """Pairs by owner, which is either side. Only the first `used` slabs count.

    Owners form groups of equal size, and a slab holds a few pairs for each owner of one group.

    Attributes:
        groups: (slabs,) the group of each slab.
        partners: (slabs, width, size) each pair's other side.
        costs: Likewise, as levels; huge in unused places.
        scales: Likewise, the scale of each pair's client.
        demands: Likewise, its demand over its scale; None without capacities.
    """

    groups: Any
    partners: Any
    costs: Any
    scales: Any
    demands: Any
    used: Any


class Duals(NamedTuple):
    """The variables: client levels (n, lanes), which are multipliers over their scales; the price
    of a center (1, lanes); and capacity multipliers (m, lanes), or None."""

    levels: Any
    price: Any
    tolls: Any


class Batch(NamedTuple):
    """The nodes' data. Shapes with a 1 are shared by all lanes.

    Attributes:
        paces: How far each variable moves per unit of the search; 0 holds it still.
        scales: (n, 1).
        caps: (n, 1) the level of an imagined open facility. No cheaper pair is missing.
        opening_costs: (m, 1).
        capacities: (m, 1), or None.
        lowest: (m, lanes) the least y, and `highest` the most.
        smoothing: (1, lanes) the width of the rounded hinge, in levels.
        stiffness: (1, lanes) the weight that holds y near its value of the round before.
        budget: The sum of y, which counts only if the price moves.
    """

    by_facility: Slabs
    by_client: Slabs
    paces: Duals
    scales: Any
    caps: Any
    opening_costs: Any
    capacities: Any
    lowest: Any
    highest: Any
    smoothing: Any
    stiffness: Any
    budget: Any


def _row(array: Array, index: Any) -> Array:
    return lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)


def _with_row(array: Array, index: Any, row: Array) -> Array:
    return lax.dynamic_update_index_in_dim(array, row, index, 0, allow_negative_indices=False)


def _take(array: Array, at: Array) -> Array:
    return array.at[at].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _total(array: Array) -> Array:
    """The sum (1, lanes) of each lane. Two short reductions vectorize; one long one does not."""
    return array.reshape(16, -1).sum(axis=0).reshape(-1, array.shape[1]).sum(axis=0, keepdims=True)


def _sum_pairs(slabs: Slabs, own: Array, term: Any) -> Array:
    """For each owner, the sum of `term(own value, partner, cost, scale, demand)` over its pairs."""
    _, width, size = slabs.partners.shape
    if size == len(own):  # one group: a single wide step, in which unused slabs add nothing
        pair = (None if field is None else field[..., None] for field in slabs[2:5])
        return term(own[None, None], slabs.partners, *pair).sum(axis=(0, 1))
    grouped = own.reshape(-1, size, own.shape[1])

    def add(slab: Any, sums: Array) -> Array:
        group, partners = _row(slabs.groups, slab), _row(slabs.partners, slab)
        fields = [None if field is None else _row(field, slab) for field in slabs[2:5]]
        total = _row(sums, group)
        for place in range(width):
            pair = (None if field is None else field[place, :, None] for field in fields)
            total += term(_row(grouped, group), partners[place], *pair)
        return _with_row(sums, group, total)

    return lax.fori_loop(0, slabs.used, add, jnp.zeros_like(grouped)).reshape(own.shape)


def _objective(batch: Batch, start: Duals, moves: Duals, anchor: Array) -> tuple[Array, Duals, Any]:
    """The negated dual (1, lanes) at `start + moves`, up to a constant; its gradient; and y."""
    width, capacitated = batch.smoothing, start.tolls is not None
    levels = start.levels + moves.levels + width / 2  # centers each rounded hinge on its kink
    tolls = start.tolls + moves.tolls if capacitated else jnp.zeros_like(anchor)

    def ramp(excess: Array) -> Array:
        return jnp.minimum(jnp.maximum(excess, 0), lax.broadcast_to_rank(width, excess.ndim))

    def hinge(excess: Array) -> Array:
        slope = ramp(excess)
        return slope * (excess - slope / 2)

    def offer(toll: Array, client: Array, cost: Array, demand: Any) -> Array:
        excess = _take(levels, client) - cost
        return excess - demand * toll if capacitated else excess

    def gain(toll: Array, client: Array, cost: Array, scale: Array, demand: Any) -> Array:
        return scale * hinge(offer(toll, client, cost, demand))

    def load(toll: Array, client: Array, cost: Array, scale: Array, demand: Any) -> Array:
        return scale * demand * ramp(offer(toll, client, cost, demand))

    def share(level: Array, facility: Array, cost: Array, _: Array, demand: Any) -> Array:
        excess = level - cost - demand * _take(tolls, facility) if capacitated else level - cost
        return _take(y, facility) * ramp(excess)

    gains = _sum_pairs(batch.by_facility, tolls, gain) / width - batch.opening_costs
    if capacitated:  # a negative toll earns nothing, so none is ever better than 0
        gains += batch.capacities * hinge(tolls + width) / width
    profits = gains - (start.price + moves.price)
    y = jnp.clip(anchor + profits / batch.stiffness, batch.lowest, batch.highest)
    service = _sum_pairs(batch.by_client, levels, share) + ramp(levels - batch.caps)
    value = _total(batch.scales * (hinge(levels - batch.caps) / width - moves.levels))
    value += _total(y * profits - batch.stiffness / 2 * (y - anchor) ** 2)
    slack = None
    if capacitated:
        loads = _sum_pairs(batch.by_facility, tolls, load)
        slack = y * (batch.capacities * ramp(tolls + width) - loads) / width
    gradient = Duals(batch.scales * (service / width - 1), batch.budget - _total(y), slack)
    return value + batch.budget * moves.price, gradient, y


class _Search(NamedTuple):
    point: Array
    value: Array
    gradient: Array
    y: Array
    moves: Array
    changes: Array
    curvatures: Array
    stride: Array
    length: Array


def _direction(search: _Search, stored: Any) -> Array:
    """The two-loop recursion of L-BFGS, in each lane. An empty slot has curvature 0."""
    slots = [(stored + MEMORY - 1 - age) % MEMORY for age in range(MEMORY)]
    history = [[_row(field, slot) for field in search[4:7]] for slot in slots]
    direction, shares = -search.gradient, []
    for move, change, curvature in history:
        shares.append(curvature * _total(move * direction))
        direction -= shares[-1] * change
    direction *= search.stride
    for (move, change, curvature), share in zip(history[::-1], shares[::-1], strict=True):
        direction += (share - curvature * _total(change * direction)) * move
    return direction


def raise_bounds(
    _: Executor, batch: Batch, start: Duals, y: Array, *, rounds: int, steps: int
) -> tuple[Duals, Array]:
    """Proximal `rounds` of so many L-BFGS `steps`, from `start` and the openings `y` (m, lanes).

    Returns how far the duals moved, and the new openings. n and m are multiples of 16.
    """
    clients, lanes = start.levels.shape

    def pack(duals: Duals) -> Array:
        price = jnp.pad(duals.price, ((0, 15), (0, 0)))
        return jnp.concatenate([duals.levels, price, *duals[2:][: duals.tolls is not None]])

    def unpack(point: Array) -> Duals:
        tolls = None if start.tolls is None else point[clients + 16 :]
        return Duals(point[:clients], point[clients : clients + 1], tolls)

    paces = pack(tree.map(lambda pace: jnp.broadcast_to(pace, (len(pace), lanes)), batch.paces))

    def step(count: Any, search: _Search, anchor: Array) -> _Search:
        move = search.length * _direction(search, count)
        point = search.point + move
        value, slopes, y = _objective(batch, start, unpack(paces * point), anchor)
        gradient = paces * pack(slopes)
        change = gradient - search.gradient
        bend, square = _total(move * change), _total(change * change)
        curved, better = (bend > 1e-20) & (square > 1e-20), value <= search.value
        slot, first = count % MEMORY, search.length == 0
        longer = jnp.where(first, 1, jnp.minimum(4 * search.length, 1))
        return _Search(
            point=jnp.where(better, point, search.point),
            value=jnp.where(better, value, search.value),
            gradient=jnp.where(better, gradient, search.gradient),
            y=jnp.where(better, y, search.y),
            moves=_with_row(search.moves, slot, move),
            changes=_with_row(search.changes, slot, change),
            curvatures=_with_row(search.curvatures, slot, jnp.where(curved, 1 / bend, 0)),
            stride=jnp.where(curved, bend / square, jnp.minimum(2 * search.stride, 1)),
            length=jnp.where(better, longer, search.length / 2),
        )

    def proximal_round(number: Any, search: _Search) -> _Search:
        # A first step of length 0 evaluates the point under the new anchor.
        fresh = search._replace(value=jnp.full_like(zeros, jnp.inf), length=zeros)
        return lax.fori_loop(
            0, steps, lambda at, now: step(number * steps + at, now, search.y), fresh
        )

    zeros, origin = jnp.zeros_like(start.price), jnp.zeros((len(paces), lanes), y.dtype)
    moves, curvatures = (jnp.zeros((MEMORY, *array.shape), y.dtype) for array in (origin, zeros))
    search = _Search(origin, zeros, origin, y, moves, moves, curvatures, batch.smoothing / 2, zeros)
    search = lax.fori_loop(0, rounds, proximal_round, search)
    return unpack(paces * search.point), search.y
