"""Which columns are coordinates: the evidence of their names, and of their values."""

import re
import unicodedata
from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from kclust_jax.arrays import Floats
from kclust_jax.io import numerals, vocabulary
from kclust_jax.io.tables.table import Table


def _folded(name: str) -> str:
    """`name` in lower case, with no accents, and with a space between its words."""
    spaced = unicodedata.normalize("NFKD", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)).casefold()
    bare = "".join(letter for letter in spaced if not unicodedata.combining(letter))
    return " ".join(re.findall(r"[^\W_]+", bare))


def _either(words: str) -> str:
    return "|".join(sorted(map(_folded, words.split()), key=len, reverse=True))


_LATITUDES = _either(
    "latitude lattitude latitud latitudine latitudin latitudo lati breitengrad breedtegraad "
    "breddegrad leveysaste enlem lintang широта 纬度 緯度 위도 πλάτος"
)
_LONGITUDES = _either(
    "longitude longtitude longitud longitudine longitudin longitudo longi längengrad laengengrad "
    "lengtegraad længdegrad lengdegrad pituusaste boylam bujur долгота довгота "
    "经度 経度 經度 경도 μήκος"
)
# These mean width and length as well, so the values must look like degrees too.
_WIDTHS, _LENGTHS = (
    _either("breite breedte szerokość šířka"),
    _either("länge laenge lengte długość délka"),
)

_PLACE_WORDS = re.compile(
    r"(?:point|pt|[ck]oord[a-z]*|cord|centroid|cent(?:er|re)?|cen|ctr|pos(?:ition)?|loc(?:ation)?"
    r"|geo|gps|map|proj|grid|inside|intpt|shape|site|store|utm|wgs|etrs|nad|epsg|lambert|l(?=93)|lv"
    r"|rd|bng|os|gk|km|m|ft|dd|deg|val(?:ue)?|(?<=[a-z])\d+| )*+"
)
_PLANES = (("x", "y", "z"), ("easting", "northing"))
_AXIS_SUFFIXES = ("coord", "coordinate", "m", "km")
_EAST = "east(?:ing)?s?|rechts(?:wert)?|ost(?:wert)?|este?|leste"
_NORTH = "north(?:ing)?s?|hoch(?:wert)?|nord(?:wert)?|norte"

MAP_DECIMALS = 4
"""Degrees are written to ten meters or finer, and few measurements are."""

GRID_METERS = 1e4
"""National grids put their origin at least this far from any place."""

_PAIR = re.compile(r"(?<![\d.])-?\d{1,3}\.\d{3,}[,;] ?-?\d{1,3}\.\d{3,}[)\]]?$")


def _twins(
    table: Table, among: Sequence[int], first: str, second: str
) -> list[tuple[int, int, str]]:
    """Columns whose names differ only in `first` and `second`, with the rest of the name."""
    ends: list[dict[tuple[str, str], int]] = [{}, {}]
    for column in among:
        name = _folded(table.names[column])
        for found, pattern in zip(ends, (first, second), strict=True):
            for match in re.finditer(pattern, name):
                found[name[: match.start()], name[match.end() :]] = column
    shared = [rest for rest in ends[0] if rest in ends[1] and ends[0][rest] != ends[1][rest]]
    return [(ends[0][rest], ends[1][rest], "|".join(rest)) for rest in shared]


def _values(table: Table, column: int) -> Floats:
    mark = numerals.proven_mark(table.sampled(column)) or "."
    values = np.array([numerals.parse(cell, mark) for cell in table.sampled(column)])
    return values[np.isfinite(values)]


def _decimals(table: Table, column: int) -> int:
    tails = (re.search(r"[.,](\d*[1-9])0*$", cell) for cell in table.sampled(column))
    return max((len(tail[1]) for tail in tails if tail), default=0)


