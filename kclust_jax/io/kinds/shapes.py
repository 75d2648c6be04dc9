"""Geometries and reference systems: where a shape stands, and which distances suit it."""

import re
import struct
from typing import Any

import numpy as np

from kclust_jax.arrays import Floats
from kclust_jax.io.formats import guards
from kclust_jax.io.formats.source import WGS84, Labels
from kclust_jax.io.kinds.coordinates import could_be_degrees
from kclust_jax.io.tables.table import Table
from kclust_jax.io.text import quoted

_LINES = re.compile(r"(SRID=\d+;)?\s*(MULTI)?LINE|01(0[25]|e[ad]03|d[25]07|b[ad]0b)", re.I)
_SRID = re.compile(r"SRID=(\d{1,9});", re.I)


def holds_lines(table: Table, column: int) -> bool:
    """Whether the geometries in `column` are roads or routes, rather than places."""
    return all(_LINES.match(cell) for cell in table.sampled(column) if cell)


def _wkt_depth(text: str) -> int:
    brackets = np.frombuffer(re.sub(r"[^()]+", "", text).encode(), np.uint8)
    return int(np.where(brackets == ord("("), 1, -1).cumsum().max(initial=0))


def _wkb_depth(data: bytes) -> int:
    """How deep the collections go, counting no further than the limit."""
    unread, place = [1], 0
    deepest = 0
    while unread and deepest <= guards.DEEPEST:
        deepest = max(deepest, len(unread))
        if not unread[-1]:
            unread.pop()
            continue
        unread[-1] -= 1
        word = "<I" if data[place] else ">I"
        (code,) = struct.unpack_from(word, data, place + 1)
        # ISO counts z and m in thousands; PostGIS in bits.
        flavor, kind = divmod(code & 0xFFFF, 1000)
        height, measure = flavor % 2 or code >> 31, flavor >> 1 or code >> 30 & 1
        size = 8 * (2 + height + measure)
        place += 5 + 4 * (code >> 29 & 1)
        if not 1 <= kind <= 7 or flavor > 3:
            raise ValueError("curves and surfaces are not read; convert them to polygons")
        if kind == 1:
            place += size
            continue
        (count,) = struct.unpack_from(word, data, place)
        place += 4 + (size * count if kind == 2 else 0)
        for _ in range(count if kind == 3 else 0):
            place += 4 + size * struct.unpack_from(word, data, place)[0]
        if kind > 3:
            unread.append(count)
    return deepest


def _parsed(shapely: Any, cell: str) -> Any:
    """The shape in `cell`. Its depth is checked first: GEOS would overflow its stack."""
    if not cell:
        raise ValueError("every row needs a place")
    source = bytes.fromhex(cell) if cell[0] == "0" else cell
    if isinstance(source, bytes):
        if _wkb_depth(source) <= guards.DEEPEST:
            return shapely.from_wkb(source)
    elif source.count("(") <= guards.DEEPEST or _wkt_depth(source) <= guards.DEEPEST:
        srid = _SRID.match(source)
        shape = shapely.from_wkt(source[srid.end() :] if srid else source)
        return shapely.set_srid(shape, int(srid[1])) if srid else shape
    raise ValueError(f"it is nested more than {guards.DEEPEST} levels deep")


def _shapes(table: Table, column: int, cells: Labels, shapely: Any) -> np.ndarray:
    shapes = np.empty(len(cells.names), object)
    for code, cell in enumerate(cells.names):
        try:
            shapes[code] = _parsed(shapely, cell)
            if shapes[code].is_empty:
                raise ValueError("every row needs a place")
        except (
            ValueError,
            IndexError,
            NotImplementedError,
            struct.error,
            shapely.errors.ShapelyError,
        ) as error:
            found = f"has {quoted(cell)}" if cell else "is empty"
            row = int(np.argmax(cells.codes == code))
            raise table.error(f"{table.title(column)} {found}; {str(error).strip()}", row) from None
    return shapes


