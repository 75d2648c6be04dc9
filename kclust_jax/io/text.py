"""Bytes to text, and text to numbers, with messages that name the file and the line."""

import codecs
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from kclust_jax.arrays import Floats

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_CONTROL_BYTES = bytes([*range(9), *range(14, 26), *range(27, 32)])

Line = tuple[int, str]
"""A line's number, from 1, and its text."""


class FileError(ValueError):
    """A file that cannot be read as it stands."""

    def __init__(self, path: Path, message: str, line: int | None = None) -> None:
        super().__init__(f"{path}{'' if line is None else f', line {line}'}: {message}")
        self._parts = (path, message, line)

    def __reduce__(self) -> tuple[type, tuple]:
        return type(self), self._parts


def quoted(value: object, most: int = 40) -> str:
    """A value from a file, short enough for a message."""
    text = str(value)
    return repr(text if len(text) <= most else text[:most] + "...")


def _marked_encoding(raw: bytes) -> str | None:
    """The encoding that a byte-order mark, or the zero bytes of UTF-16, give away."""
    for mark, name in _MARKS:
        if raw.startswith(mark):
            return name
    even, odd = raw[0:2000:2].count(0), raw[1:2000:2].count(0)
    if max(even, odd) > max(4 * min(even, odd), len(raw[:2000]) / 8):
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def decode(path: Path, raw: bytes, encoding: str | None, notes: list[str]) -> bytes:
    """The file's text as UTF-8 with plain line ends, whichever way it was saved."""
    name = _marked_encoding(raw) or encoding
    if name is not None or not raw.isascii():
        try:
            raw = _transcoded(path, raw, name, notes)
        except UnicodeError:
            raise FileError(
                path, f"this is not {name or 'UTF-8'} text; name its encoding with --encoding"
            ) from None
    if len(raw.translate(None, _CONTROL_BYTES)) < len(raw):
        raise FileError(path, "this is not text; save it as CSV, TSV, xlsx or npy")
    if b"\r" in raw:
        raw = raw.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return raw.rstrip(b"\x1a")  # the end-of-file mark of DOS


def _transcoded(path: Path, raw: bytes, name: str | None, notes: list[str]) -> bytes:
    try:
        text = raw.decode(name or "utf-8")
    except UnicodeDecodeError:
        if name is not None:
            raise
        text = raw.decode("cp1252")
        notes.append(
            f"{path}: not UTF-8, so read as Windows-1252; if names look wrong, pass --encoding"
        )
    return text.lstrip("\ufeff").encode()


def filled_lines(text: bytes) -> list[Line]:
    """The lines that are not blank, trimmed."""
    lines = enumerate(map(str.strip, text.decode().split("\n")), 1)
    return [line for line in lines if line[1]]


def numbers(path: Path, lines: Sequence[Line], width: int | None = None) -> Floats:
    """The finite numbers on `lines`, in one row (count,), or as (len(lines), width)."""
    rows = [text.split() for _, text in lines]
    for (line, _), row in zip(lines, rows, strict=True):
        if width not in (None, len(row)):
            raise FileError(path, f"expected {width} numbers, found {len(row)}", line)
    values = np.array([number(word) for row in rows for word in row], dtype=np.float64)
    if not np.isfinite(values).all():
        places = [(line, word) for (line, _), row in zip(lines, rows, strict=True) for word in row]
        line, word = places[np.argmin(np.isfinite(values))]
        raise FileError(path, f"{quoted(word)} is not a finite number", line)
    return values if width is None else values.reshape(-1, width)


_NUMBER = re.compile(r"[+-]?(?:(?:\d+(?:\.\d*)?|\.\d+)(?:e[+-]?\d+)?|inf(?:inity)?)", re.I | re.A)


def number(word: str) -> float:
    """The number that `word` spells with a decimal point, or NaN."""
    return float(word) if _NUMBER.fullmatch(word) else np.nan