def could_be_degrees(one: Floats, other: Floats) -> bool:
    """Whether two columns lie where longitude and latitude do, in either order."""
    low, high = sorted(float(np.abs(values).max(initial=0)) for values in (one, other))
    return low <= 90 and high <= 180


def _in_degrees(table: Table, one: int, other: int, decimals: int) -> bool:
    precise = min(_decimals(table, one), _decimals(table, other)) >= decimals
    return precise and could_be_degrees(_values(table, one), _values(table, other))


def globe(table: Table, among: Sequence[int]) -> list[int]:
    """The latitude columns, then the longitude columns, if there are both."""
    north, east = (table.saying(w, among) for w in (vocabulary.LATITUDE, vocabulary.LONGITUDE))
    if north and east and north != east:
        return north + east
    if table.version == 1 or table.header is None:
        return []
    north, east = (
        [column for column in among if re.search(words, _folded(table.names[column]))]
        for words in (_LATITUDES, _LONGITUDES)
    )
    if north and east and north != east:
        return north + east
    pairs = _twins(table, among, "lat", "long?|lng")
    pairs += [
        p
        for p in _twins(table, among, _WIDTHS, _LENGTHS)
        if _in_degrees(table, *p[:2], 3) or "geo" in p[2]
    ]
    return [pair[0] for pair in pairs] + [pair[1] for pair in pairs]


def plain_axes(table: Table, among: Sequence[int]) -> list[int]:
    """The columns called just x, y and z, or easting and northing."""
    plain: dict[str, list[int]] = {}
    for column in among:
        words = [w for w in vocabulary.words(table.names[column]) if w not in _AXIS_SUFFIXES]
        if not any(map(str.isdigit, table.names[column])):
            plain.setdefault(" ".join(words), []).append(column)
    for plane in _PLANES:
        if plane[0] in plain and plane[1] in plain:
            return [column for axis in plane for column in plain.get(axis, ())]
    return []


def _planes(table: Table, among: Sequence[int]) -> list[tuple[list[int], bool]]:
    """Each pair named like x and y, with any z, and whether the name also speaks of a place."""
    numbers, planes = sorted(set(among).intersection(table.numeric)), []
    heights = {(x, rest): z for x, z, rest in _twins(table, numbers, "x", "z")}
    for east, north in (("x", "y"), (_EAST, _NORTH), ("e", "n")):
        for x, y, rest in _twins(table, numbers, east, north):
            placed = all(_PLACE_WORDS.fullmatch(part) for part in rest.split("|"))
            if east != "x":  # regions are called East and North too, but hold no such numbers
                large = (
                    min(np.abs(_values(table, c)).min(initial=np.inf) for c in (x, y)) > GRID_METERS
                )
                placed = placed and (bool(rest.strip("| ")) or (large and len(numbers) > 2))
                placed = placed or all("wert" in table.names[c].lower() for c in (x, y))
            if placed or (east == "x" and re.fullmatch(r"(.* )?\|([ \d].*)?", rest)):
                planes.append(([x, y, *filter(None, [heights.get((x, rest))])], placed))
    return planes


def named_axes(table: Table, among: Sequence[int]) -> list[int]:
    """The columns named as coordinates: latitude and longitude, or else east, north and height."""
    found = globe(table, among) or plain_axes(table, among)
    if found or table.version == 1 or table.header is None:
        return found
    planes = _planes(table, among)
    return planes[0][0] if len(planes) == 1 and planes[0][1] else []


def _on_a_grid(one: Floats, other: Floats, counted: bool) -> bool:
    """Whether two columns look like meters on a national grid: large, and in a narrow band.

    So do a start and an end in time, but their bands overlap.
    """
    banded = all(v.min() > GRID_METERS and np.ptp(v) < v.min() / 4 for v in (one, other))
    return banded and (counted or max(one.min(), other.min()) > min(one.max(), other.max()))


