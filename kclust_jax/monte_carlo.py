"""The expected cost of a rounding, estimated from a stream of repetitions."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from kclust_jax import checks
from kclust_jax.arrays import Floats, Indices, Mask
from kclust_jax.problem.problem import Problem, fractional_costs
from kclust_jax.rounding.costs import Pricer
from kclust_jax.rounding.guarantee import guarantee as guarantee
from kclust_jax.rounding.openings import checked, clean
from kclust_jax.rounding.sampler import MOST_REPETITIONS, Sampler, batch_size_for, require_same_call

FIRST_LOOK = 1024
"""Repetitions before `rtol` is first tested: enough to trust their variance."""

CONSTANT_LOOK = 1 << 15
"""Repetitions before equal costs are taken to mean that the cost never varies."""

OVERSHOOT = 1.1
"""The next test comes this far past the repetitions that seem needed, so that tests are few."""

MOST_GROWTH = 16
"""But after at most this many times the repetitions so far, in case their variance misleads."""

_Progress = Callable[[int, int, float, float], Any]
"""Told after each batch: the repetitions done, those that seem needed, the mean, and its margin."""


@dataclass(frozen=True, eq=False, repr=False)
class Estimate:
    """A Monte Carlo estimate of a rounding's expected cost.

    Attributes:
        mean: The estimate, opening costs included; `inf` if a rounding cut a client off.
        stderr: Its standard error.
        interval: Its confidence interval, from Student's t.
        repetitions: The roundings behind it.
        lp_cost: The cost of the fractional solution, likewise.
        client_means: (n,) each client's mean cost, weight included. They leave out opening costs.
        client_ratios: (n,) that over the client's fractional cost; 1 where both are 0.
        open_frequency: (m,) the share of roundings that open each facility.
        count_histogram: Entry c is the number of roundings that open c facilities.
    """

    mean: float
    stderr: float
    interval: tuple[float, float]
    repetitions: int
    lp_cost: float
    client_means: Floats
    client_ratios: Floats
    open_frequency: Floats
    count_histogram: Indices

    def __repr__(self) -> str:
        low, high = self.interval
        return (
            f"Estimate(mean={self.mean:.10g}, interval=({low:.10g}, {high:.10g}), "
            f"repetitions={self.repetitions}, lp_cost={self.lp_cost:.10g})"
        )


class _Moments:
    """The means and co-moments of cost and count, merged batch by batch.

    Costs are measured from the first one, in units of the first batch's largest, so that equal
    costs have no variance at all and squares neither cancel nor overflow.
    """

    def __init__(self) -> None:
        self.size, self.finite = 0, True
        self._origin, self._unit = 0.0, 1.0
        self._means, self._products = np.zeros(2), np.zeros((2, 2))

    def add(self, costs: Floats, counts: Indices) -> None:
        before, self.size = self.size, self.size + len(costs)
        self.finite = self.finite and bool(np.isfinite(costs).all())
        if not self.finite:
            return
        if not before:
            self._origin, self._unit = float(costs[0]), float(costs.max()) or 1.0
        values = np.stack([(costs - self._origin) / self._unit, counts])
        means = values.mean(axis=1)
        centered, shift = values - means[:, None], means - self._means
        self._means += shift * (len(costs) / self.size)
        self._products += (centered[:, None] * centered).sum(axis=2)
        self._products += np.outer(shift, shift) * (before * len(costs) / self.size)

    def estimate(self, confidence: float, mean_count: float | None) -> tuple[float, float, float]:
        """The mean cost, its standard error and half its interval.

        Given the true `mean_count`, they are those of the regression of cost on count, read there.
        """
        from scipy.special import stdtrit

        if not self.finite:
            return math.inf, math.inf, math.inf
        (squares, mixed), (_, count_squares) = self._products
        mean, freedom, leverage = self._means[0], self.size - 1, 1 / self.size
        if mean_count is not None and count_squares > 0 and freedom > 1:
            slope, excess = mixed / count_squares, self._means[1] - mean_count
            mean, squares = mean - slope * excess, max(squares - slope * mixed, 0)
            freedom, leverage = freedom - 1, leverage + excess**2 / count_squares
        stderr = self._unit * math.sqrt(squares / freedom * leverage) if freedom else math.inf
        quantile = -stdtrit(max(freedom, 1), (1 - confidence) / 2)
        return max(float(self._origin + self._unit * mean), 0), stderr, float(quantile * stderr)


class _Tally:
    """All that is kept of the roundings: its size does not depend on their number."""

    def __init__(self, problem: Problem, facilities: Indices, y: Floats) -> None:
        self._pricer = Pricer(problem, facilities, y[facilities])
        self.moments = _Moments()
        self.client_means = np.zeros(problem.n_clients)
        self.openings = np.zeros(len(facilities), dtype=np.intp)
        self.histogram = np.zeros(len(facilities) + 1, dtype=np.intp)

    def add(self, opened: Mask) -> None:
        costs, means = self._pricer.price(opened)
        counts = opened.sum(axis=1)
        self.moments.add(costs, counts)
        finite = np.isfinite(self.client_means)
        shift = means[finite] - self.client_means[finite]
        self.client_means[finite] += shift * (len(opened) / self.moments.size)
        self.openings += opened.sum(axis=0)
        self.histogram += np.bincount(counts, minlength=len(self.histogram))


def _next_look(done: int, mean: float, margin: float, rtol: float) -> int:
    """The repetitions to have when `rtol` is tested again; `done` if it is met."""
    if margin == 0:
        return max(done, CONSTANT_LOOK)
    if margin <= rtol * mean:
        return done
    shortfall = margin / mean / rtol if mean else MOST_GROWTH
    needed = done * shortfall * shortfall
    if needed > MOST_REPETITIONS:
        raise ValueError(
            f"rtol is {rtol:g}, which needs about {needed:.1e} repetitions, and a seed has "
            f"{MOST_REPETITIONS:.1e}; raise rtol, or give repetitions"
        )
    return min(math.ceil(OVERSHOOT * needed), MOST_GROWTH * done, MOST_REPETITIONS)


def estimate_cost(
    problem: Problem,
    y: Any,
    *,
    repetitions: int | None = None,
    rtol: float = 1e-3,
    confidence: float = 0.95,
    method: str = "lmp",
    seed: int = 0,
    schedule: Any = None,
    control_variate: bool = False,
    _progress: _Progress | None = None,
) -> Estimate:
    """Estimate the expected cost of rounding the openings `y` (m,), in constant memory.

    It draws `repetitions` roundings or, by default, as many as bring the interval within `rtol` of
    the mean. They are those of `sample_roundings` with the same `method`, `seed` and `schedule`.

    `control_variate` narrows the interval with the number of open facilities, whose mean is the
    sum of `y` under method "lmp". It corrects `mean`, and not `client_means`.
    """
    options = repetitions, rtol, confidence, method, seed, schedule, control_variate
    require_same_call(problem, y, *options)
    if repetitions is not None:
        repetitions = checks.integer("repetitions", repetitions, 1, MOST_REPETITIONS)
    rtol = checks.number("rtol", rtol, 0, strict=True)
    confidence = checks.number("confidence", confidence, 0, 1, strict=True)
    if control_variate and method == "pseudo":
        raise ValueError("control_variate needs method='lmp', the one whose mean count is known")
    given, y = checked(problem, y), clean(problem, y)
    size = batch_size_for(y)
    sampler = Sampler(problem, y, min(size, repetitions or size), method, seed, schedule)
    tally = _Tally(problem, sampler.facilities, y)

    mean_count = y.sum() if control_variate else None
    goal = 1 if sampler.integral else repetitions or FIRST_LOOK
    while (done := tally.moments.size) < goal:
        for start in range(done, goal, size):
            tally.add(sampler.draw(start, min(size, goal - start)))
            mean, stderr, margin = tally.moments.estimate(confidence, mean_count)
            if _progress:
                _progress(tally.moments.size, goal, mean, margin)
        if sampler.integral:  # one rounding stands for them all
            stderr = margin = 0.0
        elif repetitions is None:
            goal = _next_look(goal, mean, margin, rtol)

    lp_costs, means = fractional_costs(problem, given), tally.client_means
    with np.errstate(divide="ignore", invalid="ignore"):
        ratios = np.where(means == lp_costs, 1, means / lp_costs)
    frequency, charges = np.zeros(problem.n_facilities), problem.opening_costs
    frequency[sampler.facilities] = tally.openings / done
    return Estimate(
        mean=mean,
        stderr=stderr,
        interval=(max(mean - margin, 0.0), mean + margin) if mean < math.inf else (mean, mean),
        repetitions=repetitions or done,
        lp_cost=float(lp_costs.sum() + (0 if charges is None else charges @ given)),
        client_means=means,
        client_ratios=ratios,
        open_frequency=frequency,
        count_histogram=np.trim_zeros(tally.histogram, "b") * ((repetitions or done) // done),
    )
