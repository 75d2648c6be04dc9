"""`solve`: the LP, its roundings, exactly k centers, and the proof of how good they are."""

import math
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import Any

import numpy as np

from kclust_jax import checks
from kclust_jax.lp import closed_form
from kclust_jax.lp.ascent import Ascent
from kclust_jax.lp.certificate import best_facilities
from kclust_jax.lp.pricing import Pricer
from kclust_jax.problem.problem import Problem, is_small, require_problem
from kclust_jax.results import Progress, Relaxation, Solution, relative_gap
from kclust_jax.search.core import Core
from kclust_jax.search.incumbent import Incumbent
from kclust_jax.watch import Stopped, Watch

METHODS = ("auto", "paper")
LP_SHARE = 0.7
"""The share of a time limit after which the LP gives way to the search."""
ROUGH_PAIRS = 5 * 10**7
"""Beyond so many pairs, the LP pauses at `ROUGH` times the tolerance, which is ample for rounding.
It goes on only if the centers found might then be proven optimal."""
ROUGH = 5
DEAR_PAIRS, ROUGHEST, WIDE = 10**6, 35, 50
"""Smooth data make long lists, and late rounds that cost far more than they add to the bound. Past
so many listed pairs the LP pauses sooner, at up to `ROUGHEST` times the tolerance. It resumes if
that is likely to bring the answer's gap within `WIDE` times the tolerance."""
LAST_ROUNDS, NEAR = 12, 2.5
"""The most rounds spent after the search on proving its answer optimal, and the widest gap, over
the tolerance, that they are likely to close."""
GRACE = 0.3
"""Seconds of swap search for a run that is stopped before its search began."""

Callback = Callable[[Progress], Any]


def _draft(best: Incumbent, ascent: Ascent, watch: Watch) -> None:
    """Offer centers read off the LP's own lists, with swaps until `watch` expires."""
    from kclust_jax.search.swaps import Swaps

    problem = best.problem
    if ascent.served is None:
        best.offer(best_facilities(problem, ascent.y))
        return
    if len(best.centers) and ascent.listed > 2 * DEAR_PAIRS:
        return  # a search of such lists would take longer than the rounds themselves
    facilities, pairs, caps = ascent.served
    core = Core(facilities, pairs, caps, locked=np.zeros(len(facilities), dtype=bool))
    swaps = Swaps(watch)
    chosen = swaps.repair(core, ascent.y[facilities] > 0.5, problem.k - len(problem.fixed))
    best.offer(np.union1d(facilities[swaps.descend(core, chosen)], problem.fixed))


def _has_time(ascent: Ascent, watch: Watch) -> bool:
    """Whether the LP may go on. Time is kept for a last bound, if one fits at all."""
    reserve = ascent.pass_seconds if watch.allows(ascent.pass_seconds, 1) else 0
    return watch.allows(reserve, LP_SHARE)


def _likely_gap(best: Incumbent, ascent: Ascent) -> float:
    """The gap to the LP's optimum, which lies near the middle of the LP's own gap, or below."""
    return relative_gap(best.cost, (ascent.estimate + ascent.certificate.bound) / 2)


def _ascend(best: Incumbent, ascent: Ascent, worthwhile: Callable[[], bool]) -> None:
    best.watch.stage = "lp"
    while not (best.proven or ascent.exhausted) and worthwhile() and ascent.gap > ascent.aim:
        ascent.step(best.watch)
        best.certify(ascent.certificate)
        if ascent.at_checkpoint:
            _draft(best, ascent, best.watch)


def _paper(best: Incumbent, ascent: Ascent, seed: int) -> None:
    from kclust_jax.reduction import paper_centers

    problem, watch = best.problem, best.watch
    while ascent.gap > best.tol and not ascent.exhausted and _has_time(ascent, watch):
        ascent.step(watch)
        best.certify(ascent.certificate)
    certificate = ascent.certificate
    relaxation = Relaxation(
        ascent.y,
        ascent.estimate,
        certificate.bound,
        certificate.multipliers,
        "feasible",
        ascent.rounds,
    )
    watch.stage = "paper"
    best.offer(paper_centers(problem, relaxation, seed=seed, stop=watch.expired))


