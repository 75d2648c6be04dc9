"""Which way the edges of a network run."""

import re
from typing import NamedTuple

import numpy as np

from kclust_jax import checks
from kclust_jax.arrays import Floats, Indices
from kclust_jax.io import vocabulary
from kclust_jax.io.formats.source import Cells, Labels
from kclust_jax.io.numerals import MISSING
from kclust_jax.io.options import ReadOptions
from kclust_jax.io.tables.table import Table
from kclust_jax.io.text import quoted

BOTH, FORWARD, BACKWARD, CLOSED = range(4)


def _dialect(both: str, forward: str, backward: str = "", closed: str = "") -> dict[str, int]:
    ways = zip((both, forward, backward, closed), range(4), strict=True)
    return dict.fromkeys(MISSING, BOTH) | {
        word: way for words, way in ways for word in words.split()
    }


_DIALECTS = (
    _dialect(  # OpenStreetMap, and truth values as programs and spreadsheets write them
        "no n false f 0 0.0 both reversible alternating falsch faux falso nein non",
        "yes y true t 1 1.0 forward wahr vrai verdadero ja oui si sí",
        "-1 -1.0 reverse backward",
    ),
    _dialect("b", "f", "t"),  # Geofabrik's shapefiles
    _dialect("b", "ft", "tf", "n"),  # ArcGIS
)


_ONEWAY = re.compile("(is)?(oneway|directed)|einbahn(strasse)?|sensunique|sentidounico")
_DIRECTION = re.compile(
    "^dir($|travel)|direction|twoway|oneway|reverse(?!d)|richtung|^sens$|sentido"
)


def _spelled(table: Table, column: int) -> str:
    return "".join(vocabulary.words(table.names[column]))


def oneway_columns(table: Table) -> list[int]:
    """The columns that say which edges run one way."""
    found = [column for column in table.columns if _ONEWAY.fullmatch(_spelled(table, column))]
    return found if table.version > 1 else []


def back_columns(table: Table) -> dict[int, int]:
    """For a column of lengths, that of the way back, which pgRouting calls `reverse_cost`."""
    pairs = ((c, table.called(f"reverse_{table.names[c]}")) for c in table.numeric)
    return {column: back[0] for column, back in pairs if back and table.version > 1}


class Directions(NamedTuple):
    """What tells the ways: all rows are `directed`, or a column `marks` them, or has the length
    `back`. Each list holds one column at most."""

    directed: bool
    marks: list[int]
    back: list[int]


def directions(table: Table, options: ReadOptions, ends: list[int], distance: int) -> Directions:
    """The user's word comes first, then the format's, then that of the columns."""
    if options.directed is False:
        return Directions(False, [], [])
    if table.source.directed:  # such a format has an edge for each way
        return Directions(True, [], [])
    if (back := back_columns(table).get(distance)) is not None:
        return Directions(False, [], [back])
    marks = oneway_columns(table)[:1]
    if marks and table.source.directed is False and ends == table.columns[:2]:
        table.warn("the graph is undirected, so its column of one-way roads cannot be followed")
        marks = []
    return Directions(bool(options.directed), marks, [])


def _ways(table: Table, column: int, cells: Labels) -> Indices:
    """Which way each row (rows,) runs."""
    words = [name.lower() for name in cells.names]
    readings = [[known[w] for w in words] for known in _DIALECTS if known.keys() >= set(words)]
    if {"t", "f"}.isdisjoint(words):  # a lone N is "no"
        readings = readings[:1]
    if not readings or any(reading != readings[0] for reading in readings):
        odd = [name for name in cells.names if name.lower() not in _DIALECTS[0]] or cells.names
        raise table.error(
            f"{table.title(column)} has {checks.listed([quoted(name) for name in odd], 4)}, which "
            "could mean several things; write yes, no, or -1 for an edge that runs backward. "
            "--no-directed ignores the column"
        )
    return np.array(readings[0])[cells.codes]


def arcs(
    table: Table, told: Directions, cells: Cells, ends: Indices, nodes: int
) -> tuple[Indices, Floats] | None:
    """One-way edges and their lengths, or `None` if all rows `ends` (rows, 2) run both ways."""
    lengths = cells.numbers.T.ravel().astype(np.float64)
    if told.back:  # in pgRouting, a negative length means no way
        return np.vstack([ends, ends[:, ::-1]]), np.where(lengths < 0, np.inf, lengths)
    ways = np.full(len(ends), FORWARD if told.directed else BOTH)
    if told.marks:
        ways = _ways(table, told.marks[0], cells.texts[told.marks[0]])
    if not told.directed and (ways == BOTH).all():
        return None
    # A two-way row gives two edges, unless the file lists each way of all such roads.
    keys = ends[ways == BOTH] @ [[nodes, 1], [1, nodes]]
    listed = np.isin(keys[:, 1], keys[:, 0]).all()
    along = (ways == BOTH) | (ways == FORWARD)
    against = (ways == BACKWARD) | ((ways == BOTH) & ~listed)
    return np.vstack([ends[along], ends[against, ::-1]]), np.append(
        lengths[along], lengths[against]
    )


def warn_of_unread(table: Table, used: list[int]) -> None:
    """A column that is not `used` may tell the ways, in words that we do not know."""
    unread = [c for c in table.columns if c not in used and _DIRECTION.search(_spelled(table, c))]
    if unread:
        table.warn(
            f"edges run both ways, whatever {table.title(unread[0])} says; to follow it, add a "
            "column oneway, with yes, no, or -1 for an edge that runs backward"
        )


def warn_of_two_lengths(table: Table, ends: Indices, lengths: Floats, nodes: int) -> None:
    """Rows for both ways of an edge suggest that a row is one way."""
    keys = ends @ [[nodes, 1], [1, nodes]]
    _, there, back = np.intersect1d(keys[:, 0], keys[:, 1], return_indices=True)
    proper = ends[there, 0] != ends[there, 1]
    there, back = there[proper], back[proper]
    most_twice = len(ends) / 2 < len(there) < len(np.unique(keys[ends[:, 0] != ends[:, 1], 0]))
    if most_twice or not np.allclose(lengths[there], lengths[back]):
        table.warn(
            "edges run both ways, but the rows for the two ways differ; if each row is one way, "
            "pass --directed"
        )
