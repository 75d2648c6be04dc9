"""A stored matrix of distances. It is read in blocks and never copied, so a memory map works."""

import math
import warnings
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from kclust_jax import checks
from kclust_jax.arrays import ALL, Floats, Indices, Selection, row_blocks
from kclust_jax.problem.space import Space
from kclust_jax.problem.store import block_of

SURVEY_ENTRIES = 1 << 17
"""Entries that stay in a core's own cache from one look at them to the next."""

NOISE_SHARE = 1e-3
"""Nothing beyond this share of the largest distance is taken for rounding noise."""

SYMMETRY_ROWS = 64
"""Rows compared with their columns to tell whether a matrix is symmetric. The answer steers the
rounding and a warning; no cost or bound depends on it."""


class _Condensed:
    """The square matrix behind a vector from `scipy.spatial.distance.pdist`."""

    def __init__(self, vector: np.ndarray) -> None:
        size = (1 + math.isqrt(1 + 8 * len(vector))) // 2
        if size * (size - 1) // 2 != len(vector) or size < 2:
            raise ValueError(
                f"distances has shape {vector.shape}; expected (clients, facilities), or a "
                "condensed vector of n (n - 1) / 2 entries"
            )
        self.vector, self.dtype = vector, vector.dtype
        self.shape = (size, size)

    def block(self, rows: Selection, columns: Selection) -> np.ndarray:
        everything = np.arange(self.shape[0], dtype=np.int64)
        first, second = everything[rows, None], everything[None, columns]
        low, high = np.minimum(first, second), np.maximum(first, second)
        places = low * (2 * self.shape[0] - low - 3) // 2 + high - 1
        return np.where(low == high, 0, self.vector[places])


def _view(matrix: np.ndarray | _Condensed, rows: slice) -> np.ndarray:
    """Whole `rows` in the matrix's own type, with no copy if it is square."""
    return matrix.block(rows, ALL) if isinstance(matrix, _Condensed) else matrix[rows]


def _block(matrix: np.ndarray | _Condensed, rows: Selection, columns: Selection) -> Floats:
    if isinstance(matrix, _Condensed):
        return np.array(matrix.block(rows, columns), dtype=np.float64, order="C")
    return block_of(matrix, rows, columns)


def _as_matrix(name: str, value: Any) -> np.ndarray | _Condensed:
    if hasattr(value, "toarray"):
        raise TypeError(
            f"{name} is sparse, and a missing entry could mean 0 or unreachable. Pass a dense "
            "matrix with inf for unreachable pairs, or use Problem.from_graph for a network"
        )
    array = checks.numeric(name, value)
    if array.ndim == 1:
        return _Condensed(array)
    if array.ndim != 2 or array.size == 0:
        raise ValueError(
            f"{name} has shape {array.shape}; expected (clients, facilities), both at least 1"
        )
    return array


def noise(dtype: np.dtype, largest: float) -> float:
    """How far from 0 rounding can leave a 0, among distances of `dtype` up to `largest`."""
    unit = float(np.finfo(dtype).eps) if dtype.kind == "f" else 0
    return min(max(checks.NOISE, 64 * unit), NOISE_SHARE * largest)


def check_distances(name: str, block: Floats, first_row: int = 0, allowed: float = 0) -> None:
    """Reject NaN, and entries below 0 by more than is `allowed`."""
    rule = "a distance must be at least 0, or inf for an unreachable pair"
    checks.reject_entries(name, block, ~((block >= 0) | (block > -allowed)), rule, first_row)


def looks_like_distances(table: Any) -> bool:
    """Whether a dense or sparse `table` is square and symmetric, with 0 on its diagonal."""
    if table.shape != (table.shape[0],) * 2 or table.shape[0] < 3 or table.dtype.kind not in "iuf":
        return False
    largest = float(table.max())
    allowed = noise(table.dtype, largest)
    if not (largest > 0 and abs(table.diagonal()).max() <= allowed and table.min() >= -allowed):
        return False
    rows = _spread_rows(table.shape[0])
    return bool(abs(table[rows].astype(np.float64) - table[:, rows].T).max() <= 1e-5 * largest)


def _spread_rows(count: int) -> Indices:
    return np.linspace(0, count - 1, min(count, SYMMETRY_ROWS)).astype(np.intp)


def _fills_lower(matrix: np.ndarray, fill: float) -> bool:
    """Whether all entries below the diagonal are `fill`."""
    return all((matrix[row, :row] == fill).all() for row in range(1, len(matrix)))


