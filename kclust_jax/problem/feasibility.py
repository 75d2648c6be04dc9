"""Requests that are impossible on their face, refused with the figures that show it."""

from __future__ import annotations

import math
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from kclust_jax import checks
from kclust_jax.arrays import Indices
from kclust_jax.problem.limits import LIMIT_NOISE, in_reach, needs_center, room

if TYPE_CHECKING:
    from kclust_jax.problem.problem import Problem

FIT_PASSES = 8
"""The most passes spent up front on looking for a client that fits no facility in its reach."""


class UnreachableError(ValueError):
    """Some clients cannot be served by any k centers that were found."""


def name_clients(problem: Problem, clients: Indices) -> str:
    """`clients` as a message names them."""
    ids = problem.client_ids
    names = clients if ids is None else [ids[client] for client in clients]
    return f"client{'s' if len(clients) > 1 else ''} {checks.listed(names)}"


def _require_ways(problem: Problem, k: int | None) -> None:
    """Refuse one-way edges that keep some client from every choice of `k` centers."""
    if hasattr(problem.space, "one_way_fault"):
        name = partial(name_clients, problem)
        if fault := problem.space.one_way_fault(needs_center(problem), problem.fixed, k, name):
            raise UnreachableError(fault)


def require_a_facility_each(problem: Problem) -> None:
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


def _require_pieces(problem: Problem, k: int) -> None:
    """Refuse fewer centers than a graph has pieces."""
    if (pieces := problem.space.pieces) is None:
        return
    wanting = np.unique(pieces[0][needs_center(problem)])
    needed = len(np.setdiff1d(wanting, pieces[1][problem.fixed])) + len(problem.fixed)
    if needed > k:
        raise UnreachableError(
            f"the graph has {len(wanting)} pieces with clients, and each needs a center: k is {k} "
            f"and must be at least {needed}"
        )


def require_enough_centers(problem: Problem) -> None:
    """Refuse a k that cannot reach every client, or hold the total demand."""
    if problem.k is not None:
        _require_ways(problem, problem.k)
        _require_pieces(problem, problem.k)
    _require_capacity(problem)
