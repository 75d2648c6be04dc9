"""What joins an instance by id: weights and candidate sites from second files, and fixed sites."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from kclust_jax import checks
from kclust_jax.arrays import Indices
from kclust_jax.io import table as rules
from kclust_jax.io import vocabulary
from kclust_jax.io.instance import Graph, Instance, Matrix, Points
from kclust_jax.io.opening import second_table
from kclust_jax.io.options import ReadOptions
from kclust_jax.io.source import canonical
from kclust_jax.io.table import Table
from kclust_jax.io.text import quoted


def positions(names: Sequence[str], ids: Sequence[str]) -> Indices:
    """The place of each of `names` among `ids`, or -1. Letter case counts only where it must."""
    exact = {name: place for place, name in enumerate(ids)}
    if exact.keys() >= set(names):
        return np.array([exact[name] for name in names], dtype=np.intp)
    counts = Counter(name.casefold() for name in ids)
    loose = {
        name.casefold(): place for name, place in exact.items() if counts[name.casefold()] == 1
    }
    return np.array([exact.get(n, loose.get(n.casefold(), -1)) for n in names], dtype=np.intp)


def fixed_facilities(instance: Instance, fixed: Sequence[str]) -> Indices:
    """The facilities that the ids `fixed` name, sorted."""
    if not fixed:
        return np.zeros(0, dtype=np.intp)
    found = positions([canonical(name) for name in fixed], instance.facility_ids)
    for place, name in enumerate(fixed):
        if found[place] < 0:
            known = checks.listed(instance.facility_ids, 5)
            raise ValueError(f"--fixed names {name!r}, which is not among the sites: {known}")
        if found[place] in found[:place]:
            raise ValueError(f"--fixed names {name!r} twice")
    return np.sort(found)


def _key_column(table: Table, among: Sequence[int], ids: Sequence[str], what: str) -> int:
    """The column that holds `ids`, going by the sample."""
    known = set(map(str.casefold, ids))
    hits = {
        c: len(known & {canonical(cell).casefold() for cell in table.sampled(c)}) for c in among
    }
    most = max(hits.values(), default=0)
    best = [column for column in among if hits[column] == most]
    named = [column for column in best if vocabulary.names_ids(table.names[column])]
    texts = sorted(set(best).intersection(table.texts))
    if not best or (not most and table.count_rows(len(table.rows) + 1) == len(table.rows)):
        raise table.error(f"no column holds the ids of the {what}: {checks.listed(ids, 3)}")
    return (named or texts or best)[0]


def _weight_column(table: Table, key: int) -> int:
    numbers = [column for column in table.numeric if column != key]
    if table.header is not None:
        numbers = [column for column in numbers if not vocabulary.names_ids(table.names[column])]
    found = numbers if len(numbers) == 1 else table.saying(vocabulary.WEIGHT, numbers)
    if len(found) != 1:
        raise table.error(
            f"say which of {table.title(*numbers or table.columns)} holds the weights, with "
            "--weight-column"
        )
    return found[0]


def _weights_in_order(table: Table, instance: Instance) -> Instance:
    weights = table.load([], table.columns).numbers
    table.require(weights, table.columns, rules.WEIGHT)
    if len(weights) != len(instance.client_ids):
        raise table.error(
            f"found {len(weights):,} weights for {len(instance.client_ids):,} clients, and no "
            "column of ids to join them by"
        )
    table.note("weights without ids, taken in the order of the clients")
    return replace(instance, weights=weights[:, 0].astype(np.float64))


def join_weights(instance: Instance, options: ReadOptions, notes: list[str]) -> Instance:
    """Every client needs a weight, except in a network, where most nodes are mere junctions."""
    table = second_table(options, "weights", notes)
    if len(table.columns) == 1:
        return _weights_in_order(table, instance)
    ids = instance.client_ids
    chosen = [table.find(name, "--weight-column") for name in [options.weight_column] if name]
    keys = [c for c in table.columns if c not in chosen]
    keys = [c for c in keys if not vocabulary.is_only(table.names[c], vocabulary.WEIGHT)] or keys
    key = _key_column(table, keys, ids, "clients")
    column = chosen[0] if chosen else _weight_column(table, key)
    cells = table.load([key], [column])
    table.require(cells.numbers, [column], rules.WEIGHT)
    table.require_names(cells.texts[key], key, distinct=True)
    names = cells.texts[key].names
    rows = positions(ids, names)
    missing = [quoted(ids[client]) for client in np.flatnonzero(rows < 0).tolist()]
    unknown = np.setdiff1d(np.arange(len(names)), rows)
    table.note(f"weights in {table.title(column)}, joined by {table.title(key)}")
    if isinstance(instance.geometry, Graph):
        if unknown.size:
            raise table.error(f"{quoted(names[unknown[0]])} is not a node", unknown[0])
        if missing:
            table.note(f"{len(missing):,} nodes are not listed, and weigh 0")
    elif missing:
        raise table.error(f"found no weight for the clients {checks.listed(missing, 5)}")
    elif unknown.size:
        left_out = checks.listed([quoted(names[row]) for row in unknown], 3)
        table.note(f"not among the clients, and left out: {left_out}")
    return replace(instance, weights=np.where(rows < 0, 0.0, cells.numbers[rows, 0]).astype(float))


def keep_facilities(instance: Instance, options: ReadOptions, notes: list[str]) -> Instance:
    """Keep as candidates only the sites or nodes whose ids the facilities file lists."""
    table = second_table(options, "facilities", notes, spaces=False)
    key = _key_column(table, table.columns, instance.facility_ids, "sites")
    listed = table.load([key], []).texts[key]
    table.require_names(listed, key, distinct=True)
    found = positions(listed.names, instance.facility_ids)
    if (found < 0).any():
        row = int(np.argmax(found < 0))
        raise table.error(f"{quoted(listed.names[row])} is not a site of the main file", row)
    sites, geometry = np.unique(found), instance.geometry
    if isinstance(geometry, Graph):
        geometry = replace(geometry, sites=sites)
    elif isinstance(geometry, Points):
        geometry = replace(geometry, facilities=geometry.clients[sites])
    else:
        size = geometry.distances.itemsize * len(geometry.distances) * len(sites)
        checks.require_memory(size, "The chosen columns", "Save them as an npy file of their own.")
        geometry = Matrix(geometry.distances[:, sites])
    table.note(f"{len(sites):,} candidate sites in {table.title(key)}")
    return replace(
        instance, geometry=geometry, facility_ids=[instance.facility_ids[s] for s in sites]
    )
