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

TIE = 1e-12
"""Costs within this share of each other are equal."""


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


def distances_to(problem: Problem, centers: Indices, labels: Indices) -> Floats:
    """Each client's distance (n,) to the center of its label; `inf` for the label -1."""
    nearest, distances = problem.space.nearest(centers, 1)
    distances = np.where(labels < 0, np.inf, distances[:, 0])
    detoured = np.flatnonzero((labels != nearest[:, 0]) & (labels >= 0))
    for label in np.unique(labels[detoured]):
        clients = detoured[labels[detoured] == label]
        distances[clients] = problem.space.distances(clients, centers[[label]])[:, 0]
    return distances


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
        costs = reach_costs(problem, distances_to(problem, centers, labels), ALL)
        return cls(problem, centers, np.maximum(labels, 0), costs)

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

    def with_centers_at_home(self) -> "Answer":
        """Each center that is a client in its own cluster, where a move or a swap is free.

        Among duplicates and along a line, answers tie in which that is not so.
        """
        problem, centers = self.problem, self.centers
        if (own := problem.space.own_clients()) is None:
            return self
        labels, costs, spare = self.labels.copy(), self.costs.copy(), self.spare.copy()
        demands, needy = demands_of(problem), needs_center(problem)
        for home, client in enumerate(own[centers]):
            if (away := labels[client]) == home or not needy[client]:
                continue
            # The first of `clients` stands for a move without a swap.
            clients = np.append(client, np.flatnonzero((labels == home) & needy))
            block = problem.space.distances(clients, centers[[home, away]])
            there, here = reach_costs(problem, block, clients).T
            swaps = clients != client
            moved = demands[client] - demands[clients] * swaps
            free = there[0] + np.where(swaps, here, 0) <= (
                costs[client] + costs[clients] * swaps
            ) * (1 + TIE)
            for partner in np.flatnonzero(free & (moved <= spare[home]) & (-moved <= spare[away]))[
                :1
            ]:
                labels[clients[partner]], costs[clients[partner]] = away, here[partner]
                labels[client], costs[client] = home, there[0]
                spare[[home, away]] += -moved[partner], moved[partner]
        answer = Answer(problem, centers, labels, costs)
        return answer if answer.score.feasible else self


def best_of(*answers: Answer) -> Answer:
    return min(answers, key=lambda answer: answer.score)
