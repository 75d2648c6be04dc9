"""A table that holds nothing: it asks the space for near pairs each time, and works in NumPy."""

import numpy as np

from kclust_jax.arrays import ALL, Floats, Indices
from kclust_jax.engine.host import HostTable
from kclust_jax.engine.table import Gains, Table
from kclust_jax.problem.problem import Problem, radii, weighted
from kclust_jax.problem.space import Pairs
from kclust_jax.watch import Watch

LOCAL_SHARE = 0.1
"""A solve searches from each facility about ten times. That beats one whole search, which is
stored, if each covers no more than this share of the graph."""
SOURCES, CENTERS_IN_REACH = 16, 3
"""The share is judged from so many searches, as far as the widest needs for so many clusters."""
SEARCH_ENTRIES, CLEARING_ENTRIES = 16, 0.25
"""What a search takes for each node that it reaches and for each other, in entries of a block."""


def searches_are_local(problem: Problem) -> bool:
    """Whether the searches of a solve are likely to end early."""
    sources = np.random.default_rng(0).integers(problem.n_facilities, size=SOURCES)
    lengths = problem.space.distances(ALL, sources)
    share = min(CENTERS_IN_REACH / (problem.k or 1), 1)
    limit = min(np.quantile(lengths, share, axis=0, method="lower").max(), problem.max_distance)
    return bool((lengths <= limit).mean() < LOCAL_SHARE)


class SearchedTable(HostTable):
    def pairs(self, caps: Floats, facilities: Indices) -> Pairs:
        return Table.pairs(self, caps, facilities)

    def gains(self, multipliers: Floats, facilities: Indices, watch: Watch) -> Gains:
        gains = np.zeros(len(facilities))
        for clients, positions, lengths in self.near(radii(self.problem, multipliers), facilities):
            watch.check()
            offers = multipliers.take(clients) - weighted(self.problem, lengths, clients)
            gains += np.bincount(positions, np.maximum(offers, 0), len(gains))
        return Gains(gains, gains)

    def pass_entries(self, entries: int, facilities: int) -> float:
        each = SEARCH_ENTRIES * entries / facilities + CLEARING_ENTRIES * self.problem.n_clients
        return each * self.problem.n_facilities
