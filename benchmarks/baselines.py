"""Two versions of Algorithm 1 that share no code with ours, to time ours against.

Each takes the `distances` (s, s) within the support and its openings `y` (s,), and returns which
facilities open in each repetition, (repetitions, s).
"""

from typing import Any

import numba
import numpy as np

from kclust_jax.arrays import Floats, Indices, Mask

FULL = 1 - 1e-9
"""A ball with this much mass holds a unit."""


def _by_distance(distances: Floats, facilities: Indices) -> Indices:
    """For each of `facilities`: itself, then the others by distance, ties by index."""
    rows = distances[facilities].astype(np.float64)
    rows[np.arange(len(rows)), facilities] = -np.inf
    return rows.argsort(axis=1, kind="stable")


def literal(distances: Floats, y: Floats, repetitions: int, seed: int = 0) -> Mask:
    """The pseudocode in NumPy: every iteration builds the whole neighborhood graph."""
    random, everyone = np.random.default_rng(seed), np.arange(len(y))
    neighbors = _by_distance(distances, everyone)
    ranks = neighbors.argsort(axis=1)
    masses = np.tile(y, (repetitions, 1)).astype(np.float64)
    for mass in masses:
        while (mass % 1).any():
            held = np.minimum(mass[neighbors].cumsum(axis=1), 1)
            edges = np.diff(held, axis=1, prepend=0)
            source = random.choice(everyone, p=mass / mass.sum())
            chances = edges[everyone, ranks[:, source]] / mass[source]
            mass[random.random(len(y)) < chances] = 0
            mass[source] = 1
    return masses == 1


def compiled(distances: Floats, y: Floats, repetitions: int, seed: int = 0) -> Mask:
    """A numba loop on one core, which keeps each ball's rim up to date.

    It needs a metric, where no ball grows past three times its first radius.
    """
    owners = np.flatnonzero(y < 1)
    neighbors, each = _by_distance(distances, owners), np.arange(len(owners))
    lengths, held = distances[owners[:, None], neighbors], y[neighbors].cumsum(axis=1)
    rims = (held < FULL).sum(axis=1).clip(max=len(y) - 1)
    balls, ranks = np.nonzero(FULL * lengths[:, 1:] <= 3 * lengths[each, rims][:, None])
    members = neighbors[balls, ranks + 1]
    order = members.argsort(kind="stable")
    bounds = np.append(0, np.bincount(members, minlength=len(y)).cumsum())
    holders = bounds, balls[order].astype(np.int32), ranks[order].astype(np.int32) + 1
    first = rims.astype(np.int32), held[each, rims - 1]
    random = np.random.default_rng(seed)
    return _roundings(y.astype(np.float64), neighbors, holders, first, repetitions, random)


@numba.njit
def _roundings(
    y: Floats, neighbors: Indices, holders: tuple, first: tuple, repetitions: int, random: Any
) -> Mask:
    """Each fractional facility has a ball: a row of `neighbors` up to its rim, or -1 once decided.

    Facility i may enter the `balls[bounds[i] : bounds[i + 1]]`, at those `ranks`. `first` has the
    first rims, and the mass inside them.
    """
    bounds, balls, ranks = holders
    own_ball = np.cumsum(y < 1) - 1
    opened, losers = np.empty((repetitions, len(y)), np.bool_), np.empty(len(y), np.intp)
    useful = np.flatnonzero((y < 1) | (bounds[1:] > bounds[:-1]))
    for repetition in range(repetitions):
        mass, rims, inside = y.copy(), first[0].copy(), first[1].copy()
        urn, size, undecided = useful.copy(), len(useful), len(rims)
        while undecided:
            ticket = size * random.random()
            place = int(ticket)
            source = urn[place]
            weight, lost, spared = mass[source], 0, 0
            if 0 < weight <= ticket - place:
                continue
            if 0 < weight < 1:
                mass[source], rims[own_ball[source]] = 1, -1
                undecided -= 1
            for entry in range(bounds[source], bounds[source + 1] if weight else 0):
                ball = balls[entry]
                depth = rims[ball] - ranks[entry]
                if depth > 0 or (depth == 0 and weight * random.random() < 1 - inside[ball]):
                    rims[ball], losers[lost] = -1, neighbors[ball, 0]
                    lost += 1
                else:
                    spared += rims[ball] > 0
            if not spared:  # choosing it again would change nothing
                size -= 1
                urn[place] = urn[size]
            undecided -= lost
            for number in range(lost):
                loser = losers[number]
                freed, mass[loser] = mass[loser], 0
                for entry in range(bounds[loser], bounds[loser + 1]):
                    ball = balls[entry]
                    if ranks[entry] <= rims[ball]:
                        rim = rims[ball]
                        held = inside[ball] - (freed if ranks[entry] < rim else 0)
                        while held + mass[neighbors[ball, rim]] < FULL and rim < len(y) - 1:
                            held += mass[neighbors[ball, rim]]
                            rim += 1
                        rims[ball], inside[ball] = rim, held
        for facility in range(len(y)):
            opened[repetition, facility] = mass[facility] == 1
    return opened
