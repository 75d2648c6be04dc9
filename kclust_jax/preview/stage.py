"""The preview: solve the map in miniature, and carry its centers and multipliers back.

The clients share their hub's multiplier, mostly in proportion to their weights. The facilities
around a hub then gain more or less than the hub did, by a fifth at worst, and the bound loses as
much. So the differences are charged to the hubs as opening costs, and the miniature is solved once
more.
"""

import math
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from kclust_jax.arrays import Floats, Indices, ranks_within, stable_order
from kclust_jax.engine import Table
from kclust_jax.engine.nearby import NearbyTable
from kclust_jax.engine.roads import RoadTable
from kclust_jax.lp import ascent, pricing, scales
from kclust_jax.lp.ascent import State
from kclust_jax.lp.certificate import ceilings
from kclust_jax.preview.merged import MergedSpace, MergedTable
from kclust_jax.problem.problem import Problem, choices, fees_of, weighted
from kclust_jax.search.candidates import caps_for, core_of
from kclust_jax.search.incumbent import Incumbent
from kclust_jax.search.listed import ListedCore
from kclust_jax.search.swaps import Swaps
from kclust_jax.watch import Stopped, Watch

HUBS_PER_CENTER = 16
"""With so few, the bound falls about 7% short. Four times as many halve that."""
MOST_PAIRS = 1 << 19
"""There are more hubs where each client pays for a few pairs of them, up to so many in all."""
FEWEST_CLIENTS = 10_000
"""A smaller map is solved soon after its kernels are compiled."""
MERGED_CLIENTS = 3
"""With fewer clients to a hub, the miniature saves too little."""
HORIZON = 4
"""A hub knows the others as far as to so many of k scattered facilities."""
TOLERANCE, COLD_ROUNDS, WARM_ROUNDS = 0.006, 5, 2
"""The miniature's LP ends at this gap, below the error of merging, or after so many rounds."""
USEFUL_GAP, MOST_PASSES = 0.08, 3
"""A wider gap calls for another correction, up to so many passes over all facilities."""
STARTING_GAP = 0.2
"""From a wider gap, the LP does better to start afresh."""
TILT = 0.6
"""A client that pays more than the others at its hub has so much of that added to its multiplier.
At 0 all reach equally far, as suits the plane; at 1 all offer the same, as suits dead ends."""
PROBES = 12
"""Facilities around each hub that are priced to find what the best of them gains."""
CANDIDATES, SLACK = 4, 3e-3
"""The swaps have so many candidates for each center, and end when a sweep gains less than this
share of the cost."""
PAST_COST = 1.25
"""They see each client's pairs up to so many times its multiplier or its cost, which is enough to
move a center within its cluster."""
LISTED_CLIENTS = 200_000
"""With more clients, the swaps are worth compiling."""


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

    def lifted(self, whole: Problem, multipliers: Floats, paid: Floats) -> Floats:
        """The hubs' `multipliers` as those of the clients, who pay `paid` (n,) at some centers."""
        shares = np.minimum(multipliers, weighted(self.problem, self.horizons))
        shares -= TILT * np.bincount(self.homes, paid, len(self.hubs) + 1)[:-1]
        shares /= np.where(self.problem.weights > 0, self.problem.weights, 1)
        return np.maximum(np.append(shares, 0)[self.homes] * whole.weights + TILT * paid, 0)


