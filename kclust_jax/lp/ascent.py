"""The tuned LP solver: a smoothed proximal method on the dual, over a working set."""

import math
from typing import NamedTuple

import jax
import numpy as np

from kclust_jax.arrays import Floats, Indices, bucket, padded, ranks_within, stable_order
from kclust_jax.lp import lists
from kclust_jax.lp.certificate import Certificate, ceilings
from kclust_jax.lp.compiling import compiled_round
from kclust_jax.lp.pricing import Pricer
from kclust_jax.lp.scales import Scales
from kclust_jax.problem.problem import Problem, choices, pairs_below
from kclust_jax.problem.space import Pairs
from kclust_jax.results import relative_gap
from kclust_jax.watch import Watch
from kclust_kernels import dual
from kclust_kernels.executors import EAGER


class Decay(NamedTuple):
    """A quantity that shrinks by `rate` each round, down to `floor`."""

    first: float
    rate: float
    floor: float

    def at(self, level: int) -> float:
        return max(self.first * self.rate**level, self.floor)


SMOOTHING = Decay(0.2, 0.6, 1e-8)
"""τ over a client's scale. Less is harder to optimize, and more biases the bound."""
STIFFNESS = Decay(0.07, 0.7, 0.015)
"""σ over the mean gain of the best k. Any lower, and the inner steps no longer converge."""
LATE, LATE_LEVEL = Decay(1, 0.93, 0.1), 30
"""In a run that outlasts so many levels, τ and σ shrink further by this factor."""
REACH = 0.03
"""The least that a multiplier may rise in a round, over its scale. More makes longer lists."""
GROWTH = 2.5
"""It may also rise by this many times its last rise, once for each round spent at its cap.
It may fall by this factor."""
BEYOND = 1.05
"""The guess at a cost past a list, over its cap. At 1, short lists would feign convergence."""
STEPS = (24, 2, 200)
"""Evaluations in the first round, added each round, and at most: late rounds need accuracy."""
FIRST_WORKING, WORKING = 8, 5
"""The working set's size over k: at random first, then chosen by gain."""
POOL = 48
"""Between full passes, so many facilities per center are priced on merit, and as many in turn."""
FULL_PASSES = 8
"""Rounds between passes over all facilities, which alone give a bound."""
AVERAGING = 0.3
"""The share of the past in the reported y. The average costs less than the noisy last iterate."""
LAG = 20
"""The schedule steps back until the gap is within this many times the smoothing."""
MOST_ROUNDS = 120
"""Several times what the slowest instances measured need for 1e-4."""
WARM_LEVEL = 3
"""Where in the schedule a warm start begins. From a very different k, a cold one is better."""


