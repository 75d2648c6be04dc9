"""The tuned LP solver: a smoothed proximal method on the dual, over a working set.

It is a `State` of O(n + m) numbers, a `step`, and a `Target` at which `ascend` stops.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from kclust_jax.arrays import Floats, Indices, dot
from kclust_jax.engine import Table, shared
from kclust_jax.lp import inner, pricing, scales, schedule, working_set
from kclust_jax.lp.certificate import Certificate, ceilings, price_of
from kclust_jax.lp.inner import Frame, Moved
from kclust_jax.lp.scales import Scales
from kclust_jax.lp.schedule import Headway
from kclust_jax.problem.problem import Problem, choices, fees_of
from kclust_jax.results import relative_gap
from kclust_jax.watch import Stopped, Watch
from kclust_kernels import dual
from kclust_kernels.executors import EAGER

REACH = 0.03
"""The least that a multiplier may rise in a round, over its scale. More makes more blocks."""
GROWTH, MOST_STUCK = 2.5, 3
"""It may also rise by this many times its last rise, once for each of so many rounds spent at its
cap. It may fall by this factor."""
BEYOND = 1.05
"""The guess at a cost past the blocks, over its cap. At 1, short lists would feign convergence."""
POOL, POOL_SHARE, POOL_ENTRIES = 48, 1 / 32, 1 << 21
"""Between full passes, so many facilities per center are priced on merit, and as many in turn; or
so large a share of all, or as many as make so many pairs."""
FULL_PASSES = 8
"""Rounds between passes over all facilities, which alone give a bound."""
EARLY_PASS, LONG_RUN = 3, 10**9
"""A run over so many pairs also has one after this round, if it has no bound yet."""
CHEAP_PASS = 0.25
"""A full pass is made in every round if it takes no more than this share of the inner steps."""
AVERAGING, AVERAGING_LEVEL, DUST = 0.3, 5, 2e-3
"""The share of the past in the reported y from that level on, and the least that the past keeps
open. The average costs less than the noisy last iterate."""
MOST_ROUNDS = 120
"""Several times what the slowest instances measured need for 1e-4."""
WARM_LEVEL, WARM_RATIO = 3, 1.5
"""Where in the schedule a warm start begins. If k differs by more, a cold one is better."""


class Setting(NamedTuple):
    """What stays the same from round to round. `rota` holds the choices, in a random order."""

    problem: Problem
    table: Table
    tol: float
    rota: Indices
    ceilings: Floats
    scales: Scales


@dataclass(frozen=True)
class State:
    """The solver between two rounds.

    Attributes:
        now: The last inner steps' result.
        y: (m,) the openings, averaged over rounds.
        estimate: Their cost, with a guess at what clients pay beyond the blocks.
        certificate: The best from a pass over all facilities. `pricing.exact` makes it L itself.
        likely: What that is expected to be.
        unsmoothed: (n,) the multipliers to price.
        working: The facilities of the next round.
        pool: The best of the others.
        rise: (n,) how far each multiplier rose, and `stuck` for how many rounds it was held back.
        usual_gain: That of the best k, before opening costs.
        floor: The least scale for a weight of 1.
        work: Entries visited by the last round's inner steps.
        pass_seconds: What a pass over all facilities is expected to take.
    """

    setting: Setting
    now: Moved
    y: Floats
    certificate: Certificate
    likely: float
    unsmoothed: Floats
    working: Indices
    pool: Indices
    rise: Floats
    stuck: Floats
    usual_gain: float
    floor: float
    estimate: float = math.inf
    headway: Headway = Headway()  # noqa: RUF009
    level: int = 0
    rounds: int = 0
    work: int = 0
    pass_seconds: float = 0.0

    @property
    def count(self) -> int:
        """The number of centers: k, or as many as are open."""
        return self.setting.problem.k or max(math.ceil(self.y.sum()), 1)

    @property
    def breadth(self) -> int:
        """The number of centers that the working set and the pool are sized for."""
        return self.count * self.headway.breadth

    @property
    def gap(self) -> float:
        """An estimate below the bound is as far from settled as one above it."""
        return relative_gap(*sorted((self.estimate, self.likely), reverse=True))

    @property
    def exhausted(self) -> bool:
        """Whether more rounds are in vain: too many have run, or no centers serve everyone."""
        return self.rounds >= MOST_ROUNDS or self.certificate.proves_infeasible(
            self.setting.problem
        )


Target = Callable[[State], bool]
"""Whether a state is good enough. A round that may end in one prices all facilities."""


def start(
    problem: Problem, table: Table, tol: float, seed: int, watch: Watch, warm: State | None = None
) -> State:
    """The state before the first round. A `warm` one is the same problem's, at another k."""
    table = shared(table, tol, watch)
    watch.check()
    random = np.random.default_rng(seed)
    rota = random.permutation(choices(problem))
    count = problem.k or scales.likely_count(problem, table, rota, watch)
    working = pool = scales.first_sample(problem, table, rota, count, random, watch)
    watch.check()
    sampled = Scales.of(problem, table, working, count, watch)
    setting = Setting(problem, table, tol, rota, ceilings(problem), sampled)
    multipliers, level = setting.scales.start, 0
    y: np.ndarray = np.bincount(working, minlength=problem.n_facilities) * min(
        count / len(working), 1.0
    )
    if warm is not None and 1 / WARM_RATIO <= warm.count / count <= WARM_RATIO:
        multipliers, y, level, pool = warm.now.multipliers, warm.now.opening, WARM_LEVEL, warm.pool
        working = (
            warm.working if len(warm.working) >= 3 * count else np.union1d(warm.working, working)
        )
    multipliers = np.minimum(multipliers, setting.ceilings)
    y = y.astype(np.float64)
    y[problem.fixed] = 1
    trivial, still = Certificate.trivial(problem), np.zeros(problem.n_clients)
    return State(
        setting=setting,
        now=Moved(multipliers, y, 0.0, trivial.tolls),
        y=y,
        certificate=trivial,
        likely=trivial.bound,
        unsmoothed=multipliers,
        working=working,
        pool=pool,
        rise=still,
        stuck=still,
        usual_gain=_usual(np.sort(table.gains(multipliers, working, watch).likely)[-count:]),
        floor=setting.scales.floor(problem, count * float(np.quantile(fees_of(problem), 0.25)), 0),
        level=level,
    )


