"""The samples that the solver sees. Their order and count in `X` play no part in the answer."""

from typing import Any, NamedTuple

import numpy as np

from kclust_jax.arrays import Floats, Indices
from kclust_jax.problem.copies import sorted_rows


class Rows(NamedTuple):
    """The rows of `X` that serve as clients and as candidates.

    Attributes:
        kept: (m,) their numbers.
        places: (n,) the position in `kept` that stands for each row; -1 for a row left out.
        weights: (m,).
    """

    kept: Indices
    places: Indices
    weights: Floats

    @classmethod
    def of(
        cls, points: Any, weights: Floats, k: int, start: Indices | None, *, merge: bool
    ) -> "Rows":
        """The rows of some weight and those in `start`, or all if that leaves fewer than `k`.

        They are sorted by their `points`, unless that is None. Equal ones may `merge`.
        """
        order = apart = groups = np.arange(len(weights))
        if points is not None:
            order, new = sorted_rows(points)
            groups = np.cumsum(new) if merge else apart
        wanted = weights > 0
        if start is not None:
            wanted[start] = True
        chosen = wanted[order]
        rows = cls._merged(order[chosen], groups[chosen], weights)
        return rows if len(rows.kept) >= k else cls._merged(order, apart, weights)

    @classmethod
    def _merged(cls, order: Indices, groups: Indices, weights: Floats) -> "Rows":
        """The rows `order`, of which each run of equal `groups` merges into its first."""
        new = np.append(True, groups[1:] != groups[:-1])
        places = np.full(len(weights), -1)
        places[order] = np.cumsum(new) - 1
        return cls(order[new], places, np.add.reduceat(weights[order], np.flatnonzero(new)))

    def centers(self, start: Indices) -> Indices:
        """As many distinct positions as `start` has rows, among them those of all its rows."""
        centers, k = np.unique(self.places[start]), len(start)
        return np.union1d(centers, np.setdiff1d(np.arange(k), centers)[: k - len(centers)])
