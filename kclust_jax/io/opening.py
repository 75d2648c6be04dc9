"""From a path to its contents. The format is told by the first bytes, not by the name."""

import codecs
from pathlib import Path

from kclust_jax import checks
from kclust_jax.io.delimited import Delimited
from kclust_jax.io.npy import Array
from kclust_jax.io.options import ReadOptions, flag
from kclust_jax.io.source import Source
from kclust_jax.io.table import Table
from kclust_jax.io.text import FileError, decode
from kclust_jax.io.workbook import Workbook

BYTES_PER_BYTE = 4
"""The memory that reading takes at least, for each byte of text."""

_NPY, _ZIP = b"\x93NUMPY", b"PK\x03\x04"
_UNSUPPORTED = {
    b"\xd0\xcf\x11\xe0": "an old or encrypted Excel file; save it as xlsx or CSV",
    b"\x1f\x8b": "compressed; unpack it first",
    b"%PDF": "a PDF; tables come as CSV, TSV, xlsx or npy",
}


def _first_bytes(path: Path) -> bytes:
    if not path.is_file():  # a pipe can be read only once
        return b""
    with path.open("rb") as file:
        return file.read(len(_NPY))


def contents(path: Path, options: ReadOptions, notes: list[str], sheet: str) -> Source | bytes:
    """A workbook's sheet, an array, or text as UTF-8. `sheet` is the option naming the sheet."""
    try:
        if (head := _first_bytes(path)) == _NPY:
            return Array(path, condensed=options.kind == "matrix" and sheet == "sheet")
        size = path.stat().st_size
        checks.require_memory(BYTES_PER_BYTE * size, f"Reading {path}", "Save it as npy.")
        marked = head.startswith(codecs.BOM_UTF8)
        with path.open("rb", buffering=0) as file:
            file.read(len(codecs.BOM_UTF8) if marked else 0)  # cutting it later would copy the rest
            raw = file.read()
    except OSError as error:
        raise FileError(path, error.strerror or str(error)) from None
    if raw.startswith(_ZIP):
        return Workbook(path, raw, getattr(options, sheet), flag(sheet), options.decimal or ".")
    for start, what in _UNSUPPORTED.items():
        if raw.startswith(start):
            raise FileError(path, f"this file is {what}")
    return decode(path, raw, "utf-8" if marked else options.encoding, notes)


def second_table(options: ReadOptions, role: str, notes: list[str], spaces: bool = True) -> Table:
    """The table of the option `role`: "weights" or "facilities"."""
    path = Path(getattr(options, role))
    source = contents(path, options, notes, f"{role}_sheet")
    if isinstance(source, bytes):
        source = Delimited(path, source, None, spaces)
    return Table(source, notes, decimal=options.decimal, main=False)