def rounds(state: State, target: Target, watch: Watch) -> Iterator[State]:
    """The state after each round, until the `target` is met or the run is stopped."""
    watch.stage = "lp"
    try:
        while not (state.exhausted or target(state)):
            state = step(state, target, watch)
            watch.lower_bound = max(
                watch.lower_bound, state.certificate.integer_bound(state.setting.problem)
            )
            yield state
    except Stopped:
        return


def ascend(state: State, target: Target, watch: Watch) -> State:
    """The last of `rounds`."""
    for state in rounds(state, target, watch):  # noqa: B007, B020
        pass
    return state


def step(state: State, target: Target, watch: Watch) -> State:
    """One round: inner steps on the working set, a pricing pass, and a new working set."""
    state, cells = _move(state, watch)
    priced, found, state = _price(state, target, watch)
    problem, _, tol, *_ = state.setting
    support = (state.y > 0) | (state.now.opening > 0)
    price = price_of(
        problem,
        np.where(
            np.isin(np.arange(len(support)), state.working, kind="table"), found.gains, -np.inf
        ),
    )
    working, others = working_set.chosen(
        problem, support, priced, found.gains, price, cells, state.breadth
    )
    spending = state.count * max(state.now.price, 0) + dot(state.y, fees_of(problem))
    error = abs(state.estimate - max(found.bound, state.likely)) / (state.unsmoothed.sum() or 1.0)
    now = state.now
    if now.tolls is not None and found.tolls is not None:
        now = now._replace(tolls=np.where(support, now.tolls, found.tolls))
    return replace(
        state,
        now=now,
        working=working,
        pool=others[: _pool_size(state)],
        usual_gain=_usual((found.gains + fees_of(problem))[state.y > 0]) or state.usual_gain,
        floor=state.setting.scales.floor(problem, spending, state.floor),
        headway=state.headway.after(error, tol),
        level=schedule.following(state.level, tol, error),
    )


def _usual(gains: Floats) -> float:
    """The median ignores the few facilities whose gain is huge because they stand alone."""
    return float(np.median(gains[gains > 0])) if (gains > 0).any() else 0.0


