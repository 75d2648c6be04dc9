"""Each fractional facility's nearest neighbors in the support, in exactly the paper's order."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from kclust_jax import checks
from kclust_jax.arrays import Floats, Indices, row_blocks
from kclust_jax.problem.points import PointSpace
from kclust_jax.problem.space import Space
from kclust_jax.problem.tiles import threads_for
from kclust_kernels.lmp import UNIT

SPARE = 4
"""Neighbors asked for at first, beyond those that end a typical list."""

GROWTH = 2
"""The factor by which the count grows for the lists that have not ended."""

TREE_SUPPORT = 128
"""From this many facilities on, a tree beats a block of distances."""

BYTES_PER_ENTRY = 100
"""What an entry of a list takes on its way to the device."""

Between = Callable[[Indices, Indices], Floats]
"""From rows and columns to a block of distances between those facilities."""

_Search = Callable[[Indices, int], tuple[Indices, Floats]]
"""From rows and a count to that many nearest facilities and their distances, in any order."""


def neighbor_lists(
    space: Space, support: Indices, mass: Indices, reach: int, between: Between | None = None
) -> tuple[Indices, Indices]:
    """For each fractional facility: itself, then the others by distance, ties by index.

    `mass` (s,) holds the openings of `support` (s,) in units of 1 / UNIT. A list ends at its first
    open facility, which no ball can pass, or once it holds `reach` units. Returns each entry's
    owner and neighbor as positions in `support`, sorted by owner.
    """
    owners, neighbors, entries = [], [], 0
    to_reach, to_open = reach * int(UNIT) / mass.mean(), len(mass) / max((mass == UNIT).sum(), 0.5)
    typical = int(min(to_reach, 2 * to_open))
    fractional = np.flatnonzero(mass < UNIT)
    _require_room(len(fractional) * min(typical, len(support)), len(support))
    for rows, search in _searches(space, support, fractional, between):
        count = typical + SPARE
        while len(rows):
            count, unfinished = min(count, len(support)), []
            _require_room(entries + len(rows) * count, len(support))
            for block in row_blocks(len(rows), count):
                part = rows[block]
                found, lengths = _lists(part, *search(part, count), mass, reach)
                owners.append(np.repeat(part, lengths))
                neighbors.append(found[np.arange(count) < lengths[:, None]])
                unfinished.append(part[lengths == 0])
                entries += int(lengths.sum())
            rows, count = np.concatenate(unfinished), count * GROWTH
    owner = np.concatenate(owners)
    order = np.argsort(owner, kind="stable")
    return owner[order], np.concatenate(neighbors)[order]


def _require_room(entries: int, support: int) -> None:
    if entries > 1 << 20:
        checks.require_memory(
            BYTES_PER_ENTRY * entries,
            f"Rounding a y that is spread thinly over {support:,} facilities",
            "Use a y with a smaller support, such as solve_lp's.",
        )


def _searches(
    space: Space, support: Indices, rows: Indices, between: Between | None
) -> Iterator[tuple[Indices, _Search]]:
    """Groups of `rows`, each with the way to search around them."""
    if (
        isinstance(space, PointSpace)
        and (norm := space.spatial_norm)
        and len(support) > TREE_SUPPORT
    ):
        from scipy.spatial import KDTree

        tree = KDTree(space.facilities[support])

        def in_tree(part: Indices, count: int) -> tuple[Indices, Floats]:
            norms, found = tree.query(
                tree.data[part], count, p=norm.order, workers=threads_for(len(part))
            )
            return found, norm.from_norm(norms)

        yield rows, in_tree
        return
    for block in row_blocks(len(rows), len(support)):
        distances = (between or space.facility_distances)(support[rows[block]], support)
        yield rows[block], partial(_in_block, rows[block], distances)


def _in_block(
    rows: Indices, distances: Floats, part: Indices, count: int
) -> tuple[Indices, Floats]:
    distances = distances[np.searchsorted(rows, part)]
    distances[np.arange(len(part)), part] = -1
    found = np.argpartition(distances, count - 1, axis=1)[:, :count]
    return found, np.take_along_axis(distances, found, axis=1)


def _lists(
    rows: Indices, found: Indices, distances: Floats, mass: Indices, reach: int
) -> tuple[Indices, Indices]:
    """`found` (rows, count) in order, and each list's length: 0 where it needs more neighbors."""
    complete = found.shape[1] == len(mass)
    horizon = distances.max(axis=1, keepdims=True)
    distances = np.where(found == rows[:, None], -1, distances)
    mixed = np.flatnonzero((distances[:, 1:] <= distances[:, :-1]).any(axis=1))  # few, from a tree
    order = np.lexsort((found[mixed], distances[mixed]), axis=1)
    for array in (found, distances):
        array[mixed] = np.take_along_axis(array[mixed], order, axis=1)
    masses = mass[found]
    ends = (masses == UNIT) | (masses.cumsum(axis=1) >= reach * int(UNIT))
    if complete:
        ends[:, -1] = True
    else:  # at the horizon, a facility that was not found may win the tie
        ends &= distances < horizon
    return found, np.where(ends.any(axis=1), ends.argmax(axis=1) + 1, 0)
