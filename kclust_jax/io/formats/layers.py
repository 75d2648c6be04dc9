"""GeoPackages and shapefiles, through GDAL.

GDAL sees only a copy, under a fixed name in a folder of its own. So no file can choose another
driver, or lead to another file or to the network.
"""

import sqlite3
import tempfile
from contextlib import closing
from pathlib import Path
from typing import Any

from kclust_jax import checks
from kclust_jax.io.formats import guards
from kclust_jax.io.formats.columns import GEOMETRY, Columns
from kclust_jax.io.text import FileError

SHAPEFILE_PARTS = (".shx", ".dbf", ".prj", ".cpg")


def _read(path: Path, pyogrio: Any, name: str, driver: str, size: int, **how: Any) -> Columns:
    """The layer in the copy `name`, which has `size` bytes."""
    about = pyogrio.read_info(name, **how)
    if about["driver"] != driver:
        raise ValueError(f"GDAL takes it for {about['driver']}")
    guards.require_unpackable(path, 8 * about["features"] * (1 + len(about["fields"])), size)
    meta, numbers, shapes, fields = pyogrio.raw.read(
        name, force_2d=True, return_fids=True, datetime_as_string=True, **how
    )
    columns = list(zip(meta["fields"].tolist(), fields, strict=True))
    if about.get("fid_column"):
        columns.append((about["fid_column"], numbers))
    if shapes is not None:
        columns.append((GEOMETRY, shapes))
    source = Columns(path, columns, f"of the layer {how['layer']!r}" if "layer" in how else "")
    source.crs = meta["crs"]
    return source


def open_shapefile(path: Path, parts: dict[str, bytes], encoding: str | None) -> Columns:
    """`parts` has the bytes of the .shp file and of those beside it, by suffix."""
    pyogrio = guards.geo_module("pyogrio", f"{path}: a shapefile")
    if ".shx" not in parts:
        raise FileError(path, "a shapefile needs its .shx file beside it, and its .dbf and .prj")
    with tempfile.TemporaryDirectory() as folder, guards.damage(path, "shapefile"):
        copy = Path(folder, "layer.shp")
        for suffix in parts.keys() & {".shp", *SHAPEFILE_PARTS}:
            copy.with_suffix(suffix).write_bytes(parts[suffix])
        size = sum(map(len, parts.values()))
        source = _read(path, pyogrio, str(copy), "ESRI Shapefile", size, encoding=encoding)
    source.description = "of a shapefile"
    return source


def _stored_layers(copy: Path) -> list[str]:
    """The layers that are plain tables. Views are dropped: a query can run without end."""
    with closing(sqlite3.connect(copy, isolation_level=None)) as database:
        listing = "SELECT name, type, rootpage FROM sqlite_master WHERE type != 'index'"
        objects = database.execute(listing).fetchall()
        tables = {name for name, kind, page in objects if kind == "table" and page}
        database.execute("PRAGMA writable_schema = ON")
        database.execute("DELETE FROM sqlite_master WHERE IFNULL(rootpage, 0) = 0")
    with closing(sqlite3.connect(copy, isolation_level=None)) as database:
        database.execute("DROP TABLE IF EXISTS gpkg_ogr_contents")  # its counts may be stale
        listing = "SELECT table_name FROM gpkg_contents WHERE data_type IN (?, ?)"
        layers = database.execute(listing, ("features", "attributes")).fetchall()
    return [name for (name,) in layers if name in tables and name != "layer_styles"]


def open_geopackage(path: Path, parts: dict[str, bytes], wanted: str | None, flag: str) -> Columns:
    """The layer `wanted`, or the only one. `parts` has the database and any log, by suffix."""
    pyogrio = guards.geo_module("pyogrio", f"{path}: a GeoPackage")
    with tempfile.TemporaryDirectory() as folder, guards.damage(path, "GeoPackage"):
        copy = Path(folder, "layers.gpkg")
        for suffix, content in parts.items():
            copy.with_suffix(suffix).write_bytes(content)
        layers = _stored_layers(copy)
        found = [name for name in layers if wanted is None or name.casefold() == wanted.casefold()]
        if len(found) != 1:
            names = checks.listed(layers) or "none"
            raise FileError(path, f"its stored layers are {names}; choose one with {flag}")
        size = sum(map(len, parts.values()))
        return _read(path, pyogrio, str(copy), "GPKG", size, layer=found[0])
