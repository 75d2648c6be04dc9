"""Whether branching is worth suggesting."""

from kclust_jax.problem.problem import Problem
from kclust_jax.results import Solution

MOST_CLIENTS = 5000
"""With more, a batch of nodes takes seconds."""
WIDEST_GAP_TIMES_K = 0.2
"""The tree grows exponentially with the gap, counted in mean costs of a cluster. Up to this figure,
trees have had a few hundred nodes at most."""
TINY_FACILITIES = 30
"""Among so few, even a wide gap leaves a small tree."""


def ends_soon(problem: Problem, solution: Solution) -> bool:
    """Whether `exact=True` is likely to close the gap that `solution` leaves within seconds."""
    if solution.status != "feasible" or solution.tree is not None or problem.capacities is not None:
        return False
    narrow = solution.gap * len(solution.centers) <= WIDEST_GAP_TIMES_K
    return problem.n_clients <= MOST_CLIENTS and (narrow or problem.n_facilities <= TINY_FACILITIES)
