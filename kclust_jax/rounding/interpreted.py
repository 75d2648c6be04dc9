"""Algorithm 1 in plain Python, for work that is done sooner than a kernel is compiled.

It makes the moves of `kclust_kernels.lmp` on the same tables with the same random numbers, and so
returns the same bits.
"""

import numpy as np

from kclust_jax.arrays import Mask
from kclust_kernels import lmp
from kclust_kernels.lmp import BEYOND, FIRST, Graph, Lists
from kclust_kernels.streams import draw, key_words

UNIT = int(lmp.UNIT)

DRAWS_PER_FACILITY = 16
"""Random numbers made at first for each fractional facility. Most repetitions need fewer."""


class Interpreter:
    """The kernel's tables as Python lists, for a support of `size` facilities."""

    def __init__(self, lists: Lists, graph: Graph, size: int) -> None:
        places = FIRST + size
        self._neighbor = memoryview(lists.neighbor)
        self._arrays = [
            array[:places].tolist() for array in (graph.mass, graph.room, graph.rim, graph.slot)
        ]
        self._pool = graph.pool[: graph.slot.max() + 1].tolist()
        # Each facility's watchers are a list of their own, the latest last.
        owner, link = memoryview(lists.owner), memoryview(graph.link)
        self._watchers = []
        for entry in graph.watcher[:places].tolist():
            watchers = []
            while entry:
                watchers.append(owner[entry])
                entry = link[entry]
            self._watchers.append(watchers[::-1])

    def roundings(self, seed: np.ndarray, numbers: np.ndarray) -> Mask:
        """Which facilities open in each of the repetitions `numbers`; none if a list ran short."""
        keys = np.stack(key_words(seed, numbers), axis=1)
        return np.array([self._round(key) for key in keys])[:, FIRST:] == UNIT

    def _round(self, key: np.ndarray) -> list[int]:
        """The masses that one repetition ends with."""
        mass, room, rim, slot = (array.copy() for array in self._arrays)
        pool, neighbor = self._pool.copy(), self._neighbor
        watchers = [each.copy() for each in self._watchers]
        bits, draws = memoryview(b""), 0

        def leave_pool(facility: int) -> None:
            last = pool[slot[facility]] = pool[-1]
            slot[last] = slot[facility]
            pool.pop()

        while len(pool) > 1:
            if draws + len(pool) + len(mass) >= len(bits):
                count = 2 * draws + DRAWS_PER_FACILITY * len(pool) + len(mass)
                bits = memoryview(draw(key, np.arange(count, dtype=np.uint32)))

            # Choose.
            drawn = pool[1 + (bits[draws] * (len(pool) - 1) >> 32)]
            point = bits[draws + 1] & (UNIT - 1)
            draws += 2
            if point < mass[drawn]:
                chosen, weight, sponsor = drawn, mass[drawn], 0
                mass[drawn], room[drawn] = UNIT, 0
                leave_pool(drawn)
            elif point >= UNIT - room[drawn] and mass[neighbor[rim[drawn]]] == UNIT:
                chosen, weight, sponsor = neighbor[rim[drawn]], UNIT, drawn
            else:
                continue

            # Strike.
            closed = []
            for ball in reversed(watchers[chosen]):
                draws += 1
                if room[ball] and (
                    ball == sponsor
                    or neighbor[rim[ball]] != chosen
                    or bits[draws - 1] * weight >> 32 < room[ball]
                ):
                    if sponsor and ball != sponsor:
                        break
                    room[ball] = sponsor = 0
                    closed.append(ball)

            # Bury, and regrow.
            for facility in reversed(closed):
                freed, mass[facility] = mass[facility], 0
                leave_pool(facility)
                for ball in reversed(watchers[facility]):
                    if left := room[ball]:
                        entry = rim[ball]
                        member = neighbor[entry]
                        if member != facility:
                            left += freed
                        while left > mass[member]:
                            left -= mass[member]
                            entry += 1
                            member = neighbor[entry]
                            watchers[member].append(ball)
                        room[ball], rim[ball] = left, entry
        return [0] * len(mass) if watchers[BEYOND] else mass
