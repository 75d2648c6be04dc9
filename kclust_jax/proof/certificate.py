"""Cost and bound from their definitions, in float64 and in blocks.

With multipliers v per client and u >= 0 per facility, demands q and capacities Q:

    gain_i = sum_j max(v_j - c_ji - q_j u_i, 0) + Q_i u_i - opening_cost_i
    L      = sum_j v_j - (the most that an allowed set of facilities gains)
"""

import heapq
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from kclust_jax.arrays import ALL, Floats, Indices, Selection, row_blocks
from kclust_jax.proof.cells import BLOCK, Cell, Everything
from kclust_jax.proof.distances import Ruler

SUM_ERROR = 2e-14
"""The share of its terms' size that a pairwise float64 sum may be off by, generously."""

AGREEMENT = 1e-11
"""The share by which two correct programs' distances may differ."""

LEEWAY = 1e-12
"""The share by which a sum may pass `max_distance` or a capacity, and still count as within."""

CAUTION = 1e-9
"""The share by which a pair or a cell must be out of the question before it is skipped."""

FEW_PAIRS = 1 << 20
"""So few pairs are all measured: finding those to skip would take longer."""

Progress = Callable[[float], None]
"""Is told the share of the facilities that are done."""

_NONE = np.zeros(0, dtype=np.intp)


class Objective(NamedTuple):
    """Choose `k` of `facilities`, `fixed` among them, to minimize weights · distances ** power.

    With a `k` of `None`, any number. `opening_costs` and `capacities` are (m,), and `demands`
    (n,) count against the capacities. A pair beyond `max_distance` is unreachable.
    """

    ruler: Ruler
    facilities: int
    weights: Floats
    power: float
    k: int | None
    fixed: Indices
    opening_costs: Floats | None = None
    capacities: Floats | None = None
    demands: Floats | None = None
    max_distance: float = math.inf

    @property
    def farthest(self) -> float:
        return self.max_distance * (1 + LEEWAY)

    def costs(self, lengths: Floats, clients: Selection = ALL) -> Floats:
        """What `clients` pay at `lengths` (..., clients). One of weight 0 never pays."""
        weights = self.weights[clients]
        if self.max_distance < math.inf:
            lengths = np.where(lengths > self.farthest, np.inf, lengths)
        if not weights.all():
            lengths = np.where(weights > 0, lengths, 0)
        return weights * (lengths if self.power == 1 else lengths**self.power)

    def blocks(self, facilities: Indices) -> list[Indices]:
        return [facilities[rows] for rows in row_blocks(len(facilities), len(self.weights), BLOCK)]


def cost_of(
    objective: Objective, centers: Indices, labels: Indices | None = None
) -> tuple[float, float]:
    """The cost of `centers`, and how far from it another correct program may land.

    Client j goes to `centers[labels[j]]`, or else to the nearest. The cost includes the opening
    costs, and is `inf` if a client with a weight or a demand cannot reach its center.
    """
    ruler = objective.ruler
    if labels is None and ruler.nearest is not None:
        lengths = ruler.nearest(centers)
    else:
        lengths = np.full(len(objective.weights), np.inf)
        for places in objective.blocks(np.arange(len(centers))):
            block = ruler.measure(centers[places])
            if labels is not None:
                block = np.where(places[:, None] == labels, block, np.inf)
            lengths = np.minimum(lengths, block.min(axis=0))
    cost = float(objective.costs(lengths).sum())
    cut_off = np.isinf(lengths) | (lengths > objective.farthest)
    if math.isinf(cost) or (objective.demands is not None and objective.demands[cut_off].any()):
        return math.inf, 0.0
    blurred = lengths * (1 + AGREEMENT) + 8 * ruler.resolution
    slack = float(objective._replace(max_distance=math.inf).costs(blurred).sum()) - cost
    opening = 0.0 if objective.opening_costs is None else objective.opening_costs[centers].sum()
    return cost + float(opening), slack + AGREEMENT * abs(float(opening))


def overloaded(objective: Objective, centers: Indices, labels: Indices) -> Indices:
    """Those of `centers` whose clients demand more than their capacity."""
    if objective.capacities is None:
        return _NONE
    loads = np.bincount(labels, objective.demands, minlength=len(centers))
    return centers[loads > objective.capacities[centers] * (1 + 2 * LEEWAY)]


