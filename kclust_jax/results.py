"""What `solve` and `solve_lp` return."""

from dataclasses import dataclass
from typing import Any, Literal

from kclust_jax.arrays import Floats, Indices

Status = Literal["optimal", "feasible", "time_limit"]


def status(proven: bool, stopped: bool) -> Status:
    return "optimal" if proven else "time_limit" if stopped else "feasible"


def relative_gap(cost: float, lower_bound: float) -> float:
    """(cost - bound) / cost: 0 at zero cost, and 1 while no finite cost is known."""
    return max(0.0, 1 - lower_bound / cost) if cost > 0 else 0.0


@dataclass(frozen=True, eq=False, repr=False)
class Solution:
    """k centers, and the proof of how good they are.

    Attributes:
        centers: (k,) distinct facility indices, sorted.
        labels: (n,) each client's position in `centers`; -1 for a client of weight 0 that
            reaches none.
        distances: (n,) each client's distance to its center.
        cost: The weighted sum of those distances to the power p.
        lower_bound: No k centers cost less.
        multipliers: (n,) the certificate, from which anyone can recompute the bound.
        status: "optimal" if the gap is at most `tol`; "time_limit" if the search was stopped
            before that; otherwise "feasible".
        iterations: Rounds of the LP solver.
        capacity_multipliers: (m,) the rest of the certificate, where there are capacities.
        tree: With `exact=True`, the branches that prove the bound, for `verify`.
    """

    centers: Indices
    labels: Indices
    distances: Floats
    cost: float
    lower_bound: float
    multipliers: Floats
    status: Status
    iterations: int
    capacity_multipliers: Floats | None = None
    tree: Any = None

    @property
    def gap(self) -> float:
        """The share of the cost that a better answer could save, at most."""
        return relative_gap(self.cost, self.lower_bound)

    def __repr__(self) -> str:
        return (
            f"Solution(k={len(self.centers)}, cost={self.cost:.10g}, "
            f"lower_bound={self.lower_bound:.10g}, gap={self.gap:.4%}, status={self.status!r})"
        )


@dataclass(frozen=True, eq=False, repr=False)
class Relaxation:
    """A fractional solution, and a bound.

    Attributes:
        y: (m,) openings in [0, 1] that sum to at most k.
        value: The true cost of `y`.
        lower_bound: No fractional solution costs less.
        multipliers: (n,) the certificate of the bound.
        status: As for `Solution`, with `value` as the cost.
        iterations: Rounds of the solver.
        capacity_multipliers: (m,) the rest of the certificate, where there are capacities.
    """

    y: Floats
    value: float
    lower_bound: float
    multipliers: Floats
    status: Status
    iterations: int
    capacity_multipliers: Floats | None = None

    def __repr__(self) -> str:
        return (
            f"Relaxation(support={int((self.y > 0).sum())}, value={self.value:.10g}, "
            f"lower_bound={self.lower_bound:.10g}, status={self.status!r})"
        )


@dataclass(frozen=True)
class Progress:
    """The state of a running `solve`: its stage, the best cost and bound so far, its age, and the
    nodes that it has branched on."""

    stage: str
    cost: float
    lower_bound: float
    seconds: float
    nodes: int = 0

    @property
    def gap(self) -> float:
        return relative_gap(self.cost, self.lower_bound)
