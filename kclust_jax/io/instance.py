"""What a file holds, as plain arrays."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from kclust_jax.arrays import Floats, Indices


@dataclass(frozen=True)
class Points:
    """Coordinates of clients (n, d), and of facilities (m, d) where those are separate.

    `metric` is a name that `Problem.from_points` takes, or one of TSPLIB's own in capitals.
    `axes` names the d columns.
    """

    clients: Floats
    facilities: Floats | None
    metric: str
    rounding: str = "none"
    axes: Sequence[str] = ()


@dataclass(frozen=True)
class Matrix:
    """Distances (n, m), possibly mapped from disk; `inf` marks an unreachable pair."""

    distances: np.ndarray


@dataclass(frozen=True)
class Graph:
    """Undirected edges, each once: `ends` (e, 2) and `lengths` (e,). `sites` (m,) may be chosen."""

    ends: Indices
    lengths: Floats
    sites: Indices


@dataclass(frozen=True)
class Instance:
    """Distances, ids, weights (n,) if there are any, and k if the file gives one.

    `kind` is how the file was read, and `weights_file` is set if the weights came from another.
    """

    geometry: Points | Matrix | Graph
    client_ids: Sequence[str]
    facility_ids: Sequence[str]
    weights: Floats | None = None
    k: int | None = None
    fixed: Indices = field(default_factory=lambda: np.zeros(0, dtype=np.intp))
    kind: str = ""
    weights_file: Path | None = None


def numbered(count: int, first: int = 0) -> list[str]:
    """Ids for things that a file does not name."""
    return [str(number) for number in range(first, first + count)]
