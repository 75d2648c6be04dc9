"""What a rounding method hands to the batch runner."""

from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array

from kclust_jax.arrays import Indices


class Plan(NamedTuple):
    """One fractional solution, made ready to be rounded many times.

    `kernel(tables, seed, repetitions)` is pure and hashable. It takes the seed as two uint32 words
    and the repetitions' numbers as uint32 (batch,), and returns booleans (batch, s or more) whose
    first s columns say which of `facilities` open. Row r depends on the seed and on
    `repetitions[r]` alone.

    A method whose tables may run short gives `fallback`, and returns an empty row where they do.
    Those repetitions run again under the plan that `fallback` returns.

    A kernel whose memory on a CPU does not grow with the batch names its best batch in `cpu_rows`.
    """

    facilities: Indices
    kernel: Callable[[Any, Array, Array], Array]
    tables: Any
    bytes_per_repetition: int
    fallback: "Callable[[], Plan] | None" = None
    cpu_rows: int | None = None
