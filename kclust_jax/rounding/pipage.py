"""The odds of core rounding and of laminar pipage rounding, worked out in float64."""

from typing import Any

import numpy as np

from kclust_jax.arrays import Floats, Indices, padded
from kclust_jax.rounding.filtering import Filtering
from kclust_kernels.pseudo.chance import CERTAIN
from kclust_kernels.pseudo.preprocess import Chain, Cores, Pipage

SNAP = 1e-7
"""A number of copies this close to a whole number is one: the rest is rounding error."""


def odds(probabilities: Any) -> Any:
    """`probabilities` as the kernels take them."""
    return np.rint(np.clip(probabilities, 0, 1) * CERTAIN).astype(np.uint32)


def anchors(filtering: Filtering, support: Indices) -> Indices:
    """For each of `support` (s,), the position of its core's first member, or its own."""
    core, own = filtering.core[support], np.arange(len(support))
    _, first, inverse = np.unique(
        np.where(core >= 0, core, -1 - own), return_index=True, return_inverse=True
    )
    return first[inverse]


def core_tables(filtering: Filtering, support: Indices, size: int) -> tuple[Cores, Floats]:
    """The cores over `support` (s,), padded to `size`, and each core's mass (s,) at its anchor."""
    anchor, y = anchors(filtering, support), filtering.y[support]
    totals = np.bincount(anchor, y, len(support)).astype(np.float64)
    order = np.argsort(anchor, kind="stable")
    shares = (y / totals[anchor])[order]
    starts = np.diff(anchor[order], prepend=-1) != 0
    ends = odds(np.cumsum(shares) - (np.cumsum(starts) - 1))
    ends[np.roll(starts, -1)] = CERTAIN
    low, high = np.zeros((2, size), dtype=np.uint32)
    low[order], high[order] = np.where(starts, 0, np.roll(ends, 1)), ends
    return Cores(*_any(padded(anchor.astype(np.int32), size), low, high)), totals


def pipage_tables(filtering: Filtering, support: Indices, y: Floats, size: int) -> Pipage:
    """Laminar pipage for the openings `y` (s, 1 or b) of `support` (s,), padded to `size`.

    A facility that its ball splits comes last in the ball, whole. The sum before it and the sum
    with it are both kept, which rounds each piece without ever merging past 1.
    """
    ball, anchor = filtering.ball[support], anchors(filtering, support)
    group = np.where(ball >= 0, ball, len(filtering.representatives) + np.arange(len(support)))
    split = filtering.ball_mass[support] < filtering.y[support]
    order = np.lexsort((anchor, split, group))
    starts = np.flatnonzero(np.diff(group[order], prepend=-1))

    floors, fractions = np.divmod(_snapped(y * int(filtering.schedule.delta)), 1)
    sums = np.cumsum(fractions[order], axis=0)
    before = (sums - fractions[order])[starts]
    sums = _snapped(sums - np.repeat(before, np.diff(starts, append=len(order)), axis=0))
    earlier = np.roll(sums, 1, axis=0)
    earlier[starts] = 0
    members = _chain(support[anchor[order]], earlier, sums, size)
    members.handover[starts] = CERTAIN

    totals = _snapped(np.cumsum(sums[np.append(starts[1:], len(order)) - 1] % 1, axis=0))
    # One more entry tops the total up to a whole number, and so settles the last carrier.
    totals = np.vstack([np.zeros_like(totals[:1]), totals, np.ceil(totals[-1:])])
    labels = np.append(support[anchor[order[starts]]], len(filtering.y))
    leftovers = _chain(labels, totals[:-1], totals[1:], size)

    closes = np.full(size, -1, dtype=np.int32)
    closes[np.append(starts[1:], len(order))] = np.arange(len(starts))
    place = padded(np.argsort(order).astype(np.int32), size, len(order))
    floors, place, closes = _any(padded(floors.astype(np.int32), size), place, closes)
    return Pipage(floors, members, place, leftovers, closes)


def _chain(labels: Indices, before: Floats, after: Floats, size: int) -> Any:
    """The steps that take a running sum from `before` to `after`, both (entries, 1 or b)."""
    carried, added = before % 1, after - before
    crosses = np.floor(after) > np.floor(before)
    keeps = np.where(crosses, 1 - added, added)
    total = np.where(crosses, 2 - carried - added, carried + added)
    handover = odds(keeps / np.where(total > 0, total, 1))
    tables = (labels.astype(np.int32), 0), (handover, CERTAIN), (crosses, False)
    return Chain(*_any(*(padded(table, size, fill) for table, fill in tables)))


def _snapped(amounts: Floats) -> Floats:
    whole = np.rint(amounts)
    return np.where(np.abs(amounts - whole) <= SNAP, whole, amounts)


def _any(*arrays: np.ndarray) -> tuple[Any, ...]:
    """NumPy arrays, for the fields that a kernel declares as JAX's."""
    return arrays
