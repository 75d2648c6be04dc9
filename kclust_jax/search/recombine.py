"""The best k centers among those of a few good solutions."""

from collections.abc import Sequence

import numpy as np

from kclust_jax.arrays import Floats, Indices, Mask
from kclust_jax.program import Program, optimize
from kclust_jax.search.core import BEYOND, Core
from kclust_jax.watch import Watch

PATCH = 600
"""Disputed candidates in one program. Branching slows down steeply with more."""
NODES = 30
"""Branch-and-bound nodes per program: a limit that, unlike seconds, gives the same answer twice."""
TANGLED = (1000, 8)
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


def recombine(core: Core, parents: Sequence[Mask], slack: float, watch: Watch) -> Mask:
    """A solution no worse than the best of `parents`, and within about `slack` of their best mix.

    No client goes farther than it does in some parent, which keeps the programs small.
    """
    costs = np.array([core.serve(parent).first_costs for parent in parents])
    child = parents[int(costs.sum(axis=1).argmin())].copy()
    offered, agreed = np.any(parents, axis=0), np.all(parents, axis=0)
    farthest: Floats = costs.max(axis=0)
    pairs = core.pairs.where(offered[core.pairs.facilities])
    pairs = pairs.where(pairs.values <= farthest[pairs.clients])
    program = Program.of(pairs, np.where(farthest < core.caps, np.inf, farthest), core.size)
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
            int(start.sum()),
            free,
            costs.sum(axis=1).min(),
            watch,
            start=start,
            nodes=NODES,
            gap=slack / len(patches),
        )
        if mix is not None:
            child[patch] = mix > 0.5
    return child


def branch(core: Core, start: Mask, nodes: int, slack: float, watch: Watch) -> Mask:
    """The best solution that so many `nodes` of branch and bound find in the whole core."""
    program = Program.of(core.pairs, BEYOND * core.caps, core.size)
    cost = core.serve(start).first_costs.sum()
    found = optimize(
        program, int(start.sum()), core.locked, cost, watch, start=start, nodes=nodes, gap=slack
    )
    return start if found is None else found > 0.5
