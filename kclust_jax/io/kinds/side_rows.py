"""Rows of a matrix that are no clients: statistics of the columns, and data about the sites."""

import warnings
from typing import Any

import numpy as np

from kclust_jax import checks
from kclust_jax.arrays import Floats
from kclust_jax.io import vocabulary
from kclust_jax.io.formats.source import Cells, canonical
from kclust_jax.io.kinds import amounts
from kclust_jax.io.kinds.ids import NO_COLUMN
from kclust_jax.io.options import ReadOptions, flag
from kclust_jax.io.tables import rules
from kclust_jax.io.tables.table import Table
from kclust_jax.io.text import quoted

MARGIN = 12
"""Such rows stand within this many of the table's top or bottom."""

SITE_DATA = vocabulary.CAPACITY | vocabulary.OPENING_COST
_PLACES = frozenset(["cap", "price", "fee", "seats", "beds", "supply"])
"""Words for site data that also occur in the names of places."""


def _is_statistic(row: Floats, clients: Floats) -> bool:
    """Whether `row` is a statistic of the columns of `clients`, as a spreadsheet would round it."""
    if len(clients) < 2:
        return False
    finite = np.where(np.isfinite(clients), clients, np.nan)
    with warnings.catch_warnings(action="ignore"):  # a column may have no finite entry
        spread = [f(finite, axis=0, ddof=ddof) for f in (np.nanstd, np.nanvar) for ddof in (0, 1)]
        plain = [f(finite, axis=0) for f in (np.nansum, np.nanmean, np.nanmin, np.nanmax)]
        quartiles = np.nanpercentile(finite, [25, 50, 75], axis=0)
    step = next((10.0**-places for places in range(6) if (row.round(places) == row).all()), 0)
    figures = [*plain, *spread, *quartiles, np.isfinite(clients).sum(axis=0)]
    return any(np.allclose(row, figure, rtol=1e-3, atol=step / 2) for figure in figures)


class SideRows:
    """Picks those rows for `Table.load`, and keeps in `amounts` the ones that options name."""

    def __init__(self, table: Table, options: ReadOptions, label: int, sites: list[int]) -> None:
        self._table, self._options, self._label, self._sites = table, options, label, sites
        self.amounts: dict[str, Any] = {}

    def __call__(self, cells: Cells) -> list[int]:
        codes, distinct = cells.texts[self._label]
        names = [distinct[code] for code in codes.tolist()]
        values = cells.numbers[:, : len(self._sites)]
        rows = self._named_by_options(names, values)
        if self._options.skip_rows:
            listed = [name for name in self._options.skip_rows if name != NO_COLUMN]
            return sorted({*rows, *(self._find(names, name, "skip_rows") for name in listed)})
        return sorted(rows + self._recognized(names, values, rows))

    def _find(self, names: list[str], name: str, option: str) -> int:
        rows = _rows_called(names, name)
        if len(rows) != 1:
            raise self._table.error(f"{flag(option)} names {name!r}, which labels {len(rows)} rows")
        return rows[0]

    def _named_by_options(self, names: list[str], values: Floats) -> list[int]:
        rows = []
        for role in amounts.OF_SITES:
            name = amounts.named(self._options, role)
            if name is None or not _rows_called(names, name):
                continue
            rows.append(row := self._find(names, name, role))
            low, high, rule = rules.AMOUNTS[role]
            if not (sound := (values[row] >= low) & (values[row] <= high)).all():
                column = self._sites[np.argmin(sound)]
                raise self._table.error(f"{self._table.title(column)} is at fault; {rule}", row)
            self.amounts[role] = values[row].astype(np.float64)
            self._table.note(f"{role.replace('_', ' ')} in the row {quoted(names[row])}")
        return rows

    def _recognized(self, names: list[str], values: Floats, known: list[int]) -> list[int]:
        table, count = self._table, len(names)
        sites = {table.names[column] for column in self._sites}
        edge = sorted({*range(min(MARGIN, count)), *range(max(0, count - MARGIN), count)})
        edge = [row for row in edge if row not in known and names[row] not in sites]
        data = [row for row in edge if vocabulary.labels_row(names[row], SITE_DATA)]
        edge = [row for row in edge if row not in data]
        labelled = [
            row
            for row in edge
            if vocabulary.labels_row(names[row], vocabulary.STATISTIC) or names[row].endswith("%")
        ]
        vague = [row for row in edge if row not in labelled and _may_describe_sites(names[row])]
        others = [*known, *data, *labelled, *vague]
        clients = np.delete(values, others, axis=0) if others else values
        vague += [row for row in labelled if not _is_statistic(values[row], clients)]
        if count - 1 not in others and _ends_with_sum(clients):
            vague.append(count - 1)
        if vague:
            listed = " ".join(quoted(names[row]) for row in sorted({*data, *labelled, *vague}))
            raise table.error(
                f"the row {quoted(names[vague[0]])} may not be a client; name the rows that are "
                f"not, as in --skip-rows {listed}, or pass --skip-rows {NO_COLUMN}",
                vague[0],
            )
        if rows := sorted(data + labelled):
            advice = "see --opening-costs and --capacities, or " if data else ""
            table.warn(
                f"no clients, and left out: {checks.listed([quoted(names[row]) for row in rows])} "
                f"({advice}pass --skip-rows {NO_COLUMN} to keep them)"
            )
        return rows


def _may_describe_sites(name: str) -> bool:
    facts = vocabulary.SITE_FACT | vocabulary.LATITUDE | vocabulary.LONGITUDE | vocabulary.WEIGHT
    return vocabulary.says(name, SITE_DATA - _PLACES) or vocabulary.labels_row(name, facts)


def _ends_with_sum(values: Floats) -> bool:
    """Whether the last row is the sum of three or more others, whatever it is called."""
    sums = values[:-1].sum(axis=0, dtype=np.float64)
    sound = len(values) > 3 and values.shape[1] > 1 and np.isfinite(sums).all() and sums.all()
    return bool(sound and np.allclose(values[-1], sums, rtol=1e-6))


def _rows_called(names: list[str], name: str) -> list[int]:
    wanted = canonical(name).casefold()
    return [row for row, label in enumerate(names) if label.casefold() == wanted]
