"""The problem: choose k facilities to minimize the weighted sum of distances to the power p."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from kclust_jax import checks
from kclust_jax.arrays import ALL, Floats, Indices, Mask, Selection
from kclust_jax.problem.matrix import MatrixSpace
from kclust_jax.problem.points import PointSpace
from kclust_jax.problem.space import Pairs, Space

SMALL_CLIENTS, SMALL_PAIRS = 4096, 1 << 22
"""Up to these sizes, NumPy solves a problem in less time than the kernels take to compile."""
LIMIT_NOISE = 1e-12
"""The share by which a load or a distance may pass its limit: 0.1 and 0.2 fit into 0.3."""
FIT_PASSES = 8
"""The most passes spent up front on looking for a client that fits no facility in its reach."""


class UnreachableError(ValueError):
    """Some clients cannot be served by any k centers that were found."""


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
    _require_a_facility_each(problem)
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


def _require_ways(problem: Problem, k: int | None) -> None:
    """Refuse one-way edges that keep some client from every choice of `k` centers."""
    if hasattr(problem.space, "one_way_fault"):
        name = partial(name_clients, problem)
        if fault := problem.space.one_way_fault(needs_center(problem), problem.fixed, k, name):
            raise UnreachableError(fault)


def _require_a_facility_each(problem: Problem) -> None:
    """Refuse a client that is too far from every facility, or too large for it."""
    space, needy = problem.space, needs_center(problem)
    _require_ways(problem, None)
    if space.stranded is not None and (stranded := np.flatnonzero(space.stranded & needy)).size:
        raise UnreachableError(f"no facility can be reached by {name_clients(problem, stranded)}")
    if problem.max_distance < math.inf:
        nearest = space.nearest(np.arange(problem.n_facilities), 1)[1][:, 0]
        if (far := np.flatnonzero(needy & ~in_reach(problem, nearest))).size:
            raise UnreachableError(
                f"no facility is within max_distance = {problem.max_distance:.12g} of "
                f"{name_clients(problem, far)}; it must be at least {float(nearest[far].max())}"
            )
    if problem.capacities is None or problem.demands is None:
        return
    demands, sizes = problem.demands, room(problem)
    if (large := np.flatnonzero(demands > sizes.max())).size:
        raise UnreachableError(
            f"no facility can hold {name_clients(problem, large)}, with a demand of up to "
            f"{demands.max():.12g}: the largest capacity is {problem.capacities.max():.12g}, and "
            "a client goes wholly to one center"
        )
    doubtful = np.flatnonzero(demands > sizes.min())
    for _ in range(0 if problem.complete else FIT_PASSES):
        if not len(doubtful):
            return
        sites = np.flatnonzero(sizes >= demands[doubtful].min())
        positions, distances = (array[doubtful, 0] for array in space.nearest(sites, 1))
        if (large := doubtful[~in_reach(problem, distances)]).size:
            raise UnreachableError(
                f"no facility within reach can hold {name_clients(problem, large)}, with a "
                f"demand of at least {demands[large].min():.12g}"
            )
        doubtful = doubtful[demands[doubtful] > sizes[sites[positions]]]


def _validated(problem: Problem) -> Problem:
    """Check all that depends on k."""
    if problem.k is None:
        if problem.opening_costs is None:
            raise TypeError("k must be a number, not None, unless there are opening_costs")
        _require_capacity(problem)
        return problem
    k = checks.integer("k", problem.k, 1, problem.n_facilities)
    if len(problem.fixed) > k:
        raise ValueError(
            f"fixed has {len(problem.fixed)} entries ({checks.listed(problem.fixed)}), more "
            f"than k = {k}; fixed facilities count among the k"
        )
    _require_ways(problem, k)
    space, served = problem.space, needs_center(problem)
    if space.pieces is not None:
        anchored = space.pieces[1][problem.fixed]
        needed = len(np.setdiff1d(space.pieces[0][served], anchored)) + len(problem.fixed)
        if needed > k:
            raise UnreachableError(
                f"the graph has {len(np.unique(space.pieces[0][served]))} pieces with clients, "
                f"and each needs a center: k is {k} and must be at least {needed}"
            )
    problem = replace(problem, k=k)
    _require_capacity(problem)
    return problem


def _require_capacity(problem: Problem) -> None:
    """Refuse more demand than the largest centers can hold together."""
    if problem.capacities is None or problem.demands is None:
        return
    others = -np.sort(-np.delete(problem.capacities, problem.fixed))
    held = np.cumsum(np.append(problem.capacities[problem.fixed], others))
    total, k = problem.demands.sum(), problem.k or problem.n_facilities
    enough = total <= held * (1 + LIMIT_NOISE)
    if enough[k - 1]:
        return
    which = f"the {k} largest capacities" if problem.k else f"all {k} capacities"
    if problem.k and len(problem.fixed):
        which = f"the fixed facilities and the largest others, {k} in all,"
    advice = f"k must be at least {enough.argmax() + 1}" if enough.any() else "no k is enough"
    raise UnreachableError(
        f"the total demand is {total:.12g}, and {which} hold only {held[k - 1]:.12g}; {advice}"
    )


def needs_center(problem: Problem) -> Mask:
    """The clients (n,) that must have a center in reach: those with a weight or a demand."""
    weighty = problem.weights > 0
    return weighty if problem.demands is None else weighty | (problem.demands > 0)


def reach(problem: Problem) -> float:
    """The least distance that is too far: a hair past `max_distance`."""
    return math.nextafter(problem.max_distance * (1 + LIMIT_NOISE), math.inf)


def in_reach(problem: Problem, distances: Floats) -> Mask:
    """Which of `distances` a client may travel."""
    return distances < reach(problem)


def room(problem: Problem) -> Floats:
    """The largest load (m,) that each facility may take."""
    if problem.capacities is None:
        return np.full(problem.n_facilities, np.inf)
    return problem.capacities * (1 + LIMIT_NOISE)


def demands_of(problem: Problem) -> Floats:
    """The demands (n,), which are 0 where there are no capacities."""
    return np.zeros(problem.n_clients) if problem.demands is None else problem.demands


def fees_of(problem: Problem) -> Floats:
    """The opening costs (m,), which are 0 where there are none."""
    fees = problem.opening_costs
    return np.zeros(problem.n_facilities) if fees is None else fees


def has_whole_costs(problem: Problem) -> bool:
    """Whether every answer's cost is a whole number."""
    amounts = [np.array(problem.power), problem.weights, problem.opening_costs]
    return problem.space.integral and not any(
        np.any(np.mod(amount, 1)) for amount in amounts if amount is not None
    )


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