def is_integral(objective: Objective) -> bool:
    """Whether every cost is a whole number."""
    if objective.opening_costs is not None and (objective.opening_costs % 1).any():
        return False
    if objective.ruler.whole and objective.power % 1 == 0 and not (objective.weights % 1).any():
        return True
    parts = objective.blocks(np.arange(objective.facilities))
    blocks = (objective.costs(objective.ruler.measure(part)) for part in parts)
    return all((costs == np.floor(costs)).all() for costs in blocks)


class _Gains:
    """The gains under the multipliers v (n,) and `prices` u (m,), a cell at a time."""

    def __init__(self, objective: Objective, multipliers: Floats, prices: Floats | None) -> None:
        self.objective, self.prices = objective, _prices(objective, prices)
        self.extras = _rents(objective, self.prices)
        if objective.opening_costs is not None:
            self.extras -= objective.opening_costs
        # A client of weight 0 costs nothing anywhere, so it needs no distances.
        weights, eager = objective.weights, multipliers > 0
        if (idle := np.flatnonzero(eager & (weights == 0))).size:
            everywhere = np.arange(objective.facilities)
            for rows in row_blocks(objective.facilities, len(idle), BLOCK):
                savings = np.tile(multipliers[idle], (len(everywhere[rows]), 1))
                self.extras[rows] += self._kept(savings, everywhere[rows], idle)
        eager &= weights > 0
        self.multipliers = np.where(eager, multipliers, 0)
        reach = (self.multipliers / np.where(eager, weights, 1)) ** (1 / objective.power)
        self.reach = np.where(eager, np.minimum(reach, objective.farthest) * (1 + CAUTION), -1)

    def _kept(self, savings: Floats, facilities: Indices, clients: Indices) -> Floats:
        """Each row's sum of what `savings` (facilities, clients) leave after the prices."""
        if self.prices is not None and self.objective.demands is not None:
            savings -= self.prices[facilities, None] * self.objective.demands[clients]
        return np.maximum(savings, 0, out=savings).sum(axis=1)

    def exact(self, cell: Cell) -> Floats:
        gains = np.zeros(len(cell.facilities))
        for rows, columns, lengths in cell.measure():
            clients = cell.clients[columns]
            savings = self.objective.costs(lengths, clients)
            np.subtract(self.multipliers[clients], savings, out=savings)
            gains[rows] += self._kept(savings, cell.facilities[rows], clients)
        return gains + self.extras[cell.facilities]

    def all_below(self, cell: Cell, level: float) -> bool:
        """Whether it is certain that no facility of `cell` gains as much as `level`."""
        objective, multipliers = self.objective, self.multipliers[cell.clients]
        extra = self.extras[cell.facilities].max()
        room = level - extra - CAUTION * (multipliers.sum() + abs(extra) + abs(level))
        most = np.maximum(multipliers - objective.costs(cell.least, cell.clients), 0).sum()
        # Tangents err by the square of the cell's size, so they help only where it is small.
        if most < room or not most < 2 * room or (tangents := cell.tangents()) is None:
            return most < room
        heights, slopes = tangents
        rates = objective.weights[cell.clients] * heights ** (objective.power - 1)
        savings = multipliers - rates * heights
        slopes *= objective.power * rates
        # max(a - x, 0) <= max(a, 0) - [a > 0] x + max(|x| - |a|, 0), for x = t @ slopes.
        tilt = np.abs(slopes @ (savings > 0).astype(np.float64)).sum()
        bends = np.maximum(np.abs(slopes).sum(axis=0) - np.abs(savings), 0).sum()
        return np.maximum(savings, 0).sum() + tilt + bends < room

    def walk(
        self, facilities: Indices, level: Callable[[], float] = lambda: -math.inf
    ) -> Iterator[tuple[Indices, Floats | None]]:
        """Groups of `facilities` with their gains, or `None` if all are below `level()`."""
        ruler, clients = self.objective.ruler, len(self.reach)
        if ruler.cell is not None and len(facilities) * clients > FEW_PAIRS:
            yield from self._descend(ruler.cell(facilities, self.reach), level)
            return
        for rows in row_blocks(len(facilities), clients, FEW_PAIRS):
            yield facilities[rows], self.exact(Everything(ruler.measure, facilities[rows], clients))

    def _descend(
        self, cell: Cell, level: Callable[[], float]
    ) -> Iterator[tuple[Indices, Floats | None]]:
        if level() > -math.inf and self.all_below(cell, level()):
            yield cell.facilities, None
        elif (parts := cell.parts()) is None:
            yield cell.facilities, self.exact(cell)
        else:
            for part in parts:
                yield from self._descend(part, level)


