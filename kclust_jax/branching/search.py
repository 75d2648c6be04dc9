"""Best-first branch and bound, a batch of nodes at a time."""

import heapq
import itertools
import math
import warnings
from collections import deque
from typing import NamedTuple

import numpy as np

from kclust_jax import checks, machine
from kclust_jax.arrays import Indices
from kclust_jax.branching import batches, decided
from kclust_jax.branching.answers import Answers
from kclust_jax.branching.bounds import CLOSED, FREE, OPEN, Duals, judge
from kclust_jax.branching.copies import find_copies
from kclust_jax.branching.node import Node, as_tree
from kclust_jax.branching.pool import OutOfRoom, Pool, all_gains
from kclust_jax.branching.pseudocosts import Pseudocosts, fractional, merit
from kclust_jax.problem.problem import Problem, fees_of
from kclust_jax.proof.tree import Leaf, Tree
from kclust_jax.results import Solution
from kclust_jax.watch import Stopped, Watch

MEMORY = 4 * 10**9
"""The bytes that the pairs, the tree and its saved form may take together."""
ROW_COPIES = 4
"""While a result is saved, each row of multipliers also exists as text, twice."""
NODE_OVERHEAD = 1500
"""The bytes of a node's Python objects."""
FIRST_VISITS = 3
"""Visits before branching at the root, whose openings start far off, or where none is in doubt."""
MOST_VISITS = 12
"""Visits to one node, at most."""
PROBES = 4
"""Splits tried at a node whose most promising facilities have never been tried."""
REVISIT = 1
"""A node is visited again if its last visit closed so many times the gap that is left."""
NARROWEST = 0.3
"""A first visit aims at no less than this share of the root's gap: a finer aim converges slowly."""
AFTER_STALL = 256
"""Once capacities keep the bound from rising, the tree doubles and grows by so many nodes, in
search of better answers."""


class _Trial(NamedTuple):
    facility: int
    opened: Node
    closed: Node


