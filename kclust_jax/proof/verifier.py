"""Check a result's claims against the data."""

import math
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from kclust_jax.arrays import Floats
from kclust_jax.io.instance import Graph, Points
from kclust_jax.io.options import PathLike
from kclust_jax.io.read import read_instance
from kclust_jax.problem import Problem
from kclust_jax.problem.points import PointSpace
from kclust_jax.proof import certificate, saved
from kclust_jax.proof.certificate import Objective, Progress
from kclust_jax.proof.distances import Ruler, ruler
from kclust_jax.proof.tree import Tree
from kclust_jax.proof.tree_check import TreeError, weakest_of
from kclust_jax.results import Solution


class VerificationError(ValueError):
    """A result whose claims do not hold for the data."""


@dataclass(frozen=True)
class Verification:
    """What `verify` found for itself: no `k` centers cost less than `lower_bound` at `power`.

    With `any_k`, no other number of centers does either. `nodes` counts those of the tree, if the
    bound comes from one.
    """

    k: int
    power: float
    cost: float
    lower_bound: float
    gap: float
    any_k: bool = False
    nodes: int = 0


class _Claims(NamedTuple):
    """The fields of a `Solution` or a saved result that are checked against the data."""

    centers: Any
    labels: Any
    cost: float
    lower_bound: float
    multipliers: Any
    capacity_multipliers: Any
    tree: Tree | None


def verify(
    data: PathLike | Problem,
    result: PathLike | Solution,
    *,
    facilities: PathLike | None = None,
    weights: PathLike | None = None,
    capacities: PathLike | None = None,
    opening_costs: PathLike | None = None,
    demands: PathLike | None = None,
) -> Verification:
    """Recompute a result's cost, limits and bound in float64 NumPy, with none of the solver's code.

    Takes a data file and the result that `kclust solve --save` wrote for it, or a `Problem` and
    its `Solution`. The keywords locate second files that have moved.

    Raises:
        VerificationError: A claim is false, the result was edited, or the data is not its own.
    """
    moved = {
        "facilities": facilities,
        "weights": weights,
        "capacities": capacities,
        "opening_costs": opening_costs,
        "demands": demands,
    }
    if isinstance(data, Problem) and isinstance(result, Solution):
        if given := [name for name, path in moved.items() if path is not None]:
            raise TypeError(f"{given[0]} is for a file that has moved; a Problem holds its own")
        settings = {name: getattr(data, name) for name in Objective._fields[2:]}
        objective = Objective(_ruler_of(data), data.n_facilities, **settings)
        return _check(objective, _Claims(*(getattr(result, name) for name in _Claims._fields)))
    if isinstance(data, str | os.PathLike) and isinstance(result, str | os.PathLike):
        return verify_file(Path(data), Path(result), [], None, **moved)
    raise TypeError(
        "verify takes two paths, or a Problem and a Solution, not "
        f"{type(data).__name__} and {type(result).__name__}"
    )


def verify_file(
    path: Path, result: Path, notes: list[str], progress: Progress | None = None, **moved: Any
) -> Verification:
    """`verify` for two paths. How the data was read is appended to `notes`.

    `progress` is told the share of the bound's check that is done.
    """
    written = saved.load(result)
    document = saved.migrated(written)
    options = saved.reading_options(result, document, path, moved)
    instance = read_instance(path, options, notes, version=document["version"])
    _require(
        saved.fingerprint(instance) == document["fingerprint"],
        f"{path} is not the data that this result is for ({document.get('file')}), or it or a "
        "second file that goes with it has changed",
    )
    _require(document["power"] >= 1, f"the power is {document['power']}, which is below 1")
    clients, ids = len(instance.client_ids), instance.facility_ids
    weights = np.ones(clients) if instance.weights is None else instance.weights
    demands = weights if instance.demands is None else instance.demands
    objective = Objective(
        ruler(instance.geometry, clients),
        len(ids),
        weights,
        float(document["power"]),
        None if document["any_k"] else document["k"],
        instance.fixed,
        instance.opening_costs,
        instance.capacities,
        None if instance.capacities is None else demands,
        math.inf if instance.max_distance is None else instance.max_distance,
    )
    claims = _Claims(*(document[name] for name in _Claims._fields))
    found = _check(objective, claims._replace(tree=saved.tree_of(result, document)), progress)
    _require(found.k == document["k"], f"it has {found.k} centers, not {document['k']}")
    named = [ids[center] for center in document["centers"]]
    _require(named == document["center_ids"], "center_ids are not the ids of the centers")
    gap = _gap(document["cost"], document["lower_bound"])
    _require(abs(document["gap"] - gap) < 1e-9, f"the gap is {gap:.6g}, not {document['gap']:.6g}")
    _require(
        document["status"] != "optimal" or gap <= document["tol"] + 1e-9,
        f"the status is 'optimal', but the gap of {gap:.6g} is above tol, {document['tol']:g}",
    )
    _require(
        saved.checksum(written) == written["checksum"], "it was edited after it had been saved"
    )
    return found


