"""Near pairs as dense blocks, and the sums and minima over them.

Clients stand in tiles. A block holds the costs between one tile and a few facilities, and a tile
has as many blocks as it needs. In NumPy a tile is one client and a block is one pair.

A float scatter-add has no fixed order on a GPU. So what is scattered is first rounded to a whole
number of quanta, and float64 adds whole numbers exactly in any order, on any number of devices.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from jax import lax

from kclust_kernels.executors import Executor

TILE = 16
"""Clients in a tile, and facilities in a block. A CPU vectorizes sums of at most so many rows."""


class Blocks(NamedTuple):
    """Blocks in chunks. Unused places name a spare tile or facility, which counts for nothing.

    Attributes:
        tiles: (chunks, blocks) each block's tile.
        facilities: (chunks, blocks, width) positions in the list that the blocks were made for.
        costs: (chunks, blocks, width, tile).
        flipped: (chunks, blocks, tile, width) the same. Only sums over the middle axis are fast.
        used: The chunks in use, on each device.
        filled: The blocks that hold a pair, on all devices.
    """

    tiles: Any
    facilities: Any
    costs: Any
    flipped: Any
    used: Any
    filled: Any


class Chunk(NamedTuple):
    """One chunk of `Blocks`, with the ways to bring a value to each of its entries."""

    run: Executor
    tiles: Any
    facilities: Any
    costs: Any
    flipped: Any

    def _taken(self, values: Any, at: Any) -> Any:
        return self.run.apart(self.run.take(values, at))

    def clients(self, values: Any) -> Any:
        """`values` (tiles, tile), to go with `costs`."""
        return self._taken(values, self.tiles)[:, None, :]

    def sites(self, values: Any) -> Any:
        """`values` (facilities,), to go with `costs`."""
        return self._taken(values, self.facilities)[:, :, None]

    def flipped_clients(self, values: Any) -> Any:
        return self._taken(values, self.tiles)[:, :, None]

    def flipped_sites(self, values: Any) -> Any:
        return self._taken(values, self.facilities)[:, None, :]


def fold(run: Executor, blocks: Blocks, step: Callable[[Chunk, Any], Any], state: Any) -> Any:
    """`state` after `step` has seen each of this device's chunks."""

    def visit(index: Any, state: Any) -> Any:
        return step(Chunk(run, *(run.row(array, index) for array in blocks[:4])), state)

    return run.chunk_loop(blocks.used, len(blocks.tiles), visit, state)


def quanta(run: Executor, values: Any, resolution: Any) -> Any:
    """`values` in float64, as whole numbers of 1 / `resolution`, rounded down."""
    return run.xp.floor(values.astype("float64") * resolution)


def pooled(run: Executor, sums: Any) -> Any:
    """Each device's `sums` of quanta, added up."""
    return lax.psum(sums, run.axis) if run.axis else sums


def least(run: Executor, values: Any) -> Any:
    """The least of each device's `values`."""
    return lax.pmin(values, run.axis) if run.axis else values


def _middle_sum(run: Executor, entries: Any) -> Any:
    return entries[:, 0] if entries.shape[1] == 1 else run.apart(entries.sum(axis=1))


def facility_sums(
    run: Executor, blocks: Blocks, entries: Callable[[Chunk], Any], size: int, resolution: Any
) -> Any:
    """For each of `size` facilities, the sum of its `entries`, which are shaped like `flipped`."""

    def step(chunk: Chunk, sums: Any) -> Any:
        part = quanta(run, _middle_sum(run, entries(chunk)), resolution)
        return run.add_at(sums, chunk.facilities, part)

    return pooled(run, fold(run, blocks, step, run.xp.zeros(size, "float64"))) / resolution


def client_sums(
    run: Executor, blocks: Blocks, entries: Callable[[Chunk], Any], like: Any, resolution: Any
) -> Any:
    """For each client, the sum of its `entries`, shaped like `costs`, in an array `like` this."""

    def step(chunk: Chunk, sums: Any) -> Any:
        return run.add_at(
            sums, chunk.tiles, quanta(run, _middle_sum(run, entries(chunk)), resolution)
        )

    sums = fold(run, blocks, step, run.xp.zeros(like.shape, "float64"))
    return (pooled(run, sums) / resolution).astype(like.dtype)


def client_minima(
    run: Executor, blocks: Blocks, entries: Callable[[Chunk], Any], start: Any
) -> Any:
    """For each client, the least of its `start` (tiles, tile) and its `entries`."""

    def step(chunk: Chunk, lows: Any) -> Any:
        return run.min_at(lows, chunk.tiles, run.apart(entries(chunk).min(axis=1)))

    return least(run, fold(run, blocks, step, start))


def nearest(
    run: Executor, blocks: Blocks, allowed: Any, beyond: Any, other: Any = None
) -> tuple[Any, Any]:
    """Each client's cheapest of the `allowed` (facilities,) but for its `other`, and the cost.

    Where none costs less than `beyond` (tiles, tile), they are the spare facility and `beyond`.
    """
    xp, spare = run.xp, len(allowed) - 1
    barriers = xp.where(allowed, 0, xp.inf).astype(beyond.dtype)

    def offers(chunk: Chunk) -> Any:
        costs = chunk.costs + chunk.sites(barriers)
        if other is None:
            return costs
        return xp.where(chunk.facilities[:, :, None] == chunk.clients(other), xp.inf, costs)

    def names(chunk: Chunk) -> Any:
        return xp.where(offers(chunk) <= chunk.clients(lows), chunk.facilities[:, :, None], spare)

    lows = client_minima(run, blocks, offers, beyond)
    found = client_minima(run, blocks, names, xp.full(beyond.shape, spare, blocks.facilities.dtype))
    return xp.where(lows < beyond, found, spare), lows
