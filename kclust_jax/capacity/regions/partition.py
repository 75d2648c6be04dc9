"""The best answer for a region that can be put together from the clusters of all its chains."""

from typing import Any

import numpy as np
from scipy import sparse

from kclust_jax import program
from kclust_jax.arrays import Floats, Indices
from kclust_jax.capacity.regions.chains import Chains
from kclust_jax.capacity.regions.region import Region

OPTIONS: dict[str, Any] = {**program.OPTIONS, "presolve": "off", "mip_max_nodes": 20}
"""These programs are small, and their LPs nearly whole."""
NOISE = 1e-6
"""HiGHS's accuracy, in shares and in typical costs."""
DEAREST = 1e4
"""The most that a usual cluster costs in HiGHS's units, however high the opening costs are."""
COLUMNS = 8
"""Per center: the clusters of least reduced cost among which a fractional optimum is branched."""


class Pool:
    """Clusters that keep the limits, the answer's own among them: a site, its clients, a cost."""

    def __init__(self, region: Region) -> None:
        self.region = region
        self._members: list[sparse.csc_array] = []
        self._costs: list[Floats] = []
        self._cutoff = np.inf
        self.add(Chains.present(region, 1))

    def add(self, chains: Chains) -> None:
        region, (clients, sites) = self.region, self.region.costs.shape
        slots, centers = chains.slots.ravel(), chains.centers.ravel()
        costs = np.bincount(slots, chains.costs().ravel(), len(centers)) + region.fees[centers]
        costs[(chains.spare() < 0) | (costs >= region.barred)] = np.inf
        rows = np.append(np.repeat(np.arange(clients), chains.count), clients + centers)
        columns = np.append(slots, np.arange(len(centers)))
        shape = clients + sites, len(centers)
        members = sparse.csc_array((np.ones(len(rows)), (rows, columns)), shape=shape)
        self._members.append(members[:, costs < np.inf])
        self._costs.append(costs[costs < np.inf])
        self._cutoff = min(self._cutoff, costs.reshape(chains.count, -1).sum(axis=1).min())

    def partition(self, any_count: bool) -> tuple[Indices, Indices] | None:
        """The best centers and labels found. None if they are no better than some one chain."""
        region, (clients, sites) = self.region, self.region.costs.shape
        members = sparse.hstack(self._members, format="csc")
        names = np.random.default_rng(0).random(clients + sites) @ members
        distinct = np.unique(names, return_index=True)[1]
        members, costs = members[:, distinct], np.concatenate(self._costs)[distinct]
        k, unit = (
            len(region.clusters),
            max(region.unit, np.median(costs) / DEAREST if len(costs) else 0),
        )
        table = sparse.vstack([members, sparse.csc_array(np.ones((1, len(costs))))], format="csc")
        least, most = (1, sites) if any_count else (k, k)
        lower = np.concatenate([np.ones(clients), np.arange(sites) < region.locked, [least]])
        upper = np.append(np.ones(clients + sites), most)
        chosen = _cheapest(table, lower, upper, costs / unit, self._cutoff / unit, COLUMNS * k)
        if chosen is None:
            return None
        clusters = members[:, chosen].toarray()
        return clusters[clients:].argmax(axis=0), clusters[:clients].argmax(axis=1)


def _cheapest(
    table: sparse.csc_array, lower: Floats, upper: Floats, costs: Floats, cutoff: float, most: int
) -> Indices | None:
    """Columns of `table` whose sum lies between `lower` and `upper`, at a cost below `cutoff`.

    If the LP is fractional, the search keeps to the `most` columns of least reduced cost.
    """
    import highspy

    solver, size = highspy.Highs(), len(costs)
    for name, value in OPTIONS.items():
        solver.setOptionValue(name, value)
    solver.addRows(len(lower), lower, upper, 0, [], [], [])
    entries = table.nnz, table.indptr[:-1], table.indices, table.data
    solver.addCols(size, costs, np.zeros(size), np.full(size, np.inf), *entries)
    solver.run()
    gap = cutoff - solver.getObjectiveValue()
    if solver.getModelStatus() != highspy.HighsModelStatus.kOptimal or gap < NOISE:
        return None
    solution = solver.getSolution()
    shares, reduced = np.array(solution.col_value), np.array(solution.col_dual)
    if (np.abs(shares - shares.round()) < NOISE).all():
        return np.flatnonzero(shares > 0.5)
    order = np.lexsort((-shares, reduced))[:most]
    kept = np.sort(order[reduced[order] < gap])
    solver.deleteCols(size - len(kept), np.delete(np.arange(size), kept))
    solver.changeColsIntegrality(len(kept), np.arange(len(kept)), np.ones(len(kept), np.uint8))
    solver.setOptionValue("objective_bound", cutoff - NOISE)
    solver.clearSolver()
    solver.run()
    if solver.getInfo().primal_solution_status != highspy.kSolutionStatusFeasible:
        return None
    return kept[np.array(solver.getSolution().col_value) > 0.5]
