"""A map in miniature: its clients are merged into a few hubs, which are also the facilities."""

from collections.abc import Iterator

import numpy as np

from kclust_jax.arrays import Floats, Indices, ragged_ranges, ranks_within, stable_order
from kclust_jax.engine.searched import SearchedTable
from kclust_jax.problem.space import Pairs, Space


class MergedSpace(Space):
    """The facilities `hubs` of the `whole`, and the clients `own` that they are.

    Each knows the hubs within its entry of `horizons`, and `nearest` takes all others to be there.
    """

    searched = True

    def __init__(self, whole: Space, hubs: Indices, own: Indices, horizons: Floats) -> None:
        self._whole, self._hubs, self._own, self.horizons = whole, hubs, own, horizons
        self.shape, self.diameter = (len(hubs), len(hubs)), whole.diameter
        radii, names = np.zeros(whole.shape[0]), np.zeros(whole.shape[0], dtype=np.intp)
        radii[own], names[own] = horizons, np.arange(len(hubs))
        pairs = whole.within(radii, hubs)
        self._by_client = pairs._replace(clients=names.take(pairs.clients)).by_client()
        self._by_facility = self._by_client.where(stable_order(self._by_client.facilities))
        self._counts = np.bincount(pairs.facilities, minlength=len(hubs))
        self._starts = np.cumsum(self._counts) - self._counts

    def distances(self, clients: Indices | slice, facilities: Indices | slice) -> Floats:
        return self._whole.distances(self._own[clients], self._hubs[facilities])

    facility_distances = client_distances = distances  # type: ignore[assignment]

    def own_clients(self) -> Indices:
        return np.arange(len(self._hubs))

    def near(self, radii: Floats, facilities: Indices) -> Iterator[Pairs]:
        counts = self._counts[facilities]
        pairs = self._by_facility.where(ragged_ranges(self._starts[facilities], counts))
        pairs = pairs._replace(facilities=np.repeat(np.arange(len(facilities)), counts))
        yield pairs.where(pairs.values < radii.take(pairs.clients))

    def nearest(self, facilities: Indices, count: int) -> tuple[Indices, Floats]:
        places = np.full(len(self._hubs), -1)
        places[facilities] = np.arange(len(facilities))
        pairs = self._by_client.where(places.take(self._by_client.facilities) >= 0)
        ranks = ranks_within(pairs.clients)
        pairs, ranks = pairs.where(ranks < count), ranks[ranks < count]
        positions = np.zeros((len(places), count), dtype=np.intp)
        lengths = np.repeat(self.horizons[:, None], count, axis=1)
        positions[pairs.clients, ranks] = places[pairs.facilities]
        lengths[pairs.clients, ranks] = pairs.values
        return positions, lengths


class MergedTable(SearchedTable):
    def pass_entries(self, entries: int, facilities: int) -> float:
        """The pairs are at hand, so every round can price them all."""
        return 0.0