def _lone_degrees(table: Table, values: dict[int, Floats], counted: list[int]) -> list[int]:
    """The only two columns that are written as finely as degrees, beside counts or codes."""
    decimals = {column: _decimals(table, column) for column in values if column not in counted}
    for least in (MAP_DECIMALS, 2):
        pair = [column for column in decimals if decimals[column] >= least]
        if len(pair) != 2 or not could_be_degrees(*(sides := [values[c] for c in pair])):
            continue
        if max(np.abs(side).max() for side in sides) < 10:  # as scaled features are
            continue
        large = any(np.abs(values[c]).max() > 1000 for c in values if c not in pair)
        regional = any(side.max() < 0 or np.ptp(side) < side.min() / 4 for side in sides)
        if (counted or large) if least == MAP_DECIMALS else (counted and regional):
            return pair
    return []


def likely_axes(table: Table, columns: Sequence[int]) -> list[int]:
    """Two of `columns` that look like a place on a map, where the others look like its data."""
    if table.version == 1 or len(columns) < 3 or not table.source.headed:
        return []
    counted = [column for column in columns if vocabulary.names_quantity(table.names[column])]
    planes = _planes(table, columns) if table.header is not None else []
    for axes, _ in planes:
        if set(counted).difference(axes) or sum(placed for _, placed in planes) > 1:
            return axes[:2]
    values = {c: found for c in columns if (found := _values(table, c)).size}
    grids = [
        [a, b]
        for a, b in pairwise(values)
        if a not in counted and b not in counted and _on_a_grid(values[a], values[b], bool(counted))
    ]
    if grids and (counted or len(grids) == 1):
        return grids[-1]  # a code may stand before the two
    if pair := _lone_degrees(table, values, counted):
        return pair
    for a, b in pairwise(values) if counted else ():
        far = max(np.abs(values[a]).max(), np.abs(values[b]).max()) >= 10
        if far and {a, b}.isdisjoint(counted) and _in_degrees(table, a, b, MAP_DECIMALS):
            return [a, b]
    return []


def flags_for(table: Table, pair: list[int]) -> str:
    """The flags that read the two columns `pair` as places, for each thing that they may be."""

    def choosing(a: int, b: int) -> str:
        return f"--kind points --columns {table.argument(a)} {table.argument(b)}"

    if not could_be_degrees(*(_values(table, column) for column in pair)):
        return choosing(*pair)
    orders = [pair[::-1]] if _twins(table, pair, "x", "y") else [pair, pair[::-1]]
    ways = [
        f"{choosing(north, east)} --metric haversine if {table.title(north)} is the latitude"
        for north, east in orders
        if np.abs(_values(table, north)).max(initial=0) <= 90
    ]
    return ", or ".join([*ways, f"{choosing(*pair)} for a plane"])


def joined_pairs(table: Table, among: Sequence[int]) -> list[int]:
    """The columns that hold both degrees in one cell, as open data portals write them."""
    texts = [column for column in among if column in table.texts and table.version > 1]
    return [
        c
        for c in texts
        if 2 * sum(map(bool, map(_PAIR.search, table.sampled(c)))) > len(table.rows)
    ]


def hint_at_units(table: Table, points: Floats, on_globe: bool) -> None:
    """Say so where `points` (n, 2) may be in other units than they were read in."""
    reach = np.abs(points).max(axis=0)
    if on_globe:
        if reach[0] <= np.pi / 2 and reach[1] <= 2 * np.pi and (points % 1).any():
            table.warn(
                "latitude and longitude are read as degrees, but are so small that they may be "
                "radians; if so, multiply them by 180 / pi"
            )
    elif could_be_degrees(*points.T) and reach.max() > 4 and (points % 1).any():
        # Drawn or scaled points start near 0. A region lies far from it, or the world all around.
        away = (np.abs(points).min(axis=0) > np.ptp(points, axis=0)).any()
        if away or (points[:, 0].min() < -90 and reach[1] <= 90):
            table.warn(
                "the coordinates are read as a plane, but look like degrees; if they are, pass "
                "--metric haversine"
            )
