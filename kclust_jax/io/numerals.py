"""Numbers as people write them: with a decimal point or comma, and with grouped thousands."""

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
    """Whether `word` is a number under either decimal mark."""
    return not (math.isnan(parse(word, ".")) and math.isnan(parse(word, ",")))


def is_whole(word: str) -> bool:
    """Whether `word` is digits alone, as a numeric id is."""
    return word.isascii() and word.isdigit() and len(word) < 20


def proven_mark(words: Collection[str]) -> str | None:
    """The decimal mark of the first of `words` that is a number under one mark only."""
    for word in words:
        if "." in word or "," in word:
            fits = [mark for mark in ".," if not math.isnan(parse(word, mark))]
            if len(fits) == 1:
                return fits[0]
    return None
