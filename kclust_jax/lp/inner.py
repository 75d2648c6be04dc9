"""The inner steps of a round: to the dual kernel and back."""

from typing import Any, NamedTuple

import jax
import numpy as np

from kclust_jax.arrays import Floats, Indices, dot, padded
from kclust_jax.engine import Table
from kclust_jax.problem.problem import Problem, fees_of
from kclust_kernels import dual
from kclust_kernels.blocks import Blocks

OVERSHOOT = 16
"""Gains are summed exactly while they stay below so many times the sum of the caps."""
TOLL_BARRIER = 0.3
"""How stiffly a toll resists turning negative, over how stiffly its clients resist it."""


class Frame(NamedTuple):
    """The working set and the clients' units, which the kernels of one round share.

    Attributes:
        working: The facilities of the blocks.
        start: (n,) the multipliers from which levels count.
        smoothing: (n,) a level's size; τ.
        scales: (n,) how far each multiplier tends to move.
    """

    problem: Problem
    table: Table
    blocks: Blocks
    working: Indices
    start: Floats
    smoothing: Floats
    scales: Floats

    def levels(self, costs: Floats) -> np.ndarray:
        """`costs` (n,) as levels (tiles, tile)."""
        return self.table.tiled((costs - self.start) / self.smoothing)

    def costs(self, levels: Any) -> Floats:
        return self.start + self.smoothing * self.table.untiled(levels)

    def slotted(self, values: Floats, spare: float = 0, dtype: str = "float64") -> np.ndarray:
        """`values` (m,) of the working set, as the kernels take them."""
        chosen = values[self.working].astype(dtype)
        return padded(chosen, self.table.slots(len(self.working)), spare)

    def spread(self, values: np.ndarray) -> Floats:
        """The reverse of `slotted`, with 0 outside the working set."""
        result = np.zeros(self.problem.n_facilities)
        result[self.working] = values[: len(self.working)]
        return result

    @property
    def unit(self) -> float:
        """The kernels' unit of cost."""
        return float(self.scales.mean())

    @property
    def toll_unit(self) -> float:
        """Their unit of toll: what makes the mean demand pay a unit of cost."""
        assert self.problem.demands is not None
        return self.unit / (float(self.problem.demands.mean()) or 1.0)

    def charges(self, tolls: Floats) -> tuple[np.ndarray, np.ndarray]:
        """Demands and `tolls` (m,), whose products are levels."""
        assert self.problem.demands is not None
        demands = self.table.tiled(self.problem.demands * self.toll_unit / self.smoothing)
        return demands, self.slotted(tolls / self.toll_unit, dtype=self.table.dtype)


class Moved(NamedTuple):
    """The multipliers (n,), openings (m,), price of a center and tolls (m,) after inner steps."""

    multipliers: Floats
    opening: Floats
    price: float
    tolls: Floats | None


def _toll_terms(frame: Frame, tolls: Floats, count: float) -> dual.Tolls:
    problem, dtype = frame.problem, frame.table.dtype
    assert problem.capacities is not None and problem.demands is not None
    demands, start = frame.charges(tolls)
    sizes = problem.demands * frame.toll_unit / frame.unit * (frame.scales > 0)
    # A center's clients resist its toll about as they resist their own multipliers.
    resistance = dot(sizes, sizes / frame.smoothing) * frame.unit / count or 1.0
    scale = frame.smoothing[frame.scales > 0][0] / frame.scales[frame.scales > 0][0]
    limited = np.isfinite(problem.capacities)
    capacities = np.where(limited, problem.capacities, 0) * frame.toll_unit / frame.unit
    return dual.Tolls(
        demands=demands,
        capacities=frame.slotted(capacities, dtype=dtype),
        start=start,
        scales=frame.slotted(limited / (resistance * scale), dtype=dtype),
        barriers=frame.slotted(limited * TOLL_BARRIER * resistance, dtype=dtype),
    )


def moved(
    frame: Frame, before: Moved, caps: Floats, stiffness: float, stride: float, steps: int
) -> Moved:
    """The result of so many `steps` from `before`, with no multiplier far past `caps` (n,)."""
    problem, table, unit = frame.problem, frame.table, frame.unit
    opening = before.opening.copy()
    opening[problem.fixed] = np.inf
    data = dual.Round(
        scales=table.tiled(frame.scales / unit),
        smoothing=table.tiled(frame.smoothing * (frame.scales > 0) / unit),
        caps=frame.levels(caps),
        opening=frame.slotted(opening, -np.inf),
        fees=frame.slotted(fees_of(problem)) / unit,
        stiffness=float(stiffness / unit),
        budget=None if problem.k is None else float(problem.k),
        price=float(before.price / unit),
        stride=float(stride),
        resolution=float(2.0**53 * unit / (OVERSHOOT * (caps.sum() + unit))),
        tolls=None
        if before.tolls is None
        else _toll_terms(frame, before.tolls, max(before.opening.sum(), 1)),
    )
    levels, y, price, tolls = jax.device_get(
        table.call(dual.proximal_round, frame.blocks, data, steps)
    )
    if tolls is not None:
        tolls = np.maximum(frame.spread(tolls), 0) * frame.toll_unit
    return Moved(frame.costs(levels), frame.spread(y), float(price) * unit, tolls)


def cost_of(frame: Frame, y: Floats, now: Moved, beyond: Floats) -> tuple[float, Indices]:
    """The cost of `y` (m,), if clients pay `beyond` (n,) for what the blocks lack; and each
    client's nearest open facility (n,), as a place in the working set or past it.

    Under capacities it is the cost at the tolls of `now`, which is no more than the true one.
    """
    problem, table = frame.problem, frame.table
    guess = frame.levels(now.multipliers)
    charges = None if now.tolls is None else frame.charges(now.tolls)
    arguments = frame.slotted(y, dtype=table.dtype), guess, frame.levels(beyond), charges
    levels, cells = jax.device_get(table.call(dual.payments, frame.blocks, *arguments))
    cost = frame.costs(levels)[frame.scales > 0].sum() + dot(y, fees_of(problem))
    if now.tolls is not None and problem.capacities is not None:
        cost -= dot(y, np.where(now.tolls > 0, problem.capacities, 0) * now.tolls)
    return float(cost), table.untiled(cells)
