"""Repair to exactly k, and swap search. Each sweep makes many moves that do not interfere."""

import numpy as np

from kclust_jax.arrays import Floats, Indices, Mask
from kclust_jax.search.core import Core, Moves, Sweep
from kclust_jax.watch import Watch


def _compatible(sweep: Sweep, opened: Indices, closed: Indices) -> Mask:
    """Of moves listed best first, with no candidate twice, those that interfere with no better."""
    count = len(opened)
    if count < 2:
        return np.ones(count, dtype=bool)
    opening, closing = np.full((2, len(sweep.gains) + 1), count)
    opening[opened] = closing[closed] = np.arange(count)
    opening[-1] = closing[-1] = count
    keep = np.ones(count + 1, dtype=bool)
    keep[sweep.clashes(opening, closing)] = False
    return keep[:-1]


def _best_openings(sweep: Sweep, chosen: Mask, most: int) -> Indices:
    """Of the `most` candidates with the largest gains, those that can open together."""
    closed = np.flatnonzero(~chosen)
    order = closed[np.argsort(-sweep.gains[closed], kind="stable")[:most]]
    return order[_compatible(sweep, order, np.full(len(order), len(chosen)))]


def _best_closings(sweep: Sweep, most: int) -> Indices:
    """Of the `most` centers with the smallest losses, those that can close together."""
    movable = np.flatnonzero(sweep.losses < np.inf)
    order = movable[np.argsort(sweep.losses[movable], kind="stable")[:most]]
    return order[_compatible(sweep, np.full(len(order), len(sweep.losses)), order)]


def _moves(core: Core, sweep: Sweep, chosen: Mask) -> Moves:
    """The sweep's swaps, and moves far away: with no k, an opening or a closing alone."""
    found = [sweep.swaps()]
    if core.k is None:
        opened = np.flatnonzero(~chosen & (sweep.gains > 0))
        closed = np.flatnonzero((sweep.losses < 0) & (chosen.sum() > 1))
        found.append(Moves(opened, np.full(len(opened), core.size), sweep.gains[opened]))
        found.append(Moves(np.full(len(closed), core.size), closed, -sweep.losses[closed]))
    elif tempting := int((sweep.gains[~chosen] > sweep.losses.min()).sum()):
        opened, closed = _best_openings(sweep, chosen, tempting), _best_closings(sweep, tempting)
        opened, closed = opened[: len(closed)], closed[: len(opened)]
        found.append(Moves(opened, closed, sweep.gains[opened] - sweep.losses[closed]))
    return Moves(*map(np.concatenate, zip(*found, strict=True)))


def _improved(core: Core, sweep: Sweep, chosen: Mask) -> Mask | None:
    """`chosen` after the profitable moves that fit together, best first; None if there are none."""
    moves = _moves(core, sweep, chosen)
    good = np.flatnonzero(moves.profits > 0)
    stakes = np.append(np.abs(sweep.gains) + core.fees, 0)[moves.opened[good]]
    stakes += np.append(np.abs(sweep.losses) + core.fees, 0)[moves.closed[good]]
    # A smaller profit may be rounding noise, and is no reason to move.
    good = good[moves.profits[good] > core.precision * (stakes + sweep.cost / max(chosen.sum(), 1))]
    if not len(good):
        return None
    good = good[np.argsort(-moves.profits[good], kind="stable")]
    for side in (moves.opened, moves.closed):
        first = side[good] == core.size
        first[np.unique(side[good], return_index=True)[1]] = True
        good = good[first]
    good = good[_compatible(sweep, moves.opened[good], moves.closed[good])]
    after = np.append(chosen, False)
    after[moves.opened[good]], after[moves.closed[good]] = True, False
    return after[:-1] if after[:-1].any() else None


class Swaps:
    """Local search on masks of open candidates (size,). `work` adds up that of its sweeps."""

    def __init__(self, watch: Watch) -> None:
        self.watch, self.work = watch, 0.0

    def _sweep(self, core: Core, chosen: Mask, temperature: float = 0, seed: int = 0) -> Sweep:
        self.work += core.work
        return core.sweep(chosen, temperature, seed)

    def repair(self, core: Core, chosen: Mask) -> Mask:
        """`chosen` with k open, or at least one, by the cheapest closings or the best openings."""
        chosen = chosen | core.locked
        while surplus := int(chosen.sum()) - (core.k or max(int(chosen.sum()), 1)):
            sweep = self._sweep(core, chosen)
            if surplus > 0:
                chosen[_best_closings(sweep, surplus)] = False
            else:
                chosen[_best_openings(sweep, chosen, -surplus)] = True
        return chosen

    def descend(self, core: Core, chosen: Mask, slack: float = 0) -> Mask:
        """Swap until no swap within the core helps, a sweep gains less than `slack`, or the watch
        expires."""
        before = np.inf
        while not self.watch.expired():
            sweep = self._sweep(core, chosen)
            if (after := _improved(core, sweep, chosen)) is None:
                break
            chosen, gained, before = after, before - sweep.cost, sweep.cost
            if gained <= slack:
                break
        return chosen

    def anneal(
        self, core: Core, chosen: Mask, temperatures: Floats, random: np.random.Generator
    ) -> Mask:
        """One sweep at each of `temperatures`, which also makes swaps that lose about that much.

        It crosses the plateaus that tied costs make, where no single swap helps.
        """
        for temperature in temperatures:
            if self.watch.expired():
                break
            sweep = self._sweep(core, chosen, temperature, int(random.integers(2**32)))
            after = _improved(core, sweep, chosen)
            chosen = chosen if after is None else after
        return chosen
