"""The cheapest way to serve the clients from given openings, if a client may be split."""

import math
from typing import NamedTuple

import numpy as np

from kclust_jax.arrays import Floats, Indices, dot, ranks_within
from kclust_jax.capacity.model import Model
from kclust_jax.problem.problem import (
    Problem,
    fees_of,
    in_reach,
    needs_center,
    radii,
    reach,
    weighted,
)
from kclust_jax.problem.space import Pairs
from kclust_jax.watch import Watch

FIRST_MASS = 3
"""Each client starts with its nearest facilities, which hold about so many units of opening."""
NOISE = 1e-8
"""A smaller share, or a smaller relative saving, is the solver's rounding."""
DEAREST_PENALTY = 1e10
"""In typical costs. A client that stays unserved at this price counts as impossible to serve."""


class Flow(NamedTuple):
    """A fractional assignment.

    Attributes:
        y: (m,) the openings.
        cost: With the opening costs; `inf` if some clients are left unserved.
        shares: Each client's share at each facility, by position among the open ones.
        prices: (open facilities,) what a unit of capacity is worth at each.
        unserved: The clients that are not served in full.
    """

    y: Floats
    cost: float
    shares: Pairs
    prices: Floats
    unserved: Indices


def reachable_below(problem: Problem, costs: Floats, sites: Indices) -> Pairs:
    """The pairs in reach that cost less than `costs` (n,), also of clients with only a demand."""
    free = needs_center(problem) & (problem.weights == 0) & (costs > 0)
    limits = np.where(free, reach(problem), radii(problem, costs))
    pairs = problem.space.within(limits, sites)
    return pairs._replace(values=weighted(problem, pairs.values, pairs.clients))


def nearest_pairs(problem: Problem, sites: Indices, width: int) -> Pairs:
    """Each client that needs a center, with those of its `width` nearest `sites` in reach."""
    positions, distances = problem.space.nearest(sites, min(width, len(sites)))
    clients, ranks = np.nonzero(in_reach(problem, distances) & needs_center(problem)[:, None])
    costs = weighted(problem, distances[clients, ranks], clients)
    return Pairs(clients, positions[clients, ranks], costs)


def typical_cost(pairs: Pairs) -> float:
    """A unit for the costs of `pairs` that a few huge ones do not sway."""
    positive = pairs.values[pairs.values > 0]
    return float(np.median(positive)) if len(positive) else 1.0


def transport(problem: Problem, y: Floats, watch: Watch, *, reopen: bool = False) -> Flow | None:
    """The cheapest flow under the openings `y` (m,), or None if `watch` expires first.

    A facility takes at most its opening of each client, and that share of its capacity. With
    `reopen`, the openings are chosen afresh among the facilities that `y` opens at all.

    A client may stay unserved at a penalty, which bounds the search for its cheaper pairs. Pairs
    are added and penalties raised until neither changes the answer.
    """
    sites = np.flatnonzero(y > 0)
    width = math.ceil(FIRST_MASS * len(sites) / y.sum())
    first = nearest_pairs(problem, sites, width)
    fees = fees_of(problem)
    unit = max(typical_cost(first), dot(fees, y) / problem.n_clients if reopen else 0)
    model = Model(problem, sites, None if reopen else y[sites], unit)
    model.add(first)
    penalties = np.full(problem.n_clients, unit)
    np.maximum.at(penalties, first.clients, 2 * first.values)
    ceiling, growth = max(DEAREST_PENALTY * unit, penalties.max()), 2
    while not watch.expired():
        model.allow_unserved(penalties)
        if not model.run(watch) or model.verdict != "optimal":
            break
        opening, unserved, shares = model.primal()
        multipliers, prices = model.dual()
        pairs = reachable_below(problem, multipliers, sites)
        priced = pairs.values + model.demands[pairs.clients] * prices[pairs.facilities]
        cheaper = np.flatnonzero(priced < multipliers[pairs.clients] * (1 - NOISE))
        cheaper = cheaper[np.lexsort((priced[cheaper], pairs.clients[cheaper]))]
        best = cheaper[ranks_within(pairs.clients[cheaper]) < width]
        added = model.add(pairs.where(best)) or model.add(pairs.where(cheaper))
        lacking = np.flatnonzero(unserved > NOISE)
        if added or (penalties[lacking] < ceiling).any():
            # All rise together, or the unserved would only change places with cheaper clients.
            if len(lacking):
                penalties, growth = np.minimum(penalties * growth, ceiling), 2 * growth
            continue
        y = np.bincount(sites, np.clip(opening, 0, 1), len(y)).astype(np.float64)
        cost = math.inf if len(lacking) else dot(shares, model.pairs.values) + dot(fees, y)
        used = model.pairs._replace(values=shares).where(shares > NOISE)
        return Flow(y, cost, used, prices, lacking)
    return None