class MatrixSpace(Space):
    """Distances given as a matrix with a row per client."""

    def __init__(self, distances: Any, facility_distances: Any = None) -> None:
        self._matrix = _as_matrix("distances", distances)
        self.shape = (self._matrix.shape[0], self._matrix.shape[1])
        self._survey()
        self._between = None
        if facility_distances is not None:
            self._between = _as_matrix("facility_distances", facility_distances)
            expected = (self.shape[1], self.shape[1])
            if self._between.shape != expected:
                raise ValueError(
                    f"facility_distances has shape {self._between.shape}; expected {expected}, "
                    f"as distances has shape {self.shape}"
                )
            for rows in row_blocks(*expected):
                block = _view(self._between, rows)
                check_distances("facility_distances", block, rows.start, self._noise)

    def _survey(self) -> None:
        """Validate the matrix and learn what kind it is, in one pass."""
        lows, highs, diagonal = np.empty((3, self.shape[0]))
        square = self.shape[0] == self.shape[1]
        self.integral, self.diameter = True, 0.0
        by_columns = isinstance(self._matrix, np.ndarray) and np.isfortran(self._matrix)
        # In a column-major matrix, only many rows together make long runs in memory.
        entries = 64 * SURVEY_ENTRIES if by_columns else SURVEY_ENTRIES
        for rows in row_blocks(*self.shape, entries):
            block = _view(self._matrix, rows)
            lows[rows], highs[rows] = block.min(axis=1), block.max(axis=1)
            largest = highs[rows].max()
            if largest == np.inf:
                self.complete = False
                largest = block.max(where=np.isfinite(block), initial=0)
            self.diameter = max(self.diameter, float(largest))
            if self.integral and block.dtype.kind == "f":
                self.integral = all(np.array_equal(b, np.floor(b)) for b in (block[0], block))
            if square:
                diagonal[rows] = block.diagonal(rows.start)
        self._noise = noise(self._matrix.dtype, self.diameter)
        for row in np.flatnonzero(~((lows >= 0) | (lows > -self._noise)))[:1]:
            check_distances("distances", _view(self._matrix, slice(row, row + 1)), row, self._noise)
        self._clipped = bool(lows.min() < 0)
        self.stranded = np.isinf(lows)
        self._zero_diagonal = square and bool(diagonal.max() <= self._noise)
        if square and (fault := self._likely_mistake(lows, highs, diagonal)):
            warnings.warn(fault, stacklevel=4)

    def _likely_mistake(self, lows: Floats, highs: Floats, diagonal: Floats) -> str | None:
        """Why a square matrix with these extremes in its rows may not be what was meant."""
        if ((diagonal >= highs * (1 - 1e-6)) & (diagonal < np.inf)).all() and (lows < highs).any():
            return (
                "the diagonal holds each row's largest value, so this matrix looks like "
                "similarities; the solver needs distances, where smaller means closer"
            )
        if len(diagonal) < 3 or isinstance(self._matrix, _Condensed):
            return None
        for side, matrix in (("lower", self._matrix), ("upper", self._matrix.T)):
            fill = matrix[1, 0]
            if (
                fill in (0, np.inf)
                and _fills_lower(matrix, fill)
                and not _fills_lower(matrix.T, fill)
            ):
                return (
                    f"the {side} triangle of the distances is all {float(fill):g}, as if only the "
                    "other had been filled in. Both count: mirror it with "
                    f"numpy.{'minimum' if fill else 'maximum'}(D, D.T)"
                )
        return None

    def distances(self, clients: Selection, facilities: Selection) -> Floats:
        block = _block(self._matrix, clients, facilities)
        return np.maximum(block, 0, out=block) if self._clipped else block

    def row_major(self) -> np.ndarray | None:
        """The matrix as given, if it lies in memory row after row in a type that a device reads.
        Its rounding noise may be below 0."""
        matrix = self._matrix
        if not isinstance(matrix, np.ndarray) or not matrix.flags.c_contiguous:
            return None
        native = matrix.dtype.isnative and matrix.itemsize <= 8 and matrix.flags.aligned
        return np.asarray(matrix) if native else None

    def facility_distances(self, rows: Indices, columns: Indices) -> Floats:
        """As given; else the matrix's own, if it is square, symmetric and zero on the diagonal;
        else the shortest way through one client."""
        if self._between is not None:
            return np.maximum(_block(self._between, rows, columns), 0)
        return self._among(rows, columns, self.shape[0], self.distances)

    def client_distances(self, rows: Indices, columns: Indices) -> Floats:
        return self._among(rows, columns, self.shape[1], lambda a, b: self.distances(b, a).T)

    def own_clients(self) -> Indices | None:
        return np.arange(self.shape[0]) if self._zero_diagonal else None

    @cached_property
    def _self_distances(self) -> bool:
        rows = _spread_rows(self.shape[0])
        return self._zero_diagonal and np.allclose(
            self.distances(rows, ALL), self.distances(ALL, rows).T, rtol=1e-5, atol=self._noise
        )

    def _among(
        self,
        rows: Indices,
        columns: Indices,
        stops: int,
        legs: Callable[[Selection, Selection], Floats],
    ) -> Floats:
        """Distances within one side of the matrix. `legs` leads from the other side's `stops`."""
        if self._self_distances:
            result = self.distances(rows, columns)
        else:
            result = np.full((len(rows), len(columns)), np.inf)
            for via in row_blocks(stops, len(rows) + len(columns)):
                first, second = legs(via, rows), legs(via, columns)
                for part in row_blocks(len(first), result.size, entries=1 << 16):
                    sums = first[part, :, None] + second[part, None, :]
                    np.minimum(result, sums.min(axis=0), out=result)
        result[rows[:, None] == columns[None, :]] = 0
        return result