class Ascent:
    """The solver's state, which is O(n + m). Each `step` is one round.

    Attributes:
        y: (m,) the current openings.
        estimate: Their cost, with a guess at what clients pay beyond their lists.
        certificate: The best bound from a pass over all facilities.
        pass_seconds: What such a pass is expected to take.
        working: The facilities of the next round.
        listed: The number of pairs in the last round, which its time follows.
        served: The last round's facilities, its sorted pairs with the open ones, and its caps.
        aim: The gap at which the caller will stop, and `goal` a bound at which it will. A round
            that may reach either prices all facilities.
    """

    def __init__(
        self,
        problem: Problem,
        pricer: Pricer,
        *,
        tol: float,
        compiled: bool,
        seed: int = 0,
        warm: "Ascent | None" = None,
    ) -> None:
        self.problem, self.pricer, self.tol, self.compiled = problem, pricer, tol, compiled
        self.aim, self.goal, self.pass_seconds = tol, math.inf, 0.0
        self.served: tuple[Indices, Pairs, Floats] | None = None
        self.rounds, self.listed, self.estimate = 0, 0, math.inf
        self.certificate = Certificate.trivial(problem)
        self._budget = problem.k - len(problem.fixed)
        self._free = choices(problem)
        self._ceilings = ceilings(problem)
        self._rota = np.random.default_rng(seed).permutation(self._free)
        self.working = self._pool = np.sort(self._rota[: FIRST_WORKING * self._budget])
        self._scales = Scales(problem, self.working, self._budget)
        self._multipliers = np.minimum(self._scales.start, self._ceilings)
        self._rise, self._stuck = np.zeros((2, problem.n_clients))
        self._opening = np.zeros(problem.n_facilities)
        self._opening[self.working] = self._budget / len(self.working)
        self._level, self._price = 0, 0.0
        if warm is not None and 2 / 3 <= warm._budget / self._budget <= 3 / 2:
            self._resume(warm)
        self._average, self._unsmoothed = self._opening, self._multipliers

    @property
    def y(self) -> Floats:
        y = self._average.copy()
        y[self.problem.fixed] = 1
        return y

    @property
    def gap(self) -> float:
        """An estimate below the bound is as far from settled as one above it."""
        return relative_gap(*sorted((self.estimate, self.certificate.bound), reverse=True))

    @property
    def exhausted(self) -> bool:
        """Whether more rounds are in vain: too many have run, or no k centers serve everyone."""
        return self.rounds >= MOST_ROUNDS or self.certificate.proves_infeasible(self.problem)

    @property
    def at_checkpoint(self) -> bool:
        """Whether this round prices all facilities. A long run gets an early first bound."""
        long = math.prod(self.problem.space.shape) > 10**9
        return self.rounds % FULL_PASSES == 0 or (long and self.rounds == 3)

    @property
    def _late(self) -> float:
        return LATE.at(max(self._level - LATE_LEVEL, 0))

    def _share(self, level: int) -> float:
        """τ over a client's scale."""
        return max(SMOOTHING.at(level), min(5 * self.tol, 2e-3) * self._late)

    def _pool_size(self) -> int:
        return max(POOL * self._budget, len(self._free) // 32, (1 << 21) // self.problem.n_clients)

    def _resume(self, warm: "Ascent") -> None:
        """Carry on from the solution for another k."""
        self._multipliers = np.minimum(warm._multipliers, self._ceilings)
        self.working, self._pool = warm.working, warm._pool
        if len(self.working) < min(3 * self._budget, len(self._free)):
            self.working = np.union1d(self.working, np.flatnonzero(self._opening))
        self._opening, self._level = warm._opening, WARM_LEVEL

    def step(self, watch: Watch) -> None:
        """One round: inner steps on the working set, a pricing pass, and a new working set."""
        values = self._multipliers
        scales = self._scales.at(values)
        share = self._share(self._level)
        smoothing = np.where(scales > 0, share * scales, 1)
        reach = np.maximum(
            max(share, REACH) * scales, GROWTH ** np.maximum(self._stuck, 1) * self._rise
        )
        caps = np.minimum(values + reach, self._ceilings)
        pairs = pairs_below(self.problem, caps, self.working).by_client()
        watch.check()
        self._move(pairs, scales, smoothing, caps, share)
        served = pairs.where(self._average[self.working][pairs.facilities] > 0)
        beyond = np.minimum(BEYOND * caps, self._ceilings)
        self.estimate = _listed_cost(served, self._average[self.working], beyond)
        self.served, self.listed = (self.working, served, caps), len(pairs.clients)
        self.rounds += 1
        self._unsmoothed = np.clip(self._multipliers - smoothing / 2, 0, self._ceilings)
        priced, found = self._price_facilities(watch)
        self._choose_working_set(priced, found.gains, served)
        self._scales.follow(self._budget * max(self._price, 0))
        error = abs(self.estimate - max(found.bound, self.certificate.bound))
        self._level += 1
        while self._level and LAG * self._share(self._level) * self._unsmoothed.sum() < error:
            self._level -= 1

    def _move(
        self, pairs: Pairs, scales: Floats, smoothing: Floats, caps: Floats, stride: float
    ) -> None:
        """Run the inner steps, and take their multipliers and openings."""
        start, working = self._multipliers, self.working
        offers = np.maximum(start[pairs.clients] + smoothing[pairs.clients] - pairs.values, 0)
        gains = np.sort(np.bincount(pairs.facilities, offers, len(working)))[-self._budget :]
        # The median ignores the few facilities whose gain is huge because they stand alone.
        typical = float(np.median(gains[gains > 0])) if gains.any() else float(scales.max())
        clients, slots = len(start), len(working)
        if self.compiled:
            clients = bucket(clients, smallest=1024)
            slots = max(clients // 4, bucket(slots))
            slots = slots if slots == clients // 4 else max(slots, clients)
        data = dual.Round(
            multipliers=padded(start, clients),
            scales=padded(scales, clients),
            smoothing=padded(smoothing, clients, 1),
            caps=padded(caps, clients),
            opening=padded(self._opening[working], slots, -np.inf),
            stiffness=typical * STIFFNESS.at(self._level) * self._late,
            budget=float(self._budget),
            price=self._price,
            stride=stride,
        )
        rows = lists.lay_out(pairs, data.smoothing, compiled=self.compiled)
        steps = int(min(STEPS[0] + STEPS[1] * max(self._level, self.rounds), STEPS[2]))
        if self.compiled:
            with jax.enable_x64(True):
                values, opening, price = jax.device_get(compiled_round()(rows, data, steps))
        else:
            values, opening, price = dual.proximal_round(EAGER, rows, data, steps)
        self._multipliers = np.clip(values[: len(start)], start / GROWTH, caps + smoothing) * (
            scales > 0
        )
        held = (self._multipliers > caps) & (caps < self._ceilings)
        self._stuck = np.where(held, np.minimum(self._stuck + 1, 3), 0)
        self._rise, self._price = np.maximum(self._multipliers - start, 0), float(price)
        self._opening = np.zeros_like(self._opening)
        self._opening[working] = opening[: len(working)]
        self._average = self._averaged()

    def _averaged(self) -> Floats:
        if self._level < 5:
            return self._opening
        # Only facilities that are still open stay, and the rest of the mass is spread evenly.
        average = np.zeros_like(self._opening)
        kept = self.working[
            (self._opening[self.working] > 0) | (self._average[self.working] > 2e-3)
        ]
        mixed = (1 - AVERAGING) * self._opening[kept] + AVERAGING * self._average[kept]
        average[kept] = dual.project(EAGER, mixed, float(self._budget), 0.0)[0]
        return average

    def _price_facilities(self, watch: Watch) -> tuple[Indices, Certificate]:
        """Price the pool, and all facilities when a pass is due or could end the run."""
        turn = self._pool_size()
        due = self.at_checkpoint and self.pass_seconds < watch.remaining / 4
        if 4 * turn < len(self._free) and not due:
            self._rota = np.roll(self._rota, -turn)
            pool = np.unique(np.concatenate([self._pool, self.working, self._rota[:turn]]))
            hope = self._priced(pool, watch)
            enough = min((1 - self.aim) * self.estimate, self.goal)
            if hope.bound < enough or hope.bound <= self.certificate.bound:
                return pool, hope
        return self._free, self._full_pass(watch)

    def _priced(self, facilities: Indices, watch: Watch) -> Certificate:
        """The bound as if no other facility gained anything."""
        gains = np.zeros(self.problem.n_facilities)
        start = watch.seconds
        gains[facilities] = self.pricer.gains(self._unsmoothed, facilities, watch)
        self.pass_seconds = (watch.seconds - start) * len(gains) / len(facilities)
        return Certificate.of(self.problem, self._unsmoothed, gains)

    def _full_pass(self, watch: Watch) -> Certificate:
        found = self._priced(np.arange(self.problem.n_facilities), watch)
        if found.bound > self.certificate.bound:
            self.certificate = found
        return found

    def certify(self, watch: Watch) -> Certificate:
        """The best certificate, after a full pass at the current multipliers."""
        self._full_pass(watch)
        return self.certificate

    def _choose_working_set(self, priced: Indices, gains: Floats, served: Pairs) -> None:
        """Keep the support, and add the largest gains, spread over the support's cells."""
        support = np.flatnonzero(self._average + self._opening)
        others = np.setdiff1d(priced, support, assume_unique=True)
        others = others[np.argsort(-gains[others])]
        room = max(WORKING * self._budget - len(support), len(support) // 3, 16)
        if (own := self.problem.space.own_clients()) is not None and room < len(others):
            cells = np.zeros(self.problem.n_clients, dtype=np.intp)
            nearest = served.where(ranks_within(served.clients) == 0)
            cells[nearest.clients] = nearest.facilities + 1
            order = stable_order(cells[own[others]])
            others = others[order]
            crowding = 1 + ranks_within(cells[own[others]])
            excess = gains[others] - np.sort(gains[self.working])[-self._budget]
            others = others[np.argsort(-excess * crowding ** np.where(excess > 0, -1, 0.5))]
        self.working = np.union1d(support, others[:room])
        self._pool = others[: self._pool_size()]


def _listed_cost(pairs: Pairs, opening: Floats, beyond: Floats) -> float:
    """The cost of `opening`, if clients pay `beyond` (n,) for what their sorted `pairs` lack."""
    mass = opening[pairs.facilities]
    before = np.cumsum(mass) - mass
    before -= before[np.arange(len(mass)) - ranks_within(pairs.clients)]
    taken = np.clip(1 - before, 0, mass)
    lacking = 1 - np.bincount(pairs.clients, taken, len(beyond))
    return float(taken @ pairs.values + np.where(lacking > 1e-9, lacking, 0) @ beyond)
