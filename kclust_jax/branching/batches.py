"""Lay a batch of nodes out for the device, and read back their multipliers and openings."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from kclust_jax.arrays import Floats, Indices, padded, ranks_within, stable_order
from kclust_jax.branching.bounds import CLOSED, OPEN, Duals, States
from kclust_jax.branching.pool import Pool
from kclust_jax.engine.placement import Placement
from kclust_jax.problem.problem import Problem, needs_center
from kclust_jax.problem.space import Pairs
from kclust_kernels import nodes


class Layout(NamedTuple):
    """Nodes in a batch; pairs per owner in a slab; and the groups that owners form."""

    lanes: int
    width: int
    groups: int


CPU_LAYOUT = Layout(lanes=16, width=8, groups=16)
"""A pair's lanes fill one vector register, and a slab stays in the first cache."""
WIDE_LAYOUT = Layout(lanes=128, width=32, groups=1)
"""With one group, all slabs are summed in one launch."""
ROUNDS, STEPS = 4, 20
"""Proximal rounds in one visit to a node, and evaluations in each."""
SMOOTHING, ROUGHEST, FINEST = 4, 0.06, 1e-5
"""The hinges' widths add up to so many times the node's gap, within these shares of the scales."""
STIFFNESS = 6
"""The pull of y to its last value, over the typical gain of a center."""
REACH = 0.3
"""How far a multiplier may rise in one visit, over its scale. More makes longer lists."""
FLOOR = 0.2
"""The least scale, over the mean: a client among duplicates has none of its own."""
CURVATURE = 20
"""The dual's usual curvature along a scaled multiplier. The other variables are paced to match."""
ABSENT = 1e9
"""The cost of an unused place in a slab, in levels."""


class Start(NamedTuple):
    """A node to visit: its states and openings (size,), duals, and what its bound must gain."""

    states: States
    duals: Duals
    y: Floats
    gap: float


def layout_for(problem: Problem) -> Layout:
    return WIDE_LAYOUT if Placement.local(problem).wide else CPU_LAYOUT


def _power(size: int, base: int, least: int) -> int:
    """The first of `least` times a power of `base` that holds `size`."""
    return least if size <= least else _power(size, base, least * base)


