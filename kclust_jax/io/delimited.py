"""CSV, TSV and their relatives."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import islice
from pathlib import Path

import numpy as np

from kclust_jax.io import vocabulary
from kclust_jax.io.numerals import is_number
from kclust_jax.io.source import Cells, Labels, Record, Source, labels
from kclust_jax.io.text import FileError

BULK_BYTES = 1 << 18
"""Below this size, reading cell by cell takes less time than importing pandas."""

SNIFFED_LINES = 40
"""Enough lines to outvote a title."""

# In order of preference: a comma can be a decimal mark, and a space can be part of a name.
_SEPARATORS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas", " ": "spaces"}


def _split(line: str, separator: str) -> list[str]:
    unquoted = re.sub(r'"([^"]*)"', lambda cell: cell[1].replace(separator, ""), line)
    return unquoted.replace("\t", " ").split() if separator == " " else unquoted.split(separator)


def _sniff(text: bytes, spaces: bool) -> str:
    """The separator that cuts the most lines into one same number of cells."""
    filled = (line.decode().strip(" \n") for line in io.BytesIO(text) if line.strip())
    lines = list(islice(filled, SNIFFED_LINES))

    def votes(separator: str) -> int:
        widths = Counter(len(_split(line, separator)) for line in lines)
        agreed = max((count for width, count in widths.items() if width > 1), default=0)
        return agreed if agreed >= min(2, len(lines)) or widths[1] <= agreed else 0

    best = max("\t;|,", key=votes)
    if spaces and lines:
        last = [is_number(word) for word in _split(lines[-1], " ")[:SNIFFED_LINES]]
        if votes(best) == 0 and any(last) and votes(" ") > len(lines) / 2:
            return " "
        # Columns lined up with blanks of both kinds, or decimal commas between spaces.
        mixed = re.search(r"\d +\d", lines[-1]) and all(last) and votes(" ") >= votes(best)
        if mixed and not all(map(is_number, _split(lines[-1], best))):
            return " "
    return best if votes(best) else ","


class Delimited(Source):
    """UTF-8 `text` with a row per line. `spaces` allows columns that only blanks separate."""

    def __init__(self, path: Path, text: bytes, separator: str | None, spaces: bool) -> None:
        if declared := re.match(rb'"?sep=([ -~\t])"?[,;\t]*(?=\n)', text, re.I):
            separator, text = separator or declared[1].decode(), text[declared.end() :]
        self.path, self._text = path, text
        self._separator = separator or _sniff(text, spaces)
        self.description = f"separated by {_SEPARATORS.get(self._separator, self._separator)}"
        self.points_may_group = self._separator == ";"

    def records(self) -> Iterator[Record]:
        lines: Iterator[str] = (line.decode() for line in io.BytesIO(self._text))
        if self._separator == " ":
            lines = (line.replace("\t", " ").strip() for line in lines)
        reader = csv.reader(lines, delimiter=self._separator, skipinitialspace=True)
        line = 1
        try:
            for row in reader:
                if any(cells := [cell.strip() for cell in row]):
                    if reader.line_num > line:
                        self._check_quotes(row, line)
                    yield Record(line, cells)
                line = reader.line_num + 1
        except csv.Error as error:
            raise FileError(self.path, f"{error}; is a quote left open?", line) from None

    def _check_quotes(self, row: list[str], line: int) -> None:
        """A cell may span lines, but one that swallows whole rows comes from a stray quote."""
        for cell in row:
            if any(part.count(self._separator) >= len(row) - 1 for part in cell.split("\n")[1:]):
                raise FileError(self.path, "a quote opens here and is not closed", line)

    def bulk(
        self, first: Record, texts: Sequence[int], numbers: Sequence[int], mark: str
    ) -> Cells | None:
        if len(self._text) < BULK_BYTES or mark == self._separator or self._ends_with_summary():
            return None
        import pandas as pd

        stream = io.BytesIO(self._text)
        for _ in range(first.line - 1):
            stream.readline()
        start, width = stream.tell(), len(first.cells)
        # Unused columns are read too: only then does pandas notice a row that is too long.
        types = dict.fromkeys(range(width), object) | dict.fromkeys(numbers, np.float64)
        # Before 3.1, pandas' default parser can be off in the last bit.
        old = tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1)
        exact = {"float_precision": "round_trip"} if old else {}
        try:
            frame = pd.read_csv(
                stream,
                sep=r"\s+" if self._separator == " " else self._separator,
                engine="c",
                header=None,
                dtype=types,
                decimal=mark,
                na_filter=False,
                skipinitialspace=True,
                **exact,
            )
        except ValueError:
            return None
        if frame.shape[1] != width or not self._one_row_per_line(start, len(frame)):
            return None
        # pandas fills a short row with blanks.
        if width - 1 not in numbers and (frame[width - 1].to_numpy() == "").any():
            quoted = self._text.find(b'"', start) >= 0
            if quoted or self._text.count(self._separator.encode(), start) != frame.size - len(
                frame
            ):
                return None
        found = {}
        for column in texts:
            codes, names = pd.factorize(frame[column].to_numpy())
            merged = labels(names)
            found[column] = Labels(merged.codes[codes], merged.names)
        values = frame[list(numbers)].to_numpy(dtype=np.float64)
        return Cells(found, values) if numbers and not np.isnan(values).any() else None

    def _one_row_per_line(self, start: int, rows: int) -> bool:
        """Whether no quoted cell spans lines."""
        if self._text.find(b'"', start) < 0:
            return True
        return self._text.rstrip().count(b"\n", start) + 1 == rows

    def _ends_with_summary(self) -> bool:
        text = self._text[-BULK_BYTES:].rstrip()
        last = text[text.rfind(b"\n") + 1 :].decode(errors="replace")
        return vocabulary.says(last, vocabulary.SUMMARY)
