"""How hard the search tries. Effort is counted in work, so the same seed gives the same answer."""

from kclust_jax.search.incumbent import Incumbent

MOST, FULL_GAP = 8e7, 0.003
"""The work of a stage, from that gap on. A smaller gap leaves less to win, and gets less."""
SURE = 2e7
"""Past so much work, a stage goes on only while it gains something."""


def allowed(best: Incumbent) -> float:
    return MOST * min(best.gap / FULL_GAP, 1) ** 1.5


def slack(best: Incumbent) -> float:
    """A change in cost too small to matter."""
    return 0.1 * best.tol * max(best.bound, 0)
