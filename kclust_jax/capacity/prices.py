"""Prices at which given centers are about full, and no fuller: the smoothed dual of their flow.

It has one unknown per center, so it takes a few passes over the clients where the simplex method
takes a pivot for each client that is turned away.
"""

from typing import NamedTuple

import numpy as np

from kclust_jax.arrays import Floats, Indices, dot, row_blocks
from kclust_jax.capacity.answer import reach_costs
from kclust_jax.problem.problem import Problem, demands_of, needs_center, opening_cost, room
from kclust_jax.watch import Watch

LISTED = 4
"""A client chooses among so many centers: its cheapest at the prices of the last pass."""
BLUR = 0.02
"""It is shared among those whose costs differ by about this share of its second lowest."""
EVALUATIONS = 25
"""Of the smoothed dual, between two passes."""
PASSES = 8
"""The most passes over the clients, for prices that start far off."""
STRAYS = 1e-3
"""The prices have settled once no more than this share of the demand would leave its lists."""


class Market(NamedTuple):
    """Centers with their prices, and what each client makes of them.

    Attributes:
        centers: (k,).
        prices: (k,) of a unit of demand.
        places: (listed, n) each client's cheapest centers, as positions.
        costs: (listed, n) its costs there, without the prices; `inf` out of reach.
        beyond: (n,) the least that it pays at any other, with the price.
        strays: Whether clients would leave their lists, so that the prices have yet to settle.
    """

    problem: Problem
    centers: Indices
    prices: Floats
    places: Indices
    costs: Floats
    beyond: Floats
    strays: bool = False

    @classmethod
    def of(cls, problem: Problem, centers: Indices, prices: Floats) -> "Market":
        """One pass over the clients."""
        demands, shape = demands_of(problem), (min(LISTED, len(centers)), problem.n_clients)
        places, costs, beyond = np.empty(shape, np.intp), np.empty(shape), np.empty(shape[1])
        for rows in row_blocks(problem.n_clients, len(centers)):
            block = reach_costs(problem, problem.space.distances(rows, centers), rows)
            priced, each = block + demands[rows, None] * prices, np.arange(len(block))
            for place, cost in zip(places, costs, strict=True):
                place[rows] = best = priced.argmin(axis=1)
                cost[rows] = np.where(priced[each, best] < np.inf, block[each, best], np.inf)
                priced[each, best] = np.inf
            beyond[rows] = priced.min(axis=1)
        return cls(problem, centers, prices, places, costs, beyond)

    @property
    def priced(self) -> Floats:
        """(listed, n) the costs with the prices."""
        return self.costs + demands_of(self.problem) * self.prices[self.places]

    def choices(self) -> tuple[Indices, Floats]:
        """Each client's cheapest listed center, and its cost there without the price: both (n,)."""
        best = self.priced.argmin(axis=0), np.arange(self.problem.n_clients)
        return self.places[best], self.costs[best]

    @property
    def sizes(self) -> Floats:
        """(k,) the capacities, all finite."""
        return np.minimum(room(self.problem)[self.centers], 2 * demands_of(self.problem).sum())

    @property
    def floor(self) -> float:
        """No assignment to these centers costs less, with their opening costs."""
        paid = np.minimum(self.priced.min(axis=0), self.beyond)[needs_center(self.problem)].sum()
        return float(paid - self.prices @ self.sizes) + opening_cost(self.problem, self.centers)

    @property
    def blurs(self) -> Floats:
        """(n,) the differences in cost that each client barely minds."""
        finite, demands = np.where(self.costs < np.inf, self.costs, 0), demands_of(self.problem)
        second = finite[:2].max(axis=0)
        rate = (second.sum() or 1.0) / (demands.sum() or 1.0)
        return BLUR * np.maximum(second, 0.1 * rate * demands)


def _repriced(market: Market) -> Market:
    """With better prices for the same lists."""
    from scipy.optimize import Bounds, minimize

    demands, count = demands_of(market.problem), len(market.centers)
    clients = np.flatnonzero((demands > 0) & (market.costs[0] < np.inf))
    if not len(clients):
        return market
    demands, blurs, sizes = demands[clients], market.blurs[clients], market.sizes
    # The last option stands for all centers off the list. It has no price and no limit.
    places = np.vstack([market.places[:, clients], np.full(len(clients), count)])
    levels = np.vstack([market.priced[:, clients], market.beyond[clients]]) / blurs
    levels -= levels.min(axis=0)
    pulls = demands / blurs
    stiffness = np.bincount(places[0], demands * pulls, count)
    units = 1 / np.sqrt(stiffness + stiffness.mean() / 10) * np.sqrt(blurs.sum() / count)
    strays = 0.0

    def negated_dual(point: Floats) -> tuple[float, Floats]:
        nonlocal strays
        rises = point * units - market.prices
        paid = levels + pulls * np.append(rises, 0).take(places)
        least = paid.min(axis=0)
        shares = np.exp(np.maximum(least - paid, -30))
        totals = shares.sum(axis=0)
        loads = np.bincount(places.ravel(), (shares * (demands / totals)).ravel(), count + 1)
        strays = loads[-1] / demands.sum()
        value = sizes @ rises - dot(blurs, least - np.log(totals))
        return value / blurs.mean(), (sizes - loads[:-1]) * units / blurs.mean()

    options = {"maxfun": EVALUATIONS, "maxiter": EVALUATIONS}
    start, bounds = market.prices / units, Bounds(0, 1e9)
    found = minimize(negated_dual, start, jac=True, bounds=bounds, options=options)
    return market._replace(prices=found.x * units, strays=strays > STRAYS)


def cleared(
    problem: Problem, centers: Indices, prices: Floats, watch: Watch, passes: int = PASSES
) -> Market:
    """The market of `centers` after at most so many `passes`, from these `prices` (k,)."""
    for _ in range(passes):
        market = _repriced(Market.of(problem, centers, prices))
        prices = market.prices
        if not market.strays or watch.expired():
            break
    return market
