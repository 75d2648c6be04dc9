"""The problem: choose k facilities to minimize the weighted sum of distances to the power p."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from kclust_jax import checks
from kclust_jax.arrays import ALL, Floats, Indices, Selection
from kclust_jax.problem.matrix import MatrixSpace
from kclust_jax.problem.points import PointSpace
from kclust_jax.problem.space import Pairs, Space

SMALL_CLIENTS, SMALL_PAIRS = 4096, 1 << 22
"""Up to these sizes, NumPy solves a problem in less time than the kernels take to compile."""


class UnreachableError(ValueError):
    """Some clients cannot be served by any k centers that were found."""


@dataclass(frozen=True, eq=False, repr=False)
class Problem:
    """Choose `k` of m facilities to minimize `sum_j weights[j] * min_i d(j, i) ** power`.

    Build one with `from_points`, `from_distances`, `from_graph` or `read_problem`. The facilities
    in `fixed` are always chosen, and count among the k.
    """

    space: Space
    k: int
    power: float
    weights: Floats
    fixed: Indices
    client_ids: Sequence[str] | None = None
    facility_ids: Sequence[str] | None = None

    @classmethod
    def from_points(
        cls,
        points: Any,
        k: int,
        *,
        power: float = 1,
        metric: Any = "euclidean",
        weights: Any = None,
        facilities: Any = None,
        fixed: Any = (),
    ) -> "Problem":
        """Clients at `points` (n, d). `facilities` (m, d) are the points themselves by default.

        `metric` is one of SciPy's or scikit-learn's names, or a function of two points.
        """
        return build(PointSpace(points, facilities, metric), k, power, weights, fixed)

    @classmethod
    def from_distances(
        cls,
        distances: Any,
        k: int,
        *,
        power: float = 1,
        weights: Any = None,
        facility_distances: Any = None,
        fixed: Any = (),
    ) -> "Problem":
        """`distances` (n, m) has a row per client, or is a condensed vector from `pdist`.

        `inf` marks an unreachable pair. The matrix is not copied: leave it unchanged while the
        problem is in use. `facility_distances` (m, m) steers the rounding alone.
        """
        return build(MatrixSpace(distances, facility_distances), k, power, weights, fixed)

    @classmethod
    def from_graph(
        cls,
        adjacency: Any,
        k: int,
        *,
        power: float = 1,
        weights: Any = None,
        facilities: Any = None,
        fixed: Any = (),
    ) -> "Problem":
        """Shortest paths in the undirected graph whose edge lengths are the sparse `adjacency`.

        `facilities` lists the nodes that may be chosen. `fixed` and a solution's centers are
        positions in that list.
        """
        from kclust_jax.problem.graph import GraphSpace

        return build(GraphSpace(adjacency, facilities), k, power, weights, fixed)

    def with_k(self, k: int) -> "Problem":
        """The same problem with another number of centers."""
        return _validated(replace(self, k=k))

    @property
    def n_clients(self) -> int:
        return self.space.shape[0]

    @property
    def n_facilities(self) -> int:
        return self.space.shape[1]

    def costs(self, clients: Selection = ALL, facilities: Selection = ALL) -> Floats:
        """The (clients, facilities) block of `weights[j] * d(j, i) ** power`, in float64."""
        return weighted(self, self.space.distances(clients, facilities), clients)

    def __repr__(self) -> str:
        return (
            f"Problem(clients={self.n_clients}, facilities={self.n_facilities}, k={self.k}, "
            f"power={self.power:g})"
        )


def build(
    space: Space,
    k: Any,
    power: Any = 1,
    weights: Any = None,
    fixed: Any = (),
    *,
    client_ids: Sequence[str] | None = None,
    facility_ids: Sequence[str] | None = None,
) -> Problem:
    """A validated problem over `space`. Messages name clients by their ids, where given."""
    power = checks.number("power", power, 1)
    weights = checks.weights(weights, space.shape[0])
    fixed = np.sort(checks.indices("fixed", fixed, space.shape[1]))
    weights.flags.writeable = fixed.flags.writeable = False
    if space.diameter and weights.any():
        digits = power * math.log10(space.diameter) + math.log10(weights.max())
        if not -250 < digits < 250:
            raise ValueError(
                f"distances up to {space.diameter:g} at power {power:g} give costs near "
                f"1e{digits:.0f}, too near the limits of float64; rescale them"
            )
    return _validated(Problem(space, k, power, weights, fixed, client_ids, facility_ids))


def _validated(problem: Problem) -> Problem:
    """Check all that depends on k."""
    k = checks.integer("k", problem.k, 1, problem.n_facilities)
    if len(problem.fixed) > k:
        raise ValueError(
            f"fixed has {len(problem.fixed)} entries ({checks.listed(problem.fixed)}), more "
            f"than k = {k}; fixed facilities count among the k"
        )
    space, served = problem.space, problem.weights > 0
    if space.stranded is not None and (stranded := np.flatnonzero(space.stranded & served)).size:
        raise UnreachableError(f"no facility can be reached by {name_clients(problem, stranded)}")
    if space.pieces is not None:
        anchored = space.pieces[1][problem.fixed]
        needed = len(np.setdiff1d(space.pieces[0][served], anchored)) + len(problem.fixed)
        if needed > k:
            raise UnreachableError(
                f"the graph has {len(np.unique(space.pieces[0][served]))} pieces with clients, "
                f"and each needs a center: k is {k} and must be at least {needed}"
            )
    return replace(problem, k=k)


def choices(problem: Problem) -> Indices:
    """The facilities among which the centers that are not fixed are chosen."""
    return np.setdiff1d(problem.space.eligible, problem.fixed, assume_unique=True)


def is_small(problem: Problem) -> bool:
    return problem.n_clients <= SMALL_CLIENTS and math.prod(problem.space.shape) <= SMALL_PAIRS


def require_problem(problem: Any) -> None:
    """Reject anything but a `Problem`."""
    if not isinstance(problem, Problem):
        raise TypeError(
            f"problem must be a Problem, not {type(problem).__name__}; build one with "
            "Problem.from_points, from_distances or from_graph"
        )


def name_clients(problem: Problem, clients: Indices) -> str:
    """`clients` as a message names them."""
    ids = problem.client_ids
    names = clients if ids is None else [ids[client] for client in clients]
    return f"client{'s' if len(clients) > 1 else ''} {checks.listed(names)}"


def weighted(problem: Problem, distances: Floats, clients: Selection = ALL) -> Floats:
    """The costs of `distances`, whose first axis runs over `clients`.

    A client of weight 0 costs nothing, even at an unreachable facility.
    """
    weights = problem.weights[clients].reshape(-1, *[1] * (distances.ndim - 1))
    powers = distances if problem.power == 1 else distances**problem.power
    return (powers if weights.all() else np.where(weights > 0, powers, 0)) * weights


def radii(problem: Problem, costs: Floats) -> Floats:
    """The distance at which each client pays `costs` (n,); 0 for a client of weight 0."""
    shares = np.zeros(problem.n_clients)
    np.divide(np.maximum(costs, 0), problem.weights, out=shares, where=problem.weights > 0)
    return shares if problem.power == 1 else shares ** (1 / problem.power)


def pairs_below(problem: Problem, costs: Floats, facilities: Indices) -> Pairs:
    """The pairs of a client and one of `facilities` that cost less than `costs` (n,)."""
    pairs = problem.space.within(radii(problem, costs), facilities)
    return pairs._replace(values=weighted(problem, pairs.values, pairs.clients))


def nearest_costs(problem: Problem, facilities: Indices, count: int) -> tuple[Indices, Floats]:
    """Each client's `count` cheapest of `facilities`: positions and costs, both (n, count)."""
    positions, distances = problem.space.nearest(facilities, count)
    return positions, weighted(problem, distances)


def total_cost(problem: Problem, centers: Indices) -> float:
    """The cost of opening `centers`; `inf` if a client reaches none of them."""
    return float(nearest_costs(problem, centers, 1)[1].sum())


def fractional_costs(problem: Problem, y: Floats) -> Floats:
    """Each client's LP cost (n,) under the openings `y` (m,): its nearest unit of mass."""
    support = np.flatnonzero(y > 0)
    count = min(len(support), math.ceil(4 * len(support) / y.sum()))
    while True:
        positions, costs = nearest_costs(problem, support, count)
        mass = y[support][positions]
        missing = 1 - (np.cumsum(mass, axis=1) - mass)
        if count == len(support) or (missing[:, -1] <= mass[:, -1] + 1e-9).all():
            taken = np.where(missing > 1e-9, np.minimum(missing, mass), 0)
            return (taken * np.where(taken > 0, costs, 0)).sum(axis=1)
        count = min(len(support), 2 * count)
