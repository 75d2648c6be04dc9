"""What joins an instance by id: amounts and candidate sites from second files, and fixed sites."""

import os
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from kclust_jax import checks
from kclust_jax.arrays import Floats, Indices
from kclust_jax.io import vocabulary
from kclust_jax.io.formats.source import canonical
from kclust_jax.io.instance import Graph, Instance, Matrix, Points, numbered
from kclust_jax.io.kinds import amounts
from kclust_jax.io.kinds.ids import ToldApart, serials_last
from kclust_jax.io.options import ReadOptions, flag
from kclust_jax.io.tables.rules import NO_GAPS, Gaps
from kclust_jax.io.tables.second import second_table
from kclust_jax.io.tables.table import Table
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
    if isinstance(instance.facility_ids, ToldApart):
        found = np.where(found < 0, positions(fixed, numbered(len(instance.facility_ids))), found)
    for place, name in enumerate(fixed):
        if found[place] < 0:
            namesakes = [site for site in instance.facility_ids if site.startswith(f"{name} (")]
            if namesakes:
                choices = checks.listed([repr(site) for site in namesakes])
                raise ValueError(f"--fixed names {name!r}, which could be {choices}; write it so")
            known = checks.listed(instance.facility_ids, 5)
            raise ValueError(f"--fixed names {name!r}, which is not among the sites: {known}")
        if found[place] in found[:place]:
            raise ValueError(f"--fixed names {name!r} twice")
    return np.sort(found)


def _as_known_to(table: Table, ids: Sequence[str]) -> Sequence[str]:
    """`ids`, or the numbers of their rows if `table` goes by those."""

    def lists(names: Sequence[str]) -> bool:
        known = set(names)
        columns = ([*map(canonical, table.sampled(column))] for column in table.columns)
        return any(
            len(known.intersection(cells)) >= min(len(cells), len(known)) for cells in columns
        )

    by_number = isinstance(ids, ToldApart) and not lists(ids) and lists(numbered(len(ids)))
    return numbered(len(ids)) if by_number else ids


def _key_column(table: Table, among: Sequence[int], ids: Sequence[str], what: str) -> int:
    """The column that holds `ids`, going by the sample."""
    known = set(map(str.casefold, ids))
    hits = {
        c: len(known & {canonical(cell).casefold() for cell in table.sampled(c)}) for c in among
    }
    most = max(hits.values(), default=0)
    best = [column for column in among if hits[column] == most]
    named = [column for column in best if vocabulary.names_ids(table.names[column])]
    if table.source.names is not None:
        named = serials_last(table, [*named, *set(best).intersection(table.called("osmid"))])
    texts = sorted(set(best).intersection(table.texts))
    if not best or (not most and table.count_rows(len(table.rows) + 1) == len(table.rows)):
        raise table.error(f"no column holds the ids of the {what}: {checks.listed(ids, 3)}")
    return (named or texts or best)[0]


def _is_anothers(table: Table, column: int, role: str, others: Sequence[str]) -> bool:
    """Whether a file's only column of numbers may be meant for another role than `role`."""
    words = amounts.ROLES[role].words
    if table.saying(words, [column]):
        return False
    named = any(table.saying(amounts.ROLES[other].words, [column]) for other in amounts.OF_SITES)
    return named or any(amounts.ROLES[other].words != words for other in others)


def _amount_column(table: Table, key: int, role: str, others: Sequence[str]) -> int:
    """The column of `role`. The same file may serve the roles `others` too."""
    numbers = [column for column in table.numeric if column != key]
    if table.header is not None:
        numbers = [column for column in numbers if not vocabulary.names_ids(table.names[column])]
    noun, words = amounts.ROLES[role]
    found = table.saying(words, numbers)
    # A column of that name may hold "$1,200". Loading it names the cell.
    worded = [c for c in table.saying(words, table.texts) if c != key and table.version > 1]
    worded = [c for c in worded if any(map(str.isdigit, "".join(table.sampled(c))))]
    if worded and not found:
        found = worded
    elif len(numbers) == 1 and (
        role == "weights" or not _is_anothers(table, numbers[0], role, others)
    ):
        found = numbers
    if len(found) > 1 and (others or role != "weights"):
        nouns = {column: " ".join(vocabulary.words(table.names[column])) for column in found}
        claimed = [amounts.ROLES[other].noun for other in others]
        exact = [column for column in found if nouns[column] == noun]
        found = exact or [column for column in found if nouns[column] not in claimed]
    if len(found) != 1:
        advice = f"call it {noun!r}"
        if role == "weights":
            advice = "pass --weight-column"
        elif role in amounts.OF_SITES:
            advice += f", or pass the file as --facilities and the column as {flag(role)}"
        raise table.error(
            f"to say which of {table.title(*numbers or table.columns)} holds the "
            f"{role.replace('_', ' ')}, {advice}"
        )
    return found[0]


