"""Algorithm 2, and the balls and cores around its representatives."""

import math
from dataclasses import dataclass

import numpy as np

from kclust_jax import checks
from kclust_jax.arrays import Floats, Indices, row_blocks
from kclust_jax.problem import Problem
from kclust_jax.rounding.schedule import Schedule

SLACK = 1e-9
"""A ball that lacks this little holds a unit: the rest is rounding error."""

BYTES_PER_ENTRY = 64
"""What an entry of a client's list takes, temporaries included."""


@dataclass(frozen=True, eq=False, repr=False)
class Filtering:
    """The representatives of a fractional solution, with their balls and cores.

    A client of weight 0 takes no part: its representative is -1 and its type is 0.

    Attributes:
        y: (m,) the openings.
        schedule: The constants used.
        average_distances: (n,) d_av: each client's mean distance to its nearest unit of mass, F_j.
        max_distances: (n,) d_max: its largest distance within that unit.
        representatives: (r,) the clients C*, in the order chosen.
        representative: (n,) the client that stands for each client.
        types: (n,) each client's type: 1, 2 or 3.
        ball: (m,) each facility's ball B_j, as a position in `representatives`, or -1.
        ball_mass: (m,) the part of each opening inside its ball. It is less than y only for a
            facility that the ball's boundary splits.
        core: (m,) likewise, the core B′_j that holds each facility, or -1.
    """

    y: Floats
    schedule: Schedule
    average_distances: Floats
    max_distances: Floats
    representatives: Indices
    representative: Indices
    types: Indices
    ball: Indices
    ball_mass: Floats
    core: Indices

    def __repr__(self) -> str:
        types = np.bincount(self.types, minlength=4)[1:].tolist()
        return f"Filtering(representatives={len(self.representatives)}, clients_by_type={types})"


def served_clients(problem: Problem) -> Indices:
    """The clients of positive weight; all of them if there is none."""
    return np.flatnonzero((problem.weights > 0) | ~problem.weights.any())


def client_lists(
    problem: Problem, support: Indices, mass: Floats, reach: float
) -> tuple[Indices, Floats]:
    """Every client's nearest facilities, up to `reach` units of `mass` (s,) or a whole facility.

    Returns positions in `support` (s,) and distances, both (n, width) and nearest first.
    """
    served = served_clients(problem)
    width = 1 if (mass == 1).all() else math.ceil(1.5 * min(reach, 4) * len(support) / mass.sum())
    while True:
        width = min(width, len(support))
        if problem.n_clients * width > 1 << 20:
            checks.require_memory(
                BYTES_PER_ENTRY * problem.n_clients * width,
                f"Listing {width:,} facilities for each of {problem.n_clients:,} clients",
                "Use a y with a smaller support, such as solve_lp's.",
            )
        positions, distances = problem.space.nearest(support, width)
        found = mass[positions[served]]
        enough = (found.sum(axis=1) >= reach - SLACK) | (found == 1).any(axis=1)
        if width == len(support) or enough.all():
            return positions, distances
        width *= 2


def filter_clients(problem: Problem, y: Floats, schedule: Schedule) -> Filtering:
    """Algorithm 2 for the clean openings `y` (m,), then the balls, cores and client types."""
    support = np.flatnonzero(y)
    positions, distances = client_lists(problem, support, y[support], 1)
    near = support[positions]
    missing = 1 - (np.cumsum(y[near], axis=1) - y[near])
    used = np.where(missing >= y[near] - SLACK, y[near], missing) * (missing > SLACK)
    distances = np.where(used > 0, distances, 0)
    average, largest = (used * distances).sum(axis=1), distances.max(axis=1)

    radius = min(float(schedule.filter_radius), 1e100)
    chosen, representative = _representatives(problem, average, radius)
    half_gaps = _gaps(problem, chosen)[:, None] / 2
    full = half_gaps >= largest[chosen, None]
    rows, ranks = np.nonzero((used[chosen] > 0) & (full | (distances[chosen] < half_gaps)))

    # Balls can share a facility on their boundaries, or where the costs are no metric.
    order = np.argsort(distances[chosen[rows], ranks], kind="stable")
    members, nearest = np.unique(near[chosen[rows], ranks][order], return_index=True)
    rows, ranks = rows[order[nearest]], ranks[order[nearest]]
    ball, core, ball_mass = np.full(len(y), -1), np.full(len(y), -1), np.zeros(len(y))
    ball[members], ball_mass[members] = rows, used[chosen[rows], ranks]

    core_radii = float(schedule.core_radius) * np.where(np.isfinite(largest), largest, 0)
    central = distances[chosen[rows], ranks] <= core_radii[chosen[rows]]
    core[members] = np.where(central & (ball_mass[members] == y[members]), rows, -1)

    types = np.where(np.isin(representative, chosen[full[:, 0]]), 2, 3)
    types[largest <= (radius + 2) * average] = 1
    types[representative < 0] = 0
    return Filtering(
        y, schedule, average, largest, chosen, representative, types, ball, ball_mass, core
    )


def _representatives(problem: Problem, average: Floats, radius: float) -> tuple[Indices, Indices]:
    """The loop of Algorithm 2: the clients chosen (r,), and each client's representative (n,)."""
    left = served_clients(problem)
    left = left[np.argsort(average[left], kind="stable")]
    chosen, representative = [], np.full(problem.n_clients, -1)
    while len(left):
        chosen.append(left[0])
        near = problem.space.client_distances(left[:1], left)[0] <= radius * average[left]
        near[0] = True
        representative[left[near]] = left[0]
        left = left[~near]
    return np.array(chosen), representative


def _gaps(problem: Problem, chosen: Indices) -> Floats:
    """The distance from each of the clients `chosen` (r,) to the nearest other one."""
    gaps = np.empty(len(chosen))
    for rows in row_blocks(len(chosen), len(chosen)):
        block = problem.space.client_distances(chosen[rows], chosen)
        np.fill_diagonal(block[:, rows], np.inf)
        gaps[rows] = block.min(axis=1)
    return gaps
