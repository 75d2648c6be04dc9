"""From any centers to a local optimum of k-means."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.spatial.distance import cdist

from kclust_jax.arrays import Floats, Indices, row_blocks
from kclust_jax.problem import products
from kclust_jax.problem.metrics import PRODUCT_DIMENSION
from kclust_jax.watch import Watch

NOISE = 1e-9
"""A move must save this share of what the point pays, so that rounding errors cause no cycle."""

MOST_STEPS = 300
"""Steps of either kind in one descent. Only a large and featureless cloud uses them up."""

CACHED_ENTRIES = 1 << 17
"""Distances in one block, which is read several times and so should stay in cache."""

FEWEST_ROWS = 1024
"""But a block has this many points at least, to spread the work that is done on the centers."""


class Cloud(NamedTuple):
    """Distinct `points` (n, d), dense or CSR, with positive `weights` (n,)."""

    points: Any
    weights: Floats


class Partition(NamedTuple):
    """`centers` (k, d), each point's nearest (n,), its squared distance (n,), and their cost."""

    centers: Floats
    labels: Indices
    squares: Floats
    cost: float


def dense(rows: Any) -> Floats:
    """The dense or sparse `rows` as an array."""
    return rows.toarray() if sparse.issparse(rows) else rows


def square_blocks(points: Any, centers: Floats) -> Iterator[tuple[slice, Floats]]:
    """Rows of `points` (n, d), each block with its squared distances to `centers` (k, d)."""
    count = len(centers)
    targets = sparse.csr_array(centers) if sparse.issparse(points) else centers
    narrow = not sparse.issparse(points) and points.shape[1] < PRODUCT_DIMENSION
    for rows in row_blocks(points.shape[0], count, max(CACHED_ENTRIES, FEWEST_ROWS * count)):
        if narrow:
            yield rows, cdist(points[rows], targets, "sqeuclidean")
        else:
            yield rows, products.squared_distances(points[rows], targets)


def nearest(points: Any, centers: Floats) -> tuple[Indices, Floats]:
    """The nearest of `centers` (k, d) to each of `points` (n, d), and its squared distance."""
    labels, squares = np.empty(points.shape[0], dtype=np.intp), np.empty(points.shape[0])
    for rows, block in square_blocks(points, centers):
        labels[rows] = block.argmin(axis=1)
        squares[rows] = block[np.arange(len(block)), labels[rows]]
    return labels, squares


def assigned(cloud: Cloud, centers: Floats, before: Partition | None = None) -> Partition:
    """`cloud` around `centers` (k, d). Only those that moved since `before` are measured again."""
    moved = None if before is None else (centers != before.centers).any(axis=1)
    if before is None or moved is None or 2 * moved.sum() > len(centers):
        labels, squares = nearest(cloud.points, centers)
    elif not moved.any():
        return before
    else:
        rival, rival_squares = nearest(cloud.points, centers[moved])
        won = rival_squares < before.squares
        labels = np.where(won, np.flatnonzero(moved)[rival], before.labels)
        squares = np.where(won, rival_squares, before.squares)
        left = np.flatnonzero(moved[before.labels] & ~won)
        labels[left], squares[left] = nearest(cloud.points[left], centers)
    return Partition(centers, labels, squares, float((cloud.weights * squares).sum()))


def means(cloud: Cloud, labels: Indices, centers: Floats) -> Floats:
    """The mean (k, d) of each cluster of `labels` (n,). An empty one keeps its row of `centers`."""
    size, count = len(labels), len(centers)
    masses = np.bincount(labels, cloud.weights, count)
    shares = cloud.weights / masses[labels], labels, np.arange(size + 1)
    found = dense(sparse.csc_array(shares, (count, size)) @ cloud.points)
    return np.where(masses[:, None] > 0, found, centers)


def lloyd(cloud: Cloud, partition: Partition, watch: Watch) -> Partition:
    """Lloyd's steps, until no center moves. It takes one even if `watch` has expired."""
    for _ in range(MOST_STEPS):
        centers = means(cloud, partition.labels, partition.centers)
        empty = np.flatnonzero(np.bincount(partition.labels, minlength=len(centers)) == 0)
        if len(empty):
            centers[empty] = dense(cloud.points[np.argsort(-partition.squares)[: len(empty)]])
        before, partition = partition, assigned(cloud, centers, partition)
        if (partition.labels == before.labels).all() or watch.expired():
            break
    return partition


def _hartigan_moves(cloud: Cloud, partition: Partition) -> tuple[Indices, Indices]:
    """The points that gain by moving once both means follow, best first, and where they go.

    A point of weight w adds w M / (M + w) times its squared distance to a cluster of mass M.
    """
    (points, weights), (centers, labels, squares, _) = cloud, partition
    masses = np.bincount(labels, weights, len(centers))
    own, rest = masses[labels], masses[labels] - weights
    staying = squares * np.divide(own, rest, np.zeros(len(own)), where=rest > NOISE * own)
    targets, leaving = np.empty_like(labels), np.empty(len(labels))
    for rows, block in square_blocks(points, centers):
        each = np.arange(len(block))
        block *= masses / (masses + weights[rows, None])
        block[each, labels[rows]] = np.inf
        targets[rows] = block.argmin(axis=1)
        leaving[rows] = block[each, targets[rows]]
    movers = np.flatnonzero(leaving < staying * (1 - NOISE))
    movers = movers[np.argsort((weights * (leaving - staying))[movers], kind="stable")]
    return movers, targets[movers]


def _hartigan(cloud: Cloud, partition: Partition) -> Partition | None:
    """A cheaper partition by Hartigan's moves, if any. If they clash, the better half is made."""
    movers, targets = _hartigan_moves(cloud, partition)
    count = len(movers)
    while count:
        labels = partition.labels.copy()
        labels[movers[:count]] = targets[:count]
        moved = assigned(cloud, means(cloud, labels, partition.centers), partition)
        if moved.cost < partition.cost:
            return moved
        count //= 2
    return None


def descend(cloud: Cloud, partition: Partition, watch: Watch) -> Partition:
    """Lloyd's steps and Hartigan's moves in turn, until neither changes anything."""
    partition = lloyd(cloud, partition, watch)
    for _ in range(MOST_STEPS):
        if watch.expired() or (moved := _hartigan(cloud, partition)) is None:
            break
        partition = lloyd(cloud, moved, watch)
    return partition
