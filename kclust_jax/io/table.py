"""A table from any source: its column names, a sample of its rows, and its columns on demand."""

import math
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from itertools import dropwhile, islice

import numpy as np

from kclust_jax import checks
from kclust_jax.arrays import Floats, row_blocks
from kclust_jax.io import layout, numerals, vocabulary
from kclust_jax.io.source import Cells, Labels, Record, Source, canonical, labels
from kclust_jax.io.text import FileError, quoted

SAMPLE_ROWS = 200
"""Enough rows to tell a column of numbers from one of text, below any title."""

SAMPLE_CELLS = 30_000
"""A wide table is sampled by fewer rows, down to `FEWEST_ROWS`."""

FEWEST_ROWS = 12


def _sample(source: Source, header: int) -> list[Record]:
    sample: list[Record] = []
    cells = 0
    for record in dropwhile(lambda record: record.line < header, source.records()):
        sample.append(record)
        cells += len(record.cells)
        if len(sample) == SAMPLE_ROWS or (cells > SAMPLE_CELLS and len(sample) >= FEWEST_ROWS):
            break
    return sample


class Table:
    """A column is known by its position in the file. `notes` gathers what the user is told.

    Attributes:
        names: Every position's name; blank without a header.
        columns: The positions that have a name or a value.
        numeric: Those that hold numbers, going by the sample.
        texts: The others.
    """

    def __init__(
        self,
        source: Source,
        notes: list[str],
        *,
        header: int | None = None,
        decimal: str | None = None,
        main: bool = True,
    ) -> None:
        self.path, self.notes, self.source, self._decimal = source.path, notes, source, decimal
        sample = _sample(source, header or 0)
        if not sample:
            raise self.error("found no rows" + (" from --header on" if header else ""))
        found = layout.Layout(None, sample)
        if source.headed:
            found = layout.find_layout(self.path, sample, header, main)
        self.header, self.rows = found
        if not self.rows:
            raise self.error("found column names, but no rows below them")
        width = Counter(len(row.cells) for row in self.rows).most_common(1)[0][0]
        self.names = [""] * width
        if self.header is not None:
            names = layout.padded_names(self.header.cells, self.rows, width)
            self.names = [canonical(name) for name in names]
        self.columns = [
            column
            for column, name in enumerate(self.names)
            if name or any(self.sampled(column))
        ]  # fmt: skip
        if not self.columns:
            raise self.error("the rows have different numbers of cells", 0)
        self.numeric = layout.numeric_columns(self.rows, len(self.names))
        self.texts = sorted(set(self.columns).difference(self.numeric))
        self._skipped = (self.header or self.rows[0]).line > sample[0].line

    def error(self, message: str, row: int | None = None) -> FileError:
        """An error in this table, or at its data row `row`."""
        return FileError(self.path, message, None if row is None else self.line(row))

    def note(self, message: str) -> None:
        self.notes.append(f"{self.path}: {message}")

    def line(self, row: int) -> int:
        return next(islice(self._records(), row, None)).line

    def count_rows(self, most: int) -> int:
        """The number of data rows, counting no further than `most`."""
        return sum(1 for _ in islice(self._records(), most))

    def sampled(self, column: int) -> list[str]:
        return [row.cells[column] if column < len(row.cells) else "" for row in self.rows]

    def title(self, *columns: int) -> str:
        """Columns as a message names them."""
        titles = [quoted(self.names[c]) if self.names[c] else str(c + 1) for c in columns]
        return f"column{'s' if len(titles) > 1 else ''} {checks.listed(titles, 8)}"

    def saying(self, words: frozenset[str], among: Iterable[int] | None = None) -> list[int]:
        """The columns whose names hold one of `words`."""
        among = self.columns if among is None else among
        return [column for column in among if vocabulary.says(self.names[column], words)]

    def called(self, name: str) -> list[int]:
        """The columns called `name`: exactly if any are, or else in any letter case."""
        name = canonical(name)
        exact = [column for column in self.columns if self.names[column] == name]
        return exact or [c for c in self.columns if self.names[c].casefold() == name.casefold()]

    def find(self, name: str, flag: str) -> int:
        """The column that the user named with `flag`, or numbered from 1."""
        found = self.called(name)
        if not found and numerals.is_whole(name) and int(name) - 1 in self.columns:
            return int(name) - 1
        if len(found) != 1:
            fault = "several columns have that name, so give its number" if found else "it has only"
            raise self.error(
                f"{flag} is {name!r}, but {fault} {self.title(*found or self.columns)}"
            )
        return found[0]

    def load(self, texts: Sequence[int], numbers: Sequence[int], blank: float | str = "") -> Cells:
        """The columns `texts` and `numbers`, whole.

        An empty cell among the numbers gets the value `blank`, or else is an error that ends with
        that advice.
        """
        mark = self._decimal or numerals.proven_mark(
            [cell for column in numbers for cell in self.sampled(column)]
        )
        cells = None
        regular = len(self.rows[0].cells) == len(self.names)
        if regular:
            spare = sorted(set(range(len(self.names))).difference(self.columns))
            known = mark or (None if self.source.points_may_group else ".")
            cells = self.source.bulk(self.rows, [*texts, *spare], numbers, known)
            if cells is not None and any(cells.texts[column].names != [""] for column in spare):
                cells = None
        if cells is None:
            cells, mark = self._cell_by_cell(texts, numbers, blank)
        details = [f"{len(cells.numbers):,} rows {self.source.description}"]
        details += ["decimal commas"] if mark == "," else []
        if self.source.headed:
            details += [f"names on line {self.header.line}" if self.header else "no header"]
        details += ["the lines above skipped"] if self._skipped else []
        self.note(", ".join(details))
        return cells

    def require(self, values: np.ndarray, columns: Sequence[int], rule: "Rule") -> None:
        """Name the first of `values` (rows, columns) that breaks `rule`."""
        low, high, text = rule
        for rows in row_blocks(*values.shape):
            block = np.asarray(values[rows], dtype=np.float64)
            if block.size and not low <= block.min() <= block.max() <= high:
                row, place = np.argwhere(~((block >= low) & (block <= high)))[0]
                message = f"{self.title(columns[place])} has {block[row, place]:g}; {text}"
                raise self.error(message, rows.start + row)

    def require_names(self, found: Labels, column: int, *, distinct: bool = False) -> None:
        """Reject a blank id, and with `distinct` a repeated one."""
        if "" in found.names:
            row = int(np.argmax(found.codes == found.names.index("")))
            raise self.error(f"{self.title(column)} is empty; it must hold an id", row)
        if distinct and not found.distinct:
            row = int(np.argmax(found.codes != np.arange(len(found.codes))))
            name, earlier = found.names[found.codes[row]], self.line(found.codes[row])
            message = f"the id {quoted(name)} in {self.title(column)} is also on line {earlier}"
            raise self.error(message, row)

    def _records(self) -> Iterator[Record]:
        return dropwhile(lambda record: record.line < self.rows[0].line, self.source.records())

    def _whole_rows(self) -> list[list[str]]:
        rows, width = [], self.columns[-1] + 1
        spare = set(range(width)).difference(self.columns)
        for line, cells in self._records():
            if len(cells) < width or any(cells[width:]) or any(cells[c] for c in spare):
                raise FileError(
                    self.path,
                    f"this row does not fit the table's {len(self.columns)} columns: "
                    f"{checks.listed([quoted(cell) for cell in cells], 6)}. Mend or delete it, "
                    "or check --separator and --header",
                    line,
                )
            rows.append(cells)
        return rows

    def _cell_by_cell(
        self, texts: Sequence[int], numbers: Sequence[int], blank: float | str
    ) -> tuple[Cells, str]:
        rows = self._whole_rows()
        words = [row[column] for row in rows for column in numbers]
        mark = self._decimal or numerals.proven_mark(words) or self._unproven_mark(words, numbers)
        parsed = {word: numerals.parse(word, mark) for word in set(words)}
        if not isinstance(blank, str):
            parsed[""] = blank
        values = np.array([parsed[word] for word in words]).reshape(len(rows), len(numbers))
        if any(map(vocabulary.is_summary, rows[-1])) and _sums_up(values):
            self.note(f"line {self.line(len(rows) - 1)} sums up the rows above, and is left out")
            rows, values = rows[:-1], values[:-1]
        if np.isnan(values).any():
            row, place = np.argwhere(np.isnan(values))[0]
            word = rows[row][numbers[place]]
            fault = f"has {quoted(word)}, which is not a number" if word else f"is empty{blank}"
            if numerals.is_number(word):
                fault += f" where the decimal mark is {mark!r} (see --decimal)"
            elif word and not any(map(numerals.is_number, rows[row])):
                fault += ". Delete the row, or pass --header if it holds the column names"
            raise self.error(f"{self.title(numbers[place])} {fault}", row)
        return Cells(
            {column: labels(row[column] for row in rows) for column in texts}, values
        ), mark

    def _unproven_mark(self, words: list[str], numbers: Sequence[int]) -> str:
        """The point, unless a number would mean something else under the comma."""
        for place, word in enumerate(words):
            doubtful = "," in word or ("." in word and self.source.points_may_group)
            if doubtful and numerals.is_number(word):
                row, column = divmod(place, len(numbers))
                raise self.error(
                    f"{self.title(numbers[column])} has {quoted(word)}, which could be "
                    f"{numerals.parse(word, '.'):.15g} or {numerals.parse(word, ','):.15g}; "
                    "pass --decimal . for the first, or --decimal , for the second",
                    row,
                )
        return "."


def _sums_up(values: Floats) -> bool:
    """Whether, in some column, the last row is the sum or the mean of the others."""
    with np.errstate(all="ignore"):
        sums = values[:-1].sum(axis=0)
        near = [np.isclose(values[-1], sums / count, rtol=1e-3) for count in (1, len(values) - 1)]
    return len(values) > 2 and bool((np.any(near, axis=0) & (sums != 0)).any())


Rule = tuple[float, float, str]
"""The least and the greatest value allowed, and the same in words."""

_LARGEST = float(np.finfo(np.float64).max)
COORDINATE: Rule = (-1e150, 1e150, "a coordinate must be finite, and below 1e150")
LATITUDE: Rule = (-90, 90, "a latitude is from -90 to 90 degrees (see --columns and --metric)")
LONGITUDE: Rule = (-360, 360, "a longitude is from -360 to 360 degrees (see --metric)")
DISTANCE: Rule = (0, math.inf, "a distance must be at least 0, or inf for an unreachable pair")
WEIGHT: Rule = (0, _LARGEST, "a weight must be finite and at least 0")
