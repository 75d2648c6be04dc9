"""From openings to near-optimal centers: round, repair, swap and recombine, in generations.

Effort is counted in pairs visited, not in seconds, so the same seed gives the same answer.
"""

import numpy as np

from kclust_jax.arrays import Floats, Indices, Mask
from kclust_jax.lp.certificate import best_facilities, cost_ceiling
from kclust_jax.problem.problem import Problem, is_small, nearest_costs
from kclust_jax.rounding import sample_roundings
from kclust_jax.search import drift
from kclust_jax.search.core import Core
from kclust_jax.search.incumbent import Incumbent
from kclust_jax.search.swaps import Swaps
from kclust_jax.watch import Watch

ROUNDINGS = 32
"""Roundings drawn. Swap search starts from the best of them first."""
BROOD = 4
"""New solutions in a generation. Recombining more at once is much slower, and little better."""
CANDIDATES = 6
"""Candidates per center, at least: those with the lowest reduced costs."""
CORE_PAIRS = 30_000
"""A core may grow to this many pairs, since a sweep over fewer is all overhead."""
BLOCK_PAIRS = 500_000
"""Pairs in one block of the last pass, over the facilities outside the core."""
MOST_EFFORT, FULL_EFFORT_GAP = 8e7, 0.003
"""Pairs to visit, from that gap on. A smaller gap leaves less to win, and gets less."""
SURE_EFFORT = 2e7
"""Past so many pairs, shaking ends, and the last pass goes on only while it gains something."""
HASTE = (10**6, 30)
"""In a core of more pairs, a parent's descent ends once a sweep gains less than so many slacks.
Its last sweeps cost as much as its first, and the child gets a full descent."""
PATIENCE = 3
"""Generations in a row without a gain that end the search."""
WIDE_GAP = 0.005
"""Each such gap adds as much patience again: the LP then says less about where the optimum is."""
TIED_GAP = 0.001
"""A gap that outlasts the first generation and is this wide calls for annealing."""
HEAT = (0.12, 0.02, 200)
"""Annealing's first and last temperature, over the price of a center, and its most sweeps."""
SHAKES, SHAKE_CENTERS, SHAKE_HEAT = 8, 32, 8
"""Tries at the end; the most centers, beyond which a try loses more in some places than it wins in
others; and the temperature, over a center's share of the gap."""
BRANCHING = (0.05, 20_000, 2000)
"""Above this gap, a core of at most so many pairs gets so many nodes of branch and bound."""


def _roundings(problem: Problem, y: Floats, seed: int) -> list[Indices]:
    if not is_small(problem):
        drawn = sample_roundings(problem, y, ROUNDINGS, seed=seed)
        return [drawn.facilities[row] for row in drawn.open]
    # Systematic sampling has Algorithm 1's marginals, and nothing to compile.
    random = np.random.default_rng(seed)
    orders = [random.permutation(np.flatnonzero(y)) for _ in range(ROUNDINGS)]
    marks = [np.floor(np.cumsum(y[order]) + random.random()) for order in orders]
    return [order[np.diff(mark, prepend=0) > 0] for order, mark in zip(orders, marks, strict=True)]


def _caps(best: Incumbent, centers: Indices) -> Floats:
    """Far enough that a client's list holds the center it would turn to if its own closed."""
    problem = best.problem
    costs = np.full((problem.n_clients, 3), np.inf)
    count = min(3, len(centers))
    costs[:, :count] = nearest_costs(problem, centers, count)[1]
    second, third = costs[:, 1], np.minimum(costs[:, 2], 2 * costs[:, 1])
    caps = np.maximum(np.maximum((second + third) / 2, second), 1.1 * best.certificate.multipliers)
    caps = np.minimum(caps, np.where(problem.weights > 0, cost_ceiling(problem), 0)) * (1 + 1e-9)
    # Where duplicates tie at no cost, the list must still hold them.
    paying = caps > 0
    return np.where(paying, caps, problem.weights * 1e-6 * min(caps[paying], default=1))


def _facilities_for(problem: Problem, pairs: int) -> int:
    """How many facilities make so many pairs: a list holds about 2.5 of every k."""
    return int(pairs * problem.k / (2.5 * problem.n_clients))


def _effort(best: Incumbent) -> float:
    return MOST_EFFORT * min(best.gap / FULL_EFFORT_GAP, 1) ** 1.5


def _slack(best: Incumbent) -> float:
    """A change in cost too small to matter."""
    return 0.1 * best.tol * best.bound


