"""How hard the search tries. Effort is counted in work, so the same seed gives the same answer."""

from kclust_jax.problem.problem import is_small
from kclust_jax.search.incumbent import Incumbent

MOST, FULL_GAP = 8e7, 0.003
"""The work of a stage, from that gap on. A smaller gap leaves less to win, and gets less."""
LEAST_LARGE, PER_CLIENT = 4e6, 200
"""On a large problem a stage may take no more than the first, plus the second for each client. Most
of a wide gap is then the LP's own, and ten times the work wins a few hundredths of a percent."""
SURE_SHARE = 1 / 4
"""Past this share of the most, a stage goes on only while it gains something."""


def most(best: Incumbent) -> float:
    problem = best.problem
    return MOST if is_small(problem) else min(LEAST_LARGE + PER_CLIENT * problem.n_clients, MOST)


def sure(best: Incumbent) -> float:
    return SURE_SHARE * most(best)


def allowed(best: Incumbent) -> float:
    return min(MOST * min(best.gap / FULL_GAP, 1) ** 1.5, most(best))


def slack(best: Incumbent) -> float:
    """A change in cost too small to matter."""
    return 0.1 * best.tol * max(best.bound, 0)
