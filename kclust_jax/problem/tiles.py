"""Points in spatial order, cut into tiles whose bounding boxes rule out far pairs."""

from dataclasses import dataclass

import numpy as np

from kclust_jax.arrays import Floats, Indices
from kclust_jax.machine import cores

EXTENT_PROBES = 256
"""Points from which a cell's widest axis is judged."""
THREAD_QUERIES = 10_000
"""Queries of a tree that are worth one more thread."""


def threads_for(queries: int) -> int:
    return min(cores(), 1 + queries // THREAD_QUERIES)


def spatial_order(points: Floats, leaf: int = 8) -> Indices:
    """An order of `points` (count, d) in which every aligned run of `leaf * 2^t` is compact.

    It is a k-d tree built a level at a time, whose cuts fall on powers of two.
    """
    count = len(points)
    size = max(leaf, 1 << (count - 1).bit_length())
    order = np.minimum(np.arange(size), count)
    # Places past the last point sort last. A cell's extent is judged from its real points alone.
    columns = np.vstack([points, np.full(points.shape[1], np.inf)]).T.copy()
    while size > leaf:
        cells = order[: -(-count // size) * size].reshape(-1, size)
        probes = columns.take(cells[:, :: max(size // EXTENT_PROBES, 1)].T, axis=1)
        extents = probes.max(axis=1, where=probes < np.inf, initial=-np.inf)
        widest = (extents - probes.min(axis=1)).argmax(axis=0)
        keys = columns.take(cells + (widest * (count + 1))[:, None])
        size //= 2
        cells[:] = np.take_along_axis(cells, np.argpartition(keys, size, axis=1), axis=1)
    return order[order < count]


@dataclass(frozen=True)
class Tiles:
    """Runs of points, the last one filled up with repeats.

    Attributes:
        members: (tiles, size) indices of points.
        real: (tiles, size) false for the repeats.
        coordinates: (d, tiles, size).
        lows: (d, tiles) the corners of the boxes, with `highs`.
    """

    members: Indices
    real: np.ndarray
    coordinates: Floats
    lows: Floats
    highs: Floats

    @classmethod
    def cut(cls, points: Floats, order: Indices, size: int) -> "Tiles":
        """Tiles of `size` over `points[order]`."""
        places = np.arange(-(-len(order) // size) * size).reshape(-1, size)
        members = order[np.minimum(places, len(order) - 1)]
        coordinates = np.ascontiguousarray(points[members].transpose(2, 0, 1))
        real = places < len(order)
        return cls(members, real, coordinates, coordinates.min(axis=2), coordinates.max(axis=2))


def combined(gaps: np.ndarray, order: float) -> Floats:
    """The norms of the vectors along the first axis of `gaps`, which it overwrites."""
    if order == 2:
        return np.sqrt(np.square(gaps, out=gaps).sum(axis=0))
    gaps = np.abs(gaps, out=gaps)
    return gaps.sum(axis=0) if order == 1 else gaps.max(axis=0)


FAN = 4
"""Boxes under each box of the next level."""


def _coarser(array: np.ndarray, merge: np.ufunc) -> np.ndarray:
    return merge.reduceat(array, np.arange(0, array.shape[-1], FAN), axis=-1)


def near_boxes(
    first: tuple[Floats, Floats], reach: Floats, second: tuple[Floats, Floats], order: float
) -> tuple[Indices, Indices]:
    """The pairs of a box in `first` and one in `second` that are closer than its `reach`.

    Each side is (lows, highs), both (d, boxes) in spatial order. The longer side is merged into
    fewer boxes until all pairs can be tried, so the work follows the size of the answer.
    """
    counts = first[0].shape[1], second[0].shape[1]
    if counts[0] * counts[1] <= 1024:
        pairs = list(np.indices(counts).reshape(2, -1))
    else:
        side = int(counts[1] > counts[0])
        sides = [first, second]
        sides[side] = _coarser(sides[side][0], np.minimum), _coarser(sides[side][1], np.maximum)
        parents = near_boxes(
            sides[0], reach if side else _coarser(reach, np.maximum), sides[1], order
        )
        pairs = [np.repeat(boxes, FAN) for boxes in parents]
        pairs[side] = (parents[side][:, None] * FAN + np.arange(FAN)).ravel()
        exists = pairs[side] < counts[side]
        pairs = [boxes[exists] for boxes in pairs]
    left, right = pairs
    gaps = np.maximum(
        first[0].take(left, axis=1) - second[1].take(right, axis=1),
        second[0].take(right, axis=1) - first[1].take(left, axis=1),
    )
    near = np.flatnonzero(combined(np.maximum(gaps, 0), order) < reach[left])
    return left[near], right[near]
