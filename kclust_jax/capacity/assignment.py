"""Whole assignments to given centers."""

import numpy as np

from kclust_jax.arrays import Indices, row_blocks
from kclust_jax.capacity.answer import Answer, best_of, reach_costs
from kclust_jax.capacity.exhaustive import exhaust
from kclust_jax.capacity.prices import Market, cleared
from kclust_jax.capacity.regions.anneal import anneal
from kclust_jax.capacity.regions.chains import Chains
from kclust_jax.capacity.regions.region import MOST_ENTRIES, Region
from kclust_jax.capacity.transport import Flow, transport
from kclust_jax.problem.matrix import MatrixSpace
from kclust_jax.problem.problem import LIMIT_NOISE, Problem, demands_of, room
from kclust_jax.watch import Watch

BORDER, BORDER_EACH = 2000, 10
"""HiGHS assigns so many clients, or so many per center: those that mind least. Its time grows with
their square, and prices settle the others."""
CHAIN_ENTRIES, MOST_CHAINS = 200_000, 16
"""A rounding is annealed in as many chains as have so many costs together."""
ROUNDS = 10
"""Of that annealing."""


def _fitting(groups: Indices, demands: np.ndarray, spare: np.ndarray) -> np.ndarray:
    """Which of `demands` fit into the `spare` of their group, when each takes them in order."""
    order = np.argsort(groups, kind="stable")
    totals = np.cumsum(demands[order])
    firsts = np.searchsorted(groups[order], groups[order])
    loads = totals - totals[firsts] + demands[order][firsts]
    fits = np.empty(len(order), dtype=bool)
    fits[order] = loads <= spare[groups[order]]
    return fits


def refilled(answer: Answer) -> Answer:
    """Overfull centers shed their smallest clients, who go to the cheapest center with room.

    It is rough, but needs no solver. A client that fits nowhere stays where it was.
    """
    problem, centers = answer.problem, answer.centers
    demands, labels, costs = demands_of(problem), answer.labels.copy(), answer.costs.copy()
    order = np.lexsort((costs, -demands))
    order = order[answer.faulty[order]]
    waiting = order[~_fitting(labels[order], demands[order], room(problem)[centers])]
    spare = answer.spare + np.bincount(labels[waiting], demands[waiting], len(centers))
    for rows in row_blocks(len(waiting), len(centers)):
        clients = waiting[rows]
        block = reach_costs(problem, problem.space.distances(clients, centers), clients)
        while len(clients):
            block[demands[clients, None] > spare] = np.inf
            wanted, offered = block.argmin(axis=1), block.min(axis=1)
            hopeful = offered < np.inf
            taken = hopeful & _fitting(wanted, demands[clients] * hopeful, spare)
            if not taken.any():
                break
            labels[clients[taken]], costs[clients[taken]] = wanted[taken], offered[taken]
            spare -= np.bincount(wanted[taken], demands[clients[taken]], len(centers))
            clients, block = clients[hopeful & ~taken], block[hopeful & ~taken]
    return Answer(problem, centers, labels, costs)


def flow_to(problem: Problem, centers: Indices, watch: Watch) -> Flow | None:
    """The cheapest fractional assignment to `centers`, or None if `watch` expires first."""
    y = np.bincount(centers, minlength=problem.n_facilities).astype(np.float64)
    return transport(problem, y, watch)


def rounded(problem: Problem, flow: Flow, random: np.random.Generator) -> Answer:
    """Each client at the center of its largest share, and the overloads that come of it undone."""
    centers = np.flatnonzero(flow.y)
    labels = Answer.nearest(problem, centers).labels
    shares = flow.shares.where(np.argsort(flow.shares.values))
    labels[shares.clients] = shares.facilities
    answer = Answer.of(problem, centers, labels)
    entries = problem.n_clients * len(centers)
    if answer.score.feasible:
        return answer
    if entries <= MOST_ENTRIES:
        region = Region.of(answer, np.arange(len(centers)), None)
        chains = Chains.present(region, min(1 + CHAIN_ENTRIES // entries, MOST_CHAINS))
        chains.prices += np.minimum(flow.prices, region.barred)
        anneal(chains, ROUNDS, random)
        answer = best_of(answer, region.pasted(answer, *chains.best()))
    return best_of(answer, refilled(answer))


def _border(market: Market, answer: Answer) -> tuple[Indices, Problem]:
    """The clients that mind their center least, and their problem once the others are seated."""
    problem, centers = market.problem, market.centers
    priced = np.sort(np.vstack([market.priced, market.beyond]), axis=0)
    movable = np.flatnonzero((demands_of(problem) > 0) & (priced[0] < np.inf))
    regrets = (priced[1, movable] - priced[0, movable]) / market.blurs[movable]
    most = min(max(BORDER, BORDER_EACH * len(centers)), 4 * MOST_ENTRIES // len(centers))
    clients = np.sort(movable[np.argsort(regrets, kind="stable")[:most]])
    demands = demands_of(problem)[clients]
    left = answer.spare + np.bincount(answer.labels[clients], demands, len(centers))
    costs = reach_costs(problem, problem.space.distances(clients, centers), clients)
    # The noise that a load is allowed is in `left` already.
    room, ones = np.maximum(left, 0) / (1 + LIMIT_NOISE), np.ones(len(clients))
    space, none = MatrixSpace(costs, None), np.zeros(0, np.intp)
    return clients, Problem(space, len(centers), 1, ones, none, capacities=room, demands=demands)


def whole(market: Market, random: np.random.Generator, watch: Watch) -> Answer:
    """The clients' own choices in `market`, with those along the borders made to fit."""
    answer = Answer(market.problem, market.centers, *market.choices())
    if answer.score.stranded or not demands_of(market.problem).any():
        return answer
    clients, border = _border(market, answer)
    if (flow := flow_to(border, np.arange(len(market.centers)), watch)) is not None:
        part = rounded(border, flow, random)
        labels, costs = answer.labels.copy(), answer.costs.copy()
        labels[clients], costs[clients] = part.centers[part.labels], part.costs
        answer = best_of(answer, Answer(market.problem, market.centers, labels, costs))
    return best_of(answer, refilled(answer))


def assigned(problem: Problem, centers: Indices, watch: Watch) -> Answer:
    """The best assignment found for `centers`, which may break the limits."""
    answer = Answer.nearest(problem, centers)
    if answer.score.stranded or not answer.score.excess:
        return answer
    answer = best_of(answer, refilled(answer))
    market = cleared(problem, centers, np.zeros(len(centers)), watch)
    answer = best_of(answer, whole(market, np.random.default_rng(0), watch))
    return best_of(answer, exhaust(problem, centers, watch).answer or answer)


def assign(problem: Problem, centers: Indices, watch: Watch) -> Indices | None:
    """Each client's position (n,) in `centers`, within all limits; None if none was found.

    A client that needs no center and reaches none has -1. Neither the cost nor a None is proven.
    """
    answer = assigned(problem, centers, watch)
    return answer.labels_among(centers) if answer.score.feasible else None
