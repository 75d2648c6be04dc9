"""Large delimited files, through pandas' C parser. Any doubt is left to the plain reader."""

import io
from collections.abc import Collection, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from kclust_jax.arrays import Indices, row_blocks
from kclust_jax.io.formats.source import Cells, Labels, first_rows, labels
from kclust_jax.io.text import chunks

WIDEST_ID = 256
"""Ids are read as fixed-width bytes, at a third of the time of Python strings, up to this width."""

_MIXER = np.uint64(0x9E3779B97F4A7C15)


class Body(NamedTuple):
    """The rows of `text` from line `line` on, each of `width` cells.

    `twin` is a file with the same rows. Given a file's name, pandas can use several cores.
    """

    text: bytes
    twin: Path | None
    line: int
    width: int
    separator: str

    def stream(self) -> io.BytesIO:
        stream = io.BytesIO(self.text)
        for _ in range(self.line - 1):
            stream.readline()
        return stream


def _parse(body: Body, types: dict[int, Any], mark: str, gaps: dict[int, Any]) -> pd.DataFrame:
    # Before 3.1, pandas' default parser can be off in the last bit.
    old = tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1)
    # pandas counts the lines of a longer title in its own way.
    direct = body.twin is not None and body.line <= 2
    return pd.read_csv(
        body.twin if direct else body.stream(),
        skiprows=body.line - 1 if direct else 0,
        sep=r"\s+" if body.separator == " " else body.separator,
        engine="c",
        compression=None,
        header=None,
        dtype=types,
        decimal=mark,
        na_filter=bool(gaps),
        na_values=gaps,
        keep_default_na=False,
        skipinitialspace=b'"' in body.text,  # slower, and only a quote needs it
        **({"float_precision": "round_trip"} if old else {}),
    )


def _all_match(words: np.ndarray, known: np.ndarray, codes: Indices) -> bool:
    """Whether each row of `words` is the row of `known` that its code names."""
    blocks = row_blocks(len(words), words.shape[1], entries=1 << 14)
    return all(np.array_equal(known.take(codes[rows], axis=0), words[rows]) for rows in blocks)


def _factorized(cells: np.ndarray) -> Labels | None:
    """The labels of fixed-width `cells` (rows,), whose width is a multiple of 8."""
    words = cells.view(np.uint64).reshape(len(cells), -1)
    keys = words[:, 0]
    for column in words.T[1:]:
        keys = keys * _MIXER
        keys ^= keys >> np.uint64(32)
        keys += column
    codes, distinct = pd.factorize(keys, size_hint=1024)  # a small table stays in cache
    first = first_rows(codes, len(distinct))
    if words.shape[1] > 1 and not _all_match(words, words[first], codes):
        return None  # two ids share a key
    merged = labels(name.decode() for name in cells[first].tolist())
    return Labels(codes if merged.distinct else merged.codes[codes], merged.names)


def _rows_are_whole(body: Body, frame: pd.DataFrame) -> bool:
    """Whether no row was short, which pandas pads, and no stray quote has swallowed rows."""
    start = body.stream().tell()

    def count(character: str) -> int:
        parts = chunks(body.text, start)
        return sum(int(np.count_nonzero(part == ord(character))) for part in parts)

    quoted = body.text.find(b'"', start) >= 0
    if quoted and count("\n") + (not body.text.endswith(b"\n")) != len(frame):
        return False
    last = frame[body.width - 1].to_numpy()
    padded = (np.isnan(last) if last.dtype.kind == "f" else last == b"").any()
    return not padded or (not quoted and count(body.separator) == frame.size - len(frame))


def read_bulk(
    body: Body, texts: Mapping[int, int], numbers: Sequence[int], mark: str, gaps: Collection[str]
) -> Cells | None:
    """`texts` maps each column of text to the bytes of its longest cell so far."""
    spellings = {form for word in gaps for form in (word, word.upper(), word.title())}
    missing = dict.fromkeys(
        numbers if gaps else (), spellings | ({"NaN"} if "nan" in gaps else set())
    )
    sizes = {column: 8 * (longest // 8 + 1) for column, longest in texts.items()}
    while max(sizes.values(), default=0) <= WIDEST_ID:
        # Unused columns are read too: only then does pandas notice a row that is too long.
        types: dict[int, Any] = {c: f"S{sizes.get(c, 1)}" for c in range(body.width)}
        try:
            frame = _parse(body, types | dict.fromkeys(numbers, np.float64), mark, missing)
        except ValueError:
            return None
        if frame.shape[1] != body.width or not _rows_are_whole(body, frame):
            return None
        cells = {c: np.ascontiguousarray(frame[c].to_numpy(), types[c]) for c in sizes}
        cut = [c for c, size in sizes.items() if cells[c].view(np.uint8)[size - 1 :: size].any()]
        if cut:
            sizes |= {column: 4 * sizes[column] for column in cut}
            continue
        with ThreadPoolExecutor() as pool:  # hashing runs without the interpreter's lock
            factorized = zip(cells, pool.map(_factorized, cells.values()), strict=True)
            values = frame[list(numbers)].to_numpy(dtype=np.float64)
            found = {column: ids for column, ids in factorized if ids is not None}
        unnamed = bool(gaps) and all("" in ids.names for ids in found.values())
        blank_rows = unnamed and np.isnan(values).all(axis=1).any()
        return Cells(found, values) if len(found) == len(cells) and not blank_rows else None
    return None
