"""Check a tree step by step, and find the bound that it proves."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from kclust_jax.arrays import Floats, Indices, Mask
from kclust_jax.proof import certificate
from kclust_jax.proof.certificate import AGREEMENT, Objective, Progress
from kclust_jax.proof.tree import Fix, Leaf, Split, Tree

FEW_ROWS = 3
"""With more rows than this, near pairs are listed once and not measured for each."""
MOST_PAIRS = 5 * 10**7
"""The longest such list."""


class TreeError(ValueError):
    """A tree that does not cover every choice of centers."""


class Weakest(NamedTuple):
    """The least bound in a tree, and the place that it comes from."""

    bound: float
    place: str


class _Pairs(NamedTuple):
    """The pairs of some facilities, by facility, that any row could gain from."""

    clients: Indices
    facilities: Indices
    costs: Floats

    @classmethod
    def below(cls, objective: Objective, ceilings: Floats, facilities: Indices) -> "_Pairs | None":
        parts, count = [(facilities[:0], facilities[:0], ceilings[:0])], 0
        for part in objective.blocks(facilities):
            costs = objective.costs(objective.ruler.measure(part))
            rows, clients = np.nonzero(costs < ceilings)
            parts.append((clients, part[rows], costs[rows, clients]))
            if (count := count + len(rows)) > MOST_PAIRS:
                return None
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def gains(self, objective: Objective, v: Floats, u: Floats | None) -> Floats:
        savings, gains = v.take(self.clients) - self.costs, np.zeros(objective.facilities)
        if u is not None and objective.capacities is not None and objective.demands is not None:
            u = np.maximum(u, 0)
            savings -= objective.demands.take(self.clients) * u.take(self.facilities)
            gains += u * np.where(u > 0, objective.capacities, 0)
        starts = np.flatnonzero(np.diff(self.facilities, prepend=-1))
        gains[self.facilities[starts]] += np.add.reduceat(np.maximum(savings, 0), starts)
        return gains if objective.opening_costs is None else gains - objective.opening_costs


def _require(holds: object, fault: str) -> None:
    if not holds:
        raise TreeError(fault)


def _check_rows(objective: Objective, tree: Tree) -> None:
    tolls = tree.capacity_multipliers
    _require(
        tolls is None or len(tolls) == len(tree.multipliers),
        "the tree does not have capacity multipliers for each of its rows",
    )
    for rows, size in ((tree.multipliers, len(objective.weights)), (tolls, objective.facilities)):
        _require(
            all(np.shape(row) == (size,) and np.isfinite(row).all() for row in rows or ()),
            f"a row of the tree does not have {size:,} finite multipliers",
        )


def _check_copies(objective: Objective, pairs: Indices) -> None:
    """Any answer must stay as good when originals replace its copies."""
    _require(0 <= pairs.min() <= pairs.max() < objective.facilities, "a copy does not exist")
    copies, originals = pairs.T
    fees = objective.opening_costs
    _require(
        objective.capacities is None
        and (fees is None or (objective.k is None and (fees[originals] <= fees[copies]).all()))
        and not np.isin(copies, np.append(originals, objective.fixed)).any()
        and objective.facilities - len(copies) >= (objective.k or 1),
        "the tree leaves out a facility that an answer may need",
    )
    ruler = objective.ruler
    for part in objective.blocks(np.arange(len(pairs))):
        far, near = ruler.measure(copies[part]), ruler.measure(originals[part])
        reached, reaching = (np.isfinite(objective.costs(lengths)) for lengths in (far, near))
        as_good = reaching & (near <= far * (1 + AGREEMENT) + 8 * ruler.resolution)
        _require(
            (as_good | ~reached | (objective.weights == 0)).all(),
            "the tree leaves out a facility that is no copy of another",
        )


def _branches(objective: Objective, tree: Tree) -> Iterator[tuple[int, Fix | Leaf, Mask, Mask]]:
    """Each step with a row: its number, itself, and the facilities open and closed before it."""
    everyone = np.arange(objective.facilities)
    waiting = [(np.isin(everyone, objective.fixed), np.isin(everyone, tree.copies[:, 0]))]

    def extended(mask: Mask, facilities: Indices) -> Mask:
        longer = mask.copy()
        longer[facilities] = True
        return longer

    for number, step in enumerate(tree.steps):
        _require(waiting, f"the tree is complete before step {number}")
        opened, closed = waiting.pop()
        if not isinstance(step, Leaf):
            named = np.array(step) if isinstance(step, Split) else np.append(*step[1:])
            _require(
                ((named >= 0) & (named < len(everyone))).all()
                and not (opened[named] | closed[named]).any()
                and len(np.unique(named)) == len(named),
                f"step {number} of the tree names a facility that is not free there",
            )
        if isinstance(step, Split):
            waiting += [(opened, extended(closed, named)), (extended(opened, named), closed)]
            continue
        _require(0 <= step.row < len(tree.multipliers), f"step {number} of the tree has no row")
        yield number, step, opened, closed
        if isinstance(step, Fix):
            waiting.append((extended(opened, step.opened), extended(closed, step.closed)))
    _require(not waiting, "the leaves of the tree do not cover every choice of centers")


def _bounded(
    step: Fix | Leaf, gains: Floats, opened: Indices, closed: Indices
) -> Iterator[tuple[str, Indices, Indices]]:
    """The sets of choices that `step` must bound, each with the facilities open and closed in it.

    Of its fixings, the weakest are the opening of least gain and the closing of most.
    """
    if isinstance(step, Leaf):
        yield "the leaf", opened, closed
        return
    if len(step.opened):
        facility = step.opened[gains[step.opened].argmin()]
        yield f"the opening of facility {facility}", opened, np.append(closed, facility)
    if len(step.closed):
        facility = step.closed[gains[step.closed].argmax()]
        yield f"the closing of facility {facility}", np.append(opened, facility), closed


def weakest_of(objective: Objective, tree: Tree, progress: Progress | None = None) -> Weakest:
    """The least bound over the leaves, and over the choices that fixings give up.

    Raises:
        TreeError: Those do not cover every choice of centers.
    """
    _check_rows(objective, tree)
    if len(tree.copies):
        _check_copies(objective, tree.copies)
    integral, weakest = certificate.is_integral(objective), Weakest(math.inf, "no leaf")
    pairs = None
    for count, (number, step, opened, closed) in enumerate(_branches(objective, tree)):
        v = tree.multipliers[step.row]
        u = None if tree.capacity_multipliers is None else tree.capacity_multipliers[step.row]
        if count == 0 and len(tree.multipliers) > FEW_ROWS:
            # A first step that fixes is above all others, which need only what it leaves.
            gone = step.closed if number == 0 and isinstance(step, Fix) else np.zeros(0, int)
            kept = np.setdiff1d(np.arange(objective.facilities), gone)
            ceilings = v.copy()
            for row in tree.multipliers:
                np.maximum(ceilings, row, out=ceilings)
            pairs = _Pairs.below(objective, ceilings, kept)
        if pairs is None or count == 0:
            live, gains = np.flatnonzero(~closed), np.zeros(objective.facilities)
            gains[live] = certificate.gains_of(objective, v, u, live)
        else:
            gains = pairs.gains(objective, v, u)
        _require(np.isfinite(gains).all(), f"the multipliers at step {number} of the tree overflow")
        for what, *choices in _bounded(step, gains, *map(np.flatnonzero, (opened, closed))):
            bound = certificate.bound_from(objective, v, gains, choices[0], choices[1], u, integral)
            weakest = min(weakest, Weakest(bound.proven, f"{what} at step {number}"))
        if progress is not None:
            progress((number + 1) / len(tree.steps))
    return weakest
