"""Where a table starts, and whether its first row holds names."""

from collections import Counter
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import NamedTuple

from kclust_jax.io import vocabulary
from kclust_jax.io.formats.source import Record
from kclust_jax.io.numerals import is_clock, is_number, is_shape, is_whole
from kclust_jax.io.text import FileError

CATEGORY_ROWS = 4
"""A column with this many rows for each of its values holds categories."""


class Layout(NamedTuple):
    """The row of names, if there is one, and the rows of data among those sampled."""

    header: Record | None
    rows: list[Record]


def numeric_columns(rows: Sequence[Record], width: int, gaps: Collection[str] = ("",)) -> list[int]:
    """The columns in which at least half of the cells that are not `gaps` are numbers."""
    balance, found = [0] * width, [False] * width
    for row in rows:
        for column, cell in enumerate(row.cells[:width]):
            if is_number(cell):
                balance[column] += 1
                found[column] = True
            elif cell.lower() not in gaps:
                balance[column] -= 1
    return [column for column in range(width) if found[column] and balance[column] >= 0]


def counts_up(cells: Sequence[str]) -> bool:
    """Whether `cells` are 0, 1, 2, ... or 1, 2, 3, ..."""
    return any(list(cells) == [str(first + step) for step in range(len(cells))] for first in (0, 1))


def unclear_header(path: Path, line: int, main: bool) -> FileError:
    """The error for a row that may be names or data. Only the `main` file has a flag for it."""
    advice = f"pass --header {line} if it holds names, or --header 0 if it does not"
    if not main:
        advice = "start the table with a row of column names"
    return FileError(path, f"this row could be column names or data; {advice}", line)


def _is_value(cell: str) -> bool:
    """Whether `cell` is a number, or stands for a missing one."""
    return is_number(cell) or cell.lower() in ("nan", "n/a", "#n/a", "null")


def _filled(record: Record) -> int:
    return sum(map(bool, record.cells))


