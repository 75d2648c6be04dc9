"""CSV, TSV and their relatives."""

import codecs
import csv
import io
import re
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from itertools import islice
from pathlib import Path

from kclust_jax.io import vocabulary
from kclust_jax.io.formats.source import Cells, Record, Source
from kclust_jax.io.numerals import is_number
from kclust_jax.io.text import FileError

BULK_BYTES = 1 << 18
"""Below this size, reading cell by cell takes less time than importing pandas."""

LONGEST_CELL = 1 << 26

SNIFFED_LINES = 40
"""Enough lines to outvote a title."""

# In order of preference: a comma can be a decimal mark, and a space can be part of a name.
_SEPARATORS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas", " ": "spaces"}

_NO_MARK = "\x01"  # no text holds it, so a number with either decimal mark fails to parse


def _split(line: str, separator: str) -> list[str]:
    unquoted = re.sub(r'"([^"]*)"', lambda cell: cell[1].replace(separator, ""), line)
    return unquoted.replace("\t", " ").split() if separator == " " else unquoted.split(separator)


def _sniff(text: bytes, spaces: bool) -> str:
    """The separator that cuts the most lines into one same number of cells."""
    filled = (line.decode().strip(" \r\n") for line in io.BytesIO(text) if line.strip())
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


def _is_stored_as(path: Path, text: bytes) -> bool:
    """Whether the file needed no decoding to become `text`, and starts with one plain line."""
    first = text[: text.find(b"\n") + 1]
    if not (path.is_file() and first.strip()):
        return False
    with path.open("rb") as file:
        mark = codecs.BOM_UTF8 if file.read(3) == codecs.BOM_UTF8 else b""
        file.seek(len(mark))
        same = file.read(len(first)) == first and path.stat().st_size == len(mark) + len(text)
    return same and first.count(b'"') % 2 == 0


class Delimited(Source):
    """UTF-8 `text` with a row per line. `spaces` allows columns that only blanks separate."""

    def __init__(self, path: Path, text: bytes, separator: str | None, spaces: bool) -> None:
        if declared := re.match(rb'"?sep=([ -~\t])"?[,;\t]*(?=\r?\n)', text, re.I):
            separator, text = separator or declared[1].decode(), text[declared.end() :]
        text = text.removeprefix(b"# ")  # as `numpy.savetxt` starts its header
        self.path, self._text = path, text
        if len(text) > csv.field_size_limit():  # one cell may hold a border of many points
            csv.field_size_limit(max(csv.field_size_limit(), LONGEST_CELL))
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
        self,
        sample: list[Record],
        texts: Sequence[int],
        numbers: Sequence[int],
        mark: str | None,
        gaps: Collection[str],
    ) -> Cells | None:
        if len(self._text) < BULK_BYTES or mark == self._separator or self._ends_with_summary():
            return None
        if not numbers or not self._separator.isascii():
            return None
        from kclust_jax.io.formats.bulk import Body, read_bulk

        line, cells = sample[0]
        longest = {
            column: max(
                len(row.cells[column].encode()) for row in sample if column < len(row.cells)
            )
            for column in texts
        }
        twin = self.path.resolve() if _is_stored_as(self.path, self._text) else None
        body = Body(self._text, twin, line, len(cells), self._separator)
        return read_bulk(body, longest, numbers, mark or _NO_MARK, gaps)

    def _ends_with_summary(self) -> bool:
        text = self._text[-BULK_BYTES:].rstrip()
        last = text[text.rfind(b"\n") + 1 :].decode(errors="replace")
        return vocabulary.says(last, vocabulary.SUMMARY)
