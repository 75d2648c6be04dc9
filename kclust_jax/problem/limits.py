"""The limits of a problem, with a value for each even where none is given."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np

from kclust_jax.arrays import Floats, Mask

if TYPE_CHECKING:
    from kclust_jax.problem.problem import Problem

LIMIT_NOISE = 1e-12
"""The share by which a load or a distance may pass its limit: 0.1 and 0.2 fit into 0.3."""


def needs_center(problem: Problem) -> Mask:
    """The clients (n,) that must have a center in reach: those with a weight or a demand."""
    weighty = problem.weights > 0
    return weighty if problem.demands is None else weighty | (problem.demands > 0)


def reach(problem: Problem) -> float:
    """The least distance that is too far: a hair past `max_distance`."""
    return math.nextafter(problem.max_distance * (1 + LIMIT_NOISE), math.inf)


def in_reach(problem: Problem, distances: Floats) -> Mask:
    """Which of `distances` a client may travel."""
    return distances < reach(problem)


def room(problem: Problem) -> Floats:
    """The largest load (m,) that each facility may take."""
    if problem.capacities is None:
        return np.full(problem.n_facilities, np.inf)
    return problem.capacities * (1 + LIMIT_NOISE)


def demands_of(problem: Problem) -> Floats:
    """The demands (n,), which are 0 where there are no capacities."""
    return np.zeros(problem.n_clients) if problem.demands is None else problem.demands


def fees_of(problem: Problem) -> Floats:
    """The opening costs (m,), which are 0 where there are none."""
    fees = problem.opening_costs
    return np.zeros(problem.n_facilities) if fees is None else fees