def _rejection(fault: str) -> VerificationError:
    return VerificationError(f"the result is rejected: {fault}")


def _require(holds: Any, fault: str) -> None:
    if not holds:
        raise _rejection(fault)


def _gap(cost: float, bound: float) -> float:
    return max(0.0, (cost - bound) / cost) if cost > 0 else 0.0


def _check_answer(objective: Objective, claims: _Claims) -> tuple[float, float]:
    """The cost of centers that keep every limit, and how far a correct program may be from it."""
    centers, labels = np.asarray(claims.centers, np.intp), None
    k = len(centers) if objective.k is None else objective.k
    _require(len(set(centers)) == len(centers) == k > 0, f"it does not have {k} distinct centers")
    _require(0 <= centers.min() <= centers.max() < objective.facilities, "a center does not exist")
    _require(np.isin(objective.fixed, centers).all(), "a fixed facility is not among the centers")
    if objective.capacities is not None:
        labels = np.asarray([] if claims.labels is None else claims.labels, np.intp)
        _require(
            labels.shape == objective.weights.shape and -1 <= labels.min() <= labels.max() < k,
            "it does not name a center for each client, which capacities call for",
        )
    cost, slack = certificate.cost_of(objective, centers, labels)
    within = f" within {objective.max_distance:.12g}" if objective.max_distance < math.inf else ""
    goal = "any of the centers" if labels is None else "its center"
    _require(math.isfinite(cost), f"a client cannot reach {goal}{within}")
    if labels is not None:  # a client with no center has no demand, or it was just refused
        full = certificate.overloaded(objective, centers, np.maximum(labels, 0))
        _require(not len(full), f"the demand at facility {full[:1].sum()} is above its capacity")
    _require(
        abs(claims.cost - cost) <= slack, f"the centers cost {cost:.15g}, not {claims.cost:.15g}"
    )
    return cost, slack


def _multipliers(values: Any, size: int, owners: str) -> Floats:
    array = np.asarray(values, np.float64)
    _require(
        array.shape == (size,) and np.isfinite(array).all(),
        f"it does not have a finite multiplier for each of the {size:,} {owners}",
    )
    return array


def _check_bound(
    objective: Objective, claims: _Claims, slack: float, progress: Progress | None
) -> float:
    """The bound that the tree proves, or the multipliers where there is none."""
    v, u = _multipliers(claims.multipliers, len(objective.weights), "clients"), None
    if claims.capacity_multipliers is not None:
        u = _multipliers(claims.capacity_multipliers, objective.facilities, "facilities")
    if claims.tree is not None:
        try:
            proven, place = weakest_of(objective, claims.tree, progress)
        except TreeError as fault:
            raise _rejection(str(fault)) from None
        _require(
            claims.lower_bound <= proven + slack,
            f"{place} of the tree has a bound of {proven:.15g}, not {claims.lower_bound:.15g}",
        )
        return proven
    bound = certificate.bound_of(objective, v, u, progress, np.asarray(claims.centers, np.intp))
    # A solver may keep a wider margin for rounding errors, and need not round up.
    least = bound.value - certificate.AGREEMENT * bound.magnitude
    _require(
        least - slack <= claims.lower_bound <= bound.proven + slack,
        f"the multipliers prove a bound of {bound.proven:.15g}, not {claims.lower_bound:.15g}",
    )
    return bound.proven


def _check(objective: Objective, claims: _Claims, progress: Progress | None = None) -> Verification:
    with np.errstate(over="ignore", invalid="ignore"):  # absurd claims fail the checks
        cost, slack = _check_answer(objective, claims)
        proven = min(_check_bound(objective, claims, slack, progress), cost)
    figures = objective.power, cost, proven, _gap(cost, proven)
    nodes = 0 if claims.tree is None else claims.tree.nodes
    return Verification(len(claims.centers), *figures, objective.k is None, nodes)


def _ruler_of(problem: Problem) -> Ruler:
    """Distances from the arrays that `problem` was built from."""
    from kclust_jax.problem.graph import GraphSpace

    space = problem.space
    if isinstance(space, PointSpace) and (name := space.metric.name):
        rounding = space.norm.finish if space.norm and space.norm.integral else "none"
        sites = None if space.facilities is space.clients else space.facility_points
        return ruler(Points(space.points, sites, name, rounding), space.shape[0])
    if isinstance(space, GraphSpace):
        edges = space.edges.tocoo()
        graph = Graph(np.column_stack(edges.coords), edges.data, space.sites, space.directed)
        return ruler(graph, space.shape[0])
    # A matrix, or the user's own function, is the definition of its distances.
    return Ruler(lambda part: np.ascontiguousarray(space.distances(slice(None), part).T))
