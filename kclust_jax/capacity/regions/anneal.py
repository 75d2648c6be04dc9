"""Simulated annealing of whole assignments: clients shift and swap, and centers follow them.

A slot may be overfull at a penalty, which rises for as long as it is. All offers of all chains
are tried at once, and of the accepted moves those are made that share no slot.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from kclust_jax.arrays import Floats, Indices, stable_order
from kclust_jax.capacity.regions.chains import Chains

HOT, COLD = 0.25, 0.04
"""The first and the last temperature, in typical costs."""
SWEEPS, LAST_SWEEPS = 4, 12
"""Passes over the offers between two moves of the centers, and in the last round."""
ALTERNATIVES = 3
"""A client is offered to so many other slots."""
OFFERS = 24
"""The most offers per slot. In large clusters, only clients near a border get one."""
PARTNERS = 4
"""An offer swaps with one of so many that follow it on its border."""
FIRST_PENALTY, LEAST_PENALTY = 1.0, 0.3
"""For a typical demand too many, in typical costs."""
RISE, DECAY, LAST_RISE = 1.15, 0.95, 1.5
"""Factors on a slot's penalty in each sweep: overfull, not so, and overfull in the last round."""


class Offers(NamedTuple):
    """Clients that may move between two slots, with those of one border side by side.

    Attributes:
        movers: Flat positions in (n, chains).
        homes, aways: The two slots.
        home_costs, away_costs: The client's costs in them.
    """

    movers: Indices
    homes: Indices
    aways: Indices
    home_costs: Floats
    away_costs: Floats
    demands: Floats


def _offers(chains: Chains, prices: Floats, random: np.random.Generator) -> Offers:
    """Each client's best other slots at `prices` (slots,), or the most promising of them."""
    region, k = chains.region, chains.k
    costs = chains.slot_costs()
    priced = (costs + region.demands[:, None, None] * prices.reshape(-1, k)).reshape(-1, k)
    rows, homes = k * np.arange(len(priced)), chains.slots.ravel()
    own = rows + (chains.slots - chains.first_slots).ravel()
    places, present = [own], priced.take(own)
    regrets = []
    for _ in range(min(ALTERNATIVES, k - 1)):
        priced.put(places[-1], np.inf)
        places.append(rows + priced.argmin(axis=1))
        regrets.append(priced.take(places[-1]) - present)
    others = np.concatenate(places[1:])
    if len(others) > (most := OFFERS * chains.centers.size):
        sizes = np.repeat(region.demands + (region.demands.mean() or 1.0), chains.count)
        others = others[np.argpartition((regrets / sizes).ravel(), most)[:most]]
    others = random.permutation(others)
    movers = others // k
    homes, aways = homes[movers], others % chains.centers.size
    order = stable_order(np.minimum(homes, aways) * k + np.maximum(homes, aways) % k)
    movers, others = movers[order], others[order]
    demands = region.demands[movers // chains.count]
    ends = costs.take(own[movers]), costs.take(others)
    return Offers(movers, homes[order], aways[order], *ends, demands)


def _sweep(
    offers: Offers,
    state: tuple[Indices, Floats, Floats],
    penalties: Floats,
    thresholds: Floats,
    step: int,
    random: np.random.Generator,
) -> None:
    """Try each offer: as a swap if the one `step` further on goes the other way, else alone.

    `state` is the flat slots and costs of the clients, and the spare capacities.
    """
    slots, costs, spare = state
    sources = slots.take(offers.movers)
    back = sources == offers.aways
    targets = np.where(back, offers.homes, offers.aways)
    new_costs = np.where(back, offers.home_costs, offers.away_costs)
    changes = new_costs - costs.take(offers.movers)
    swaps = np.flatnonzero(
        (sources[step:] == targets[:-step]) & (targets[step:] == sources[:-step])
    )
    moved = offers.demands.copy()
    moved[swaps] -= moved[swaps + step]
    changes[swaps] += changes[swaps + step]
    fines = penalties * np.minimum(spare, 0)
    changes += fines.take(sources) + fines.take(targets)
    # The fines as they are can only be saved, so most offers are out before the new ones count.
    hits = np.flatnonzero(changes < thresholds)
    source, target, amount = sources[hits], targets[hits], moved[hits]
    fines = penalties[source] * np.minimum(spare[source] + amount, 0)
    fines += penalties[target] * np.minimum(spare[target] - amount, 0)
    hits = random.permutation(hits[changes[hits] - fines < thresholds[hits]])
    ends = np.column_stack([sources[hits], targets[hits]])
    claims = np.empty(len(spare), dtype=np.intp)
    claims[ends] = hits[:, None]
    hits = hits[(claims[ends[:, 0]] == hits) & (claims[ends[:, 1]] == hits)]
    spare[sources[hits]] += moved[hits]
    spare[targets[hits]] -= moved[hits]
    swapping = np.zeros(len(sources), dtype=bool)
    swapping[swaps] = True
    hits = np.append(hits, hits[swapping[hits]] + step)
    slots[offers.movers[hits]], costs[offers.movers[hits]] = targets[hits], new_costs[hits]


def anneal(
    chains: Chains,
    rounds: int,
    random: np.random.Generator,
    after_round: Callable[[float], None] = lambda _: None,
) -> None:
    """Cool `chains` through so many `rounds`. The last one is at zero, and enforces the limits.

    `after_round` is told each round's temperature, in typical costs.
    """
    region, unit = chains.region, chains.region.unit
    if chains.k == 1:
        chains.relocate(np.full(chains.count, region.barred))
        after_round(0)
        return
    rate = unit / (region.demands.mean() or 1.0)
    penalties = chains.prices.ravel() + FIRST_PENALTY * rate
    size = chains.centers.size * max(OFFERS, len(region.sites))
    noise = random.standard_exponential(2 * size)

    def draws(count: int) -> Floats:
        return noise[random.integers(size) :][:count]

    for heat in [*unit * np.geomspace(HOT, COLD, rounds - 1), 0]:
        spare = chains.spare()
        prices = np.where(spare < 0, penalties, chains.prices.ravel())
        offers = _offers(chains, prices, random)
        state = chains.slots.ravel(), chains.costs().ravel(), spare
        factors = (RISE, DECAY) if heat else (LAST_RISE, 1)
        for sweep in range(SWEEPS if heat else LAST_SWEEPS):
            thresholds = heat * draws(len(offers.movers))
            _sweep(offers, state, penalties, thresholds, 1 + sweep % PARTNERS, random)
            penalties *= np.where(spare < 0, *factors)
            np.maximum(penalties, LEAST_PENALTY * rate, out=penalties)
        shake = draws(len(penalties) * len(region.sites)).reshape(len(penalties), -1)
        chains.relocate(
            penalties if heat else penalties + region.barred / unit * rate, heat * shake
        )
        after_round(heat / unit)
