"""The best k centers among those of a few good solutions."""

from collections.abc import Sequence

import numpy as np

from kclust_jax.arrays import Floats, Indices, Mask
from kclust_jax.engine import Table
from kclust_jax.program import Program, optimize
from kclust_jax.search.core import Core
from kclust_jax.watch import Watch

PATCH = 600
"""Disputed candidates in one program. Branching slows down steeply with more."""
NODES = 30
"""Branch-and-bound nodes per program: a limit that, unlike seconds, gives the same answer twice."""
TANGLED = (300, 8)
"""A program with more sets than this, and so many per candidate, is left out. High dimension makes
them: they take seconds, and their LP is too weak to find anything."""


def _patches(program: Program, disputed: Mask) -> list[Indices]:
    """The `disputed` candidates in groups, with those that share clients kept together."""
    columns = np.flatnonzero(disputed)
    if len(columns) > PATCH:
        from scipy.sparse.csgraph import reverse_cuthill_mckee

        members = program.members[:, columns]
        columns = columns[reverse_cuthill_mckee((members.T @ members).tocsr(), True)]
    return np.array_split(columns, -(-len(columns) // PATCH)) if len(columns) else []


def recombine(
    core: Core, table: Table, parents: Sequence[Mask], slack: float, watch: Watch
) -> Mask:
    """A solution no worse than the best of `parents`, and within about `slack` of their best mix.

    No client goes farther than it does in some parent, which keeps the programs small.
    """
    nearest, costs = map(np.array, zip(*map(core.serve, parents), strict=True))
    totals = costs.sum(axis=1) + np.array(parents) @ core.fees
    child = parents[int(totals.argmin())].copy()
    offered, agreed = np.any(parents, axis=0), np.all(parents, axis=0)
    if np.array_equal(offered, agreed):
        return child
    farthest: Floats = costs.max(axis=0)
    settled = (nearest == nearest[0]).all(axis=0)
    columns = np.flatnonzero(offered)
    limits = np.where(settled, 0, np.nextafter(farthest * (1 + core.precision), np.inf))
    pairs = table.pairs(limits, core.facilities[columns]).by_client()
    pairs = pairs._replace(facilities=columns[pairs.facilities])
    program = Program.of(pairs, np.where(farthest < core.caps, np.inf, limits), core.size)
    program = program.rest(agreed).simplified(slack / 10)
    patches = _patches(program, offered & ~agreed)
    for patch in patches:
        if watch.expired():
            break
        outside = child.copy()
        outside[patch] = False
        part = program.rest(outside, patch)
        if len(part.penalties) > max(TANGLED[0], TANGLED[1] * len(patch)):
            continue
        start, free = child[patch], np.zeros(len(patch), dtype=bool)
        mix = optimize(
            part,
            core.k and int(start.sum()),
            free,
            totals.min(),
            watch,
            fees=core.fees[patch],
            start=start,
            nodes=NODES,
            gap=slack / len(patches),
        )
        if mix is not None:
            child[patch] = mix > 0.5
    return child if core.cost(child) <= totals.min() else parents[int(totals.argmin())]
