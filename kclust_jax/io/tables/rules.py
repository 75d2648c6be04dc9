"""What a column of numbers may hold."""

import math
from typing import NamedTuple

import numpy as np

from kclust_jax.io import numerals
from kclust_jax.io.options import ReadOptions


class Rule(NamedTuple):
    """The least and the greatest value allowed, and the same in words. `{}` is the value found."""

    low: float
    high: float
    text: str


_LARGEST = float(np.finfo(np.float64).max)
COORDINATE = Rule(-1e150, 1e150, "a coordinate must be finite, and below 1e150")
LATITUDE = Rule(-90, 90, "a latitude is from -90 to 90 degrees (see --columns and --metric)")
LONGITUDE = Rule(-360, 360, "a longitude is from -360 to 360 degrees (see --metric)")
DISTANCE = Rule(
    0, math.inf, "a distance must be at least 0. If it means no way, pass --unreachable={}"
)
AMOUNTS = {
    "weights": Rule(0, _LARGEST, "a weight must be finite and at least 0"),
    "demands": Rule(0, _LARGEST, "a demand must be finite and at least 0"),
    "capacities": Rule(0, math.inf, "a capacity must be at least 0, or inf for no limit"),
    "opening_costs": Rule(0, _LARGEST, "an opening cost must be finite and at least 0"),
}


class Gaps(NamedTuple):
    """The `words`, in lower case, and the `numbers` that stand for `value`."""

    words: frozenset[str] = frozenset()
    numbers: tuple[float, ...] = ()
    value: float = math.nan
    distances: bool = False
    """Whether the columns hold distances, which may be clock times and may be unreachable."""
    hint: str = ""
    """What to do about a cell that holds no number, in other columns."""

    def advice(self, word: str) -> str:
        """What to do about a cell that holds `word` and no number."""
        if self.distances and word.lower() in numerals.MISSING:
            return "; fill it in, or pass --blank-unreachable if it means that there is no way"
        if self.distances and not any(map(str.isdigit, word)):
            return f"; if it means that there is no way, pass --unreachable {word[:40]!r}"
        return self.hint and f"; {self.hint}"


NO_GAPS = Gaps()
PLACES = Gaps(hint="write a plain number, such as -73.98, or delete the row")
FEATURES = Gaps(hint="write a number, or pass --metric gower to allow for missing values")
MISSING_VALUES = Gaps(
    numerals.MISSING,
    hint="mend the cell, end the column's name in 'code' if it holds categories, or leave it out "
    "with --columns",
)


def unreachable(options: ReadOptions) -> Gaps:
    """What means "no way" in a column of distances."""
    values = {word.lower(): numerals.plain(word) for word in options.unreachable}
    words = frozenset(word for word, value in values.items() if math.isnan(value))
    numbers = tuple(value for value in values.values() if not math.isnan(value))
    blanks = numerals.MISSING if options.blank_unreachable else frozenset()
    return Gaps(words | blanks, numbers, math.inf, distances=True)
