"""gzip and zip. One layer is unpacked, and only within the limit."""

import gzip
import io
import zipfile
from pathlib import Path, PurePosixPath

from kclust_jax import checks
from kclust_jax.io.formats.guards import damage, require_unpackable
from kclust_jax.io.text import FileError

_STEP_BYTES = 1 << 22
_TABLES = (".csv", ".tsv", ".geojson", ".json", ".gpkg", ".graphml", ".tsp")


def _require_room(path: Path, unpacked: int, packed: int) -> None:
    require_unpackable(path, unpacked, packed)
    checks.require_memory(4 * unpacked, f"Unpacking {path}", "Save it as npy.")


def gunzipped(path: Path, raw: bytes) -> bytes:
    """gzip does not state its size truly, so the limit is kept at every step."""
    packed, unpacked = io.BytesIO(raw), io.BytesIO()
    with damage(path, "gzip file"), gzip.GzipFile(fileobj=packed) as stream:
        while unpacked.write(stream.read(_STEP_BYTES)):
            _require_room(path, unpacked.tell(), packed.tell())
    return unpacked.getvalue()


def is_workbook(path: Path, raw: bytes) -> bool:
    """Whether the zip file `raw` is an Office document."""
    with damage(path, "xlsx workbook or zip file"), zipfile.ZipFile(io.BytesIO(raw)) as archive:
        names = archive.namelist()
    if "mimetype" in names:
        raise FileError(path, "this is an OpenDocument file; save it as xlsx or CSV")
    return "[Content_Types].xml" in names


def unzipped(path: Path, raw: bytes, wanted: str | None, flag: str) -> dict[str, bytes]:
    """The archive's one table, then the files that share its name, each under its suffix."""
    with damage(path, "zip file"), zipfile.ZipFile(io.BytesIO(raw)) as archive:
        entries = {
            name: entry
            for entry in archive.infolist()
            if not entry.is_dir()
            and not (name := PurePosixPath(entry.filename)).name.startswith(".")
        }
        tables = [name for name in entries if name.suffix.lower() in (".shp", *_TABLES)]
        found = tables = tables or list(entries)
        if wanted is not None:
            found = [
                n for n in tables if wanted.casefold() in (n.stem.casefold(), n.name.casefold())
            ]
        if len(found) != 1:
            names = checks.listed([name.name for name in tables]) or "nothing"
            raise FileError(path, f"the archive holds {names}; choose one table with {flag}")
        main = found[0]
        parts = [main]
        if main.suffix.lower() == ".shp":
            parts += [n for n in entries if n != main and n.with_suffix(main.suffix) == main]
        _require_room(path, sum(entries[name].file_size for name in parts), len(raw))
        return {name.suffix.lower(): _member(archive, entries[name]) for name in parts}


def _member(archive: zipfile.ZipFile, entry: zipfile.ZipInfo) -> bytes:
    """No more is unpacked than the entry declares."""
    if entry.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise ValueError("only deflate is unpacked within a limit; unpack it first")
    with archive.open(entry) as member:
        return member.read(entry.file_size)
