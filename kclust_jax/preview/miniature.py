"""The miniature's problem and its LP, and the way from its multipliers to those of the map."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from kclust_jax.arrays import Floats, Indices
from kclust_jax.engine import Table
from kclust_jax.lp import ascent, scales
from kclust_jax.lp.ascent import State
from kclust_jax.preview.merged import MergedSpace, MergedTable
from kclust_jax.problem.problem import Problem, fees_of, reach, weighted
from kclust_jax.search.candidates import caps_for
from kclust_jax.search.listed import ListedCore
from kclust_jax.search.swaps import Swaps
from kclust_jax.watch import Watch

HUBS_PER_CENTER = 16
"""With so few, the bound falls about 6% short. Twice as many halve that."""
MOST_PAIRS = 1 << 19
"""There are more hubs where each client pays for a few pairs of them, up to so many in all."""
HORIZON = 4
"""A hub knows the others as far as to so many of k scattered facilities."""
TOLERANCE, COLD_ROUNDS, WARM_ROUNDS = 0.006, 5, 2
"""The LP ends at this gap, well below the error of merging, or after so many rounds."""
TILT = 0.6
"""A client that pays more than the others at its hub has so much of that added to its multiplier.
At 0 all reach equally far, as suits the plane; at 1 all offer the same, as suits dead ends."""
SLACK = 3e-3
"""Swaps end when a sweep gains less than this share of the cost."""


def hub_count(clients: int, k: int) -> int:
    return max(HUBS_PER_CENTER * k, math.isqrt(min(clients, MOST_PAIRS // HORIZON) * k))


class Miniature(NamedTuple):
    """The `problem` on the `hubs`, which are facilities of the map.

    `homes` (n,) and `districts` (m,) hold each client's and each facility's nearest hub, or the
    number of hubs if it reaches none. `horizons` are those of the `MergedSpace`.
    """

    problem: Problem
    hubs: Indices
    homes: Indices
    districts: Indices
    horizons: Floats

    @classmethod
    def of(
        cls,
        whole: Problem,
        table: Table,
        shuffled: Indices,
        random: np.random.Generator,
        watch: Watch,
    ) -> "Miniature":
        """Hubs among the `shuffled` choices, spread as good centers are."""
        k, own = whole.k, whole.space.own_clients()
        assert k is not None and own is not None
        count = hub_count(whole.n_clients, k) // scales.SAMPLE
        hubs = scales.first_sample(whole, table, shuffled, count, random, watch)
        homes, distances = table.assign(hubs)
        homes = np.where(distances < np.inf, homes, len(hubs))
        districts = homes[own]
        districts[hubs] = np.arange(len(hubs))  # also where hubs lie at one place
        horizons = np.full(len(hubs), np.inf)
        if k > 2 * HORIZON:
            scattered = random.choice(hubs, k, replace=False)
            horizons = whole.space.nearest(scattered, HORIZON)[1][own[hubs], -1]
        problem = Problem(
            MergedSpace(whole.space, hubs, own[hubs], np.minimum(horizons, reach(whole))),
            k,
            whole.power,
            np.bincount(homes, whole.weights, len(hubs) + 1)[:-1].astype(float),
            np.searchsorted(hubs, whole.fixed),
            opening_costs=None if whole.opening_costs is None else whole.opening_costs[hubs],
            max_distance=whole.max_distance,
        )
        return cls(problem, hubs, homes, districts, horizons)

    def lifted(self, whole: Problem, state: State, paid: Floats) -> Floats:
        """The multipliers (n,) of the map's clients, who pay `paid` (n,) at some good centers."""
        shares = np.minimum(state.unsmoothed, weighted(self.problem, self.horizons))
        shares -= TILT * np.bincount(self.homes, paid, len(self.hubs) + 1)[:-1]
        shares /= np.where(self.problem.weights > 0, self.problem.weights, 1)
        return np.maximum(np.append(shares, 0)[self.homes] * whole.weights + TILT * paid, 0)

    def corrected(self, state: State, priced: Indices, gains: Floats, watch: Watch) -> Problem:
        """The problem with opening costs that make each hub gain what the best of its district did.

        The `priced` facilities, the hubs among them, have `gains` (m,) once `state` is lifted.
        """
        tops = np.append(gains[self.hubs], 0)
        np.maximum.at(tops, self.districts[priced], gains[priced])
        own = state.setting.table.gains(state.unsmoothed, np.arange(len(self.hubs)), watch).likely
        return replace(self.problem, opening_costs=own - tops[:-1])


def relaxed(problem: Problem, seed: int, watch: Watch, warm: State | None = None) -> State:
    """A miniature's LP, roughly. `ascent.ascend` would show its bound as the map's."""
    state = ascent.start(problem, MergedTable(problem), TOLERANCE, seed, watch, warm)
    with threadpool_limits(1, "blas"):  # its products are too short to share out
        while state.gap > TOLERANCE and state.rounds < (WARM_ROUNDS if warm else COLD_ROUNDS):
            state = ascent.step(state, lambda now: now.gap <= TOLERANCE, watch)
    return replace(state, unsmoothed=_leveled(state))


def _leveled(state: State) -> Floats:
    """The multipliers, lowered until no hub gains more than the price of a center.

    A hub that is fully open may gain more at no loss, but on the map its neighbors would too.
    """
    problem, table, multipliers = state.setting.problem, state.setting.table, state.unsmoothed
    clients, hubs, costs = table.pairs(multipliers, np.arange(problem.n_facilities))
    offers = multipliers[clients] - costs
    gains = np.bincount(hubs, offers, problem.n_facilities)
    excess = np.clip(gains - fees_of(problem) - state.now.price, 0, gains)
    cuts = np.zeros(len(multipliers))
    np.maximum.at(cuts, clients, offers * (excess / np.where(gains > 0, gains, 1))[hubs])
    return multipliers - cuts


def rounded(state: State, watch: Watch) -> Indices:
    """A miniature's centers, from swaps among its working set."""
    problem, table = state.setting.problem, state.setting.table
    start = np.union1d(np.argsort(-state.y, kind="stable")[: state.count], problem.fixed)
    caps = caps_for(problem, table, start, state.unsmoothed)
    core, swaps = ListedCore(problem, table, np.union1d(start, state.working), caps), Swaps(watch)
    chosen = swaps.descend(core, swaps.repair(core, core.mask(start)), SLACK * state.estimate)
    return core.facilities[chosen]
