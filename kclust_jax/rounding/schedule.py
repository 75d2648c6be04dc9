"""The constants of preprocessing and of Algorithms 3 to 5."""

import decimal
import math
from dataclasses import dataclass, fields
from decimal import Decimal
from typing import Any

from kclust_jax import checks

LARGEST_DELTA = 1 << 15
"""Sums of Δ² edges must fit in 32 bits."""

MOST_ITERATIONS = 1 << 30
"""Each iteration takes two places of a 32-bit stream."""

SMALLEST_PROBABILITY = 2.0**-24
"""Draws have 31 bits, which resolve this to within 1%."""

_WIDE = decimal.Context(prec=28, Emax=decimal.MAX_EMAX, Emin=decimal.MIN_EMIN)
"""The paper's values leave the range of a float from p = 2 on."""

_SYMBOLS = {
    "delta": "Δ = ε^-c1",
    "rate": "L = ε^c2",
    "bias": "ε^c5",
    "feedback": "none",
    "force_all_below": "ε^-c3",
    "force_share": "ε^c3",
    "filter_radius": "(p/ε)^4p - 2",
    "core_radius": "ε",
    "iterations": "T = ln(1/ε) Δ/L",
}


@dataclass(frozen=True, kw_only=True)
class Schedule:
    """The constants of `method="pseudo"`. The defaults are practical; `from_paper` has the paper's.

    Attributes:
        delta: Δ. Openings become multiples of 1/Δ.
        rate: L. An update chooses a copy in F⁺ with probability 2L/Δ.
        bias: The paper's constant bias: any other copy is chosen 1 + `bias` times as often. More
            opens fewer facilities, at a higher cost. `None` lets `feedback` set it.
        feedback: Without a `bias`, each iteration takes this times the facilities gained so far,
            up to 1, as its bias. After a loss, it is the copies in F⁺ that are chosen more often.
        force_all_below: While the total imbalance A is at most this, the unbalanced update opens
            every unbalanced facility. 0 is never.
        force_share: Otherwise it opens those with a copy whose imbalance is at most
            −`force_share` × A. `None` is never.
        filter_radius: A representative stands for the clients within this many times their
            average distance. At least 4, so that every ball holds more than half a unit.
        core_radius: A core's radius, as a share of its representative's largest distance.
        iterations: T. The k-center step rounds whatever is still fractional after these.
    """

    delta: int | Decimal = 16
    rate: float | Decimal = 0.075
    bias: float | Decimal | None = None
    feedback: float | Decimal = 0.25
    force_all_below: float | Decimal = 0.0
    force_share: float | Decimal | None = None
    filter_radius: float | Decimal = 4.0
    core_radius: float | Decimal = 0.1
    iterations: int | Decimal = 130

    def __post_init__(self) -> None:
        self._check("delta", checks.integer, 1)
        self._check("rate", checks.number, 0, strict=True)
        if self.bias is not None:
            self._check("bias", checks.number, 0)
        self._check("feedback", checks.number, 0, 1)
        self._check("force_all_below", checks.number, 0)
        if self.force_share is not None:
            self._check("force_share", checks.number, 0)
        self._check("filter_radius", checks.number, 4)
        self._check("core_radius", checks.number, 0, 1 / 3)
        self._check("iterations", checks.integer, 0)
        name = "feedback" if self.bias is None else "bias"
        if (largest := self._probability(getattr(self, name))) > 1 + 1e-12:
            raise ValueError(
                f"a copy would be chosen with probability 2 * rate * (1 + {name}) / delta = "
                f"{largest:.4g}; it must be at most 1"
            )

    def _check(self, name: str, check: Any, *limits: float, **options: bool) -> None:
        value = getattr(self, name)
        if isinstance(value, Decimal) and value.is_finite() and value > 0:
            check(name, min(max(float(value), 1e-300), 1e300), *limits, **options)
        else:
            value = float(value) if isinstance(value, Decimal) else value
            object.__setattr__(self, name, check(name, value, *limits, **options))

    def _probability(self, bias: float | Decimal) -> Decimal:
        with decimal.localcontext(_WIDE):
            return 2 * Decimal(self.rate) * (1 + Decimal(bias)) / Decimal(self.delta)

    @classmethod
    def from_paper(cls, epsilon: float, power: float = 1) -> "Schedule":
        """The paper's values for an `epsilon` below 1 / (3 p⁴), to print: they cannot be run.

        1/ε is rounded up to a whole number, and the constants hidden in O(·) are taken as 1.
        """
        power = checks.number("power", power, 1, 1000)
        epsilon = checks.number("epsilon", epsilon, 0, 1 / (3 * power**4), strict=True)
        c1 = math.ceil(12 * power**2)
        c2, c3, c5 = 4 * c1 + 3, 11 * c1 + 9, c1 + 1
        with decimal.localcontext(_WIDE):
            inverse = Decimal(math.ceil(1 / Decimal(epsilon) - Decimal("1e-9")))
            return cls(
                delta=inverse**c1,
                rate=inverse**-c2,
                bias=inverse**-c5,
                feedback=0,
                force_all_below=inverse**c3,
                force_share=inverse**-c3,
                filter_radius=(Decimal(power) * inverse) ** Decimal(4 * power) - 2,
                core_radius=1 / inverse,
                iterations=(inverse.ln() * inverse ** (c1 + c2)).to_integral_value(),
            )

    def __str__(self) -> str:
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        return "\n".join(
            f"{name:16}{'never' if value is None else format(Decimal(value), '.4g'):>14}"
            f"   in the paper, {_SYMBOLS[name]}"
            for name, value in values.items()
        )


def runnable(schedule: Any) -> Schedule:
    """`schedule`, or the default for `None`. One that no machine can run is refused."""
    if schedule is None:
        return Schedule()
    if not isinstance(schedule, Schedule):
        raise TypeError(f"schedule must be a kclust_jax.paper.Schedule, not {schedule!r}")
    faults = []
    if schedule.delta > LARGEST_DELTA:
        faults.append(f"delta is {Decimal(schedule.delta):.4g} (at most {LARGEST_DELTA:,})")
    if schedule.iterations > MOST_ITERATIONS:
        iterations = Decimal(schedule.iterations)
        faults.append(f"iterations is {iterations:.4g} (at most {MOST_ITERATIONS:,})")
    if (smallest := schedule._probability(0)) < SMALLEST_PROBABILITY:
        faults.append(
            f"a copy is chosen with probability {smallest:.4g} (at least "
            f"{SMALLEST_PROBABILITY:.2g})"
        )
    if faults:
        raise ValueError(
            f"this schedule cannot be run: {'; '.join(faults)}. Schedule() is a practical one. "
            f"The values given:\n{schedule}"
        )
    return schedule
