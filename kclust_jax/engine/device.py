"""What the tables on a device share: how blocks are laid out and filled, and float32's margins."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from kclust_jax import checks
from kclust_jax.arrays import Floats, Indices, bucket, ranks_within
from kclust_jax.engine.placement import SPLIT, Placement
from kclust_jax.engine.table import Table
from kclust_jax.problem.problem import Problem, radii
from kclust_jax.watch import Watch
from kclust_kernels import pricing
from kclust_kernels.blocks import TILE, Blocks
from kclust_kernels.pricing import Rates

CPU_CHUNK, WIDE_CHUNK = 256, 8192
"""Blocks in a chunk: as many as stay in a CPU's cache, or enough to occupy a GPU."""
BLOCKS_PER_TILE, MOST_UNASKED = 16, 1 << 16
"""A CPU skips unused chunks, so it starts with room for so many blocks, to compile less often."""
FEWEST_SLOTS, MOST_UNASKED_SLOTS = 1024, 1 << 15
"""Likewise the arrays over facilities have a place for every fourth client, within these limits."""
ROUNDING_STEPS = 16
"""Roundings between a true cost and its float: the norm's, the finish's and the factor's."""
SUMMED_STEPS = 40
"""Roundings in the longest run of additions before a sum turns float64."""
FACTOR_RANGE = 1e30
"""Factors are kept within this of 1, so that no product overflows or is 0 × inf."""
UNDERFLOW = 1e-29
"""What a client's offer can lose to the least factor or to underflow, over the largest offer."""


class Strips(NamedTuple):
    """Pairs of a tile and a facility's position, sorted by tile.

    `source()` readies their distances. It returns the arrays of the table's `measure`, and each
    pair's key to them.
    """

    tiles: Indices
    positions: Indices
    source: Callable[[], tuple[Any, Indices]]


def in_tiles(order: Indices, tiles: int) -> Indices:
    """The clients in `order` as the `members` of so many `tiles`, the last one spare."""
    return np.append(order, np.full(tiles * TILE - len(order), -1)).reshape(tiles, TILE)


def power_of_two(length: float) -> float:
    """A scale near `length`, by which division is exact."""
    return float(2.0 ** np.ceil(np.log2(length or 1.0)))


