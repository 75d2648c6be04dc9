"""How hard the search tries. Effort is counted in work, so the same seed gives the same answer."""

from kclust_jax.problem.problem import SMALL_PAIRS, is_small
from kclust_jax.search.incumbent import Incumbent

MOST, FULL_GAP = 8e7, 0.003
"""The work of a stage, from that gap on. A smaller gap leaves less to win, and gets less."""
SMALL_SURE = MOST / 4
"""What a stage is sure of on a small problem, where sweeps are cheap. It fades beyond."""
LEAST, PER_ENTRY = 10**6, 1 / 50
"""On a large one: so much, and so much for each entry of a pass over all facilities."""
EARNED = 4e7
"""What closing a share of the gap adds, times that share's fourth power. In the plane the search
closes most of it. In high dimension the gap is mostly the LP's own, and ten times the work wins a
few hundredths of a percent."""


def sure(best: Incumbent) -> float:
    """Past so much work, a stage goes on only while it gains something."""
    problem = best.problem
    if is_small(problem):
        return SMALL_SURE
    entries = best.table.pass_entries(2 * problem.n_clients, problem.k or len(best.centers) or 1)
    nearness = min(SMALL_PAIRS / (problem.n_clients * problem.n_facilities), 1)
    return min(max(LEAST + PER_ENTRY * entries, SMALL_SURE * nearness**2), MOST)


def most(best: Incumbent, first_gap: float) -> float:
    """The work of a stage whose first answer had `first_gap`, however wide the gap is now."""
    if is_small(best.problem):
        return MOST
    closed = 1 - best.gap / first_gap if best.gap < first_gap else 0
    return sure(best) + EARNED * closed**4


def allowed(best: Incumbent, first_gap: float) -> float:
    return min(MOST * min(best.gap / FULL_GAP, 1) ** 1.5, most(best, first_gap))


def slack(best: Incumbent) -> float:
    """A change in cost too small to matter."""
    return 0.1 * best.tol * max(best.bound, 0)