class _Search:
    def __init__(
        self, best: Incumbent, y: Floats, ranking: Indices, seed: int, watch: Watch
    ) -> None:
        self.best, self.watch, self.problem = best, watch, best.problem
        self.random = np.random.default_rng(seed)
        self.swaps = Swaps(watch)
        problem, gains = self.problem, best.certificate.gains
        self.price = float(np.median(gains[best_facilities(problem, gains)]))
        starts = [start for start in _roundings(problem, y, seed) if len(start)]
        watch.check()
        size = max(CANDIDATES * problem.k, _facilities_for(problem, CORE_PAIRS))
        support = np.flatnonzero(y)
        if len(support) > size:  # too wide to search whole: keep what a few roundings open
            starts = starts[: max(size // problem.k, BROOD)]
            support = np.concatenate(starts)
        chosen = [support, best.centers, ranking[:size]]
        samples = starts[: CORE_PAIRS // (3 * problem.n_clients)]
        caps = np.stack([_caps(best, centers) for centers in (best.centers, *samples)]).max(axis=0)
        self.core = Core.build(problem, np.unique(np.concatenate(chosen)), caps)
        watch.check()
        self.starts = sorted(map(self.core.mask, starts), key=self._promise)

    def _promise(self, start: Mask) -> float:
        return float(self.core.serve(start).first_costs.sum() + self.price * start.sum())

    def _offer(self, core: Core, chosen: Mask) -> bool:
        return self.best.offer(core.facilities[chosen])

    def _offspring(self, number: int) -> Mask:
        """A local optimum from the next rounding. Later ones are annealed, where gaps are wide."""
        chosen = self.swaps.repair(
            self.core, self.starts[number % len(self.starts)], self.problem.k
        )
        if number >= BROOD and self.best.gap > TIED_GAP:
            affordable = MOST_EFFORT / (4 * BROOD * (len(self.core.pairs.clients) + 1))
            sweeps = int(min(HEAT[2], affordable, self.problem.k))
            temperatures = self.price * np.geomspace(HEAT[0], HEAT[1], sweeps)
            chosen = self.swaps.anneal(self.core, chosen, temperatures, self.random)
        hasty = len(self.core.pairs.clients) > HASTE[0]
        return self.swaps.descend(self.core, chosen, hasty * HASTE[1] * _slack(self.best))

    def evolve(self) -> list[Mask]:
        """Recombine the best solution with one brood after another. Returns the last brood."""
        born = idle = 0
        while not born or self._worth_more(idle):
            before, brood = self.best.cost, []
            for number in range(born, born + BROOD):
                brood.append(self._offspring(number))
                if self.core.serve(brood[-1]).first_costs.sum() < self.best.cost:
                    self._offer(self.core, brood[-1])
                if self.best.proven:
                    return brood
                self.watch.check()
            from kclust_jax.search.recombine import recombine

            parents = [self.core.mask(self.best.centers), *brood]
            child = recombine(self.core, parents, _slack(self.best), self.watch)
            self._offer(self.core, self.swaps.descend(self.core, child))
            if self.best.proven:
                break
            born += BROOD
            idle = 0 if self.best.cost < before else idle + 1
        return brood

    def _worth_more(self, idle: int) -> bool:
        patience = PATIENCE * (1 + min(self.best.gap / WIDE_GAP, 3))
        return idle < patience and self.swaps.visited < _effort(self.best)

    def drift(self, brood: list[Mask]) -> None:
        """Drift from the best centers and, while the gap is wide, from each of `brood`."""
        if self.best.proven or not drift.applies(self.problem):
            return
        for start in (self.best.centers, *(self.core.facilities[one] for one in brood)):
            self.best.offer(drift.drifted(self.problem, start, self.watch))
            if self.best.gap < FULL_EFFORT_GAP or self.watch.stopped:
                return

    def branch(self) -> None:
        """Costs far from a metric defeat swaps, and small problems can afford branching."""
        if self.best.gap > BRANCHING[0] and len(self.core.pairs.clients) <= BRANCHING[1]:
            from kclust_jax.search.recombine import branch

            start = self.core.mask(self.best.centers)
            self._offer(
                self.core, branch(self.core, start, BRANCHING[2], _slack(self.best), self.watch)
            )


def _widen(best: Incumbent, ranking: Indices, reduced: Floats, watch: Watch) -> None:
    """Try swaps with every facility that the multipliers do not rule out, the likeliest first."""
    swaps, size = Swaps(watch), max(_facilities_for(best.problem, BLOCK_PAIRS), 1)
    sure = 0 if drift.applies(best.problem) else SURE_EFFORT  # drifting leaves little to find
    while swaps.visited < _effort(best):
        ranking = ranking[reduced[ranking] < best.cost - best.certificate.bound]
        if not len(ranking):
            return
        watch.check()
        facilities = np.union1d(best.centers, ranking[:size])
        core = Core.build(best.problem, facilities, _caps(best, best.centers))
        before = best.cost
        best.offer(facilities[swaps.descend(core, core.mask(best.centers))])
        swaps.visited += 4 * len(core.pairs.clients)  # building it costs as much
        if swaps.visited > sure and before - best.cost < 2 * _slack(best):
            return
        ranking = ranking[size:]


def _shake(best: Incumbent, ranking: Indices, seed: int, watch: Watch) -> None:
    """Jolt the centers and descend again, to find neighbors that gain only by moving together."""
    problem, gap = best.problem, best.cost - best.bound
    if problem.k > SHAKE_CENTERS or not 0 < gap < np.inf:
        return
    watch.check()
    facilities = np.union1d(best.centers, ranking[: CANDIDATES * problem.k])
    core = Core.build(problem, facilities, _caps(best, best.centers))
    swaps, random = Swaps(watch), np.random.default_rng(seed)
    temperatures = np.full(2, SHAKE_HEAT * gap / problem.k)
    for _ in range(SHAKES):
        jolted = swaps.anneal(core, core.mask(best.centers), temperatures, random)
        best.offer(facilities[swaps.descend(core, jolted)])
        if swaps.visited > SURE_EFFORT or watch.expired():
            return


def improve(best: Incumbent, y: Floats, seed: int, watch: Watch) -> None:
    """Offer `best` ever better centers, from the openings `y` (m,). May raise `Stopped`."""
    reduced, eligible = best.certificate.reduced_costs(best.problem), best.problem.space.eligible
    ranking = eligible[np.argsort(reduced[eligible], kind="stable")]
    untried = ranking
    if not best.proven:
        search = _Search(best, y, ranking, seed, watch)
        brood = search.evolve()
        search.branch()
        search.drift(brood)
        untried = ranking[~np.isin(ranking, search.core.facilities)]
    _shake(best, ranking, seed, watch)
    _widen(best, untried, reduced, watch)
