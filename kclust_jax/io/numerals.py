"""Numbers as people write them: with a decimal point or comma, and with grouped thousands.

Also what stands in their place: clock times, geometries and the marks of a missing value.
"""

import math
import re
from collections.abc import Collection

_TYPOGRAPHY = str.maketrans(
    {"−": "-", "\xa0": " ", "\u202f": " ", "\u2009": " ", "’": " ", "'": " ", "∞": "inf"}
)
_GROUP_MARKS = {".": ", ", ",": ". "}


def _pattern(mark: str) -> re.Pattern[str]:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{_GROUP_MARKS[mark]}]\d{{3}})+)"
    return re.compile(
        rf"[+-]?(?:(?:{whole}(?:[{mark}]\d*)?|[{mark}]\d+)(?:e[+-]?\d+)?|inf(inity)?)"
    )


MISSING = frozenset(
    ["", "nan", "na", "n/a", "n.a.", "#n/a", "<na>", "null", "<null>", "none", "nat", "\\n"]
) | {"-", "--", "–", "—", ".", "?", "missing"}
"""How programs and people write that a value is missing, in lower case."""

_SHAPE = re.compile(
    r"(SRID=\d+;)?\s*((MULTI)?(POINT|POLYGON|LINESTRING)|GEOMETRYCOLLECTION)\s*Z?M?\s*(\(|EMPTY)"
    r"|(01[0-9a-f]{2}0[0-9a-f]00[02468ace]0|00[02468ace]0000[0-9a-f]{3})[0-9a-f]{32}",
    re.I,
)
_LONGEST_NUMBER = 40  # characters; the shortest geometry in WKB has 42
_CLOCK = re.compile(r"(?:(\d{1,6}) days?,? )?(\d{1,6}):([0-5]\d)(?::([0-5]\d(?:[.,]\d+)?))?")
_PATTERNS = {mark: _pattern(mark) for mark in _GROUP_MARKS}
_TO_PLAIN = {mark: str.maketrans(mark, ".", groups) for mark, groups in _GROUP_MARKS.items()}


def plain(word: str) -> float:
    """The number that `word` spells as a program would, or NaN."""
    try:
        return math.nan if "_" in word else float(word)
    except ValueError:
        return math.nan


def parse(word: str, mark: str) -> float:
    """The number that `word` spells with the decimal `mark`, or NaN."""
    if mark == "." and not math.isnan(value := plain(word)):
        return value
    word = word.translate(_TYPOGRAPHY).lower()
    return float(word.translate(_TO_PLAIN[mark])) if _PATTERNS[mark].fullmatch(word) else math.nan


def is_number(word: str) -> bool:
    """Whether `word` is a number under either decimal mark. WKB may be all digits, and is none."""
    if len(word) > _LONGEST_NUMBER and is_shape(word):
        return False
    return not (math.isnan(parse(word, ".")) and math.isnan(parse(word, ",")))


def is_whole(word: str) -> bool:
    """Whether `word` is digits alone, as a numeric id is."""
    return word.isascii() and word.isdigit() and len(word) < 20


def minutes(word: str) -> float:
    """The minutes in a clock time such as 1:30, 0:12:30 or `1 day, 2:00:00`, or NaN."""
    if (clock := _CLOCK.fullmatch(word)) is None:
        return math.nan
    days, hours, whole, seconds = (float(part.replace(",", ".")) for part in clock.groups("0"))
    return 1440 * days + 60 * hours + whole + seconds / 60


def is_clock(word: str) -> bool:
    return _CLOCK.fullmatch(word) is not None


def is_shape(word: str) -> bool:
    """Whether `word` starts as a geometry does: in WKT, or in WKB written as hexadecimal."""
    return _SHAPE.match(word) is not None


def proven_mark(words: Collection[str]) -> str | None:
    """The decimal mark of the first of `words` that is a number under one mark only."""
    for word in words:
        if "." in word or "," in word:
            fits = [mark for mark in ".," if not math.isnan(parse(word, mark))]
            if len(fits) == 1:
                return fits[0]
    return None
