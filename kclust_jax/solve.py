"""`solve`: the LP, its roundings, exactly k centers, and the proof of how good they are."""

from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from kclust_jax import capacitated, checks, stages
from kclust_jax.arrays import Indices
from kclust_jax.branching import close_gap, serve_everyone
from kclust_jax.engine import Table, table_for, together
from kclust_jax.lp import closed_form
from kclust_jax.lp.ascent import State
from kclust_jax.preview import first_state, preview
from kclust_jax.problem.problem import Problem, require_problem
from kclust_jax.rehearsal import rehearsal
from kclust_jax.results import Progress, Solution
from kclust_jax.search.incumbent import Incumbent
from kclust_jax.watch import Stopped, Watch

METHODS = ("auto", "paper")

Callback = Callable[[Progress], Any]


class _Options(NamedTuple):
    method: str
    seed: int
    tol: float
    exact: bool

    @classmethod
    def checked(cls, problem: Problem, method: Any, seed: Any, tol: Any, exact: Any) -> "_Options":
        require_problem(problem)
        if not isinstance(exact, bool | np.bool_):
            raise TypeError(f"exact must be True or False, not {exact!r}")
        method = checks.choice("method", method, METHODS)
        return cls(method, checks.seed(seed), checks.tolerance(tol), bool(exact))


class _Warm(NamedTuple):
    """What a solve leaves for the same problem at another k."""

    table: Table | None = None
    state: State | None = None


def _solved(
    best: Incumbent, state: State | None, init: Indices | None, options: _Options
) -> tuple[Solution, State | None]:
    """The stages, from the LP's first `state`. A problem with a closed form has none."""
    method, seed = options.method, options.seed
    if init is not None:
        best.offer(init)
    if state is not None:
        state = stages.relax(best, state, roughly=method == "auto")
        if method == "auto":
            stages.search(best, state, seed)
            state = stages.tighten(best, state, best.cost)
        else:
            stages.follow_paper(best, state, seed)
        stages.prove(best)
    elif not best.watch.stopped:
        stages.settle(best)
    if not len(best.centers):
        best.offer(stages.guess(best.problem, seed))
    if options.exact:
        serve_everyone(best)
    return best.solution(1 if state is None else state.rounds), state


def _pipeline(
    problem: Problem, options: _Options, watch: Watch, init: Indices | None, warm: _Warm
) -> tuple[Solution, _Warm]:
    method, seed, tol, exact = options
    if method == "paper":
        from kclust_jax.reduction import require_plain

        require_plain(problem)
    table, state = warm.table, None
    with suppress(Stopped):
        table = table or table_for(problem, tol, watch)
    best = Incumbent(problem, tol, watch, table)
    relaxes = table is not None and not closed_form.applies(problem)
    with rehearsal(best, table if relaxes else None) as previewed:
        if relaxes:
            try:
                start = preview(best, seed) if method == "auto" else None
                previewed()
                state = first_state(best, seed, warm.state, start)
            except Stopped:
                stages.prove(best)
        if problem.capacities is None:
            solution, state = _solved(best, state, init, options)
        else:
            solution, state = capacitated.solved(best, state, init, seed)
    if exact and not watch.stopped:
        solution = close_gap(problem, solution, tol, watch)
    return solution, _Warm(table, state)


def _in_all_processes(
    problem: Problem, options: _Options, watch: Watch, init: Indices | None, warm: _Warm
) -> tuple[Solution, _Warm]:
    """The pipeline, with one answer for all the processes of a cluster."""

    def work() -> Solution:
        nonlocal warm
        solution, warm = _pipeline(problem, options, watch, init, warm)
        return solution

    return together(problem, (options, init), watch, work), warm


def _first_centers(problem: Problem, init: Any) -> Indices:
    centers = np.sort(checks.indices("init", init, problem.n_facilities))
    if len(centers) != (problem.k or max(len(centers), 1)):
        raise ValueError(f"init has {len(centers)} centers; expected {problem.k or 'at least 1'}")
    if (lacking := np.setdiff1d(problem.fixed, centers)).size:
        raise ValueError(f"init lacks the fixed facilities {checks.listed(lacking)}")
    return centers


def solve(
    problem: Problem,
    *,
    method: str = "auto",
    seed: int = 0,
    tol: float = 1e-4,
    time_limit: float | None = None,
    callback: Callback | None = None,
    init: Any = None,
    exact: bool = False,
) -> Solution:
    """Choose k centers, and prove how near the optimum they are.

    Args:
        method: "auto" rounds the LP, then searches swaps and recombines. "paper" is the paper's
            whole chain, with no swap search.
        seed: The same seed gives the same answer, unless the run is stopped.
        tol: The gap at which an answer counts as optimal, and the search ends.
        time_limit: Seconds, after which the best answer so far is returned with a valid bound.
        callback: Called often with a `Progress`. If it returns true, the run ends as at a limit.
        init: Centers to start from. The answer is no worse.
        exact: Whether to branch until the gap is within `tol`.
    """
    options = _Options.checked(problem, method, seed, tol, exact)
    centers = None if init is None else _first_centers(problem, init)
    return _in_all_processes(problem, options, Watch(time_limit, callback), centers, _Warm())[0]


def sweep(
    problem: Problem,
    ks: Iterable[int],
    *,
    method: str = "auto",
    seed: int = 0,
    tol: float = 1e-4,
    time_limit: float | None = None,
    callback: Callback | None = None,
    exact: bool = False,
) -> list[Solution]:
    """`solve` for each of `ks` in turn, each LP starting from the one before.

    `time_limit` applies to each k. A `callback` that returns true ends the list at the current k.
    The other options are those of `solve`, but for `init`.
    """
    options = _Options.checked(problem, method, seed, tol, exact)
    if not isinstance(ks, Iterable):
        raise TypeError(f"ks must be a list or a range of numbers of centers, not {ks!r}")
    problems = [problem.with_k(k) for k in ks]
    if not problems:
        raise ValueError("ks is empty; give at least one number of centers")
    solutions, warm = [], _Warm()
    for each in problems:
        watch = Watch(time_limit, callback)
        solution, warm = _in_all_processes(each, options, watch, None, warm)
        solutions.append(solution)
        if watch.interrupted:
            break
    return solutions