def _prices(objective: Objective, prices: Floats | None) -> Floats | None:
    """u as it counts: a negative one would prove nothing, and is taken as 0."""
    return None if prices is None or objective.capacities is None else np.maximum(prices, 0)


def _rents(objective: Objective, prices: Floats | None) -> Floats:
    """Q_i u_i (m,), which is 0 where u_i is, even with no limit."""
    if prices is None or objective.capacities is None:
        return np.zeros(objective.facilities)
    return prices * np.where(prices > 0, objective.capacities, 0)


def gains_of(
    objective: Objective,
    multipliers: Floats,
    u: Floats | None = None,
    facilities: Indices | None = None,
) -> Floats:
    """The gain of each of `facilities`, by default all, under `multipliers` (n,) and `u` (m,)."""
    facilities = np.arange(objective.facilities) if facilities is None else facilities
    gains = np.empty(objective.facilities)
    for group, found in _Gains(objective, multipliers, u).walk(facilities):
        gains[group] = found
    return gains[facilities]


class Bound(NamedTuple):
    """L(v) less its rounding error; the size of its terms; whether every cost is whole."""

    value: float
    magnitude: float
    integral: bool

    @property
    def proven(self) -> float:
        """No cost is negative, and whole costs add up to a whole number."""
        value = max(self.value, 0.0)
        return float(np.ceil(value)) if self.integral else value


def bound_from(
    objective: Objective,
    multipliers: Floats,
    gains: Floats,
    opened: Indices = _NONE,
    closed: Indices = _NONE,
    u: Floats | None = None,
    integral: bool = False,
) -> Bound:
    """L from all `gains` (m,), over the sets with `opened` and the fixed, and none of `closed`.

    It is `inf` if there is no such set. `integral` is passed on: see `is_integral`.
    """
    forced = np.union1d(objective.fixed, opened).astype(np.intp)
    free = np.delete(np.arange(objective.facilities), np.append(forced, closed).astype(np.intp))
    if objective.k is None:
        wanted = int(np.count_nonzero(~(gains[free] <= 0)))
    else:
        wanted = objective.k - len(forced)
    if not 0 <= wanted <= len(free) or np.isin(forced, closed).any():
        return Bound(math.inf, 0.0, integral)
    best = np.append(forced, free[np.argsort(gains[free])[len(free) - wanted :]])
    magnitude = float(np.abs(multipliers).sum() + np.abs(gains[best]).sum())
    if objective.opening_costs is not None:
        magnitude += 2 * float(np.abs(objective.opening_costs[best]).sum())
    value = float(multipliers.sum() - gains[best].sum()) - SUM_ERROR * magnitude
    # A load may pass its capacity by the leeway.
    value -= 2 * LEEWAY * float(_rents(objective, _prices(objective, u))[best].sum())
    return Bound(value if math.isfinite(value) else 0.0, magnitude, integral)


def bound_of(
    objective: Objective,
    multipliers: Floats,
    u: Floats | None = None,
    progress: Progress | None = None,
    centers: Indices = _NONE,
) -> Bound:
    """L: the sum of the multipliers (n,), less the gains of the best allowed facilities.

    `centers` change only the speed. Their gains are found first, so that from the start, cells
    whose facilities must all gain less can be skipped.
    """
    pricing, k = _Gains(objective, multipliers, u), objective.k
    gains = np.full(objective.facilities, -np.inf)
    # The best gains so far, as a heap whose least a newcomer has to beat.
    leaders = [0.0] if k is None else [-math.inf] * max(k - len(objective.fixed), 1)
    done = 0
    for group, found in pricing.walk(objective.fixed):
        gains[group] = found
    likely = np.setdiff1d(centers, objective.fixed)
    others = np.delete(np.arange(objective.facilities), np.append(likely, objective.fixed))
    for facilities in (likely, others):
        for group, found in pricing.walk(facilities, lambda: leaders[0]):
            if found is not None:
                gains[group] = found
                for gain in () if k is None else found[found > leaders[0]].tolist():
                    heapq.heappushpop(leaders, gain)
            done += len(group)
            if progress is not None:
                progress(done / (len(likely) + len(others)))
    return bound_from(objective, multipliers, gains, u=u, integral=is_integral(objective))
