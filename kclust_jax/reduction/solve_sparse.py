"""Algorithm 7: from a pseudo-solution to k centers."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import lru_cache
from itertools import combinations
from typing import Any

import numpy as np

from kclust_jax import checks
from kclust_jax.arrays import ALL, Floats, Indices, row_blocks
from kclust_jax.problem.problem import Problem, total_cost
from kclust_jax.reduction import constants, greedy

REMEMBERED_CHOICES = 1 << 14
"""The f_i that are kept for the next (D, V): enough for every center, and small in memory."""


@dataclass(frozen=True, eq=False, repr=False)
class SparseSolution:
    """What Algorithm 7 found.

    Attributes:
        centers: (k,) distinct facility indices, sorted.
        cost: Their cost; `inf` if they cut a client off.
        dropped: The facilities of the pseudo-solution that the while loop closes, in order, if
            nothing stops it.
        losses: What each of those steps adds to the cost.
        threshold: B at A = `lower_bound` / t. A larger loss leads to the enumeration.
        candidates: The pairs (D, V) that were tried.
        finished: Whether every pair was tried that the lemma needs.
    """

    centers: Indices
    cost: float
    dropped: Indices
    losses: Floats
    threshold: float
    candidates: int
    finished: bool

    def __repr__(self) -> str:
        return (
            f"SparseSolution(k={len(self.centers)}, cost={self.cost:.10g}, "
            f"candidates={self.candidates}, finished={self.finished})"
        )


def solve_sparse(
    problem: Problem,
    pseudo_solution: Any,
    t: int = constants.DEFAULT_T,
    *,
    budget: int | None = constants.DEFAULT_CANDIDATES,
    lower_bound: float = 0.0,
) -> SparseSolution:
    """Algorithm 7: k centers from the facilities `pseudo_solution`, of which there may be more.

    At most `budget` pairs (D, V) with |V| < `t` are tried; `None` is all of them. The threshold B
    needs the optimum, which lies between `lower_bound` and the cost that dropping alone reaches.
    The enumeration runs wherever the B of some optimum in that range stops the while loop, and the
    best answer of all is returned. Fewer than k facilities are completed greedily.
    """
    constants.require_plain(problem)
    return reduce_pseudo_solution(
        problem,
        constants.checked_facilities(problem, pseudo_solution),
        checks.integer("t", t, 1),
        constants.checked_budget("budget", budget, 0),
        checks.number("lower_bound", lower_bound, 0),
        np.arange(problem.n_facilities),
        lambda: False,
    )


def reduce_pseudo_solution(
    problem: Problem,
    pseudo: Indices,
    t: int,
    budget: int | None,
    lower_bound: float,
    pool: Indices,
    stop: Callable[[], bool],
) -> SparseSolution:
    """`solve_sparse` on checked input. `pool` holds the facilities most likely to be missing."""
    pseudo = greedy.completed(problem, pseudo, pool)
    steps = [(free[0], losses[0]) for free, losses in greedy.cheapest_drops(problem, pseudo)]
    dropped = np.array([facility for facility, _ in steps], dtype=np.intp)
    losses = np.array([loss for _, loss in steps])
    losses[losses >= greedy.penalty(problem) / 2] = np.inf

    best = np.setdiff1d(pseudo, dropped)
    least = float(greedy.paid(problem, best).sum())
    pseudo_cost = float(greedy.paid(problem, pseudo).sum())
    low = constants.drop_threshold(problem, lower_bound, pseudo_cost, t)
    high = constants.drop_threshold(problem, max(least, lower_bound), pseudo_cost, t)
    earlier = np.maximum.accumulate(np.append(low, losses))[:-1]
    stops = np.flatnonzero((losses > earlier) & (earlier <= high))

    searches = [_candidates(problem, np.setdiff1d(pseudo, dropped[:at]), t, pool) for at in stops]
    tried, finished = 0, not searches
    if searches and budget != 0 and not stop():
        for centers in _in_turn(searches):
            if tried == budget or stop():
                break
            tried += 1
            if (cost := float(greedy.paid(problem, centers).sum())) < least:
                best, least = centers, cost
        else:
            finished = True
    if len(best) < constants.required_k(problem):  # some f_i coincide, with each other or with V
        best = greedy.completed(problem, best, pool)
        best = np.setdiff1d(best, [free[0] for free, _ in greedy.cheapest_drops(problem, best)])
    return SparseSolution(best, total_cost(problem, best), dropped, losses, low, tried, finished)


def _in_turn(searches: list[Iterator[Indices]]) -> Iterator[Indices]:
    """One item of each of `searches`, over and over, until all have ended."""
    while searches:
        search = searches.pop(0)
        if (item := next(search, None)) is not None:
            searches.append(search)
            yield item


def _candidates(problem: Problem, kept: Indices, t: int, pool: Indices) -> Iterator[Indices]:
    """Every S_{D,V} for T′ = `kept`, the most promising first.

    Those are the ones that drop facilities of small loss, for a V that makes up for them best.
    """
    free, _ = next(greedy.cheapest_drops(problem, kept))
    extra = len(kept) - constants.required_k(problem)
    replacement = _replacements(problem, kept)

    rest = np.setdiff1d(kept, free[: min(extra + 1, len(kept) - 1)])
    ranked = pool[np.argsort(-greedy.gains(problem, greedy.paid(problem, rest), pool))]
    others = np.setdiff1d(np.arange(problem.n_facilities), pool)
    ranked = np.setdiff1d(np.append(ranked, others), problem.fixed, assume_unique=True)

    for left_out, added in _subsets(len(free), len(ranked), extra, t):
        new = tuple(ranked[list(added)].tolist())
        moved = [replacement(center, new) for center in np.delete(free, left_out).tolist()]
        yield np.unique(np.array([*problem.fixed, *moved, *new], dtype=np.intp))


def _subsets(
    members: int, facilities: int, extra: int, t: int
) -> Iterator[tuple[tuple[int, ...], tuple[int, ...]]]:
    """Each way to leave out `extra` + v `members` and add v < `t` `facilities`, by their ranks.

    Stage s brings in one more rank of each kind, so low ranks are exhausted first.
    """
    yield tuple(range(extra)), ()
    for stage in range(1, max(members - extra, facilities if t > 1 else 0) + 1):
        outgoing, incoming = min(extra + stage, members), min(stage, facilities)
        for size in range(min(t - 1, incoming, outgoing - extra) + 1):
            for left_out in combinations(range(outgoing), extra + size):
                if left_out[-1] == extra + stage - 1:
                    yield from ((left_out, new) for new in combinations(range(incoming), size))
                elif size and stage <= facilities:
                    earlier = combinations(range(stage - 1), size - 1)
                    yield from ((left_out, (*new, stage - 1)) for new in earlier)


def _replacements(problem: Problem, kept: Indices) -> Callable[[int, tuple[int, ...]], int]:
    """The function from i in T′ = `kept` and V to f_i."""
    space, everything = problem.space, np.arange(problem.n_facilities)
    radius, ceiling = constants.search_radius(problem), greedy.penalty(problem)

    @lru_cache(len(kept))
    def balls(center: int) -> tuple[Indices, Indices]:
        """CBall(i, ξ L_i), and FBall(i, δ L_i) with i first."""
        distances = space.facility_distances(np.array([center]), everything)[0]
        spacing = distances[kept[kept != center]].min()
        clients = space.distances(ALL, np.array([center]))[:, 0] < constants.XI * spacing
        near = np.flatnonzero((distances < radius * spacing) & (everything != center))
        return np.flatnonzero(clients), np.append(center, near)

    @lru_cache(1)
    def served_by(new: tuple[int, ...]) -> Floats:
        return greedy.paid(problem, np.array(new)) if new else np.full(problem.n_clients, ceiling)

    @lru_cache(REMEMBERED_CHOICES)
    def replacement(center: int, new: tuple[int, ...]) -> int:
        clients, near = balls(center)
        if len(near) == 1:
            return center
        totals = np.zeros(len(near))
        for rows in row_blocks(len(clients), len(near)):
            costs = problem.costs(clients[rows], near)
            totals += np.minimum(costs, served_by(new)[clients[rows], None]).sum(axis=0)
        return int(near[totals.argmin()])

    return replacement
