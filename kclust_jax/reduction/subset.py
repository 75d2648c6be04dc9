"""A problem over some of another's facilities."""

from collections.abc import Iterator

import numpy as np

from kclust_jax.arrays import Floats, Indices, Selection
from kclust_jax.problem.metrics import Norm
from kclust_jax.problem.points import PointSpace
from kclust_jax.problem.problem import Problem, build
from kclust_jax.problem.space import Pairs, Space


class SubsetSpace(Space):
    """`space` with only the facilities `kept`. Nothing is copied."""

    def __init__(self, space: Space, kept: Indices) -> None:
        self._space, self._kept = space, kept
        self.shape = (space.shape[0], len(kept))
        self.integral, self.complete, self.diameter = space.integral, space.complete, space.diameter
        self.searched = space.searched
        if space.pieces is not None:
            self.pieces = (space.pieces[0], space.pieces[1][kept])
            self.stranded = ~np.isin(*self.pieces)
        elif not space.complete:
            self.stranded = np.isinf(space.nearest(kept, 1)[1][:, 0])

    def distances(self, clients: Selection, facilities: Selection) -> Floats:
        return self._space.distances(clients, self._kept[facilities])

    def facility_distances(self, rows: Indices, columns: Indices) -> Floats:
        return self._space.facility_distances(self._kept[rows], self._kept[columns])

    def client_distances(self, rows: Indices, columns: Indices) -> Floats:
        return self._space.client_distances(rows, columns)

    def own_clients(self) -> Indices | None:
        own = self._space.own_clients()
        return None if own is None else own[self._kept]

    def nearest(self, facilities: Indices, count: int) -> tuple[Indices, Floats]:
        return self._space.nearest(self._kept[facilities], count)

    def near(self, radii: Floats, facilities: Indices) -> Iterator[Pairs]:
        return self._space.near(radii, self._kept[facilities])


def restricted(problem: Problem, kept: Indices) -> Problem:
    """`problem` over the sorted facilities `kept`, which hold the fixed ones and at least k."""
    whole, ids = problem.space, problem.facility_ids
    space: Space
    # Under a norm, points stay points, for the solvers' spatial shortcuts.
    if isinstance(whole, PointSpace) and isinstance(whole.metric, Norm):
        space = PointSpace(whole.points, whole.facility_points[kept], whole.metric)
    else:
        space = SubsetSpace(whole, kept)
    return build(
        space,
        problem.k,
        problem.power,
        problem.weights,
        np.searchsorted(kept, problem.fixed),
        client_ids=problem.client_ids,
        facility_ids=None if ids is None else [ids[facility] for facility in kept],
    )
