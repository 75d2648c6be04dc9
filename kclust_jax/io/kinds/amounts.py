"""Weights, demands, capacities and opening costs: a number for each client, or for each site."""

import math
import os
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from kclust_jax.arrays import Floats
from kclust_jax.io import numerals, vocabulary
from kclust_jax.io.options import ReadOptions, flag
from kclust_jax.io.tables import rules
from kclust_jax.io.tables.table import Table


class Role(NamedTuple):
    """What one such number is called, and the words that name a column of them."""

    noun: str
    words: frozenset[str]


ROLES = {
    "weights": Role("weight", vocabulary.WEIGHT),
    "demands": Role("demand", vocabulary.WEIGHT),
    "capacities": Role("capacity", vocabulary.CAPACITY),
    "opening_costs": Role("opening cost", vocabulary.OPENING_COST),
}
OF_CLIENTS, OF_SITES = ("weights", "demands"), ("capacities", "opening_costs")

Taken = dict[str, int]
"""A table's column for each role that it has one for."""


def constant(options: ReadOptions, role: str) -> float | None:
    """The one number that the option `role` gives to all, if it does."""
    value = getattr(options, role)
    if role == "capacities" and value == "inf":
        return math.inf
    return value if isinstance(value, float) else None


def named(options: ReadOptions, role: str) -> str | None:
    """The name in the option `role`, which could be a column's."""
    value = getattr(options, role)
    return value if isinstance(value, str) and constant(options, role) is None else None


def columns_in(table: Table, options: ReadOptions, roles: Iterable[str]) -> Taken:
    """The columns of `table` that options name. A column wins over a file of the same name."""
    taken = {}
    for role in roles:
        if (name := named(options, role)) is None:
            continue
        if table.called(name) or (numerals.is_whole(name) and not os.path.exists(name)):
            taken[role] = table.find(name, flag(role))
    return taken


def checked(table: Table, taken: Taken, values: np.ndarray) -> dict[str, Any]:
    """Each role's numbers (rows,), from the loaded columns `values` (rows, roles)."""
    found: dict[str, Floats] = {}
    for place, (role, column) in enumerate(taken.items()):
        table.require(values[:, place : place + 1], [column], rules.AMOUNTS[role])
        table.note(f"{role.replace('_', ' ')} in {table.title(column)}")
        found[role] = values[:, place].astype(np.float64)
    return found