def _auto(best: Incumbent, ascent: Ascent, seed: int) -> None:
    from kclust_jax.search.improve import improve

    watch = best.watch
    large = math.prod(best.problem.space.shape) > ROUGH_PAIRS
    rough = ROUGH if large else 1

    def affordable() -> bool:
        dearness = max(ascent.listed / DEAR_PAIRS, 1) ** 2 if large else 1
        ascent.aim = best.tol * min(rough * dearness, ROUGHEST)
        return _has_time(ascent, watch)

    _ascend(best, ascent, affordable)
    cut_short = ascent.gap > ascent.aim and not (ascent.exhausted or best.proven)
    if cut_short and watch.allows(ascent.pass_seconds, 1):
        best.certify(ascent.certify(watch))
    if not len(best.centers):
        _draft(best, ascent, best.watch)
    if best.gap > 0:
        watch.stage = "search"
        improve(best, ascent.y, seed, watch)
    ascent.aim, ascent.goal = rough * best.tol, (1 - WIDE * best.tol) * best.cost
    _ascend(best, ascent, lambda: _likely_gap(best, ascent) < WIDE * best.tol < best.gap)
    ascent.aim = best.tol / 4
    last_round = math.inf if cut_short else ascent.rounds + LAST_ROUNDS
    ascent.goal = (1 - best.tol) * best.cost

    def provable() -> bool:
        hopeful = _likely_gap(best, ascent) < best.tol and best.gap < NEAR * best.tol
        return (hopeful or cut_short) and ascent.rounds < last_round

    _ascend(best, ascent, provable)


def _solve(
    problem: Problem, method: str, seed: int, tol: float, watch: Watch, warm: Ascent | None
) -> tuple[Solution, Ascent | None]:
    best, pricer = Incumbent(problem, tol, watch), Pricer(problem)
    if closed_form.applies(problem):
        try:
            centers, certificate = closed_form.optimum(problem, pricer, watch)
            best.certify(certificate)
        except Stopped:
            centers = best_facilities(
                problem, np.random.default_rng(seed).random(problem.n_facilities)
            )
        best.offer(centers)
        return best.solution(iterations=1), None
    ascent = Ascent(problem, pricer, tol=tol, compiled=not is_small(problem), seed=seed, warm=warm)
    with suppress(Stopped):
        (_auto if method == "auto" else _paper)(best, ascent, seed)
    if watch.stopped and (watch.stage == "lp" or not len(best.centers)):
        _draft(best, ascent, Watch(GRACE if method == "auto" else 0))
    return best.solution(ascent.rounds), ascent


def solve(
    problem: Problem,
    *,
    method: str = "auto",
    seed: int = 0,
    tol: float = 1e-4,
    time_limit: float | None = None,
    callback: Callback | None = None,
) -> Solution:
    """Choose k centers, and prove how near the optimum they are.

    Args:
        method: "auto" rounds the LP, then searches swaps and recombines. "paper" is the paper's
            whole chain, with no swap search.
        seed: The same seed gives the same answer, unless the run is stopped.
        tol: The gap at which an answer counts as optimal, and the search ends.
        time_limit: Seconds, after which the best answer so far is returned with a valid bound.
        callback: Called often with a `Progress`. If it returns true, the run ends as at a limit.
    """
    require_problem(problem)
    return sweep(
        problem,
        [problem.k],
        method=method,
        seed=seed,
        tol=tol,
        time_limit=time_limit,
        callback=callback,
    )[0]


def sweep(
    problem: Problem,
    ks: Iterable[int],
    *,
    method: str = "auto",
    seed: int = 0,
    tol: float = 1e-4,
    time_limit: float | None = None,
    callback: Callback | None = None,
) -> list[Solution]:
    """`solve` for each of `ks` in turn, each LP starting from the one before.

    `time_limit` applies to each k. A `callback` that returns true ends the list at the current k.
    The other options are those of `solve`.
    """
    require_problem(problem)
    checks.choice("method", method, METHODS)
    seed, tol = checks.seed(seed), checks.tolerance(tol)
    if not isinstance(ks, Iterable):
        raise TypeError(f"ks must be a list or a range of numbers of centers, not {ks!r}")
    problems = [problem.with_k(k) for k in ks]
    if not problems:
        raise ValueError("ks is empty; give at least one number of centers")
    solutions, warm = [], None
    for each in problems:
        watch = Watch(time_limit, callback)
        solution, warm = _solve(each, method, seed, tol, watch, warm)
        solutions.append(solution)
        if watch.interrupted:
            break
    return solutions
