"""Excel workbooks."""

import io
import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from kclust_jax import checks
from kclust_jax.io.numerals import is_number
from kclust_jax.io.source import Record, Source
from kclust_jax.io.text import FileError

LAST_ROW = 1 << 20
"""Excel's own limit. A file that claims later rows is damaged."""

BYTES_PER_BYTE = 4
"""The memory that a sheet's cells take, for each byte of its XML."""


def _text(cell: Any, mark: str) -> str:
    value = cell.value
    if isinstance(value, bool) or not isinstance(value, int | float):
        return "" if value is None else str(value).strip()
    if value % 1 == 0 and abs(value) < 1e18:
        style = cell.number_format or ""  # a format of zeros shows an id's leading zeros
        return str(int(value)).zfill(len(style) if set(style) == {"0"} else 0)
    return repr(value).replace(".", mark)


def _records(sheet: Any, mark: str) -> list[Record]:
    sheet.reset_dimensions()  # many programs write a wrong size
    records = []
    for line, row in enumerate(sheet.iter_rows(), 1):
        if line > LAST_ROW:
            raise ValueError(f"a sheet has more than {LAST_ROW:,} rows")
        cells = [_text(cell, mark) for cell in row]
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            records.append(Record(line, cells))
    return records


def _sheets(path: Path, raw: bytes, wanted: str | None, mark: str) -> dict[str, list[Record]]:
    """Every sheet's name, with its rows if it is the `wanted` one, or visible while none is."""
    import openpyxl

    try:
        with zipfile.ZipFile(io.BytesIO(raw)) as archive:
            size = sum(entry.file_size for entry in archive.infolist())
        checks.require_memory(BYTES_PER_BYTE * size, f"The workbook {path}", "Save it as CSV.")
        with warnings.catch_warnings(action="ignore"):  # about styles that play no part here
            book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True)
            sheets = {}
            for sheet in book.worksheets:
                named = wanted is not None and sheet.title.casefold() == wanted.casefold()
                visible = wanted is None and sheet.sheet_state == "visible"
                sheets[sheet.title] = _records(sheet, mark) if named or visible else []
            return sheets
    except checks.TooLargeError:
        raise
    except Exception as error:  # a damaged workbook fails in zip, XML and openpyxl's own ways
        raise FileError(path, f"this is not a readable xlsx workbook ({error})") from None


class Workbook(Source):
    """One sheet: the one named, or the only one with a table. `flag` is what names it."""

    def __init__(self, path: Path, raw: bytes, sheet: str | None, flag: str, mark: str) -> None:
        sheets = _sheets(path, raw, sheet, mark)
        filled = [name for name, records in sheets.items() if records]
        tables = [name for name in filled if _has_numbers(sheets[name])] or filled
        if len(tables) != 1:
            found = "several sheets hold a table" if tables else "found no table"
            found += "" if sheet is None else f" on a sheet named {sheet!r}"
            choices = checks.listed(tables or list(sheets))
            raise FileError(path, f"{found}; choose from {choices} with {flag}")
        self.path, self.description = path, f"on the sheet {tables[0]!r}"
        self._records = sheets[tables[0]]
        self._width = max(len(record.cells) for record in self._records)
        cells = self._width * len(self._records)
        checks.require_memory(16 * cells, f"The {cells:,} cells of {path}", "Save it as CSV.")

    def records(self) -> Iterator[Record]:
        for line, cells in self._records:
            yield Record(line, cells + [""] * (self._width - len(cells)))


def _has_numbers(records: list[Record]) -> bool:
    return sum(any(map(is_number, record.cells)) for record in records[:50]) > 1
