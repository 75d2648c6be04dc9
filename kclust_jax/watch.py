"""The clock of a run, and the way to stop it."""

import math
from collections.abc import Callable
from time import monotonic
from typing import Any

from kclust_jax import checks
from kclust_jax.results import Progress


class Stopped(Exception):
    """Time is up, or the callback asked to stop. Stages keep their best result as they go."""


class Watch:
    """Keeps the time limit, and shows the best cost and bound to the user's callback."""

    def __init__(
        self, time_limit: Any = None, callback: Callable[[Progress], Any] | None = None
    ) -> None:
        if callback is not None and not callable(callback):
            raise TypeError(f"callback must be a function of one Progress, not {callback!r}")
        unlimited = time_limit is None or time_limit == math.inf
        self._limit = math.inf if unlimited else checks.number("time_limit", time_limit, 0)
        self._callback = callback
        self._start = monotonic()
        self.stage, self.cost, self.lower_bound, self.nodes = "lp", math.inf, 0.0, 0
        self.stopped = self.interrupted = False

    @property
    def seconds(self) -> float:
        return monotonic() - self._start

    @property
    def remaining(self) -> float:
        return max(self._limit - self.seconds, 0)

    def catch_up(self, seconds: float) -> None:
        """Set the clock forward by `seconds`, to that of a process which began sooner."""
        self._start -= seconds

    def allows(self, seconds: float, share: float) -> bool:
        """Whether so many more `seconds` would end within `share` of the time limit."""
        return self.seconds + seconds < share * self._limit

    def expired(self) -> bool:
        """Report progress, and say whether the run must end."""
        if self._callback is not None and not self.stopped:
            progress = Progress(self.stage, self.cost, self.lower_bound, self.seconds, self.nodes)
            self.interrupted = bool(self._callback(progress))
        self.stopped = self.stopped or self.interrupted or not self.allows(0, 1)
        return self.stopped

    def check(self) -> None:
        """Raise `Stopped` if the run must end."""
        if self.expired():
            raise Stopped
