"""Many trial answers for one region, side by side, so that each array operation serves all."""

import numpy as np
from scipy import sparse

from kclust_jax.arrays import Floats, Indices
from kclust_jax.capacity.regions.region import Region


class Chains:
    """Each chain has k slots, and each slot a center.

    Attributes:
        centers: (chains, k) positions in the region's sites.
        slots: (n, chains) each client's slot, counted through all chains.
        prices: (chains, k) what a unit of each slot's capacity is worth.
    """

    def __init__(self, region: Region, centers: Indices) -> None:
        self.region, self.centers = region, centers
        self.count, self.k = centers.shape
        self.first_slots = self.k * np.arange(self.count)
        self.slots = np.zeros((len(region.costs), self.count), dtype=np.intp)
        self.prices = np.zeros(centers.shape)

    @classmethod
    def present(cls, region: Region, count: int) -> "Chains":
        """So many copies of what the answer holds."""
        chains = cls(region, np.tile(np.arange(len(region.clusters)), (count, 1)))
        chains.slots = region.labels[:, None] + chains.first_slots
        return chains

    def slot_costs(self) -> Floats:
        """(n, chains, k) each client's cost in each slot."""
        return self.region.costs.take(self.centers, axis=1)

    def costs(self) -> Floats:
        """(n, chains) each client's cost in its own slot."""
        return np.take_along_axis(self.region.costs, self.centers.take(self.slots), axis=1)

    def loads(self) -> Floats:
        """(slots,)."""
        demands = np.repeat(self.region.demands, self.count)
        return np.bincount(self.slots.ravel(), demands, self.centers.size).astype(np.float64)

    def spare(self) -> Floats:
        """(slots,) the capacity left; negative where a slot is overfull."""
        return self.region.sizes[self.centers.ravel()] - self.loads()

    def relocate(self, penalties: Floats, noise: Floats | float = 0) -> None:
        """Move each center to the free site that serves its clients best.

        Args:
            penalties: (slots,) the cost of each unit of demand that a site could not hold.
            noise: (slots, m) taken off the totals.
        """
        region, (clients, sites) = self.region, self.region.costs.shape
        if region.locked == self.k:
            return
        layout = np.ones(self.slots.size), self.slots.ravel(), self.count * np.arange(clients + 1)
        totals = sparse.csc_array(layout, shape=(self.centers.size, clients)) @ region.costs
        totals += region.fees - noise
        if region.sizes.min() < region.sizes.max():
            totals += penalties[:, None] * np.maximum(self.loads()[:, None] - region.sizes, 0)
        totals = totals.reshape(self.count, self.k, sites)
        chains, places = np.arange(self.count)[:, None], np.arange(self.k)
        staying = totals[chains, places, self.centers]
        totals[chains, :, self.centers] = np.inf
        totals[chains, places, self.centers] = staying
        wanted = totals.argmin(axis=2)
        wanted[:, : region.locked] = self.centers[:, : region.locked]
        claims = np.empty((self.count, sites), dtype=np.intp)
        claims[chains, wanted] = places
        self.centers = np.where(claims[chains, wanted] == places, wanted, self.centers)

    def best(self) -> tuple[Indices, Indices]:
        """The centers (k,) and labels (n,) of the chain that breaks least, and then costs least."""
        costs = self.costs()
        stranded = (costs >= self.region.barred).sum(axis=0)
        excess = np.maximum(-self.spare(), 0).reshape(self.centers.shape).sum(axis=1)
        totals = costs.sum(axis=0) + self.region.fees[self.centers].sum(axis=1)
        chain = np.lexsort((totals, excess, stranded))[0]
        return self.centers[chain], self.slots[:, chain] - self.first_slots[chain]