def centroids(table: Table, column: int, cells: Labels) -> tuple[Floats, str | None]:
    """Where the shapes `cells` stand (rows, 2), as east and north, and their reference system."""
    shapely = guards.geo_module("shapely", f"{table.path}: a column of geometries")
    with np.errstate(all="ignore"):  # a coordinate that is not finite is refused later
        shapes = _shapes(table, column, cells, shapely)
        codes = set(shapely.get_srid(shapes).tolist())
        if len(codes) > 1:
            raise table.error(f"{table.title(column)} mixes the reference systems {sorted(codes)}")
        crs = table.source.crs or next((f"EPSG:{code}" for code in codes if code), None)
        if crs is not None and reference_system(table, crs).is_geographic:
            shapes = _whole(shapes, shapely)
        middles = shapely.centroid(shapes)
        points = np.column_stack([shapely.get_x(middles), shapely.get_y(middles)])
    if (areas := np.count_nonzero(shapely.get_type_id(shapes)[cells.codes])) > 0:
        table.note(f"{areas:,} shapes stand at their centroids")
    return points[cells.codes], crs


def _whole(shapes: np.ndarray, shapely: Any) -> np.ndarray:
    """`shapes` in degrees, with those that the 180th meridian cuts in two joined again."""
    west, _, east, _ = shapely.bounds(shapes).T
    for place in np.flatnonzero(east - west > 180):
        moved = shapely.transform(shapes[place], lambda xy: xy + [360, 0] * (xy[:, :1] < 0))
        if moved.bounds[2] - moved.bounds[0] < 180:
            shapes[place] = moved
    return shapes


def reference_system(table: Table, crs: str) -> Any:
    pyproj = guards.geo_module("pyproj", f"{table.path}: a reference system")
    try:
        return pyproj.CRS.from_user_input(crs)
    except (pyproj.exceptions.CRSError, ValueError):
        raise table.error(f"the reference system {quoted(crs)} is not known") from None


def transformed(points: Floats, source: str, target: str) -> Floats:
    """`points` (n, 2), as east and north, from one reference system into another."""
    if source == target:
        return points
    pyproj = guards.geo_module("pyproj", "Changing the reference system")
    online = pyproj.network.is_network_enabled()
    pyproj.network.set_network_enabled(False)  # PROJ would fetch any grid that a file names
    try:
        transformer = pyproj.Transformer.from_crs(source, target, always_xy=True)
        return np.column_stack(transformer.transform(*points.T.tolist()))
    except pyproj.exceptions.ProjError:
        raise ValueError(f"found no way from {quoted(source)} to {quoted(target)}") from None
    finally:
        pyproj.network.set_network_enabled(online)


def suited_metric(table: Table, points: Floats, crs: str | None) -> str:
    """Haversine for degrees, and a plane for the rest. With no `crs`, the values decide."""
    if crs is None:
        if not could_be_degrees(*points.T) or np.abs(points[:, 1]).max() > 90:
            if could_be_degrees(*points.T):
                raise table.error(
                    "the second coordinates pass 90, so they are no latitudes; pass --metric "
                    "euclidean for a plane, or write longitude first"
                )
            return "euclidean"
        if not (points % 1).any():
            raise table.error(
                "the geometries have no reference system, and could be degrees or lie in a plane; "
                "pass --metric haversine or --metric euclidean"
            )
        table.note("no reference system, so read as degrees; for a plane, pass --metric euclidean")
        return "haversine"
    system = reference_system(table, crs)
    if system.is_geographic:
        table.note(f"the reference system is {system.name}")
        return "haversine"
    unit = system.axis_info[0].unit_name if system.axis_info else "its own unit"
    table.note(f"the reference system is {system.name}, so distances are planar, in {unit}")
    if re.search(r"Pseudo.Mercator|World.Mercator|Web.Mercator", system.name):
        table.warn("Mercator stretches distances away from the equator; see --metric haversine")
    return "euclidean"


def in_degrees(points: Floats, crs: str | None) -> Floats:
    """`points` (n, 2) as longitude and latitude, which they are taken for if there is no `crs`."""
    return transformed(points, crs or WGS84, WGS84)