class _Side:
    """Clients or facilities, in the order of their numbers of pairs, padded to `size`."""

    def __init__(self, owners: Indices, members: Indices, among: int, size: int) -> None:
        counts = np.bincount(owners, minlength=among)
        self.members = members[np.argsort(-counts[members], kind="stable")]
        self.size, self.counts = size, padded(counts[self.members], size)
        self.places = np.zeros(among, dtype=np.intp)
        self.places[self.members] = np.arange(len(members))

    def lay(self, values: Any) -> np.ndarray:
        """`values` (among,) or (lanes, among) as (size, 1) or (size, lanes)."""
        return padded(np.atleast_2d(values)[:, self.members].T.astype(np.float32), self.size)

    def read(self, laid: np.ndarray) -> Floats:
        """The reverse of `lay`, with 0 for those that are no members."""
        values = np.zeros((laid.shape[1], len(self.places)))
        values[:, self.members] = laid[: len(self.members)].T
        return values

    def slabs(
        self,
        layout: Layout,
        owners: Indices,
        ranks: Indices,
        partners: Indices,
        fields: Sequence[Any],
    ) -> nodes.Slabs:
        """Pairs with these `owners`, `ranks` among an owner's pairs, and other data."""
        _, width, groups = layout
        size = self.size // groups
        depths = -(-self.counts[::size] // width)
        used = int(depths.sum())
        shape = (_power(used, 4, groups * groups), width, size)
        group, column = np.divmod(self.places, size)
        firsts = (np.cumsum(depths) - depths)[group] * (width * size) + column
        slots = firsts.take(owners) + ranks * size

        def spread(values: Any, dtype: type, unused: float) -> np.ndarray | None:
            if values is None:
                return None
            array: np.ndarray = np.zeros(shape, dtype)
            array[: used if groups > 1 else None] = unused
            array.ravel()[slots] = values
            return array

        owners = padded(np.repeat(np.arange(groups, dtype=np.int32), depths), shape[0])
        costs, scales, demands = map(spread, fields, [np.float32] * 3, [ABSENT, 0, 0])
        others = spread(partners, np.uint32, 0)
        return nodes.Slabs(owners, others, costs, scales, demands, np.int32(used))


def _scales(problem: Problem, pairs: Pairs, multipliers: Floats, gap: float) -> Floats:
    """(n,) how widely each client's costs vary below its multiplier; 0 if it needs no center."""
    weights = problem.weights
    weights = np.where(weights > 0, weights, needs_center(problem) * (weights.mean() or 1.0))
    offers = multipliers.take(pairs.clients) - pairs.values
    sums = np.bincount(pairs.clients, np.maximum(offers, 0), len(weights))
    counts = np.bincount(pairs.clients, offers > 0, len(weights))
    means = np.where(counts > 0, 2 * sums / np.maximum(counts, 1), multipliers)
    return np.maximum(means, FLOOR * max(means.sum(), gap) * weights / weights.sum())


def visit(pool: Pool, starts: list[Start]) -> list[tuple[Duals, Floats]]:
    """Better duals and openings (size,) for each of `starts`, which must fit in the lanes."""
    problem, layout = pool.problem, layout_for(pool.problem)
    filled = starts + starts[-1:] * (layout.lanes - len(starts))
    states = np.stack([start.states for start in filled])
    values = np.stack([start.duals.multipliers for start in filled])
    y, gaps = np.stack([start.y for start in filled]), np.array([start.gap for start in filled])
    live, middle = (states != CLOSED).any(axis=0), values[: len(starts)].mean(axis=0)

    near = pool.below(middle, live)
    scales = _scales(problem, near, middle, gaps.max())
    caps = values.max(axis=0) + REACH * scales
    pairs = pool.below(caps, live)
    unit, divisors = scales.mean(), np.where(scales > 0, scales, 1)
    size = _power(problem.n_clients, 2, 256)
    clients = _Side(pairs.clients, np.flatnonzero(scales), len(scales), size)
    slots = _power(len(live), 2, size // 2)
    sites = _Side(pairs.facilities, np.flatnonzero(live), len(live), slots)

    count = max(y.sum(axis=1).mean(), 1)
    stiffness = STIFFNESS * gaps / count / unit
    shares = gaps / scales.sum()
    price = np.array([start.duals.price for start in filled]) / unit
    price_pace = np.sqrt(CURVATURE * stiffness / count) * (problem.k is not None)

    demands = tolls = capacities = toll_paces = None
    if problem.capacities is not None and problem.demands is not None:
        usual = problem.demands.mean() or 1.0
        limits = problem.capacities[pool.facilities] / usual
        demands = (problem.demands / usual * unit / divisors).take(pairs.clients)
        tolls = np.stack([np.asarray(start.duals.tolls) for start in filled]) * (usual / unit)
        capacities = np.where(np.isfinite(limits), limits, 0)
        toll_paces = np.isfinite(limits) / np.sqrt(np.maximum(capacities, 1))

    costs = (pairs.values - middle.take(pairs.clients)) / divisors.take(pairs.clients)
    own = (scales / unit).take(pairs.clients)
    order = stable_order(pairs.clients)
    ranks = np.empty_like(order)
    ranks[order] = ranks_within(pairs.clients.take(order))
    by_site = ranks_within(pairs.facilities), clients.places.take(pairs.clients)
    by_client = ranks, sites.places.take(pairs.facilities)
    batch = nodes.Batch(
        by_facility=sites.slabs(layout, pairs.facilities, *by_site, (costs, own, demands)),
        by_client=clients.slabs(layout, pairs.clients, *by_client, (costs, None, demands)),
        paces=nodes.Duals(
            clients.lay(np.sqrt(unit / divisors)),
            price_pace[None].astype(np.float32),
            None if tolls is None else sites.lay(toll_paces),
        ),
        scales=clients.lay(scales / unit),
        caps=clients.lay((caps - middle) / divisors),
        opening_costs=sites.lay(np.minimum(pool.opening_costs / unit, ABSENT * ABSENT)),
        capacities=None if tolls is None else sites.lay(capacities),
        lowest=sites.lay(states == OPEN),
        highest=sites.lay(states != CLOSED),
        smoothing=np.maximum(np.minimum(SMOOTHING * shares, ROUGHEST * np.sqrt(shares)), FINEST)[
            None
        ].astype("f"),
        stiffness=stiffness[None].astype(np.float32),
        budget=np.float32(problem.k or 0),
    )
    start = nodes.Duals(
        clients.lay((values - middle) / divisors),
        price[None].astype(np.float32),
        None if tolls is None else sites.lay(tolls),
    )
    arguments = batch, start, sites.lay(y)
    moves, opening = jax.device_get(
        Placement.local(problem).call(nodes.raise_bounds, *arguments, rounds=ROUNDS, steps=STEPS)
    )
    values = np.clip(values + clients.read(moves.levels) * scales, 0, caps)
    if tolls is not None:
        tolls = np.maximum(tolls + sites.read(moves.tolls), 0) * (unit / usual)
    y, price = sites.read(opening), (price + moves.price[0]) * unit
    return [
        (
            Duals(values[lane].copy(), None if tolls is None else tolls[lane].copy(), price[lane]),
            y[lane].copy(),
        )
        for lane in range(len(starts))
    ]
