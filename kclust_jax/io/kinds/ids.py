"""The ids of rows: which column holds them, and what to do where they repeat."""

import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence

import numpy as np

from kclust_jax import checks
from kclust_jax.io import vocabulary
from kclust_jax.io.formats.source import Cells, Labels
from kclust_jax.io.instance import numbered
from kclust_jax.io.numerals import is_whole
from kclust_jax.io.tables.table import Table
from kclust_jax.io.text import quoted

NO_COLUMN = "none"
"""The value of `id_column` for a table without ids."""


class ToldApart(list[str]):
    """Ids made from names that repeat. Each row also answers to its number from 0."""


def id_candidates(table: Table, chosen: str | None, taken: Sequence[int]) -> list[int]:
    """The columns that may hold ids, likeliest first."""
    if chosen is not None:
        absent = chosen == NO_COLUMN and not table.called(chosen)
        return [] if absent else [table.find(chosen, "--id-column")]
    used = {*taken, *table.shapes}
    free = [column for column in table.columns if column not in used]
    named = [c for c in free if table.names[c] and vocabulary.names_ids(table.names[c])]
    index = [column for column in free[:1] if table.header and not table.names[column]]
    ranked = [*table.called("id"), *table.called("name"), *named, *table.texts, *index]
    if table.source.names is not None:
        ranked += table.called("osmid")
    return [column for column in serials_last(table, dict.fromkeys(ranked)) if column not in used]


def serials_last(table: Table, columns: Iterable[int]) -> list[int]:
    """`columns`, with a layer's own count of its features after whatever else names them."""
    serials = ("fid", "objectid") if table.source.names is not None else ()
    return sorted(columns, key=lambda column: table.names[column].lower() in serials)


def looks_like_row_numbers(table: Table, column: int) -> bool:
    """Whether the table's first column counts its rows, or has the leading zeros of a code."""
    cells = table.sampled(column)
    codes = any(cell[:1] == "0" and cell[1:2].isdigit() for cell in cells)
    first = table.source.headed and column == table.columns[0]
    steps = len(cells) > 3 and all(map(is_whole, cells)) and np.diff([*map(int, cells)]) == 1
    return first and (codes or bool(np.all(steps)))


def unclear_ids(table: Table, column: int) -> ValueError:
    return table.error(
        f"{table.title(column)} could hold ids or values; pass --id-column {column + 1} or "
        f"--id-column {NO_COLUMN}"
    )


def row_ids(table: Table, cells: Cells, candidates: list[int]) -> tuple[list[str], list[int], str]:
    """An id for each row, the columns that they come from, and the same in words."""
    for column in candidates:
        if cells.texts[column].distinct:
            return cells.texts[column].names, [column], f"ids in {table.title(column)}"
    rows = len(cells.numbers)
    for column in candidates if table.version > 1 else ():
        name, found = table.names[column], cells.texts[column]
        share = 0.5 if vocabulary.says(name, vocabulary.NAME) else 0.8
        if len(found.names) > share * rows and not vocabulary.is_only(name, vocabulary.CLASS):
            others = [other for other in candidates if other != column]
            ids, helper = _told_apart(found, {other: cells.texts[other] for other in others})
            how = f"by {table.title(*helper)}" if helper else "by a count"
            return (
                ToldApart(ids),
                [column, *helper],
                f"ids in {table.title(column)}, with repeats told apart {how}",
            )
    return numbered(rows), [], "no column of distinct ids, so rows count from 0"


def _told_apart(found: Labels, others: dict[int, Labels]) -> tuple[list[str], list[int]]:
    """Ids such as `Salem (Oregon)`, or else `Salem (2)`, and the one of `others` that they use."""
    ids = [found.names[code] or "unnamed" for code in found.codes.tolist()]
    repeated = np.flatnonzero(np.bincount(found.codes)[found.codes] > 1).tolist()

    def variety(column: int) -> int:
        return len({(ids[row], others[column].codes[row]) for row in repeated})

    helper = [max(others, key=variety)] if others else []
    helper = [column for column in helper if variety(column) > len({ids[row] for row in repeated})]
    for codes, names in (others[column] for column in helper):
        for row in repeated:
            ids[row] = f"{ids[row]} ({names[codes[row]]})"
    counts, seen = Counter(ids), Counter[str]()
    taken = set(ids)
    for row, name in enumerate(ids):
        while counts[name] > 1 and ids[row] in taken:
            seen[name] += 1
            ids[row] = f"{name} ({seen[name]})"
        taken.add(ids[row])
    return ids, helper


def warn_of_lookalikes(table: Table, names: list[str], what: str = "ids") -> None:
    """Names that differ only in letter case or width, spacing or their end are often one name."""
    folded = (unicodedata.normalize("NFKC", name).casefold() for name in names)
    forms = [" ".join(name.removesuffix(".0").rstrip(". ").split()) for name in folded]
    counts = Counter(forms)
    if len(counts) < len(names):
        twins = sorted((f, name) for name, f in zip(names, forms, strict=True) if counts[f] > 1)
        table.warn(
            f"the {what} {checks.listed([quoted(name) for _, name in twins], 4)} differ only in "
            "the form of their letters, in spaces or in a final '.' or '.0', and are kept apart; "
            "if they are one, write them alike"
        )


def note_unused(table: Table, used: Sequence[int]) -> None:
    """Tell the user of the columns that play no part."""
    if unused := sorted(set(table.columns).difference(used)):
        table.note(f"not used: {table.title(*unused)}")
