"""HiGHS's branch and cut on every pair in reach: for small problems, and as the last resort."""

from typing import NamedTuple

import numpy as np

from kclust_jax.arrays import Indices
from kclust_jax.capacity.answer import Answer
from kclust_jax.capacity.model import Model
from kclust_jax.capacity.transport import nearest_pairs, typical_cost
from kclust_jax.problem.problem import Problem
from kclust_jax.watch import Watch

PAIRS_FOR_BEST, PAIRS_FOR_ANY = 4000, 40_000
"""On larger models, HiGHS takes minutes: to look for the best assignment, and for any answer."""
NODES = 200
"""The most nodes of one search."""


class Outcome(NamedTuple):
    """A feasible answer if one was found, and whether it is proven that there is none."""

    answer: Answer | None
    impossible: bool = False


def exhaust(problem: Problem, centers: Indices | None, watch: Watch) -> Outcome:
    """The best assignment found for `centers`. With None, any centers whose assignment fits."""
    sites = np.arange(problem.n_facilities) if centers is None else centers
    if problem.n_clients * len(sites) > (PAIRS_FOR_ANY if centers is None else PAIRS_FOR_BEST):
        return Outcome(None)
    pairs = nearest_pairs(problem, sites, len(sites))
    if centers is None:
        pairs = pairs._replace(values=np.zeros(len(pairs.values)))
    model = Model(
        problem, sites, None if centers is None else np.ones(len(sites)), typical_cost(pairs)
    )
    model.add(pairs)
    model.make_whole(NODES, watch, first_will_do=centers is None)
    if not model.run(watch):
        return Outcome(None, model.verdict == "infeasible")
    opening, _, shares = model.primal()
    opened, used = opening > 0.5, model.pairs.where(shares > 0.5)
    labels = np.zeros(problem.n_clients, dtype=np.intp)
    labels[used.clients] = (np.cumsum(opened) - 1)[used.facilities]
    answer = Answer.of(problem, sites[opened], labels)
    return Outcome(answer if answer.score.feasible else None)
