"""A few neighboring clusters, cut out of an answer as a small dense problem."""

from typing import NamedTuple

import numpy as np

from kclust_jax.arrays import Floats, Indices
from kclust_jax.capacity.answer import Answer, reach_costs
from kclust_jax.problem.problem import demands_of, fees_of, needs_center, room

MOST_ENTRIES = 1 << 22
"""A region's table of costs stays about this size, by way of fewer sites."""


class Region(NamedTuple):
    """The clients of some clusters, and the sites among which their centers may move.

    Attributes:
        clusters: (k,) positions in the answer's centers. They are the first k `sites`.
        clients: (n,).
        sites: (m,) facilities.
        costs: (n, m), with `barred` for each pair out of reach.
        barred: More than any answer for the region costs.
        demands: (n,).
        sizes: (m,) capacities, none above the total demand.
        fees: (m,) opening costs.
        locked: So many of the first sites must stay open.
        labels: (n,) each client's present center, as a position in `sites`.
    """

    clusters: Indices
    clients: Indices
    sites: Indices
    costs: Floats
    barred: float
    demands: Floats
    sizes: Floats
    fees: Floats
    locked: int
    labels: Indices

    @classmethod
    def of(cls, answer: Answer, clusters: Indices, others: Indices | None) -> "Region":
        """With the closed facilities `others` as further sites. With None, no center may move."""
        problem = answer.problem
        locked = np.isin(answer.centers[clusters], problem.fixed) | (others is None)
        clusters = clusters[np.argsort(~locked, kind="stable")]
        clients = members(answer, clusters)
        sites = answer.centers[clusters]
        sites = sites if others is None else np.append(sites, others)
        costs = reach_costs(problem, problem.space.distances(clients, sites), clients)
        fees, demands, usable = (
            fees_of(problem)[sites],
            demands_of(problem)[clients],
            costs < np.inf,
        )
        barred = 2 * float(costs.max(axis=1, where=usable, initial=0).sum() + fees.sum()) or 1.0
        places = np.zeros(len(answer.centers), dtype=np.intp)
        places[clusters] = np.arange(len(clusters))
        return cls(
            clusters,
            clients,
            sites,
            np.where(usable, costs, barred),
            barred,
            demands,
            np.minimum(room(problem)[sites], 2 * demands.sum()),
            fees,
            int(locked.sum()),
            places[answer.labels[clients]],
        )

    @property
    def unit(self) -> float:
        """A typical client's cost: the scale of temperatures and penalties."""
        for costs in (self.costs[np.arange(len(self.labels)), self.labels], self.costs):
            if len(usual := costs[(costs > 0) & (costs < self.barred)]):
                return float(np.minimum(usual, 10 * np.median(usual)).mean())
        return self.barred / len(self.labels)

    def pasted(self, answer: Answer, centers: Indices, labels: Indices) -> Answer:
        """`answer` with these `centers` among the sites, and `labels` (n,) among the centers."""
        kept = np.delete(np.arange(len(answer.centers)), self.clusters)
        places = np.zeros(len(answer.centers), dtype=np.intp)
        places[kept] = np.arange(len(kept))
        all_labels, all_costs = places[answer.labels], answer.costs.copy()
        costs = self.costs[np.arange(len(labels)), centers[labels]]
        all_labels[self.clients] = len(kept) + labels
        all_costs[self.clients] = np.where(costs < self.barred, costs, np.inf)
        all_centers = np.append(answer.centers[kept], self.sites[centers])
        return Answer(answer.problem, all_centers, all_labels, all_costs)


def members(answer: Answer, clusters: Indices) -> Indices:
    """The clients of `clusters` that need a center."""
    inside = np.isin(answer.labels, clusters, kind="table")
    return np.flatnonzero(inside & needs_center(answer.problem))
