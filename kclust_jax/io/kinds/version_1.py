"""How the columns of pairs were chosen for results saved in format 1. This must never change."""

from typing import Any

import numpy as np

from kclust_jax.io import vocabulary
from kclust_jax.io.instance import Instance
from kclust_jax.io.tables.table import Table

_ROLES = vocabulary.CLIENT | vocabulary.SITE
_ENDS = vocabulary.END | vocabulary.NODE


def distance_columns(table: Table, free: list[int], kind: str) -> list[int]:
    """Those of `free` that could hold the distances."""
    ends = table.saying(_ROLES | _ENDS | vocabulary.ID)
    demands = table.saying(vocabulary.WEIGHT) if kind == "trips" else []
    numbers = [column for column in table.numeric if column in free and table.names[column]]
    found = table.saying(vocabulary.DISTANCE, numbers) or table.saying(vocabulary.DISTANCE, free)
    found = found or sorted(set(numbers).difference(ends, demands))
    return found[2:] if len(found) == len(table.columns) == 3 and kind == "edges" else found


def end_columns(table: Table, known: list[int], free: list[int]) -> list[list[int]]:
    """The first pair of ends that fits, if any does."""
    unweighted = sorted(set(free).difference(table.saying(vocabulary.WEIGHT)))
    groups = (
        table.saying(_ROLES, unweighted),
        table.saying(_ENDS, free),
        [column for column in unweighted if table.names[column]],
        table.saying(_ENDS | vocabulary.ID | _ROLES, free),
        sorted(set(free).intersection(table.texts)),
    )
    return [known + group for group in groups if len(known) + len(group) == 2][:1]


def _same(old: Any, new: Any) -> bool:
    if isinstance(old, np.memmap) and isinstance(new, np.memmap):  # may be larger than memory
        return old.shape == new.shape
    return np.array_equal(old, new)


def same_problem(old: Instance, new: Instance) -> bool:
    """Whether two readings of one file have the same ids, weights and distances."""
    parts = (
        [found.client_ids, found.facility_ids, found.weights, *vars(found.geometry).values()]
        for found in (old, new)
    )
    return all(map(_same, *parts))
