"""Excel workbooks."""

import io
import math
import re
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from kclust_jax import checks
from kclust_jax.io.formats.guards import damage, require_unpackable
from kclust_jax.io.formats.source import Record, Source
from kclust_jax.io.numerals import is_number
from kclust_jax.io.options import ReadOptions, flag
from kclust_jax.io.text import FileError

LAST_ROW = 1 << 20
"""Excel's own limit. A file that claims later rows is damaged."""

BYTES_PER_BYTE = 4
"""The memory that a sheet's cells take, for each byte of its XML."""

FREE_CELLS = 1 << 22
"""A sheet may span this many cells, or one for each byte of XML. Filled cells take 15 or more."""

_FORMULA = re.compile(rb"<(\w+:)?f[ >/]")


def _text(cell: Any, mark: str) -> str:
    value = cell.value
    if isinstance(value, bool) or not isinstance(value, int | float):
        return str(value).strip()
    if value % 1 == 0 and abs(value) < 1e18:
        style = cell.number_format or ""  # a format of zeros shows an id's leading zeros
        return str(int(value)).zfill(len(style) if set(style) == {"0"} else 0)
    return repr(value).replace(".", mark)


def _records(path: Path, sheet: Any, mark: str, most_cells: float) -> list[Record]:
    sheet.reset_dimensions()  # many programs write a wrong size
    records: list[Record] = []
    visited = width = 0
    for line, row in enumerate(sheet.iter_rows(), 1):
        if line > LAST_ROW:
            raise ValueError(f"a sheet has more than {LAST_ROW:,} rows")
        cells = ["" if cell.value is None else _text(cell, mark) for cell in row]
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            records.append(Record(line, cells))
        visited, width = visited + len(row), max(width, len(cells))
        if max(visited, width * len(records)) > most_cells:
            raise FileError(
                path,
                f"the sheet {sheet.title!r} spans more than {most_cells:,} cells, nearly all "
                "empty. Delete the columns to the right of the table, or save it as CSV",
            )
    return records


def _require_values(path: Path, stored: Any, written: Any, stale: bool) -> None:
    """Reject formulas that nothing has calculated. The two sheets show values and formulas.

    Programs that cannot calculate store no value, or mark the book as `stale` and store zeros.
    """
    written.reset_dimensions()
    formulas = [
        (cell.coordinate, cell.value is None and cell.data_type == "n", cell.value == 0)
        for rows in zip(stored.iter_rows(), written.iter_rows(), strict=True)
        for cell, source in zip(*rows, strict=True)
        if source.data_type == "f"
    ]
    zeros = stale and all(zero for _, _, zero in formulas)
    for name, empty, _ in formulas:
        if empty or zeros:
            raise FileError(
                path,
                f"cell {name} of the sheet {stored.title!r} has a formula with no stored value. "
                "Open the workbook in a spreadsheet program, recalculate, and save it",
            )


def _chosen(path: Path, sheets: dict[str, list[Record]], wanted: str | None, flag: str) -> str:
    filled = [name for name, records in sheets.items() if records]
    tables = [name for name in filled if _has_numbers(sheets[name])] or filled
    if len(tables) != 1:
        found = "several sheets hold a table" if tables else "found no table"
        found += "" if wanted is None else f" on a sheet named {wanted!r}"
        raise FileError(
            path, f"{found}; choose from {checks.listed(tables or list(sheets))} with {flag}"
        )
    return tables[0]


def _sheet(path: Path, raw: bytes, options: ReadOptions, option: str) -> tuple[str, list[Record]]:
    """The name and the rows of the sheet that `option` names, or of the only one with a table."""
    import openpyxl

    wanted, strict = getattr(options, option), options.version > 1
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        size = sum(entry.file_size for entry in archive.infolist())
        checks.require_memory(BYTES_PER_BYTE * size, f"The workbook {path}", "Save it as CSV.")
        if strict:
            require_unpackable(path, size, len(raw))
        parts = (archive.read(name) for name in archive.namelist() if "sheet" in name.lower())
        calculates = strict and any(map(_FORMULA.search, parts))
        books = (archive.read(name) for name in archive.namelist() if "workbook." in name)
        stale = any(b'fullCalcOnLoad="1"' in book for book in books)
    most_cells = max(FREE_CELLS, size) if strict else math.inf
    book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True)
    sheets, mark = {}, options.decimal or "."
    for sheet in book.worksheets:
        named = wanted is not None and sheet.title.casefold() == wanted.casefold()
        taken = named or (wanted is None and sheet.sheet_state == "visible")
        sheets[sheet.title] = _records(path, sheet, mark, most_cells) if taken else []
    name = _chosen(path, sheets, wanted, flag(option))
    if calculates:
        formulas = openpyxl.load_workbook(io.BytesIO(raw), read_only=True)
        _require_values(path, book[name], formulas[name], stale)
    return name, sheets[name]


class Workbook(Source):
    """One sheet: the one that `option` names, or the only one with a table."""

    def __init__(self, path: Path, raw: bytes, options: ReadOptions, option: str) -> None:
        with damage(path, "xlsx workbook"):
            name, self._records = _sheet(path, raw, options, option)
        self.path, self.description = path, f"on the sheet {name!r}"
        self._width = max(len(record.cells) for record in self._records)
        cells = self._width * len(self._records)
        checks.require_memory(16 * cells, f"The {cells:,} cells of {path}", "Save it as CSV.")

    def records(self) -> Iterator[Record]:
        for line, cells in self._records:
            yield Record(line, cells + [""] * (self._width - len(cells)))


def _has_numbers(records: list[Record]) -> bool:
    return sum(any(map(is_number, record.cells)) for record in records[:50]) > 1
