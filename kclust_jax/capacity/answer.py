"""Centers with a whole assignment, which may still break the limits."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from kclust_jax.arrays import ALL, Floats, Indices, Mask, Selection
from kclust_jax.problem.problem import (
    Problem,
    demands_of,
    in_reach,
    needs_center,
    opening_cost,
    room,
    weighted,
)


class Score(NamedTuple):
    """Answers compare by these, in this order.

    Attributes:
        stranded: The number of clients whose center is out of reach.
        excess: The demand beyond the capacities.
        cost: Of all other clients, with the opening costs.
    """

    stranded: int
    excess: float
    cost: float

    @property
    def feasible(self) -> bool:
        return not (self.stranded or self.excess)


def reach_costs(problem: Problem, distances: Floats, clients: Selection) -> Floats:
    """The costs of `distances`, and `inf` out of reach even for a client of weight 0."""
    return np.where(in_reach(problem, distances), weighted(problem, distances, clients), np.inf)


class Answer:
    """`centers` (k,) in any order, each client's position in them (n,), and its cost there (n,).

    A client that needs no center has some label, and a cost of 0.
    """

    def __init__(self, problem: Problem, centers: Indices, labels: Indices, costs: Floats) -> None:
        self.problem, self.centers, self.labels = problem, centers, labels
        self.costs = np.where(needs_center(problem), costs, 0)

    @classmethod
    def nearest(cls, problem: Problem, centers: Indices) -> "Answer":
        positions, distances = problem.space.nearest(centers, 1)
        costs = reach_costs(problem, distances[:, 0], ALL)
        return cls(problem, centers, positions[:, 0], costs)

    @classmethod
    def of(cls, problem: Problem, centers: Indices, labels: Indices) -> "Answer":
        """With the costs looked up: a cluster at a time for those not at their nearest center."""
        nearest = cls.nearest(problem, centers)
        costs, detoured = nearest.costs, np.flatnonzero(labels != nearest.labels)
        for label in np.unique(labels[detoured]):
            clients = detoured[labels[detoured] == label]
            distances = problem.space.distances(clients, centers[[label]])[:, 0]
            costs[clients] = reach_costs(problem, distances, clients)
        return cls(problem, centers, labels, costs)

    @cached_property
    def spare(self) -> Floats:
        """The capacity (k,) that each center has left; negative where it is overfull."""
        loads = np.bincount(self.labels, demands_of(self.problem), len(self.centers))
        return room(self.problem)[self.centers] - loads

    @cached_property
    def faulty(self) -> Mask:
        """The clients (n,) that are out of reach, or have a demand at an overfull center."""
        crowded = (self.spare[self.labels] < 0) & (demands_of(self.problem) > 0)
        return crowded | np.isinf(self.costs)

    @cached_property
    def score(self) -> Score:
        stranded = np.isinf(self.costs)
        cost = self.costs.sum(where=~stranded) + opening_cost(self.problem, self.centers)
        return Score(int(stranded.sum()), float(np.maximum(-self.spare, 0).sum()), float(cost))

    def labels_among(self, centers: Indices) -> Indices:
        """The labels for the same `centers` in another order.

        A client that needs no center gets its nearest, or -1 if it reaches none.
        """
        problem, order = self.problem, np.argsort(centers)
        labels = order[np.searchsorted(centers, self.centers, sorter=order)][self.labels]
        if (needy := needs_center(problem)).all():
            return labels
        positions, distances = problem.space.nearest(centers, 1)
        return np.where(needy, labels, np.where(in_reach(problem, distances), positions, -1)[:, 0])


def best_of(*answers: Answer) -> Answer:
    return min(answers, key=lambda answer: answer.score)
