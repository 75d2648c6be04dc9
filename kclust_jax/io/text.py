"""Bytes to text, and text to numbers, with messages that name the file and the line."""

import codecs
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from kclust_jax.arrays import Floats
from kclust_jax.io.numerals import plain

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CONTROL = re.compile(rb"[\0-\x08\x0e-\x1f]")
_CHUNK_BYTES = 1 << 17

# What Western text does not have: a run of accented letters, a letter in UTF-8, or kana.
_NOT_WESTERN = re.compile(
    rb"[\xa1-\xfe]{3}|[\x81-\x9f\xa1-\xfe]{4}|[\xc2-\xc5][\x80-\xbf]|[\x82\x83].[\x82\x83]"
)

WARNING = "warning: "
"""How a note starts if it is about a likely mistake."""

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
    """The file's text as UTF-8 with a line feed ending each line, whichever way it was saved."""
    if raw.startswith(codecs.BOM_UTF8):
        raw, encoding = raw.removeprefix(codecs.BOM_UTF8), "utf-8"
    name = _marked_encoding(raw) or encoding
    if name not in (None, "utf-8") or not raw.isascii():
        try:
            raw = _transcoded(path, raw, name, notes)
        except UnicodeError as error:
            message = (
                f"this is not {name or 'UTF-8'} text. Name its encoding with --encoding (such "
                "as cp1251 or gbk), or save it as UTF-8 CSV, xlsx or npy"
            )
            line = raw.count(b"\n", 0, getattr(error, "start", 0)) + 1
            raise FileError(path, message, line) from None
    if b"\r" in raw and _has_bare_return(raw):
        raw = raw.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    raw = raw.removesuffix(b"\x1a")  # the end-of-file mark of DOS
    suspect = any(part.min() < 9 or (part - 14).min() < 18 for part in chunks(raw))
    if suspect and (control := _CONTROL.search(raw)):
        message = (
            f"the control character {control[0][0]:#04x} has no place in text. "
            "Save the table as CSV, xlsx, Parquet or GeoPackage"
        )
        raise FileError(path, message, raw.count(b"\n", 0, control.start()) + 1)
    return raw


def _has_bare_return(text: bytes) -> bool:
    """Whether a carriage return stands without a line feed, as on old Macs."""
    pairs = zip(chunks(text), chunks(text, 1), strict=False)
    bare = (((here[: len(after)] == 13) & (after != 10)).any() for here, after in pairs)
    return text.endswith(b"\r") or any(bare)


def chunks(text: bytes, start: int = 0) -> Iterator[np.ndarray]:
    """The bytes of `text` from `start` on, in pieces that NumPy scans in cache."""
    array = np.frombuffer(text, np.uint8)
    for first in range(start, len(array), _CHUNK_BYTES):
        yield array[first : first + _CHUNK_BYTES]


def _transcoded(path: Path, raw: bytes, name: str | None, notes: list[str]) -> bytes:
    try:
        text = raw.decode(name or "utf-8")
    except UnicodeDecodeError:
        if name is not None or _NOT_WESTERN.search(raw):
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
    values = np.array([plain(word) for row in rows for word in row], dtype=np.float64)
    if not np.isfinite(values).all():
        places = [(line, word) for (line, _), row in zip(lines, rows, strict=True) for word in row]
        line, word = places[np.argmin(np.isfinite(values))]
        raise FileError(path, f"{quoted(word)} is not a finite number", line)
    return values if width is None else values.reshape(-1, width)
