"""The problem: choose k facilities to minimize the weighted sum of distances to the power p."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from kclust_jax import checks
from kclust_jax.arrays import ALL, Floats, Indices, Selection
from kclust_jax.problem.costs import (
    fractional_costs,
    has_whole_costs,
    nearest_costs,
    opening_cost,
    pairs_below,
    radii,
    total_cost,
    weighted,
)
from kclust_jax.problem.feasibility import (
    UnreachableError,
    name_clients,
    require_a_facility_each,
    require_enough_centers,
)
from kclust_jax.problem.limits import (
    LIMIT_NOISE,
    demands_of,
    fees_of,
    in_reach,
    needs_center,
    reach,
    room,
)
from kclust_jax.problem.matrix import MatrixSpace
from kclust_jax.problem.points import PointSpace
from kclust_jax.problem.space import Space

__all__ = [
    "LIMIT_NOISE",
    "Problem",
    "UnreachableError",
    "build",
    "choices",
    "demands_of",
    "fees_of",
    "fractional_costs",
    "has_whole_costs",
    "in_reach",
    "is_small",
    "name_clients",
    "nearest_costs",
    "needs_center",
    "opening_cost",
    "pairs_below",
    "radii",
    "reach",
    "require_problem",
    "room",
    "total_cost",
    "weighted",
]

SMALL_CLIENTS, SMALL_PAIRS = 4096, 1 << 22
"""Up to these sizes, NumPy solves a problem in less time than the kernels take to compile."""


@dataclass(frozen=True, eq=False, repr=False)
class Problem:
    """Choose `k` of m facilities to minimize `sum_j weights[j] * min_i d(j, i) ** power`.

    Build one with `from_points`, `from_distances`, `from_graph` or `read_problem`. The facilities
    in `fixed` are always chosen, and count among the k. Each builder takes these limits:

    Attributes:
        opening_costs: (m,) or a number: paid for each center. With them, `k` may be None, and
            the solver chooses how many.
        capacities: (m,) or a number: the most demand that a center takes; `inf` is no limit.
            Each client goes wholly to one center.
        demands: (n,) or a number: counted against the capacities; by default the weights.
        max_distance: A farther pair is unreachable.
    """

    space: Space
    k: int | None
    power: float
    weights: Floats
    fixed: Indices
    client_ids: Sequence[str] | None = None
    facility_ids: Sequence[str] | None = None
    opening_costs: Floats | None = None
    capacities: Floats | None = None
    demands: Floats | None = None
    max_distance: float = math.inf

    @classmethod
    def from_points(
        cls,
        points: Any,
        k: int | None,
        *,
        power: float = 1,
        metric: Any = "euclidean",
        weights: Any = None,
        facilities: Any = None,
        fixed: Any = (),
        opening_costs: Any = None,
        capacities: Any = None,
        demands: Any = None,
        max_distance: float | None = None,
    ) -> "Problem":
        """Clients at `points` (n, d). `facilities` (m, d) are the points themselves by default.

        `metric` is one of SciPy's or scikit-learn's names, or a function of two points.
        """
        return build(
            PointSpace(points, facilities, metric),
            k,
            power,
            weights,
            fixed,
            opening_costs=opening_costs,
            capacities=capacities,
            demands=demands,
            max_distance=max_distance,
        )

    @classmethod
    def from_distances(
        cls,
        distances: Any,
        k: int | None,
        *,
        power: float = 1,
        weights: Any = None,
        facility_distances: Any = None,
        fixed: Any = (),
        opening_costs: Any = None,
        capacities: Any = None,
        demands: Any = None,
        max_distance: float | None = None,
    ) -> "Problem":
        """`distances` (n, m) has a row per client, or is a condensed vector from `pdist`.

        `inf` marks an unreachable pair. The matrix is not copied: leave it unchanged while the
        problem is in use. `facility_distances` (m, m) steers the rounding alone.
        """
        return build(
            MatrixSpace(distances, facility_distances),
            k,
            power,
            weights,
            fixed,
            opening_costs=opening_costs,
            capacities=capacities,
            demands=demands,
            max_distance=max_distance,
        )

    @classmethod
    def from_graph(
        cls,
        adjacency: Any,
        k: int | None,
        *,
        power: float = 1,
        weights: Any = None,
        facilities: Any = None,
        fixed: Any = (),
        opening_costs: Any = None,
        capacities: Any = None,
        demands: Any = None,
        max_distance: float | None = None,
        directed: bool = False,
    ) -> "Problem":
        """Shortest paths in the graph whose edge lengths are the sparse `adjacency`.

        `facilities` lists the nodes that may be chosen. `fixed` and a solution's centers are
        positions in that list. If `directed`, an edge leads from its row to its column, and a
        client travels to its center.
        """
        from kclust_jax.problem.graph import GraphSpace

        return build(
            GraphSpace(adjacency, facilities, directed),
            k,
            power,
            weights,
            fixed,
            opening_costs=opening_costs,
            capacities=capacities,
            demands=demands,
            max_distance=max_distance,
        )

    def with_k(self, k: int | None) -> "Problem":
        """The same problem with another number of centers."""
        return _validated(replace(self, k=k))

    @property
    def n_clients(self) -> int:
        return self.space.shape[0]

    @property
    def n_facilities(self) -> int:
        return self.space.shape[1]

    @property
    def complete(self) -> bool:
        """Whether every pair is known to be reachable."""
        limit = self.max_distance
        return self.space.complete and (limit == math.inf or 0 < self.space.diameter < limit)

    def costs(self, clients: Selection = ALL, facilities: Selection = ALL) -> Floats:
        """The (clients, facilities) block of `weights[j] * d(j, i) ** power`, in float64.

        A pair beyond `max_distance` costs `inf`.
        """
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
    opening_costs: Any = None,
    capacities: Any = None,
    demands: Any = None,
    max_distance: Any = None,
) -> Problem:
    """A validated problem over `space`. Messages name clients by their ids, where given."""
    clients, facilities = space.shape
    power = checks.number("power", power, 1)
    weights = checks.weights(weights, clients)
    fixed = np.sort(checks.indices("fixed", fixed, facilities))
    weights.flags.writeable = fixed.flags.writeable = False
    if space.diameter and weights.any():
        digits = power * math.log10(space.diameter) + math.log10(weights.max())
        if not -250 < digits < 250:
            raise ValueError(
                f"distances up to {space.diameter:g} at power {power:g} give costs near "
                f"1e{digits:.0f}, too near the limits of float64; rescale them"
            )
    if demands is not None and capacities is None:
        raise ValueError(
            "demands count only against capacities, and none are given; add capacities, or pass "
            "weights to make some clients count for more"
        )
    if capacities is not None and demands is None:
        demands = weights
    unlimited = max_distance is None or (np.ndim(max_distance) == 0 and max_distance == math.inf)
    problem = Problem(
        space,
        k,
        power,
        weights,
        fixed,
        client_ids,
        facility_ids,
        _amounts("opening_costs", opening_costs, facilities, "facility"),
        _amounts("capacities", capacities, facilities, "facility", finite=False),
        _amounts("demands", demands, clients, "client"),
        math.inf if unlimited else checks.number("max_distance", max_distance, 0),
    )
    require_a_facility_each(problem)
    return _validated(problem)


def _amounts(name: str, value: Any, size: int, owner: str, finite: bool = True) -> Floats | None:
    """`value` as `size` numbers of at least 0. A single number stands for all of them."""
    if value is None:
        return None
    array = checks.numeric(name, value).astype(np.float64)
    if array.ndim == 0:
        if finite or array != math.inf:
            checks.number(name, value, 0)
        array = np.full(size, array)
    if array.shape != (size,):
        raise ValueError(
            f"{name} has shape {array.shape}; expected a number or ({size},), one per {owner}"
        )
    if finite:
        bad, rule = ~(np.isfinite(array) & (array >= 0)), "each must be finite and at least 0"
    else:
        bad, rule = ~(array >= 0), "each must be at least 0, or inf for no limit"
    checks.reject_entries(name, array, bad, rule)
    array.flags.writeable = False
    return array


def _validated(problem: Problem) -> Problem:
    """Check all that depends on k."""
    if problem.k is None:
        if problem.opening_costs is None:
            raise TypeError("k must be a number, not None, unless there are opening_costs")
        require_enough_centers(problem)
        return problem
    k = checks.integer("k", problem.k, 1, problem.n_facilities)
    if len(problem.fixed) > k:
        raise ValueError(
            f"fixed has {len(problem.fixed)} entries ({checks.listed(problem.fixed)}), more "
            f"than k = {k}; fixed facilities count among the k"
        )
    problem = replace(problem, k=k)
    require_enough_centers(problem)
    return problem


def choices(problem: Problem) -> Indices:
    """The facilities among which the centers that are not fixed are chosen.

    Facilities at one place are copies only if they have no costs or capacities of their own.
    """
    alike = problem.opening_costs is None and problem.capacities is None
    eligible = problem.space.eligible if alike else np.arange(problem.n_facilities)
    return np.setdiff1d(eligible, problem.fixed, assume_unique=True)


def is_small(problem: Problem) -> bool:
    return problem.n_clients <= SMALL_CLIENTS and math.prod(problem.space.shape) <= SMALL_PAIRS


def require_problem(problem: Any) -> None:
    """Reject anything but a `Problem`."""
    if not isinstance(problem, Problem):
        raise TypeError(
            f"problem must be a Problem, not {type(problem).__name__}; build one with "
            "Problem.from_points, from_distances or from_graph"
        )