def _hub_count(problem: Problem) -> int:
    assert problem.k is not None
    affordable = math.isqrt(min(problem.n_clients, MOST_PAIRS // HORIZON) * problem.k)
    return max(HUBS_PER_CENTER * problem.k, affordable)


def _applies(problem: Problem, table: Table) -> bool:
    """Whether `problem` is a map with many clients to a center."""
    space = problem.space
    return (
        isinstance(table, NearbyTable | RoadTable)
        and problem.k is not None
        and problem.n_clients >= FEWEST_CLIENTS
        and problem.capacities is None
        and space.own_clients() is not None
        and MERGED_CLIENTS * _hub_count(problem) <= len(choices(problem))
    )


def _miniature(best: Incumbent, shuffled: Indices, random: np.random.Generator) -> Miniature:
    problem, table, own = best.problem, best.table, best.problem.space.own_clients()
    assert problem.k is not None and own is not None
    hubs = scales.first_sample(
        problem, table, shuffled, _hub_count(problem) // scales.SAMPLE, random
    )
    homes, distances = table.assign(hubs)
    homes = np.where(distances < np.inf, homes, len(hubs))
    best.watch.check()
    horizons = np.full(len(hubs), np.inf)
    if problem.k > 2 * HORIZON:
        scattered = random.choice(hubs, problem.k, replace=False)
        horizons = problem.space.nearest(scattered, HORIZON)[1][own[hubs], -1]
    small = Problem(
        MergedSpace(problem.space, hubs, own[hubs], horizons),
        problem.k,
        problem.power,
        np.bincount(homes, problem.weights, len(hubs) + 1)[:-1],
        np.searchsorted(hubs, problem.fixed),
        opening_costs=None if problem.opening_costs is None else problem.opening_costs[hubs],
        max_distance=problem.max_distance,
    )
    return Miniature(small, hubs, homes, homes[own], horizons)


def _relaxed(problem: Problem, seed: int, watch: Watch, warm: State | None = None) -> State:
    # Not `ascent.ascend`, which would show the miniature's bound as the map's.
    state = ascent.start(problem, MergedTable(problem), TOLERANCE, seed, watch, warm)
    with threadpool_limits(1, "blas"):  # its products are too short to share out
        while state.gap > TOLERANCE and state.rounds < (WARM_ROUNDS if warm else COLD_ROUNDS):
            state = ascent.step(state, lambda now: now.gap <= TOLERANCE, watch)
    return state


def _rounded(small: Miniature, state: State, watch: Watch) -> Indices:
    """Centers of the map, from swaps among the working set of its miniature."""
    problem, table = small.problem, state.setting.table
    start = np.union1d(np.argsort(-state.y, kind="stable")[: state.count], problem.fixed)
    caps = caps_for(problem, table, start, state.unsmoothed)
    core, swaps = ListedCore(problem, table, np.union1d(start, state.working), caps), Swaps(watch)
    chosen = swaps.descend(core, swaps.repair(core, core.mask(start)), SLACK * state.estimate)
    return small.hubs[core.facilities[chosen]]


def _firsts(facilities: Indices, groups: Indices, most: int) -> Indices:
    """The first `most` of `facilities` in each of their `groups` (m,)."""
    facilities = facilities[stable_order(groups[facilities])]
    return facilities[ranks_within(groups[facilities]) < most]


def _corrected(
    small: Miniature, state: State, priced: Indices, gains: Floats, seed: int, watch: Watch
) -> State:
    """The miniature's LP anew, with each hub made to gain as much as the best of its facilities.

    The `priced` facilities, the hubs among them, have `gains` (m,) at the multipliers of `state`.
    """
    tops = np.append(gains[small.hubs], 0)
    np.maximum.at(tops, small.districts[priced], gains[priced])
    own = state.setting.table.gains(state.unsmoothed, np.arange(len(small.hubs)), watch).likely
    return _relaxed(replace(small.problem, opening_costs=own - tops[:-1]), seed, watch, state)


def _candidates(best: Incumbent, small: Miniature) -> Indices:
    """The centers, and for each the best facilities of the best few hubs that it serves."""
    problem, gains, free = best.problem, best.certificate.gains, choices(best.problem)
    leaders = _firsts(free[np.argsort(-gains[free])], small.districts, 1)
    clusters = best.table.assign(best.centers)[0][problem.space.own_clients()]
    leaders = _firsts(leaders[np.argsort(-gains[leaders])], clusters, CANDIDATES)
    return np.union1d(best.centers, leaders)


def _polish(best: Incumbent, facilities: Indices, costs: Floats) -> None:
    problem, table, watch = best.problem, best.table, best.watch
    multipliers = best.certificate.multipliers
    caps = np.minimum(PAST_COST * np.maximum(multipliers, costs), ceilings(problem))
    watch.check()
    core = (
        ListedCore(problem, table, facilities, caps)
        if problem.n_clients <= LISTED_CLIENTS
        else core_of(problem, table, facilities, caps, watch)
    )
    slack = SLACK * min(best.cost, multipliers.sum())
    best.offer(facilities[Swaps(watch).descend(core, core.mask(best.centers), slack)])
    core.release()


def _preview(best: Incumbent, seed: int) -> Indices | None:
    """Offer `best` centers and a certificate. May raise `Stopped`.

    Returns a working set, if both are good enough for the LP to start from.
    """
    problem, table, watch = best.problem, best.table, best.watch
    random = np.random.default_rng(seed)
    shuffled = random.permutation(choices(problem))
    with ThreadPoolExecutor(1) as aside:  # pricing one facility compiles the kernel meanwhile
        aside.submit(table.gains, ceilings(problem), shuffled[:1], Watch())
        small = _miniature(best, shuffled, random)
        state = _relaxed(small.problem, seed, watch)
        best.offer(_rounded(small, state, watch))
    priced = np.union1d(_firsts(shuffled, small.districts, PROBES), small.hubs)
    costs, everything = table.ranked(best.centers, 1)[:, 0], np.arange(problem.n_facilities)
    paid = np.where(costs < np.inf, costs, 0)
    multipliers = small.lifted(problem, state.unsmoothed, paid)
    likely = pricing.priced(problem, table, multipliers, priced, watch)[0]
    for done in range(MOST_PASSES):
        state = _corrected(small, state, priced, likely.gains, seed, watch)
        multipliers, priced = small.lifted(problem, state.unsmoothed, paid), everything
        likely, sure = pricing.priced(problem, table, multipliers, priced, watch)
        best.certify(sure, likely.bound)
        if not best.bound > 0:
            return None
        if not done:
            _polish(best, _candidates(best, small), costs)
        if best.gap <= USEFUL_GAP:
            break
    watch.check()
    return _candidates(best, small) if best.gap <= STARTING_GAP else None


def _warmed(state: State, best: Incumbent, working: Indices) -> State:
    """The LP's first `state`, moved to the preview's centers, multipliers and `working` set."""
    multipliers, gains = best.certificate.multipliers, best.certificate.gains
    y, free = np.zeros(len(gains)), state.setting.rota
    y[best.centers] = 1
    usual = float(np.median((gains + fees_of(best.problem))[best.centers]))
    return replace(
        state,
        now=state.now._replace(multipliers=multipliers, opening=y),
        y=y,
        unsmoothed=multipliers,
        working=working,
        pool=free[np.argsort(-gains[free])[: ascent.POOL * state.count]],
        usual_gain=usual or state.usual_gain,
        level=ascent.WARM_LEVEL,
    )


def first_state(best: Incumbent, seed: int, warm: State | None, *, previewed: bool) -> State:
    """The LP's start, as of `ascent.start`. A large map may be `previewed` first.

    May raise `Stopped`, and then leaves `best` with an exact certificate.
    """
    problem, table, watch = best.problem, best.table, best.watch
    if not (previewed and _applies(problem, table)):
        return ascent.start(problem, table, best.tol, seed, watch, warm)
    try:
        working = _preview(best, seed)
        state = ascent.start(problem, table, best.tol, seed, watch, warm)
    except Stopped:
        best.certify(pricing.exact(problem, table, best.certificate, Watch()))
        raise
    return state if working is None or state.level else _warmed(state, best, working)
