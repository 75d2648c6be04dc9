"""The preview: solve the map in miniature, and carry its centers and multipliers back.

The clients share their hub's multiplier. The facilities around a hub then gain more or less than
the hub did, by a fifth at worst, and the bound loses as much. So the differences are charged to the
hubs as opening costs, and the miniature is solved once more.
"""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from kclust_jax.arrays import Indices, ranks_within, stable_order
from kclust_jax.engine import Table
from kclust_jax.engine.nearby import NearbyTable
from kclust_jax.engine.roads import RoadTable
from kclust_jax.lp import ascent, pricing
from kclust_jax.lp.ascent import State
from kclust_jax.lp.certificate import ceilings
from kclust_jax.preview.miniature import SLACK, Miniature, hub_count, relaxed, rounded
from kclust_jax.problem.problem import Problem, choices, fees_of
from kclust_jax.search import drift
from kclust_jax.search.candidates import core_of
from kclust_jax.search.incumbent import Incumbent
from kclust_jax.search.listed import ListedCore
from kclust_jax.search.swaps import Swaps
from kclust_jax.watch import Watch

FEWEST_CLIENTS = {NearbyTable: 50_000, RoadTable: 10_000}
"""A smaller map is solved soon after its kernels are compiled, and sooner with no preview."""
FEWEST_MERGED = 3
"""With fewer facilities to a hub, the miniature saves too little."""
PROBES = 12
"""Facilities around each hub that are priced to find what the best of them gains."""
USEFUL_GAP, MOST_PASSES = 0.08, 3
"""A wider gap calls for another correction, up to so many passes over all facilities."""
STARTING_GAP = 0.2
"""From a wider gap, the LP does better to start afresh."""
CANDIDATES = 4
"""Facilities near each center with which it may be swapped."""
PAST_COST = 1.25
"""The swaps see each client's pairs up to so many times its multiplier or its cost, which is enough
to move a center within its cluster."""
LISTED_CLIENTS = 250_000
"""With more clients, the swaps are worth compiling."""


class Start(NamedTuple):
    """The centers that suit the preview's multipliers, and a `working` set that holds them."""

    centers: Indices
    working: Indices


def preview(best: Incumbent, seed: int) -> Start | None:
    """On a large map, offer `best` centers and a certificate. May raise `Stopped`.

    Returns a start for the LP, if both are good enough for that.
    """
    problem = best.problem
    if not _applies(problem, best.table):
        return None
    start = _in_miniature(best, seed)
    if drift.applies(problem):
        centers = best.crowd.drifted(best.centers, best.watch)[0]
        if len(centers) == problem.k:
            best.offer(centers)
    return start


def first_state(best: Incumbent, seed: int, warm: State | None, start: Start | None) -> State:
    """The LP's start: from a `warm` state, else from a preview's `start`, else afresh.

    May raise `Stopped`.
    """
    state = ascent.start(best.problem, best.table, best.tol, seed, best.watch, warm)
    return state if start is None or state.level else _warmed(state, best, start)


def _applies(problem: Problem, table: Table) -> bool:
    """Whether `problem` is a map with many clients to a center."""
    return (
        problem.n_clients >= FEWEST_CLIENTS.get(type(table), np.inf)
        and problem.k is not None
        and problem.capacities is None
        and problem.space.own_clients() is not None
        and FEWEST_MERGED * hub_count(problem.n_clients, problem.k) <= len(choices(problem))
    )


def _in_miniature(best: Incumbent, seed: int) -> Start | None:
    problem, table, watch = best.problem, best.table, best.watch
    random = np.random.default_rng(seed)
    shuffled = random.permutation(choices(problem))
    watch.check()
    with ThreadPoolExecutor(1) as aside:  # pricing one facility compiles the kernel meanwhile
        aside.submit(table.gains, ceilings(problem), shuffled[:1], Watch())
        small = Miniature.of(problem, table, shuffled, random, watch)
        state = relaxed(small.problem, seed, watch)
        best.offer(small.hubs[rounded(state, watch)])
    paid = np.nan_to_num(table.ranked(best.centers, 1)[:, 0], posinf=0)
    priced = np.union1d(_firsts(shuffled, small.districts, PROBES), small.hubs)
    likely = pricing.priced(problem, table, small.lifted(problem, state, paid), priced, watch)[0]
    for done in range(MOST_PASSES):
        state = relaxed(small.corrected(state, priced, likely.gains, watch), seed, watch, state)
        multipliers, priced = small.lifted(problem, state, paid), np.arange(problem.n_facilities)
        likely, sure = pricing.priced(problem, table, multipliers, priced, watch)
        best.certify(sure, likely.bound)
        if not best.bound > 0:
            return None
        if not done:
            leaders = _leaders(best, small)
            best.offer(np.sort(leaders[rounded(state, watch)]))
            _polish(best, _candidates(best, leaders))
        watch.check()
        if best.gap <= USEFUL_GAP:
            break
    if best.gap > STARTING_GAP:
        return None
    return Start(best.centers, _candidates(best, _leaders(best, small)))


def _firsts(facilities: Indices, groups: Indices, most: int) -> Indices:
    """The first `most` of `facilities` in each of their `groups` (m,)."""
    facilities = facilities[stable_order(groups[facilities])]
    return facilities[ranks_within(groups[facilities]) < most]


def _leaders(best: Incumbent, small: Miniature) -> Indices:
    """For each hub, the facility of its district that gains most, unless the hub is fixed."""
    free, leaders = choices(best.problem), np.append(small.hubs, 0)
    found = _firsts(free[np.argsort(-best.certificate.gains[free])], small.districts, 1)
    leaders[small.districts[found]] = found
    leaders[small.problem.fixed] = best.problem.fixed
    return leaders[:-1]


def _candidates(best: Incumbent, leaders: Indices) -> Indices:
    """The centers, and for each the best few of the `leaders` that it serves."""
    clusters = best.table.assign(best.centers)[0][best.problem.space.own_clients()]
    leaders = leaders[np.argsort(-best.certificate.gains[leaders])]
    return np.union1d(best.centers, _firsts(leaders, clusters, CANDIDATES))


def _polish(best: Incumbent, facilities: Indices) -> None:
    """Swap among `facilities`, for all the clients."""
    problem, table, watch = best.problem, best.table, best.watch
    multipliers, costs = best.certificate.multipliers, table.ranked(best.centers, 1)[:, 0]
    caps = np.minimum(PAST_COST * np.maximum(multipliers, costs), ceilings(problem))
    watch.check()
    core = (
        ListedCore(problem, table, facilities, caps)
        if problem.n_clients <= LISTED_CLIENTS
        else core_of(problem, table, facilities, caps, watch)
    )
    chosen = Swaps(watch).descend(core, core.mask(best.centers), SLACK * best.bound)
    best.offer(facilities[chosen])
    core.release()


def _warmed(state: State, best: Incumbent, start: Start) -> State:
    """The LP's first `state`, moved to the preview's multipliers and `start`."""
    multipliers, gains = best.certificate.multipliers, best.certificate.gains
    y, free = np.zeros(len(gains)), state.setting.rota
    y[start.centers] = 1
    usual = float(np.median((gains + fees_of(best.problem))[start.centers]))
    return replace(
        state,
        now=state.now._replace(multipliers=multipliers, opening=y),
        y=y,
        unsmoothed=multipliers,
        working=start.working,
        pool=free[np.argsort(-gains[free])[: ascent.POOL * state.count]],
        usual_gain=usual or state.usual_gain,
        level=ascent.WARM_LEVEL,
    )
