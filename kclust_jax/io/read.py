"""From a file to an `Instance`, and from there to a `Problem`."""

import logging
import os
import re
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import numpy as np

from kclust_jax.io import joins
from kclust_jax.io.delimited import Delimited
from kclust_jax.io.instance import Graph, Instance, Points
from kclust_jax.io.kinds import find_kind
from kclust_jax.io.matrix import read_matrix
from kclust_jax.io.opening import contents
from kclust_jax.io.options import PathLike, ReadOptions, flag
from kclust_jax.io.orlib import read_orlib
from kclust_jax.io.pairs import read_edges, read_trips
from kclust_jax.io.points import read_points
from kclust_jax.io.spaces import to_space
from kclust_jax.io.table import Table
from kclust_jax.io.text import FileError
from kclust_jax.io.tsplib import read_tsplib
from kclust_jax.problem.problem import Problem, build

_TABLE_READERS = {
    "points": read_points,
    "matrix": read_matrix,
    "trips": read_trips,
    "edges": read_edges,
}
_TEXT_READERS = {"orlib": read_orlib, "tsplib": read_tsplib}

_APPLIES_TO = {
    "metric": ("points",),
    "columns": ("points", "matrix", "edges"),
    "id_column": ("points", "matrix"),
    "client_column": ("trips",),
    "site_column": ("trips",),
    "distance_column": ("trips", "edges"),
    "blank_unreachable": ("matrix", "trips", "edges"),
    "header": tuple(_TABLE_READERS),
    "separator": tuple(_TABLE_READERS),
}

_TSPLIB = re.compile(rb"^[ \t]*(EDGE_WEIGHT_TYPE[ \t]*:|NODE_COORD_SECTION)", re.I | re.M)
_ORLIB = re.compile(rb"\s*+\d+[ \t]+\d+[ \t]+\d+[ \t\r]*(\n|$)")
_HEADER_BYTES = 1 << 16


def read_problem(
    path: PathLike,
    k: int | None = None,
    *,
    power: float = 1,
    rounding: str | None = None,
    **options: Any,
) -> Problem:
    """The problem in an OR-Library or TSPLIB file, or in a table (CSV, TSV, xlsx or npy).

    Args:
        k: The number of centers. Only OR-Library files give their own.
        rounding: "floor", "nearest", "ceil" or "none", for distances between coordinates. By
            default a TSPLIB file's own rule holds, and tables are not rounded.
        **options: The command line's reading flags, with underscores: `kind`, `metric`,
            `facilities`, `weights`, `fixed`, `columns` and the rest of docs/files.md.

    A file that can be read two ways raises a `ValueError` that names the option which decides.
    How the file was read is logged to "kclust_jax" at level INFO.
    """
    known = [field.name for field in fields(ReadOptions)]
    if unknown := [name for name in options if name not in known]:
        raise TypeError(f"{unknown[0]!r} is not a reading option; choose from {', '.join(known)}")
    notes: list[str] = []
    instance = read_instance(path, ReadOptions(rounding=rounding, **options), notes)
    for note in notes:
        logging.getLogger("kclust_jax").info(note)
    return to_problem(instance, k, power)


def to_problem(instance: Instance, k: int | None, power: float) -> Problem:
    """The solver's view of `instance`."""
    if k is None and instance.k is None:
        raise ValueError("the file does not say how many centers to choose; give k (-k N)")
    return build(
        to_space(instance.geometry, len(instance.client_ids)),
        instance.k if k is None else k,
        power,
        instance.weights,
        instance.fixed,
        client_ids=instance.client_ids,
        facility_ids=instance.facility_ids,
    )


def read_instance(
    path: PathLike, options: ReadOptions, notes: list[str], *, version: int = 2
) -> Instance:
    """What `path` holds. How it was read is appended to `notes`, a line each.

    `version` is that of a saved result, whose file must be read by the rules that it was then.
    """
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must be a file's name, not {type(path).__name__}")
    path = Path(path)
    source = contents(path, options, notes, "sheet")
    kind = options.kind or (_text_kind(path, source) if isinstance(source, bytes) else None)
    weight: list[int] = []
    if kind in _TEXT_READERS:
        if not isinstance(source, bytes):
            raise FileError(path, f"--kind {kind} takes a text file")
        _reject_idle_options(path, options, kind)
        instance = _TEXT_READERS[kind](path, source, notes)
    else:
        if isinstance(source, bytes):
            source = Delimited(path, source, options.separator, spaces=True)
        table = Table(source, notes, header=options.header, decimal=options.decimal)
        kind = kind or find_kind(table, options)
        _reject_idle_options(path, options, kind)
        weight = _weight_column(table, options)
        instance = _TABLE_READERS[kind](table, options, weight)
        if weight:
            table.note(f"weights in {table.title(*weight)}")
        elif options.weights is None:
            table.note("every client weighs 1 (see --weights)")
    if options.weights is not None and not weight:
        instance = joins.join_weights(instance, options, notes)
        instance = replace(instance, files={"weights": Path(options.weights)})
    if options.facilities is not None:
        instance = replace(
            instance, files={"facilities": Path(options.facilities), **instance.files}
        )
    if options.facilities is not None and kind != "points":
        if isinstance(instance.geometry, Points) and instance.geometry.metric == "GEO":
            raise FileError(path, "--facilities does not apply to GEO distances")
        instance = joins.keep_facilities(instance, options, notes)
    instance = replace(instance, kind=kind, fixed=joins.fixed_facilities(instance, options.fixed))
    if options.fixed:
        notes.append(f"{path}: always chosen: {', '.join(options.fixed)}")
    if options.rounding is not None:
        instance = _rounded(path, instance, options.rounding)
        notes.append(f"{path}: rounding of distances: {options.rounding}")
    return instance


def _text_kind(path: Path, text: bytes) -> str | None:
    if _TSPLIB.search(text, 0, _HEADER_BYTES) or path.suffix.lower() == ".tsp":
        return "tsplib"
    return "orlib" if _ORLIB.match(text) and path.suffix.lower() not in (".csv", ".tsv") else None


def _reject_idle_options(path: Path, options: ReadOptions, kind: str) -> None:
    for name in options.given():
        if kind not in _APPLIES_TO.get(name, (kind,)):
            kinds = " or ".join(_APPLIES_TO[name])
            raise FileError(path, f"{flag(name)} applies to --kind {kinds}, but this is {kind}")
    if options.weight_column is not None and options.weights is None:
        raise FileError(path, "--weight-column goes with --weights FILE; or pass --weights COLUMN")


def _weight_column(table: Table, options: ReadOptions) -> list[int]:
    """The column that `weights` names; none if it names a file."""
    name = options.weights
    if not isinstance(name, str) or (not table.called(name) and os.path.exists(name)):
        return []
    if not table.called(name) and not name.isdigit():
        columns = table.title(*table.columns)
        raise table.error(f"--weights is {name!r}, which is neither a file nor among {columns}")
    return [table.find(name, "--weights")]


def _rounded(path: Path, instance: Instance, rounding: str) -> Instance:
    geometry = instance.geometry
    if isinstance(geometry, Points):
        return replace(instance, geometry=replace(geometry, rounding=rounding))
    values = geometry.lengths[None] if isinstance(geometry, Graph) else geometry.distances
    if rounding != "none" and any((np.floor(row) != row).any() for row in values):
        raise FileError(path, "--rounding applies to coordinates, but this file gives distances")
    return instance