def _in_order(table: Table, role: str, count: int, owners: str) -> Floats:
    values = amounts.checked(table, {role: table.columns[0]}, table.load([], table.columns).numbers)
    if len(values[role]) != count:
        raise table.error(
            f"found {len(values[role]):,} {role.replace('_', ' ')} for {count:,} {owners}, and no "
            "column of ids to join them by"
        )
    table.note(f"no ids, so taken in the order of the {owners}")
    return values[role]


def _joined(
    table: Table, instance: Instance, role: str, column: int | None, others: Sequence[str] = ()
) -> Floats:
    """Every client or site needs its amount, but in a network most nodes are mere junctions."""
    of_clients = role in amounts.OF_CLIENTS
    ids, owners = (
        (instance.client_ids, "clients") if of_clients else (instance.facility_ids, "sites")
    )
    noun, words = amounts.ROLES[role]
    if len(table.columns) == 1:
        return _in_order(table, role, len(ids), owners)
    keys = [other for other in table.columns if other != column]
    keys = [c for c in keys if not vocabulary.is_only(table.names[c], words)] or keys
    ids = _as_known_to(table, ids)
    key = _key_column(table, keys, ids, owners)
    column = _amount_column(table, key, role, others) if column is None else column
    junctions = of_clients and isinstance(instance.geometry, Graph)
    # A network's own table lists every node, so there a junction is a blank.
    gaps = Gaps(frozenset([""]), value=0) if junctions and table.source.names else NO_GAPS
    cells = table.load([key], [column], gaps)
    values = amounts.checked(table, {role: column}, cells.numbers)[role]
    table.require_names(cells.texts[key], key, distinct=True)
    names = cells.texts[key].names
    rows = positions(ids, names)
    missing = [quoted(ids[owner]) for owner in np.flatnonzero(rows < 0).tolist()]
    unknown = np.setdiff1d(np.arange(len(names)), rows)
    table.note(f"joined by {table.title(key)}")
    if junctions:
        if unknown.size:
            raise table.error(f"{quoted(names[unknown[0]])} is not a node", unknown[0])
        if missing:
            table.note(f"{len(missing):,} nodes are not listed, and have a {noun} of 0")
    elif missing:
        advice = "" if of_clients else "; --facilities lists the sites that may be chosen"
        raise table.error(f"found no {noun} for the {owners} {checks.listed(missing, 5)}{advice}")
    elif unknown.size:
        left_out = checks.listed([quoted(names[row]) for row in unknown], 3)
        table.note(f"not among the {owners}, and left out: {left_out}")
    return np.where(rows < 0, 0.0, values[rows])


def join_amounts(
    instance: Instance, options: ReadOptions, tables: dict[str, Table], notes: list[str]
) -> Instance:
    """Give `instance` the amounts that its own table did not hold.

    Each is a number, a column of one of the `tables` that are open already, or a file.
    """
    for role in amounts.ROLES:
        given = getattr(options, role)
        if given is None or getattr(instance, role) is not None:
            continue
        of_clients = role in amounts.OF_CLIENTS
        open_tables = ("weights" if of_clients else "facilities", "nodes")
        holders = [tables[name] for name in open_tables if name in tables]
        columns = [amounts.columns_in(table, options, [role]).get(role) for table in holders]
        held = [pair for pair in zip(holders, columns, strict=True) if pair[1] is not None]
        files = dict(instance.files)
        if (number := amounts.constant(options, role)) is not None:
            values = np.full(
                len(instance.client_ids if of_clients else instance.facility_ids), number
            )
        elif held:
            values = _joined(held[0][0], instance, role, held[0][1])
        elif isinstance(given, str) and "main" in tables and not os.path.exists(given):
            raise _not_found(role, given, tables, instance.kind)
        else:
            table = tables[role] = second_table(options, role, notes)
            chosen = options.weight_column if role == "weights" else None
            column = table.find(chosen, "--weight-column") if chosen else None
            others = [r for r in amounts.ROLES if r != role and getattr(options, r) == given]
            values, files[role] = _joined(table, instance, role, column, others), Path(given)
        changes: dict[str, Any] = {role: values, "files": files}
        instance = replace(instance, **changes)
    return instance


def _not_found(role: str, name: str, tables: dict[str, Table], kind: str) -> ValueError:
    main, start = tables["main"], f"{flag(role)} is {name!r}, which is neither a file nor"
    if role in amounts.OF_SITES and kind == "matrix":
        return main.error(f"{start} the id of a row, nor a column of the file of --facilities")
    if role in amounts.OF_SITES and kind == "points" and main.called(name):
        return main.error(f"{start} a column of the file of --facilities")
    table = tables.get("nodes", main)
    return main.error(f"{start} among {table.title(*table.columns)}")


def keep_facilities(instance: Instance, table: Table) -> Instance:
    """Keep as candidates only the sites or nodes whose ids the `table` of facilities lists."""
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
    known = {role: getattr(instance, role) for role in amounts.OF_SITES}
    kept: dict[str, Any] = {role: of[sites] for role, of in known.items() if of is not None}
    if instance.places is not None:
        kept["places"] = replace(instance.places, facilities=instance.places.facilities[sites])
    ids = [instance.facility_ids[site] for site in sites]
    return replace(instance, geometry=geometry, facility_ids=ids, **kept)
