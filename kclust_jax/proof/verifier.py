"""Check a result's claims against the data."""

import math
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from kclust_jax.io.instance import Graph, Points
from kclust_jax.io.options import PathLike
from kclust_jax.io.read import read_instance
from kclust_jax.problem import Problem
from kclust_jax.problem.metrics import Norm
from kclust_jax.problem.points import PointSpace
from kclust_jax.proof import certificate, saved
from kclust_jax.proof.certificate import Objective
from kclust_jax.proof.distances import Ruler, ruler
from kclust_jax.results import Solution

_NORM_NAMES = {1: "manhattan", 2: "euclidean", math.inf: "chebyshev"}
_FINISH_NAMES = {"square": "sqeuclidean", "cosine": "cosine", "arc": "haversine"}


class VerificationError(ValueError):
    """A result whose claims do not hold for the data."""


@dataclass(frozen=True)
class Verification:
    """What `verify` found for itself: no `k` centers cost less than `lower_bound` at `power`."""

    k: int
    power: float
    cost: float
    lower_bound: float
    gap: float


def verify(
    data: PathLike | Problem,
    result: PathLike | Solution,
    *,
    facilities: PathLike | None = None,
    weights: PathLike | None = None,
) -> Verification:
    """Recompute a result's cost and bound in float64 NumPy, with none of the solver's code.

    Takes a data file and the result that `kclust solve --save` wrote for it, or a `Problem` and
    its `Solution`. `facilities` and `weights` locate second files that have moved.

    Raises:
        VerificationError: A claim is false, the result was edited, or the data is not its own.
    """
    if isinstance(data, Problem) and isinstance(result, Solution):
        if facilities is not None or weights is not None:
            raise TypeError("facilities and weights locate files; a Problem holds its own")
        objective = Objective(
            _ruler_of(data), data.n_facilities, data.weights, data.power, data.k, data.fixed
        )
        return _check(
            objective, result.centers, result.multipliers, result.cost, result.lower_bound
        )
    if isinstance(data, str | os.PathLike) and isinstance(result, str | os.PathLike):
        return verify_file(Path(data), Path(result), [], facilities=facilities, weights=weights)
    raise TypeError(
        "verify takes two paths, or a Problem and a Solution, not "
        f"{type(data).__name__} and {type(result).__name__}"
    )


def verify_file(path: Path, result: Path, notes: list[str], **moved: Any) -> Verification:
    """`verify` for two paths. How the data was read is appended to `notes`."""
    document = saved.load(result)
    instance = read_instance(path, saved.reading_options(result, document, path, moved), notes)
    _require(
        saved.fingerprint(instance) == document["fingerprint"],
        f"{path} is not the data that this result is for ({document.get('file')}), or it or a "
        "file of weights or facilities has changed",
    )
    _require(document["power"] >= 1, f"the power is {document['power']}, which is below 1")
    clients, ids = len(instance.client_ids), instance.facility_ids
    objective = Objective(
        ruler(instance.geometry, clients),
        len(ids),
        np.ones(clients) if instance.weights is None else instance.weights,
        float(document["power"]),
        document["k"],
        instance.fixed,
    )
    claims = (document[name] for name in ("centers", "multipliers", "cost", "lower_bound"))
    found = _check(objective, *claims)
    named = [ids[center] for center in document["centers"]]
    _require(named == document["center_ids"], "center_ids are not the ids of the centers")
    gap = _gap(document["cost"], document["lower_bound"])
    _require(abs(document["gap"] - gap) < 1e-9, f"the gap is {gap:.6g}, not {document['gap']:.6g}")
    _require(
        document["status"] != "optimal" or gap <= document["tol"] + 1e-9,
        f"the status is 'optimal', but the gap of {gap:.6g} is above tol, {document['tol']:g}",
    )
    _require(
        saved.checksum(document) == document["checksum"], "it was edited after it had been saved"
    )
    return found


def _require(holds: Any, fault: str) -> None:
    if not holds:
        raise VerificationError(f"the result is rejected: {fault}")


def _gap(cost: float, bound: float) -> float:
    return max(0.0, (cost - bound) / cost) if cost > 0 else 0.0


def _check(
    objective: Objective, centers: Any, multipliers: Any, claimed_cost: float, claimed_bound: float
) -> Verification:
    centers, multipliers = np.asarray(centers, np.intp), np.asarray(multipliers, np.float64)
    k, clients = objective.k, len(objective.weights)
    _require(len(set(centers)) == len(centers) == k > 0, f"it does not have {k} distinct centers")
    _require(0 <= centers.min() <= centers.max() < objective.facilities, "a center does not exist")
    _require(np.isin(objective.fixed, centers).all(), "a fixed facility is not among the centers")
    _require(
        multipliers.shape == (clients,) and np.isfinite(multipliers).all(),
        f"it does not have a finite multiplier for each of the {clients:,} clients",
    )
    with np.errstate(over="ignore", invalid="ignore"):  # absurd claims fail the checks below
        cost, slack = certificate.cost_of(objective, centers)
        _require(math.isfinite(cost), "a client cannot reach any of the centers")
        _require(
            abs(claimed_cost - cost) <= slack,
            f"the centers cost {cost:.15g}, not {claimed_cost:.15g}",
        )
        bound = certificate.bound_of(objective, multipliers)
    # A solver may keep a wider margin for rounding errors, and need not round up.
    least = bound.value - certificate.AGREEMENT * bound.magnitude
    _require(
        least - slack <= claimed_bound <= bound.proven + slack,
        f"the multipliers prove a bound of {bound.proven:.15g}, not {claimed_bound:.15g}",
    )
    proven = min(bound.proven, cost)
    return Verification(k, objective.power, cost, proven, _gap(cost, proven))


def _ruler_of(problem: Problem) -> Ruler:
    """Distances from the arrays that `problem` was built from."""
    from kclust_jax.problem.graph import GraphSpace

    space = problem.space
    if isinstance(space, PointSpace) and isinstance(norm := space.metric, Norm):
        name = _FINISH_NAMES.get(norm.finish, _NORM_NAMES[norm.order])
        rounding = norm.finish if norm.integral else "none"
        return ruler(Points(space.points, space.facility_points, name, rounding), space.shape[0])
    if isinstance(space, GraphSpace):
        edges = space.edges.tocoo()
        return ruler(Graph(np.column_stack(edges.coords), edges.data, space.sites), space.shape[0])
    # A matrix, or the user's own function, is the definition of its distances.
    return Ruler(lambda part: np.ascontiguousarray(space.distances(slice(None), part).T))
