"""Tables with a row per pair: which columns hold the two ends, and which the distance."""

import re
from collections.abc import Sequence
from itertools import combinations

import numpy as np

from kclust_jax.io import numerals, vocabulary
from kclust_jax.io.kinds import coordinates, version_1
from kclust_jax.io.options import ReadOptions
from kclust_jax.io.tables.table import Table

MOST_ID_COLUMNS = 12
"""A wider table of whole numbers is a matrix or features, and is not searched for a grid."""

_ROLES = vocabulary.TRAVELLER | vocabulary.SERVICE
ENDS = vocabulary.END | vocabulary.NODE | vocabulary.TAIL | vocabulary.HEAD
_DRAWN_LINE = re.compile(r"(shape|st|geom)[\W_]*(st)?leng?(th)?\W*", re.I)


def measures(table: Table) -> list[int]:
    """The columns of numbers or clock times that are named as distances."""
    timed = [c for c in table.clocks if not vocabulary.says(table.names[c], vocabulary.MOMENT)]
    return table.saying(vocabulary.MEASURE, sorted({*table.numeric, *timed}))


def grids(table: Table, among: Sequence[int], fill: float = 0.5) -> list[tuple[int, int]]:
    """The pairs of columns that cross two sets of ids: both repeat, and no pair of them does.

    At least the share `fill` of all pairs must have a row.
    """
    labels = [c for c in among if c in table.texts or all(map(numerals.is_whole, table.sampled(c)))]
    if len(labels) > MOST_ID_COLUMNS:
        return []
    rows = table.peeked
    sizes = {column: len({row[column] for row in rows}) for column in labels}
    repeating = [column for column in labels if 1 < sizes[column] <= len(rows) / 1.4]
    return [
        (a, b)
        for a, b in combinations(repeating, 2)
        if len(rows) >= fill * sizes[a] * sizes[b]
        and len({(row[a], row[b]) for row in rows}) == len(rows)
    ]


def _total_of(table: Table, columns: list[int]) -> list[int]:
    """The one of `columns` that is named a total and is the sum of the others, if any is."""
    totals = table.saying(vocabulary.SUMMARY, columns)
    if len(totals) != 1 or len(columns) < 3:
        return []
    mark = numerals.proven_mark([cell for c in columns for cell in table.sampled(c)]) or "."
    values = np.array([[numerals.parse(cell, mark) for cell in table.sampled(c)] for c in columns])
    values = values[:, np.isfinite(values).all(axis=0)]
    twice = 2 * values[columns.index(totals[0])]
    return totals if values.size and np.allclose(values.sum(axis=0), twice, rtol=1e-3) else []


def distance_column(table: Table, options: ReadOptions, taken: list[int], kind: str) -> int:
    """The column of distances, which is none of those `taken`."""
    if options.distance_column is not None:
        return table.find(options.distance_column, "--distance-column")
    free = [column for column in table.columns if column not in taken]
    if table.header is None and len(table.columns) >= 3 and free:
        found = [column for column in table.columns[2:] if column not in taken]
    elif table.version == 1:
        found = version_1.distance_columns(table, free, kind)
    else:
        found = _distance_columns(table, free, kind)
    if not found and len(table.columns) < 3:
        raise table.error(f"{table.title(*table.columns)} leave no column for the distances")
    if len(found) != 1:
        raise table.error(
            f"say which of {table.title(*found or table.columns)} holds the distances, with "
            "--distance-column"
        )
    return found[0]


def _distance_columns(table: Table, free: list[int], kind: str) -> list[int]:
    others = _ROLES | ENDS | vocabulary.ID | vocabulary.RANK | vocabulary.MOMENT
    others |= vocabulary.CAPACITY | (vocabulary.WEIGHT if kind == "trips" else vocabulary.ROAD_FACT)
    numbers = [c for c in free if table.names[c] and (c in table.numeric or c in table.clocks)]
    unnamed = [c for c in numbers if not vocabulary.says(table.names[c], others)]
    unnamed = [c for c in unnamed if c not in coordinates.named_axes(table, numbers)]
    named = [column for column in measures(table) if column in free]
    named += [
        c
        for c in table.saying(vocabulary.SUMMARY, unnamed)
        if c not in named and re.match("total_", table.names[c], re.I)
    ]
    # GIS tools add the length of the line that they draw for a trip, which is not the way taken.
    drawn = [column for column in numbers if _DRAWN_LINE.fullmatch(table.names[column])]
    if drawn and kind == "trips":
        named = [column for column in named if column not in drawn] or sorted({*unnamed, *drawn})
    found = _total_of(table, named) or named
    found = found or table.saying(vocabulary.DISTANCE, free) or unnamed
    return found[2:] if len(found) == len(table.columns) == 3 and kind == "edges" else found


def _same_ids(table: Table, one: int, other: int) -> bool:
    """Whether two columns name the same things, as an id and its name do."""
    pairs = {(row[one], row[other]) for row in table.peeked}
    return len(pairs) == len({a for a, _ in pairs}) == len({b for _, b in pairs})


def _proposals(table: Table, known: list[int], free: list[int]) -> list[list[int]]:
    """Each pair of ends that the names point to or, failing that, the values."""
    data = vocabulary.WEIGHT | vocabulary.RANK | vocabulary.MEASURE | vocabulary.CAPACITY
    unfit = {*table.saying(data, free), *table.shapes, *table.clocks}
    unfit |= {c for c in free if c in table.numeric and not _has_ids(table, c)}
    fit = [c for c in free if c not in unfit and (table.names[c] or table.header is None)]

    def completing(*groups: list[int]) -> list[list[int]]:
        return [known + group for group in groups if len(known) + len(group) == 2]

    named = table.saying(_ROLES, fit), table.saying(ENDS, fit)
    texts = [[column for column in group if column in table.texts] for group in named]
    if found := completing(fit) or completing(*named) or completing(*texts):
        return found
    crossed = [pair for pair in grids(table, known + fit) if set(known) <= set(pair)]
    crossed.sort(key=lambda pair: -len(set(pair).intersection(table.texts)))
    return completing(*([c for c in pair if c not in known] for pair in crossed)) or completing(
        table.saying(_ROLES | ENDS | vocabulary.ID, fit)
    )


def _has_ids(table: Table, column: int) -> bool:
    """Whether a column of numbers is named as ids, or holds only whole ones."""
    name = table.names[column]
    return vocabulary.names_ids(name) or all(map(numerals.is_whole, table.sampled(column)))


def end_columns(table: Table, known: list[int], taken: list[int], advice: str) -> list[int]:
    """The two columns of ids, starting with those `known`. Where others would do as well, ask."""
    free = [column for column in table.columns if column not in (*known, *taken)]
    if len(known) == 2 or len(known) + len(free) == 2:
        return (known + free)[:2]
    found = (version_1.end_columns if table.version == 1 else _proposals)(table, known, free)
    if len(found) > 1:  # the ends of pairs tell the rows apart
        rows = table.peeked
        counts = [len({(row[a], row[b]) for row in rows}) for a, b in found]
        found = [pair for pair, count in zip(found, counts, strict=True) if count == max(counts)]
    if found and all(
        any(_same_ids(table, column, end) for end in found[0])
        for pair in found[1:]
        for column in pair
    ):
        return found[0]
    raise table.error(f"expected two columns of ids among {table.title(*table.columns)}; {advice}")