def name_clients(problem: Problem, clients: Indices) -> str:
    """`clients` as a message names them."""
    ids = problem.client_ids
    names = clients if ids is None else [ids[client] for client in clients]
    return f"client{'s' if len(clients) > 1 else ''} {checks.listed(names)}"


def weighted(problem: Problem, distances: Floats, clients: Selection = ALL) -> Floats:
    """The costs of `distances`, whose first axis runs over `clients`.

    A pair beyond `max_distance` costs `inf`. A client of weight 0 costs nothing, even at an
    unreachable facility.
    """
    if problem.max_distance < math.inf:
        distances = np.where(in_reach(problem, distances), distances, np.inf)
    weights = problem.weights[clients].reshape(-1, *[1] * (distances.ndim - 1))
    powers = distances if problem.power == 1 else distances**problem.power
    return (powers if weights.all() else np.where(weights > 0, powers, 0)) * weights


def radii(problem: Problem, costs: Floats) -> Floats:
    """The distance at which each client pays `costs` (n,); 0 for a client of weight 0.

    They end at `reach`, so that pairs at just `max_distance` lie within.
    """
    shares = np.zeros(problem.n_clients)
    np.divide(np.maximum(costs, 0), problem.weights, out=shares, where=problem.weights > 0)
    return np.minimum(
        shares if problem.power == 1 else shares ** (1 / problem.power), reach(problem)
    )


def pairs_below(problem: Problem, costs: Floats, facilities: Indices) -> Pairs:
    """The pairs of a client and one of `facilities` that cost less than `costs` (n,)."""
    pairs = problem.space.within(radii(problem, costs), facilities)
    return pairs._replace(values=weighted(problem, pairs.values, pairs.clients))


def nearest_costs(problem: Problem, facilities: Indices, count: int) -> tuple[Indices, Floats]:
    """Each client's `count` cheapest of `facilities`: positions and costs, both (n, count)."""
    positions, distances = problem.space.nearest(facilities, count)
    return positions, weighted(problem, distances)


def opening_cost(problem: Problem, centers: Indices) -> float:
    """What `centers` cost to open."""
    return 0.0 if problem.opening_costs is None else float(problem.opening_costs[centers].sum())


def total_cost(problem: Problem, centers: Indices) -> float:
    """The cost of opening `centers`, with each client at its nearest, whatever the capacities.

    It is `inf` if a client reaches none of them.
    """
    return float(nearest_costs(problem, centers, 1)[1].sum()) + opening_cost(problem, centers)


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
