"""The one interface behind every format that holds a table."""

import unicodedata
from abc import ABC, abstractmethod
from collections.abc import Collection, Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from kclust_jax.arrays import Indices
from kclust_jax.io.instance import Places

WGS84 = "EPSG:4326"


class Record(NamedTuple):
    """A row that is not blank: its line, from 1, and its trimmed cells."""

    line: int
    cells: list[str]


class Labels(NamedTuple):
    """A column of text: row r holds `names[codes[r]]`. Names come in order of first appearance."""

    codes: Indices
    names: list[str]

    @property
    def distinct(self) -> bool:
        """Whether every row has a name of its own."""
        return len(self.names) == len(self.codes) and "" not in self.names


class Cells(NamedTuple):
    """Some columns of a table: `texts` by position, and `numbers` (rows, columns asked for)."""

    texts: dict[int, Labels]
    numbers: np.ndarray


def canonical(name: str) -> str:
    """`name` trimmed, with its accents and spaces in one form, whichever system wrote them."""
    name = name.strip()
    return name if name.isascii() else unicodedata.normalize("NFC", name.replace("\xa0", " "))


def labels(cells: Iterable[str]) -> Labels:
    """`cells` as codes and names."""
    seen: dict[str, int] = {}
    codes = [seen.setdefault(canonical(cell), len(seen)) for cell in cells]
    return Labels(np.array(codes, dtype=np.intp), list(seen))


def spelled(value: float) -> str:
    """A number as a cell shows it."""
    return str(int(value)) if value % 1 == 0 else repr(value)


def first_rows(codes: Indices, count: int) -> Indices:
    """The first row that holds each of `count` codes."""
    first = np.full(count, len(codes))
    np.minimum.at(first, codes, np.arange(len(codes)))
    return first


class Source(ABC):
    """Rows of cells."""

    path: Path
    description: str
    """How the rows are stored, for the user."""
    headed: bool = True
    """Whether the format can hold column names."""
    points_may_group: bool = False
    """Whether the format hints at a country where 1.234 is above a thousand."""
    names: list[str] | None = None
    """The column names, where the format keeps them apart from its rows."""
    kind: str | None = None
    """What the table means, where the format says."""
    crs: str | None = None
    """The reference system of its column of geometries."""
    places: Places | None = None
    """Where a matrix's rows and columns lie."""
    directed: bool | None = None
    """Whether a network's edges run one way."""
    nodes: "Source | None" = None
    """A network's own table of nodes, with their ids first."""

    @abstractmethod
    def records(self) -> Iterator[Record]:
        """Every row that is not blank, from the top."""

    def bulk(
        self,
        sample: list[Record],
        texts: Sequence[int],
        numbers: Sequence[int],
        mark: str | None,
        gaps: Collection[str],
    ) -> Cells | None:
        """A faster way to the columns `texts` and `numbers` of the rows that `sample` begins.

        `mark` is the decimal mark, if it is known, and the words `gaps` become NaN. The result is
        `None` at any doubt: `records` then gives the same cells, or finds the faulty line.
        """
        return None