class _Search:
    """The tree and its open nodes. It is a whole proof at every moment, so it may stop at any."""

    def __init__(self, answers: Answers, memory: int) -> None:
        self.answers, self.problem, self.watch = answers, answers.problem, answers.watch
        self.top, self.copies, price = self._fix_at_top()
        facilities = np.flatnonzero(self.top.states != CLOSED)
        multipliers, tolls, _ = self.top.proof
        self.pool = Pool(self.problem, facilities, multipliers, memory, self.watch)
        duals = Duals(multipliers, None if tolls is None else tolls[facilities], price)
        y = np.isin(facilities, answers.best.centers).astype(np.float64)
        self.root = Node(self.top.states[facilities], self.top.bound, self.top.proof, duals, y)
        self.pseudocosts = Pseudocosts(len(facilities))
        self.lanes = batches.layout_for(self.problem).lanes
        self.open: list[tuple[float, int, Node]] = []
        self.stalled, self.most_nodes = math.inf, math.inf
        self._arrivals = itertools.count()
        self.watch.nodes = 1

    def _fix_at_top(self) -> tuple[Node, Indices, float]:
        """What the solution's own multipliers decide among all facilities; the copies among those
        that are left; and the price of a center."""
        problem, solution = self.problem, self.answers.best
        duals = _duals_of(problem, solution)
        gains = all_gains(problem, duals, self.watch)
        states = np.zeros(problem.n_facilities, dtype=np.int8)
        states[problem.fixed] = OPEN
        fees = fees_of(problem)
        price = 0.0
        if problem.k is not None and problem.k > len(problem.fixed):
            price = float(np.sort(gains[states == FREE])[len(problem.fixed) - problem.k])
        top = Node(states, 0.0, duals, duals, np.zeros(0))
        verdict = judge(duals.multipliers, gains, fees, states, problem.k)
        top.learn(duals, verdict, self.answers.cutoff)
        copies = find_copies(problem, states, gains, self.watch)
        states[copies[:, 0]] = CLOSED
        return top, copies, price

    def run(self) -> None:
        self._keep(self.root)
        durations = deque([0.0], maxlen=2)  # of the last batches, one of which may have compiled
        while self.open and self.watch.nodes < self.most_nodes:
            settled = self.answers.best.cost * (1 - self.answers.tol)
            least = min(self.open[0][0], self.stalled, self.answers.cutoff, settled)
            self.watch.lower_bound = max(self.watch.lower_bound, self.answers.proven(least))
            self.watch.check()
            if self.stalled <= self.open[0][0]:
                self.most_nodes = min(self.most_nodes, 2 * self.watch.nodes + AFTER_STALL)
            if self.pool.bytes > self.pool.room:
                raise OutOfRoom
            if not self.watch.allows(min(durations), 1):
                self.watch.stopped = True
                return
            began = self.watch.seconds
            self._advance()
            durations.append(self.watch.seconds - began)

    def _advance(self) -> None:
        """Fill the lanes from the open nodes of least bound, and visit them."""
        again: list[Node] = []
        splits: list[tuple[Node, list[_Trial]]] = []
        spare, share = self.lanes, self.lanes // 2 // len(self.open)
        while self.open and spare >= 2:
            node = heapq.heappop(self.open)[2]
            if node.bound >= self.answers.cutoff:
                node.retire()
            elif self._is_decided(node):
                self._evaluate(node)
            elif self._is_unsettled(node):
                again.append(node)
                spare -= 1
            else:
                facilities = self._candidates(node, share)[: spare // 2]
                trials = [_Trial(i, node.child(i, OPEN), node.child(i, CLOSED)) for i in facilities]
                splits.append((node, trials))
                spare -= 2 * len(trials)
        self._visit(again + [node for _, trials in splits for t in trials for node in t[1:]])
        for node in again:
            self._keep(node)
        for node, trials in splits:
            self._split(node, trials)

    def _bytes_of(self, node: Node) -> int:
        """What a visit to `node` may leave behind, also in the tree's saved form."""
        tolls = 0 if self.problem.capacities is None else self.problem.n_facilities
        row = 8 * (self.problem.n_clients + tolls)
        return ROW_COPIES * row + 24 * len(node.states) + NODE_OVERHEAD

    def _keep(self, node: Node) -> None:
        """Queue `node`, and charge its new arrays to the memory."""
        self.pool.room -= self._bytes_of(node)
        if node.bound < self.answers.cutoff:
            heapq.heappush(self.open, (node.bound, -next(self._arrivals), node))
        else:
            node.retire()

    def _is_decided(self, node: Node) -> bool:
        """Whether no more than one set of centers is left."""
        least, most = (node.states == OPEN).sum(), (node.states != CLOSED).sum()
        k = self.problem.k
        return bool(least == most if k is None else not least < k < most)

    def _is_unsettled(self, node: Node) -> bool:
        """Whether another visit is likely to do more than a split."""
        if node.visits < FIRST_VISITS and (node is self.root or not len(fractional(node))):
            return True
        left = self.answers.cutoff - node.bound
        return node.visits < MOST_VISITS and node.rise > REVISIT * left

    def _centers(self, node: Node) -> Indices:
        """The facilities that `node` opens most."""
        scores = node.y + 2 * node.states
        count = self.problem.k or int((scores > 0.5).sum())
        return self.pool.facilities[np.sort(np.argsort(-scores, kind="stable")[:count])]

    def _evaluate(self, node: Node) -> None:
        """Close a decided node. Its bound stalls below the cutoff if it rests on split clients."""
        centers = self._centers(node)
        proof = decided.prove(self.pool, node.states, centers, self.answers.best.cost, self.watch)
        node.learn(*proof, -math.inf)
        if node.bound < self.answers.best.cost:
            self.answers.offer(centers)
        if node.bound < self.answers.cutoff:
            self.stalled = min(self.stalled, node.bound)
        self.pool.room -= self._bytes_of(node)
        node.retire()

    def _candidates(self, node: Node, share: int) -> list[int]:
        """The best facility by its record, good ones without a record, and `share` in any case."""
        ranked = self.pseudocosts.ranked(node, self.answers.cutoff - node.bound).tolist()
        untried = [i for i in ranked[1 : 2 * PROBES] if not self.pseudocosts.trials[i]]
        return list(dict.fromkeys(ranked[:1] + untried[: PROBES - 1] + ranked[:share]))

    def _visit(self, nodes: list[Node]) -> None:
        """Raise the bounds of `nodes` on the device, and prove them in float64."""
        if not nodes:
            return
        cutoff = self.answers.cutoff
        least = NARROWEST * max(cutoff - self.top.bound, 1e-9 * self.answers.best.cost)
        gaps = [max(cutoff - node.bound, least / (1 + node.visits)) for node in nodes]
        starts = [
            batches.Start(node.states, node.duals, node.y, gap)
            for node, gap in zip(nodes, gaps, strict=True)
        ]
        found = batches.visit(self.pool, starts)
        live = np.any([node.states != CLOSED for node in nodes], axis=0)
        gains = self.pool.gains([duals for duals, _ in found], live)
        for node, (duals, y), own in zip(nodes, found, gains, strict=True):
            node.duals, node.y, node.visits = duals, y, node.visits + 1
            fees = self.pool.opening_costs
            verdict = judge(duals.multipliers, own, fees, node.states, self.problem.k)
            node.learn(duals, verdict, self.answers.cutoff)
            hopeful = node is nodes[0] and self.problem.capacities is None
            if hopeful or not len(fractional(node)):
                self.answers.offer(self._centers(node))

    def _split(self, node: Node, trials: list[_Trial]) -> None:
        """Keep the best of `trials`, and learn from all."""
        gap = self.answers.cutoff - node.bound
        if gap > 0:
            bounds = np.array([[trial.opened.bound, trial.closed.bound] for trial in trials])
            rises = np.minimum(bounds - node.bound, gap)
            for trial, rise in zip(trials, rises, strict=True):
                self.pseudocosts.record(trial.facility, node.y[trial.facility], rise)
            node.split = best = trials[int(merit(rises.T, gap).argmax())]
            self.watch.nodes += 2
            self._keep(best.closed)
            self._keep(best.opened)
        node.retire()


def _duals_of(problem: Problem, solution: Solution) -> Duals:
    tolls = solution.capacity_multipliers
    if problem.capacities is not None and tolls is None:
        tolls = np.zeros(problem.n_facilities)
    return Duals(solution.multipliers, tolls)


def close_gap(problem: Problem, solution: Solution, tol: float, watch: Watch) -> Solution:
    """Branch from `solution` until its gap is within `tol`, and return the tree with the answer.

    The watch, Ctrl-C and the memory limit each end the run early, with a true bound.
    """
    if solution.gap <= tol:
        return solution
    machine.require_jax()
    watch.stage, watch.cost, watch.lower_bound = "branch", solution.cost, solution.lower_bound
    answers, search = Answers(problem, solution, tol, watch), None
    memory = min(MEMORY, checks.memory_limit())
    try:
        watch.check()
        search = _Search(answers, memory)
        search.run()
    except Stopped:
        pass
    except KeyboardInterrupt:
        watch.stopped = watch.interrupted = True
    except OutOfRoom:
        warnings.warn(
            f"branching stopped at its memory limit of {memory / 1e9:.3g} GB; the answer and its "
            "bound hold. A larger tol, or fewer facilities, makes a smaller tree",
            stacklevel=2,
        )
    if search is None:
        multipliers, tolls, _ = _duals_of(problem, solution)
        rows = (multipliers,), None if tolls is None else (tolls,)
        return answers.solution(0, Tree((Leaf(0),), *rows, np.zeros((0, 2), np.intp)))
    tree = as_tree(search.top, search.root, search.pool.facilities, search.copies)
    bounds = [search.root.least_bound(), *(fixing.bound for fixing in search.top.fixings)]
    return answers.solution(min(bounds), tree)
