"""From a path to its contents. The format is told by the first bytes, not by the name."""

import codecs
import re
from pathlib import Path

from kclust_jax import checks
from kclust_jax.io.formats import packed
from kclust_jax.io.formats.documents import open_json
from kclust_jax.io.formats.graphml import open_graphml
from kclust_jax.io.formats.layers import SHAPEFILE_PARTS, open_geopackage, open_shapefile
from kclust_jax.io.formats.npy import open_npy
from kclust_jax.io.formats.parquet import open_parquet
from kclust_jax.io.formats.source import Source
from kclust_jax.io.formats.workbook import Workbook
from kclust_jax.io.options import ReadOptions, flag
from kclust_jax.io.text import FileError, decode

BYTES_PER_BYTE = 4
"""The memory that reading takes at least, for each byte of text."""

_NPY, _ZIP, _GZIP = b"\x93NUMPY", b"PK\x03\x04", b"\x1f\x8b"
_SHAPEFILE, _SQLITE, _PARQUET = b"\0\0\x27\x0a", b"SQLite format 3\0", b"PAR1\x15"
_UNSUPPORTED = {
    b"\xd0\xcf\x11\xe0": "an old or encrypted Excel file; save it as xlsx or CSV",
    b"%PDF": "a PDF; save its table as CSV or xlsx",
    b"fgb\x03": "FlatGeobuf; save it as GeoPackage",
    b"ARROW1\0": "Feather; save it as Parquet",
    **dict.fromkeys(
        (b"BZh91AY", b"\xfd7zXZ", b"\x28\xb5\x2f\xfd", b"7z\xbc\xaf"),
        "compressed, and not by gzip or zip; unpack it first",
    ),
}
_JSON = re.compile(rb'\s*(\{\s*["}]|\[\s*[\[{])')
_XML = re.compile(rb"\s*<(\?xml|!--|!DOCTYPE|graphml)")


def _first_bytes(path: Path) -> bytes:
    if not path.is_file():  # a pipe can be read only once
        return b""
    with path.open("rb") as file:
        return file.read(len(_NPY))


def _bytes(path: Path, skipped: int = 0) -> bytes:
    size = path.stat().st_size
    checks.require_memory(BYTES_PER_BYTE * size, f"Reading {path}", "Save it as npy.")
    with path.open("rb", buffering=0) as file:
        file.read(skipped)  # cutting it later would copy the rest
        return file.read()


def _beside(path: Path, suffixes: tuple[str, ...]) -> dict[str, bytes]:
    """The files that differ from `path` in their suffix alone."""
    others = (path.with_suffix(form) for suffix in suffixes for form in (suffix.upper(), suffix))
    return {other.suffix.lower(): _bytes(other) for other in others if other.is_file()}


def contents(path: Path, options: ReadOptions, notes: list[str], sheet: str) -> Source | bytes:
    """The file's table, or else its text as UTF-8. `sheet` is the option naming sheet or layer."""
    try:
        return _contents(path, options, notes, sheet)
    except OSError as error:
        raise FileError(path, error.strerror or str(error)) from None


def _contents(path: Path, options: ReadOptions, notes: list[str], sheet: str) -> Source | bytes:
    if (head := _first_bytes(path)) == _NPY:
        return open_npy(path, condensed=options.kind == "matrix" and sheet == "sheet")
    if path.suffix.lower() in SHAPEFILE_PARTS and path.with_suffix(".shp").is_file():
        raise FileError(path, f"this is part of a shapefile; give {path.with_suffix('.shp')}")
    marked = head.startswith(codecs.BOM_UTF8)
    raw, wanted = _bytes(path, len(codecs.BOM_UTF8) if marked else 0), getattr(options, sheet)
    if raw.startswith(_PARQUET):
        return open_parquet(path, raw, notes)
    parts: dict[str, bytes] = {}
    if raw.startswith(_ZIP):
        if packed.is_workbook(path, raw):
            return Workbook(path, raw, options, sheet)
        parts = packed.unzipped(path, raw, wanted, flag(sheet))
        raw = next(iter(parts.values()))
        wanted = None if raw.startswith(_SQLITE) else wanted
    elif raw.startswith(_GZIP):
        raw = packed.gunzipped(path, raw)
    if raw.startswith((_ZIP, _GZIP, _NPY, _PARQUET)):
        raise FileError(path, "this format cannot be read packed or from a pipe; unpack it first")
    if raw.startswith(_SHAPEFILE):
        parts = parts or _beside(path, SHAPEFILE_PARTS)
        return open_shapefile(path, parts | {".shp": raw}, options.encoding)
    if raw.startswith(_SQLITE):
        log = _beside(path, (".gpkg-wal",))  # edits that an open QGIS has not yet merged
        return open_geopackage(path, {".gpkg": raw} | log, wanted, flag(sheet))
    for start, what in _UNSUPPORTED.items():
        if raw.startswith(start):
            raise FileError(path, f"this file is {what}")
    text = decode(path, raw, "utf-8" if marked else options.encoding, notes)
    named = path.suffix.lower().endswith("json") and b"{" in text  # so that its faults are JSON's
    if options.version > 1 and (named or _JSON.match(text)):
        return open_json(path, text, options.distance_column if sheet == "sheet" else None)
    if options.version > 1 and _XML.match(text):
        return open_graphml(path, text)
    return text
