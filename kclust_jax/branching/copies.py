"""Facilities that serve every client alike. Branching on one would only bring in the next."""

import hashlib

import numpy as np

from kclust_jax.arrays import ALL, Floats, Indices, row_blocks
from kclust_jax.branching.bounds import CLOSED, FREE, States
from kclust_jax.problem.problem import Problem, fees_of
from kclust_jax.watch import Watch


def find_copies(problem: Problem, states: States, gains: Floats, watch: Watch) -> Indices:
    """(c, 2) free facilities that no answer needs, each with the one that stands in for it.

    Copies have equal `gains` (m,), so few columns of costs need comparing.
    """
    live = np.flatnonzero(states != CLOSED)
    # A copy adds capacity, and under a given k it may be the cheapest way to make up the number.
    needed = problem.capacities is not None or (problem.opening_costs is not None and problem.k)
    _, kinds, counts = np.unique(gains[live], return_inverse=True, return_counts=True)
    suspects = live[(counts[kinds] > 1) & (not needed)]
    suspects = suspects[np.argsort(states[suspects] == FREE, kind="stable")]
    originals: dict[bytes, int] = {}
    copies, fees = [], fees_of(problem)
    for part in row_blocks(len(suspects), problem.n_clients):
        watch.check()
        columns = problem.costs(ALL, suspects[part]).T
        for facility, column in zip(suspects[part], columns, strict=True):
            name = hashlib.sha256(np.append(column, fees[facility]).tobytes()).digest()
            if originals.setdefault(name, facility) != facility and states[facility] == FREE:
                copies.append((facility, originals[name]))
    return np.array(copies[: len(live) - (problem.k or 1)], dtype=np.intp).reshape(-1, 2)
