"""Arrays of numbers. NumPy's .npy files are mapped, so a matrix larger than memory works."""

import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from kclust_jax.io.formats.source import Cells, Record, Source, labels, spelled
from kclust_jax.io.text import FileError


class Array(Source):
    """A 2-D array of numbers."""

    headed = False

    def __init__(self, path: Path, array: np.ndarray, description: str) -> None:
        self.path, self._array, self.description = path, array, description

    def records(self) -> Iterator[Record]:
        for line, row in enumerate(self._array, 1):
            yield Record(line, [spelled(value) for value in row.tolist()])

    def bulk(
        self, sample: list[Record], texts: Sequence[int], numbers: Sequence[int], *_: Any
    ) -> Cells:
        found = {column: labels(map(spelled, self._array[:, column].tolist())) for column in texts}
        everything = list(numbers) == list(range(self._array.shape[1]))
        return Cells(found, self._array if everything else self._array[:, list(numbers)])


def open_npy(path: Path, condensed: bool) -> Array:
    """A vector is one column, or with `condensed` a result of `pdist`."""
    try:
        with warnings.catch_warnings(action="ignore"):
            array = np.load(path, mmap_mode="r", allow_pickle=False)
    except Exception as error:  # a damaged header fails in Python's parser, in many ways
        raise FileError(
            path, f"this is not an array of numbers, or is shorter than its header ({error})"
        ) from None
    if array.dtype.kind not in "biuf" or array.ndim not in (1, 2) or array.size == 0:
        raise FileError(
            path, f"found {array.dtype} of shape {array.shape}; expected rows of numbers"
        )
    if array.ndim == 1 and condensed:
        from scipy.spatial.distance import squareform

        try:
            array = squareform(array)
        except ValueError:
            message = f"a condensed matrix has n (n - 1) / 2 entries, not {len(array):,}"
            raise FileError(path, message) from None
    return Array(path, array.reshape(len(array), -1), f"of {array.dtype}")
