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


class _Condensed:
    """The square matrix behind a vector from `scipy.spatial.distance.pdist`."""

    def __init__(self, vector: np.ndarray) -> None:
        size = (1 + math.isqrt(1 + 8 * len(vector))) // 2
        if size * (size - 1) // 2 != len(vector) or size < 2:
            raise ValueError(
                f"distances has shape {vector.shape}; expected (clients, facilities), or a "
                "condensed vector of n (n - 1) / 2 entries"
            )
        self.vector = vector
        self.shape = (size, size)

    def block(self, rows: Selection, columns: Selection) -> np.ndarray:
        everything = np.arange(self.shape[0], dtype=np.int64)
        first, second = everything[rows, None], everything[None, columns]
        low, high = np.minimum(first, second), np.maximum(first, second)
        places = low * (2 * self.shape[0] - low - 3) // 2 + high - 1
        return np.where(low == high, 0, self.vector[places])


def _block(matrix: np.ndarray | _Condensed, rows: Selection, columns: Selection) -> Floats:
    if isinstance(matrix, _Condensed):
        block = matrix.block(rows, columns)
    elif isinstance(rows, slice) or isinstance(columns, slice):
        block = matrix[rows, columns]
    else:
        block = matrix[np.ix_(rows, columns)]
    return np.array(block, dtype=np.float64, order="C")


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


def check_distances(name: str, block: Floats, first_row: int = 0) -> None:
    """Reject NaN and negative entries."""
    rule = "a distance must be at least 0, or inf for an unreachable pair"
    checks.reject_entries(name, block, ~(block >= 0), rule, first_row)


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
                check_distances("facility_distances", _block(self._between, rows, ALL), rows.start)

    def _survey(self) -> None:
        """Validate the matrix and learn what kind it is, in one pass."""
        clients, facilities = self.shape
        self.integral, self.diameter = True, 0.0
        self.stranded = np.zeros(clients, dtype=bool)
        self._zero_diagonal = similarities = clients == facilities
        varied = False
        for rows in row_blocks(*self.shape):
            block = self.distances(rows, ALL)
            lows, highs = block.min(axis=1), block.max(axis=1)
            if not (lows >= 0).all():
                check_distances("distances", block, rows.start)
            self.stranded[rows] = np.isinf(lows)
            largest = highs.max()
            if np.isinf(largest):
                self.complete = False
                largest = block.max(where=np.isfinite(block), initial=0)
            self.diameter = max(self.diameter, float(largest))
            self.integral = self.integral and np.array_equal(block, np.floor(block))
            if clients == facilities:
                diagonal = block.diagonal(rows.start)
                self._zero_diagonal &= not diagonal.any()
                similarities &= bool(((diagonal >= highs * (1 - 1e-6)) & (diagonal < np.inf)).all())
                varied |= bool((lows < highs).any())
        if similarities and varied:
            warnings.warn(
                "the diagonal holds each row's largest value, so this matrix looks like "
                "similarities; the solver needs distances, where smaller means closer",
                stacklevel=4,
            )

    def distances(self, clients: Selection, facilities: Selection) -> Floats:
        return _block(self._matrix, clients, facilities)

    def facility_distances(self, rows: Indices, columns: Indices) -> Floats:
        """As given; else the matrix's own, if it is square, symmetric and zero on the diagonal;
        else the shortest way through one client."""
        if self._between is not None:
            return _block(self._between, rows, columns)
        return self._among(rows, columns, self.shape[0], self.distances)

    def client_distances(self, rows: Indices, columns: Indices) -> Floats:
        return self._among(rows, columns, self.shape[1], lambda a, b: self.distances(b, a).T)

    def own_clients(self) -> Indices | None:
        return np.arange(self.shape[0]) if self._zero_diagonal else None

    @cached_property
    def _self_distances(self) -> bool:
        return self._zero_diagonal and all(
            np.allclose(self.distances(rows, ALL), self.distances(ALL, rows).T, rtol=1e-5, atol=0)
            for rows in row_blocks(*self.shape)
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
            return self.distances(rows, columns)
        result = np.full((len(rows), len(columns)), np.inf)
        for via in row_blocks(stops, len(rows) + len(columns)):
            first, second = legs(via, rows), legs(via, columns)
            for part in row_blocks(len(first), result.size, entries=1 << 16):
                sums = first[part, :, None] + second[part, None, :]
                np.minimum(result, sums.min(axis=0), out=result)
        result[rows[:, None] == columns[None, :]] = 0
        return result
