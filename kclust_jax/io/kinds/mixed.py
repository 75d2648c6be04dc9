"""Tables of numbers, categories and missing values, for Gower's distance."""

import math

import numpy as np

from kclust_jax.arrays import Floats
from kclust_jax.io import numerals, vocabulary
from kclust_jax.io.formats.source import Cells
from kclust_jax.io.kinds import ids
from kclust_jax.io.options import ReadOptions
from kclust_jax.io.tables import layout, rules
from kclust_jax.io.tables.table import Table

Codes = list[dict[str, int] | None]
"""For each feature, the codes of its categories so far, or `None` if it holds numbers."""


def _names_rows(table: Table, column: int) -> bool:
    """Whether `column` has another text or id in every row, and so tells nothing of likeness."""
    cells = [row[column] for row in table.peeked]
    name = table.names[column]
    named = table.header is not None and vocabulary.names_ids(name)
    unlike = len(set(cells)) == len(cells) or (
        vocabulary.is_only(name, vocabulary.ID) and 2 * len(set(cells)) > len(cells)
        and not vocabulary.is_only(name, vocabulary.CLASS)
    )  # fmt: skip
    return unlike and (named or column in table.texts)


def _may_be_names(table: Table) -> bool:
    """Whether a table of nothing but categories starts with a row unlike all the others."""
    return table.header is None and not table.numeric and layout.starts_unlike(table.rows)


def features(table: Table, free: list[int], options: ReadOptions) -> list[int]:
    """Those of the columns `free` that describe the rows."""
    if options.header is None and _may_be_names(table):
        raise layout.unclear_header(table.path, table.rows[0].line, main=True)
    find_ids = options.id_column is None
    axes = [c for c in free if c not in table.shapes and not (find_ids and _names_rows(table, c))]
    if not axes:
        raise table.error("every column looks like ids; list the features with --columns")
    if find_ids and axes[0] in table.numeric and ids.looks_like_row_numbers(table, axes[0]):
        raise ids.unclear_ids(table, axes[0])
    return axes


def codes_for(table: Table, axes: list[int]) -> Codes:
    """A column holds categories if it has text, or is named like a code."""

    def measured(column: int) -> bool:
        name = table.names[column]
        coded = vocabulary.words(name)[-1:] in (["id"], ["code"], ["zip"], ["postcode"])
        return column in table.numeric and not coded

    codes: Codes = [None if measured(column) else {} for column in axes]
    if worded := [column for column, known in zip(axes, codes, strict=True) if known is not None]:
        table.note(f"categories in {table.title(*worded)}")
    return codes


def load(
    table: Table, axes: list[int], labels: list[int], amounts: list[int], codes: Codes
) -> tuple[Cells, Floats]:
    """The loaded cells, which end with `amounts`, and the features (rows, d) with NaN for a gap."""
    measured = [place for place, known in enumerate(codes) if known is None]
    numbers = [axes[place] for place in measured]
    worded = [column for column in axes if column not in numbers]
    cells = table.load(labels + worded, numbers, rules.MISSING_VALUES, amounts=amounts)
    points = np.empty((len(cells.numbers), len(axes)))
    points[:, measured] = cells.numbers[:, : len(numbers)]
    table.require(np.where(np.isnan(points), 0, points)[:, measured], numbers, rules.COORDINATE)
    for place, known in enumerate(codes):
        if known is not None:
            rows, names = cells.texts[axes[place]]
            gaps = numerals.MISSING - {"none"}  # "none" is an answer
            coded = [
                math.nan if n.lower() in gaps else known.setdefault(n, len(known)) for n in names
            ]
            points[:, place] = np.array(coded)[rows]
            ids.warn_of_lookalikes(table, [n for n in names if n in known], "categories")
    if (empty := np.isnan(points).all(axis=1)).any():
        raise table.error("this row has no value to compare; delete it", int(empty.argmax()))
    if missing := np.count_nonzero(np.isnan(points)):
        table.note(f"{missing:,} values are missing, and left out of their rows' distances")
    return cells, points
