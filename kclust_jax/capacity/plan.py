"""The best answer under capacities so far, and the clock of the search for it."""

import math

import numpy as np

from kclust_jax.capacity.answer import Answer, best_of
from kclust_jax.problem.problem import UnreachableError, name_clients
from kclust_jax.results import relative_gap
from kclust_jax.watch import Watch

GRACE = 1.5
"""Seconds for a run that is stopped before it has any feasible answer."""


def sooner(watch: Watch, share: float) -> Watch:
    """A watch for side work, which expires with `watch` or at that `share` of its time limit."""
    return Watch(callback=lambda _: watch.expired() or not watch.allows(0, share))


class Plan:
    """Takes offers of answers, keeps the `best`, and tells the watch.

    Its search is done within `tol` of the watch's lower bound.
    """

    def __init__(self, first: Answer, tol: float, watch: Watch) -> None:
        self.problem, self.best, self.tol, self.watch = first.problem, first, tol, watch
        self._grace: Watch | None = None
        self.offer(first)

    def offer(self, answer: Answer) -> None:
        self.best = best_of(self.best, answer)
        self.watch.cost = self.cost

    @property
    def cost(self) -> float:
        """`inf` while the best answer breaks a limit."""
        return self.best.score.cost if self.best.score.feasible else math.inf

    @property
    def clock(self) -> Watch:
        """The run's watch or, once that has expired with no feasible answer, a short extension."""
        if not self.watch.expired() or self.cost < math.inf:
            return self.watch
        self._grace = self._grace or Watch(GRACE)
        return self._grace

    @property
    def gap(self) -> float:
        return relative_gap(self.cost, self.watch.lower_bound)

    @property
    def done(self) -> bool:
        return self.gap <= self.tol or self.clock.expired()

    def failure(self, proven: bool) -> UnreachableError:
        """The error for a best answer that breaks a limit, as all are `proven` to or not."""
        answer, problem, score = self.best, self.problem, self.best.score
        faults, remedies = [], ["the capacities"] if problem.k is None else ["k", "the capacities"]
        if score.stranded:
            stranded = name_clients(problem, np.flatnonzero(np.isinf(answer.costs)))
            faults.append(f"leaves out {stranded}, for want of a center in reach")
        if score.excess:
            count = (answer.spare < 0).sum()
            faults.append(
                f"overfills {count} of its centers by a demand of {score.excess:.6g} in all"
            )
        if problem.max_distance < math.inf:
            remedies.append("max_distance")
        advice = f"that no answer meets the limits: raise {' or '.join(remedies)}"
        retry = "allow more time" if self.watch.stopped else "try another seed"
        return UnreachableError(
            f"the best answer found with {len(answer.centers)} centers {' and '.join(faults)}. "
            + (f"It is proven {advice}" if proven else f"It is not proven {advice}, or {retry}")
        )
