"""Whether any k centers serve everyone. The tree needs such an answer to start from."""

import numpy as np
from scipy import sparse

from kclust_jax.problem.problem import UnreachableError, needs_center, reach
from kclust_jax.program import Program, optimize
from kclust_jax.search.incumbent import Incumbent

NO_NODE_LIMIT = 2**31 - 1
"""The most that HiGHS takes."""


def serve_everyone(best: Incumbent) -> None:
    """If `best` leaves a client out, offer it centers that do not, unless the watch expires.

    This is set cover, with no costs to guide multipliers, so HiGHS decides it.

    Raises:
        UnreachableError: There are no such centers.
    """
    problem, watch = best.problem, best.watch
    if best.cost < np.inf or best.certificate.proves_infeasible(problem) or watch.expired():
        return
    watch.stage, needy, everyone = "branch", needs_center(problem), np.arange(problem.n_facilities)
    pairs = problem.space.within(np.where(needy, reach(problem), 0), everyone)
    members = sparse.csr_array((np.ones(len(pairs.values)), pairs[:2]), shape=problem.space.shape)
    program = Program(members[needy], np.full(needy.sum(), np.inf))
    locked, start = np.isin(everyone, problem.fixed), np.isin(everyone, best.centers)
    y = optimize(program, problem.k, locked, 1, watch, start=start, nodes=NO_NODE_LIMIT)
    if y is not None:
        best.offer(np.flatnonzero(y > 0.5))
    elif not watch.expired():
        raise UnreachableError(
            f"branching proves that no {problem.k} centers have every client in reach: raise k"
        )
