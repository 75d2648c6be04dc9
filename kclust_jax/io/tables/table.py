"""A table from any source: its column names, a sample of its rows, and its columns on demand."""

import math
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cached_property
from itertools import dropwhile, islice

import numpy as np

from kclust_jax import checks
from kclust_jax.arrays import Floats, Indices, row_blocks
from kclust_jax.io import numerals, vocabulary
from kclust_jax.io.formats.source import Cells, Labels, Record, Source, canonical, labels
from kclust_jax.io.options import ReadOptions
from kclust_jax.io.tables import layout
from kclust_jax.io.tables.rules import NO_GAPS, Gaps, Rule
from kclust_jax.io.text import WARNING, FileError, quoted

SAMPLE_ROWS = 200
"""Enough rows to tell a column of numbers from one of text, below any title."""

SAMPLE_CELLS = 30_000
"""A wide table is sampled by fewer rows, down to `FEWEST_ROWS`."""

FEWEST_ROWS = 12

PEEKED_CELLS = 150_000
"""Enough to see ids repeat in trips that are sorted by one end."""

Aside = Callable[[Cells], Sequence[int]]
"""Picks the rows that are no data. It sees cells as written, with NaN for what is no number."""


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
        version: Whose rules of reading hold.
    """

    def __init__(
        self, source: Source, notes: list[str], options: ReadOptions, *, main: bool = True
    ) -> None:
        self.path, self.notes, self.source = source.path, notes, source
        self.version, self._decimal = options.version, options.decimal
        self._kept: Indices | None = None
        header = options.header if main else None
        if source.names is not None:
            header, self._decimal = None, "."
        sample = _sample(source, header or 0)
        if not sample:
            raise self.error("found no rows" + (" from --header on" if header else ""))
        self.header, self.rows = self._layout(sample, header, main)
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
        gaps = (
            ("",)
            if self.version == 1
            else {*numerals.MISSING, *map(str.lower, options.unreachable)}
        )
        self.numeric = layout.numeric_columns(self.rows, len(self.names), gaps)
        self.texts = sorted(set(self.columns).difference(self.numeric))
        self._skipped = (self.header or self.rows[0]).line > sample[0].line

    def _layout(self, sample: list[Record], header: int | None, main: bool) -> layout.Layout:
        if self.source.names is not None:
            return layout.Layout(Record(0, self.source.names), sample)
        if not self.source.headed:
            return layout.Layout(None, sample)
        found = None
        if self.version > 1:
            found = layout.find_layout_without_numbers(self.path, sample, header, main)
        return found or layout.find_layout(self.path, sample, header, main)

    def _holding(self, test: Callable[[str], bool]) -> list[int]:
        """The columns of text in which most filled cells pass `test`."""
        filled = {
            c: [x for x in self.sampled(c) if x.lower() not in numerals.MISSING] for c in self.texts
        }
        found = [c for c, cells in filled.items() if 2 * sum(map(test, cells)) > len(cells)]
        return found if self.version > 1 else []

    @cached_property
    def clocks(self) -> list[int]:
        """The columns of clock times, which may be distances."""
        timed = self._holding(lambda cell: cell == "0" or numerals.is_clock(cell))
        return [c for c in timed if any(map(numerals.is_clock, self.sampled(c)))]

    @cached_property
    def shapes(self) -> list[int]:
        """The columns of geometries."""
        return self._holding(numerals.is_shape)

    @cached_property
    def peeked(self) -> list[list[str]]:
        """Many more rows than the sample has."""
        width = len(self.names)
        rows = islice(self._records(), max(len(self.rows), PEEKED_CELLS // width))
        return [cells for _, cells in rows if len(cells) >= width]

    def error(self, message: str, row: int | None = None) -> FileError:
        """An error in this table, or at its data row `row`."""
        if row is not None and self.source.names is not None:
            return FileError(self.path, f"{self.place(row)}: {message}")
        return FileError(self.path, message, None if row is None else self._line(row))

    def note(self, message: str) -> None:
        self.notes.append(f"{self.path}: {message}")

    def warn(self, message: str) -> None:
        """A note on something that may be a mistake."""
        self.notes.append(f"{WARNING}{self.path}: {message}")

    def _line(self, row: int) -> int:
        return next(
            islice(self._records(), row if self._kept is None else self._kept[row], None)
        ).line

    def place(self, row: int) -> str:
        """The data row `row`, as a message names it."""
        return f"{'line' if self.source.names is None else 'row'} {self._line(row)}"

    def count_rows(self, most: int) -> int:
        """The number of data rows, counting no further than `most`."""
        return sum(1 for _ in islice(self._records(), most))

    def sampled(self, column: int) -> list[str]:
        return [row.cells[column] if column < len(row.cells) else "" for row in self.rows]

    def title(self, *columns: int) -> str:
        """Columns as a message names them."""
        titles = [quoted(self.names[c]) if self.names[c] else str(c + 1) for c in columns]
        return f"column{'s' if len(titles) > 1 else ''} {checks.listed(titles, 8)}"

    def argument(self, column: int) -> str:
        """A column as a flag takes it, in any shell."""
        name = self.names[column]
        plain = name.isidentifier() and self.called(name) == [column]
        return name if plain else str(column + 1)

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

    def load(
        self,
        texts: Sequence[int],
        numbers: Sequence[int],
        gaps: Gaps = NO_GAPS,
        aside: Aside | None = None,
        amounts: Sequence[int] = (),
    ) -> Cells:
        """The columns `texts`, `numbers` and `amounts`, whole, without the rows that `aside` picks.

        A cell among the numbers that is neither a number nor one of `gaps` is an error. The
        amounts follow them in the result, and have no gaps.
        """
        self._kept, gapped, numbers = None, len(numbers), [*numbers, *amounts]
        mark = self._decimal or numerals.proven_mark(
            [cell for column in numbers for cell in self.sampled(column)]
        )
        cells = self._in_bulk(texts, numbers, mark, gaps, gapped)
        if cells is None:
            cells, mark = self._cell_by_cell(texts, numbers, gaps, gapped, aside)
        else:
            cells = self._without(self._filled(cells, gaps, gapped), aside(cells) if aside else ())
        details = [f"{len(cells.numbers):,} rows {self.source.description}"]
        details += ["decimal commas"] if mark == "," else []
        details += ["clock times as minutes"] if set(numbers).intersection(self.clocks) else []
        if self.source.headed and self.source.names is None:
            details += [f"names on line {self.header.line}" if self.header else "no header"]
        details += ["the lines above skipped"] if self._skipped else []
        self.note(", ".join(details))
        return cells

    def _in_bulk(
        self, texts: Sequence[int], numbers: list[int], mark: str | None, gaps: Gaps, gapped: int
    ) -> Cells | None:
        if len(self.rows[0].cells) != len(self.names):
            return None
        spare = sorted(set(range(len(self.names))).difference(self.columns))
        known = mark or (None if self.source.points_may_group else ".")
        cells = self.source.bulk(self.rows, [*texts, *spare], numbers, known, gaps.words)
        if cells is None or any(cells.texts[column].names != [""] for column in spare):
            return None
        # An array may be larger than memory, so `require` finds its NaN.
        strict = cells.numbers[:, gapped if "" in gaps.words else 0 :]
        return None if self.source.headed and np.isnan(strict).any() else cells

    def _filled(self, cells: Cells, gaps: Gaps, gapped: int) -> Cells:
        """`cells` with the value of `gaps` in their places, in the first `gapped` columns."""
        if not (gaps.words or gaps.numbers):
            return cells
        size = 10 * cells.numbers.size
        checks.require_memory(size, f"Filling the gaps of {self.path}", "Store inf in them.")
        found = np.isin(cells.numbers, gaps.numbers)
        found |= np.isnan(cells.numbers) & bool(gaps.words)
        found[:, gapped:] = False
        return cells._replace(numbers=np.where(found, gaps.value, cells.numbers))

    def _without(self, cells: Cells, rows: Sequence[int]) -> Cells:
        if not rows:
            return cells
        if len(rows) == len(cells.numbers):
            raise self.error("found no rows of data")
        kept = self._kept = np.delete(np.arange(len(cells.numbers)), rows)
        texts = {
            column: labels(names[code] for code in codes[kept].tolist())
            for column, (codes, names) in cells.texts.items()
        }
        return Cells(texts, cells.numbers[kept])

    def require(self, values: np.ndarray, columns: Sequence[int], rule: Rule) -> None:
        """Name the first of `values` (rows, columns) that breaks `rule`."""
        low, high, text = rule
        for rows in row_blocks(*values.shape):
            block = np.asarray(values[rows], dtype=np.float64)
            if block.size and not low <= block.min() <= block.max() <= high:
                row, place = np.argwhere(~((block >= low) & (block <= high)))[0]
                value = f"{block[row, place]:.15g}"
                message = f"{self.title(columns[place])} has {value}; {text.format(value)}"
                raise self.error(message, rows.start + row)

    def require_names(self, found: Labels, column: int, *, distinct: bool = False) -> None:
        """Reject a blank id, and with `distinct` a repeated one."""
        if "" in found.names:
            row = int(np.argmax(found.codes == found.names.index("")))
            raise self.error(f"{self.title(column)} is empty; it must hold an id", row)
        if distinct and not found.distinct:
            row = int(np.argmax(found.codes != np.arange(len(found.codes))))
            name, earlier = found.names[found.codes[row]], self.place(found.codes[row])
            message = f"the id {quoted(name)} in {self.title(column)} is also on {earlier}"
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
        self, texts: Sequence[int], numbers: list[int], gaps: Gaps, gapped: int, aside: Aside | None
    ) -> tuple[Cells, str]:
        rows = self._whole_rows()
        words = [row[column] for row in rows for column in numbers]
        mark = self._decimal or numerals.proven_mark(words) or self._unproven_mark(words, numbers)
        parsed = {word: numerals.parse(word, mark) for word in set(words)}
        marks = {
            w for w, value in parsed.items() if w.lower() in gaps.words or value in gaps.numbers
        }
        written = np.array([parsed[word] for word in words]).reshape(len(rows), len(numbers))
        blank = np.array([word in marks for word in words], bool).reshape(written.shape)
        blank[:, gapped:] = False
        values = np.where(blank, gaps.value, written)
        if gaps.distances:
            self._read_clocks(rows, numbers[:gapped], values)
        count = len(rows)
        if any(map(vocabulary.is_summary, rows[-1])) and _sums_up(values):
            count -= 1
            self.note(f"{self.place(count)} sums up the rows above, and is left out")
        names = {column: labels(row[column] for row in rows[:count]) for column in texts}
        others = aside(Cells(names, np.where(blank, written, values)[:count])) if aside else ()
        cells = self._without(Cells(names, values[:count]), others)
        kept = np.arange(count) if self._kept is None else self._kept
        for row, place in np.argwhere(np.isnan(cells.numbers) & ~blank[kept])[:1]:
            line = [rows[kept[row]][column] for column in numbers]
            fault = self._fault(line, place, mark, gaps if place < gapped else NO_GAPS)
            raise self.error(f"{self.title(numbers[place])} {fault}", row)
        return cells, mark

    def _fault(self, line: list[str], place: int, mark: str, gaps: Gaps) -> str:
        """What is wrong at `place` among a row's cells of numbers, and what to do about it."""
        word = line[place]
        fault = f"has {quoted(word)}, which is not a number" if word else "is empty"
        if numerals.is_number(word):
            return f"{fault} where the decimal mark is {mark!r} (see --decimal)"
        fault += gaps.advice(word)
        if word.lower() in numerals.MISSING or any(map(str.isdigit, "".join(line))):
            return fault
        return f"{fault}. Delete the row, or pass --header if it holds the column names"

    def _read_clocks(self, rows: list[list[str]], numbers: Sequence[int], values: Floats) -> None:
        """Put the minutes of clock times into `values`. All must be written in one way."""
        colons = None
        for place in (place for place, column in enumerate(numbers) if column in self.clocks):
            for row, word in enumerate(cells[numbers[place]] for cells in rows):
                timed = numerals.is_clock(word)
                colons = colons or (word.count(":") if timed else None)
                if word.count(":") != colons if timed else 0 < values[row, place] < math.inf:
                    raise self.error(
                        f"{self.title(numbers[place])} has {quoted(word)} among clock times of "
                        "another form; write them all as hours:minutes:seconds, or as numbers",
                        row,
                    )
                if timed:
                    values[row, place] = numerals.minutes(word)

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