def find_layout(path: Path, sample: list[Record], header: int | None, main: bool) -> Layout:
    """Skip any title, and tell names from data. `header` is the user's word: a line, or 0."""
    if header:
        names = next((record for record in sample if record.line == header), None)
        if names is None:
            raise FileError(path, "--header points here, but no row starts on this line", header)
        return Layout(names, [record for record in sample if record.line > header])
    lower = sample[len(sample) // 2 :]
    widths = Counter(len(record.cells) for record in sample + lower)  # a title is at the top
    width = widths.most_common(1)[0][0]
    numeric = numeric_columns(lower, width)
    if header is None and (place := _worded_header(sample, width, numeric)) is not None:
        return Layout(sample[place], sample[place + 1 :])
    start = 0
    while start < len(sample) - 1 and _is_title(sample[start], width, numeric):
        start += 1
    first, rest = sample[start], sample[start + 1 :]
    if header is None:
        if start and _filled(above := sample[start - 1]) > 1 and above.line == first.line - 1:
            raise FileError(
                path,
                f"this row has {_filled(above)} names, but the rows below have {width} cells. "
                "Check --separator, or pass --header 0 if it is only a title",
                above.line,
            )
        verdict = _is_numbered_header(first.cells, rest, numeric)
        if verdict is None:
            raise unclear_header(path, first.line, main)
        if verdict:
            return Layout(first, rest)
    return Layout(None, sample[start:])


def starts_unlike(rows: Sequence[Record]) -> bool:
    """Whether no cell of the first row comes again in its column."""
    first = rows[0].cells
    return not any(a == b for row in rows[1:] for a, b in zip(first, row.cells, strict=False) if a)


def _has_categories(rows: Sequence[Record]) -> bool:
    """Whether some column repeats so much that a first row of data would come again in it."""
    columns = zip(*(row.cells for row in rows), strict=False)
    return any(CATEGORY_ROWS * len(set(cells)) <= len(rows) for cells in columns)


def find_layout_without_numbers(
    path: Path, sample: list[Record], header: int | None, main: bool
) -> Layout | None:
    """The layout of a table of clock times, geometries or categories, where others have numbers."""
    lower, width = sample[len(sample) // 2 :], len(sample[-1].cells)
    if numeric_columns(lower, width):
        return None
    masked = [
        Record(line, ["0.5" if is_clock(cell) or is_shape(cell) else cell for cell in cells])
        for line, cells in sample
    ]
    if masked == sample:
        whole = main and header is None and _filled(sample[0]) == width
        named = whole and starts_unlike(sample) and _has_categories(sample[1:])
        return Layout(sample[0], sample[1:]) if named else None
    names, rows = find_layout(path, masked, header, main)
    at = {record.line: record for record in sample}
    return Layout(names and at[names.line], [at[row.line] for row in rows])


def _is_title(record: Record, width: int, numeric: list[int]) -> bool:
    """Whether `record` has no number, and too few cells for a row of the table."""
    if not numeric or any(map(is_number, record.cells)):
        return False
    return len(record.cells) != width or not any(record.cells[column] for column in numeric[-1:])


def _worded_header(sample: list[Record], width: int, numeric: list[int]) -> int | None:
    """The place of the row that has words where the rows below have numbers."""
    if not numeric:
        if len(sample) == 1 and width > 1:
            return 0
        known = vocabulary.ID | vocabulary.SITE | vocabulary.CLIENT | vocabulary.NODE - {"u", "v"}
        worded = [cell for cell in sample[0].cells if not any(map(str.isdigit, cell))]
        return 0 if any(vocabulary.is_only(cell, known) for cell in worded) else None
    places = []
    for place, record in enumerate(sample):
        cells = padded_names(record.cells, sample[place + 1 :], width)
        if len(cells) <= numeric[-1]:
            continue
        over_numbers = [cells[column] for column in numeric]
        if len(record.cells) >= width and all(map(_is_value, over_numbers)):
            break
        # Programs leave the name of an index blank.
        named = over_numbers[1:] or over_numbers
        if all(named) and not any(map(is_number, over_numbers)):
            places.append(place)
    if not places:
        return None

    def rank(place: int) -> tuple[int, bool]:
        """Fullest first; then one with the table right below it, which details above lack."""
        below = sample[place : places[-1] + 1]
        return _filled(sample[place]), below[-1].line - below[0].line == len(below) - 1

    best = max(places, key=rank)
    # A row of text in the midst of data is a fault to report, not a header.
    above = [record for record in sample[:best] if _filled(record) >= _filled(sample[best])]
    return None if any(any(map(is_number, record.cells)) for record in above) else best


def padded_names(names: list[str], rows: Sequence[Record], width: int) -> list[str]:
    """`names`, with a blank in front where they leave out the row labels, as R and pandas do."""
    if len(names) != width - 1 or width < 3 or not rows:
        return names
    labels = [row.cells[0] for row in rows]
    return ["", *names] if counts_up(labels) or not any(map(is_number, labels)) else names


def _is_numbered_header(first: list[str], rest: list[Record], numeric: list[int]) -> bool | None:
    """Whether a first row with numbers in it holds names; `None` if it could go either way."""
    if not rest:
        return False
    corner, names = first[0], [cell for cell in first[1:] if cell]
    if names and len(set(names)) == len(names) == len(first) - 1:
        labels = [row.cells[0] for row in rest]
        shared = min(len(names), len(labels))
        if not is_number(corner) and names[:shared] == labels[:shared] and shared > 1:
            return True
        if all(map(is_whole, names)) and vocabulary.names_ids(corner):
            return True if corner or 0 not in numeric or counts_up(labels) else None
    cells = [first[column] for column in numeric if column < len(first) and first[column]]
    if not all(map(_is_value, cells)):
        return None if all(is_whole(cell) or not is_number(cell) for cell in cells) else False
    if cells and counts_up(cells) and [row.cells[0] for row in rest] != cells[1:]:
        # pandas numbers unnamed columns from 0. A short run from 1 is more often data.
        if len(cells) > (3 if cells[0] == "0" else 5):
            return None
        fractions = all(not is_whole(row.cells[-1]) for row in rest)
        if fractions and len(rest) > 3 and (cells[0] == "0" or len(cells) > 3):
            return None
    return False
