"""What a file holds, as plain arrays."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from kclust_jax.arrays import Floats, Indices


@dataclass(frozen=True)
class Points:
    """Coordinates of clients (n, d), and of facilities (m, d) where those are separate.

    `metric` is a name that `Problem.from_points` takes, or one of TSPLIB's own in capitals.
    `axes` names the d columns. Under "gower", `categorical` (d,) marks those that hold codes of
    categories, and NaN is a missing value.
    """

    clients: Floats
    facilities: Floats | None
    metric: str
    rounding: str = "none"
    axes: Sequence[str] = ()
    categorical: Sequence[bool] = ()


@dataclass(frozen=True)
class Matrix:
    """Distances (n, m), possibly mapped from disk; `inf` marks an unreachable pair."""

    distances: np.ndarray


@dataclass(frozen=True)
class Graph:
    """Edges, each once: `ends` (e, 2) and `lengths` (e,). `sites` (m,) may be chosen.

    An edge runs both ways, or if `directed` only from its first end to its second.
    """

    ends: Indices
    lengths: Floats
    sites: Indices
    directed: bool = False


@dataclass(frozen=True)
class Places:
    """Where a map shows clients (n, 2) and facilities (m, 2), as east and north.

    `crs` is their reference system, or `None` if the file does not say.
    """

    clients: Floats
    facilities: Floats
    crs: str | None


@dataclass(frozen=True)
class Instance:
    """Distances, ids, weights (n,) if there are any, and k if the file gives one.

    `opening_costs` (m,), `capacities` (m,), `demands` (n,) and `max_distance` are `None` unless
    they were asked for. `kind` is how the file was read, and `files` has each second file under
    the name of its option.
    """

    geometry: Points | Matrix | Graph
    client_ids: Sequence[str]
    facility_ids: Sequence[str]
    weights: Floats | None = None
    k: int | None = None
    fixed: Indices = field(default_factory=lambda: np.zeros(0, dtype=np.intp))
    kind: str = ""
    files: Mapping[str, Path] = field(default_factory=dict)
    opening_costs: Floats | None = None
    capacities: Floats | None = None
    demands: Floats | None = None
    max_distance: float | None = None
    places: Places | None = None


def numbered(count: int, first: int = 0) -> list[str]:
    """Ids for things that a file does not name."""
    return [str(number) for number in range(first, first + count)]