def _move(state: State, watch: Watch) -> tuple[State, Indices]:
    """Take the inner steps. Also returns the cell of each client."""
    problem, table, tol, _, highest, _ = state.setting
    before, share = state.now.multipliers, schedule.smoothing(state.level, tol)
    sizes = state.setting.scales.at(problem, before, state.floor)
    smoothing = np.where(sizes > 0, share * sizes, 1)
    reach = np.maximum(max(share, REACH) * sizes, GROWTH ** np.maximum(state.stuck, 1) * state.rise)
    caps = np.minimum(before + reach, highest)
    blocks = table.blocks(caps, state.working, before, smoothing, watch)
    frame = Frame(problem, table, blocks, state.working, before, smoothing, sizes)
    stiffness = (state.usual_gain or float(sizes.max())) * schedule.stiffness(state.level)
    steps = schedule.steps(state.level, state.rounds)
    now = inner.moved(frame, state.now, caps, stiffness, share, steps)
    after = np.clip(now.multipliers, before / GROWTH, caps + smoothing) * (sizes > 0)
    now = now._replace(multipliers=after)
    y = _averaged(state, now.opening)
    estimate, cells = inner.cost_of(frame, y, now, np.minimum(BEYOND * caps, highest))
    table.recycle(blocks)
    # Clients with nothing open in reach make cells of their own, from runs of near ones.
    run = table.untiled(np.arange(table.members.size)) * state.count // problem.n_clients
    cells = np.where(cells < len(state.working), cells, len(state.working) + run)
    held = (after > caps) & (caps < highest)
    return replace(
        state,
        now=now,
        y=y,
        estimate=estimate,
        unsmoothed=np.clip(after - smoothing / 2, 0, highest),
        rise=np.maximum(after - before, 0),
        stuck=np.where(held, np.minimum(state.stuck + 1, MOST_STUCK), 0),
        rounds=state.rounds + 1,
        work=steps * table.size(blocks),
    ), cells


def _averaged(state: State, opening: Floats) -> Floats:
    if state.level < AVERAGING_LEVEL:
        return opening
    # Only facilities that are still open stay, and the rest of the mass is spread evenly.
    problem, average = state.setting.problem, np.zeros_like(opening)
    kept = state.working[(opening[state.working] > 0) | (state.y[state.working] > DUST)]
    mixed = (1 - AVERAGING) * opening[kept] + AVERAGING * state.y[kept]
    mixed[np.isin(kept, problem.fixed)] = np.inf
    average[kept] = dual.project(EAGER, mixed, problem.k, 0.0)[0]
    return average


def _pool_size(state: State) -> int:
    problem, choices = state.setting.problem, len(state.setting.rota)
    return max(POOL * state.breadth, int(POOL_SHARE * choices), POOL_ENTRIES // problem.n_clients)


def _price(state: State, target: Target, watch: Watch) -> tuple[Indices, Certificate, State]:
    """Price the pool; or all facilities, when that is cheap, due, or could meet the `target`.

    Returns the choices that were priced, their likely gains, and the state.
    """
    problem, table, _, rota, *_ = state.setting
    size, pairs = _pool_size(state), problem.n_clients * problem.n_facilities
    early = state.rounds == EARLY_PASS and pairs > LONG_RUN and not watch.lower_bound
    due = state.rounds % FULL_PASSES == 0 or early
    steps = schedule.steps(state.level, state.rounds - 1)
    cheap = table.pass_entries(state.work // steps, len(state.working)) < CHEAP_PASS * state.work
    if (
        4 * size < len(rota)
        and not cheap
        and not (due and state.pass_seconds < watch.remaining / 4)
    ):
        turn = rota.take(np.arange(size) + size * state.rounds, mode="wrap")
        pool = np.flatnonzero(np.bincount(np.concatenate([state.pool, state.working, turn])))
        began = watch.seconds
        hope = pricing.priced(problem, table, state.unsmoothed, pool, watch)[0]
        state = replace(state, pass_seconds=(watch.seconds - began) * len(rota) / len(pool))
        if hope.bound <= state.likely or not target(replace(state, likely=hope.bound)):
            return pool, hope, state
    return rota, *certified(state, watch)


def certified(state: State, watch: Watch) -> tuple[Certificate, State]:
    """A pass over all facilities: their likely gains, and the state with the best certificate."""
    problem, table, *_ = state.setting
    began, everything = watch.seconds, np.arange(problem.n_facilities)
    likely, sure = pricing.priced(problem, table, state.unsmoothed, everything, watch)
    state = replace(state, pass_seconds=watch.seconds - began)
    if sure.bound > state.certificate.bound:
        state = replace(state, certificate=sure, likely=likely.bound)
    return likely, state