class DeviceTable(Table):
    """Distances on a device, in units of `length`. The last tile of `members` must be spare.

    A subclass gives its `measure` and `strips`, and prices with the rates of `offers`.
    """

    measure: Any
    """A `pricing.Measure`."""

    def __init__(
        self, problem: Problem, placement: Placement, members: Indices, dtype: str, length: float
    ) -> None:
        super().__init__(problem, members, dtype)
        self.placement, self.length = placement, length
        self.eps = float(np.finfo(dtype).eps)
        self._spares: list[tuple[Any, Any]] = []
        self._chunk = WIDE_CHUNK if placement.wide else CPU_CHUNK
        unasked = 1 if placement.wide else min(BLOCKS_PER_TILE * len(members), MOST_UNASKED)
        self._chunks = -(-unasked // (self._chunk * placement.mesh.size))
        self._slots = min(max(members.size // 4, FEWEST_SLOTS), MOST_UNASKED_SLOTS)

    @abstractmethod
    def strips(self, reach: Floats, facilities: Indices, watch: Watch) -> list[Strips]:
        """The tiles with a client within its `reach` (n,) of each facility, or more; in waves."""

    def kept(self, array: np.ndarray) -> Any:
        return self.placement.put(array)

    def call(self, kernel: Callable[..., Any], *arguments: Any, **static: Any) -> Any:
        return self.placement.call(kernel, *arguments, **static)

    def slots(self, count: int) -> int:
        slots = self._slots
        while slots <= count:
            slots *= 2 if slots >= self.members.size or slots >= MOST_UNASKED_SLOTS else 4
        return slots

    def rates(self, origins: Floats, units: Floats | float) -> Rates:
        """The rates under which a pair is worth `(cost - origins) / units`."""
        problem = self.problem
        factors = problem.weights * (self.length**problem.power / units)
        factors = self.tiled(np.clip(factors, 1 / FACTOR_RANGE, FACTOR_RANGE), 1)
        limit = problem.max_distance * (1 + 1e-12 + ROUNDING_STEPS * self.eps) / self.length
        return Rates(factors, self.tiled(origins / units), np.array(min(limit, 1e38), self.dtype))

    def offers(self, multipliers: Floats) -> tuple[Rates, Callable[[Floats], Floats]]:
        """Rates under which a pair is worth minus its offer, and the way from their sums to gains.

        Both are raised by every rounding error, so that no gain comes out too small.
        """
        unit = float(multipliers.max()) or 1.0
        raised = multipliers * (1 + ROUNDING_STEPS * self.problem.power * self.eps)
        lost = UNDERFLOW * unit * np.count_nonzero(multipliers)
        return self.rates(
            raised, unit
        ), lambda sums: sums * unit * (1 + SUMMED_STEPS * self.eps) + lost

    def blocks(
        self, caps: Floats, facilities: Indices, origins: Floats, units: Floats, watch: Watch
    ) -> Blocks:
        waves = self.strips(radii(self.problem, caps), facilities, watch)
        devices, rates = self.placement.mesh.size, self.rates(origins, units)
        places, used = [], [0]
        for wave in waves:
            columns = ranks_within(wave.tiles) & (TILE - 1)
            firsts = columns == 0
            own = self.placement.dealt(wave.tiles[firsts], self._chunk)
            own += used[-1] * devices * self._chunk
            rows = own.take(np.cumsum(firsts) - 1)
            places.append((rows, rows * TILE + columns))
            used.append(int(own.max()) // (devices * self._chunk) + 1 if len(own) else used[-1])
        tables = self._room(used[-1])
        tiles = np.full(self._chunks * devices * self._chunk, len(self.members) - 1, np.int32)
        positions = np.full(len(tiles) * TILE, self.slots(len(facilities)) - 1, np.int32)
        for wave, (rows, flat) in zip(waves, places, strict=True):
            tiles[rows], positions[flat] = wave.tiles, wave.positions
        dealt = self.placement.put((self._dealt(tiles), self._dealt(positions, TILE)), SPLIT)
        layout = Blocks(dealt[0], dealt[1], None, None, None, None)
        for wave, (_, flat), first, last in zip(waves, places, used, used[1:], strict=False):
            watch.check()
            arrays, named = wave.source()
            keys = np.zeros(len(positions), np.int32)
            keys[flat] = named
            tables = self.placement.call(
                pricing.fill,
                layout._replace(used=np.int32(last)),
                tables,
                self._dealt(keys, TILE),
                np.int32(first),
                arrays,
                rates,
                split=(2,),
                donate=(1,),
                measure=self.measure,
                power=self.problem.power,
            )
        filled = np.count_nonzero(tiles < len(self.members) - 1)
        return Blocks(dealt[0], dealt[1], tables[0], tables[1], np.int32(used[-1]), filled)

    def no_blocks(self) -> Blocks:
        """Blocks of the usual shape that hold no pair, on one device. Any thread may ask."""
        shape, zeros = (self._chunks, self._chunk, TILE, TILE), self.placement.zeros
        spare = np.full(shape[:2], len(self.members) - 1, np.int32)
        tiles, positions = self.placement.put((spare, np.zeros(shape[:3], np.int32)))
        costs = zeros(shape, self.dtype)
        return Blocks(tiles, positions, costs, costs, np.int32(0), np.count_nonzero([]))

    def recycle(self, blocks: Blocks) -> None:
        self._spares = [(blocks.costs, blocks.flipped)]

    def _dealt(self, array: np.ndarray, *width: int) -> np.ndarray:
        """`array` in chunks, which go to the devices in turn."""
        rounds = array.reshape(self._chunks, -1, self._chunk, *width)
        return rounds.swapaxes(0, 1).reshape(-1, self._chunk, *width)

    def _room(self, chunks: int) -> tuple[Any, Any]:
        """Memory for so many `chunks` on each device."""
        if chunks > self._chunks:
            self._chunks = bucket(chunks, 1) if self.placement.wide else bucket(3 * chunks // 2)
        shape = (self._chunks * self.placement.mesh.size, self._chunk, TILE, TILE)
        spares = [spare for spare in self._spares if spare[0].shape == shape]
        self._spares = []
        if spares:
            return spares[0]
        entries = self._chunks * self._chunk * TILE * TILE
        checks.require_memory(
            2 * entries * np.dtype(self.dtype).itemsize,
            f"A list of {entries:,} near pairs",
            "Many distances tie: merge equal clients into weights, or offer fewer facilities.",
        )
        return self.placement.zeros(shape, self.dtype), self.placement.zeros(shape, self.dtype)
