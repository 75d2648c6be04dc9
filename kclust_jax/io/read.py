"""From a file to an `Instance`, and from there to a `Problem`."""

import logging
import os
import re
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import numpy as np

from kclust_jax.io.formats.delimited import Delimited
from kclust_jax.io.formats.opening import contents
from kclust_jax.io.formats.source import Source
from kclust_jax.io.instance import Graph, Instance, Points
from kclust_jax.io.kinds import joins, version_1
from kclust_jax.io.kinds.detect import find_kind
from kclust_jax.io.kinds.edges import read_edges
from kclust_jax.io.kinds.matrix import read_matrix
from kclust_jax.io.kinds.orlib import read_orlib
from kclust_jax.io.kinds.points import read_points
from kclust_jax.io.kinds.trips import read_trips
from kclust_jax.io.kinds.tsplib import read_tsplib
from kclust_jax.io.options import PathLike, ReadOptions, Version1Options, flag
from kclust_jax.io.spaces import to_space
from kclust_jax.io.tables.second import second_table
from kclust_jax.io.tables.table import Table
from kclust_jax.io.text import WARNING, FileError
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
    "unreachable": ("matrix", "trips", "edges"),
    "self_distance": ("matrix", "trips"),
    "skip_rows": ("matrix",),
    "directed": ("edges",),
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
    """The problem in an OR-Library or TSPLIB file, or in a table, map or network file.

    Args:
        k: The number of centers. Only OR-Library files give their own. Without any, and with
            `opening_costs`, the solver chooses how many.
        rounding: "floor", "nearest", "ceil" or "none", for distances between coordinates. By
            default a TSPLIB file's own rule holds, and tables are not rounded.
        **options: The command line's reading flags, with underscores: `kind`, `metric`,
            `facilities`, `weights`, `fixed`, `columns`, `capacities` and the rest of
            docs/files.md.

    A file that can be read two ways raises a `ValueError` that names the option which decides.
    How the file was read is logged to "kclust_jax" at level INFO, and doubts at WARNING.
    """
    known = [field.name for field in fields(ReadOptions)]
    if unknown := [name for name in options if name not in known]:
        raise TypeError(f"{unknown[0]!r} is not a reading option; choose from {', '.join(known)}")
    notes: list[str] = []
    instance = read_instance(path, ReadOptions(rounding=rounding, **options), notes)
    for note in notes:
        level = logging.WARNING if note.startswith(WARNING) else logging.INFO
        logging.getLogger("kclust_jax").log(level, note.removeprefix(WARNING))
    return to_problem(instance, k, power)


def to_problem(instance: Instance, k: int | None, power: float) -> Problem:
    """The solver's view of `instance`."""
    if k is None and instance.k is None and instance.opening_costs is None:
        raise ValueError(
            "the file does not say how many centers to choose; give k (-k N), or --opening-costs"
        )
    return build(
        to_space(instance.geometry, len(instance.client_ids)),
        instance.k if k is None else k,
        power,
        instance.weights,
        instance.fixed,
        opening_costs=instance.opening_costs,
        capacities=instance.capacities,
        demands=instance.demands,
        max_distance=instance.max_distance,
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
    if version > 1:
        return _read(Path(path), options, notes)
    instance = _read(Path(path), Version1Options(**options.given()), notes)
    try:
        same = version_1.same_problem(instance, _read(Path(path), options, []))
    except ValueError:
        same = False
    if not same:
        notes.append(
            f"{WARNING}{path}: the result is for the file as it was read when it was saved, which "
            "is shown above. It would not be read so now; solve it anew to compare"
        )
    return instance


def _read(path: Path, options: ReadOptions, notes: list[str]) -> Instance:
    instance, tables = _main_file(path, options, notes)
    if options.facilities is not None:
        instance = replace(instance, files={"facilities": Path(options.facilities)})
    if options.facilities is not None and instance.kind != "points":
        if isinstance(instance.geometry, Points) and instance.geometry.metric == "GEO":
            raise FileError(path, "--facilities does not apply to GEO distances")
        tables["facilities"] = second_table(options, "facilities", notes, spaces=False)
        instance = joins.keep_facilities(instance, tables["facilities"])
    instance = joins.join_amounts(instance, options, tables, notes)
    if options.weights is None and "main" in tables:
        notes.append(f"{path}: every client weighs 1 (see --weights)")
    if options.capacities is not None and options.demands is None:
        notes.append(f"{path}: each client's demand is its weight (see --demands)")
    fixed = joins.fixed_facilities(instance, options.fixed)
    instance = replace(instance, fixed=fixed, max_distance=options.max_distance)
    if options.fixed:
        notes.append(f"{path}: always chosen: {', '.join(options.fixed)}")
    if options.rounding is not None:
        instance = _rounded(path, instance, options.rounding)
        notes.append(f"{path}: rounding of distances: {options.rounding}")
    return instance


def _main_file(
    path: Path, options: ReadOptions, notes: list[str]
) -> tuple[Instance, dict[str, Table]]:
    """The instance in the main file alone, and the tables that the file has."""
    source = contents(path, options, notes, "sheet")
    kind = options.kind or (_text_kind(path, source) if isinstance(source, bytes) else source.kind)
    if kind in _TEXT_READERS:
        if not isinstance(source, bytes):
            raise FileError(path, f"--kind {kind} takes a text file")
        _reject_idle_options(path, options, kind, None)
        return replace(_TEXT_READERS[kind](path, source, notes), kind=kind), {}
    if isinstance(source, bytes):
        source = Delimited(path, source, options.separator, spaces=True)
    if source.kind not in (None, kind):
        raise FileError(path, f"--kind is {kind}, but this format holds {source.kind}")
    tables = {"main": Table(source, notes, options)}
    if source.nodes is not None:
        tables["nodes"] = Table(source.nodes, notes, options, main=False)
    kind = kind or find_kind(tables["main"], options)
    _reject_idle_options(path, options, kind, source)
    return replace(_TABLE_READERS[kind](tables["main"], options), kind=kind), tables


def _suffixes(path: Path) -> set[str]:
    """The file's suffix, and for a gzipped file the one before."""
    return {suffix.lower() for suffix in path.suffixes[-2 if path.suffix == ".gz" else -1 :]}


def _text_kind(path: Path, text: bytes) -> str | None:
    if _TSPLIB.search(text, 0, _HEADER_BYTES) or ".tsp" in _suffixes(path):
        return "tsplib"
    return "orlib" if _ORLIB.match(text) and not _suffixes(path) & {".csv", ".tsv"} else None


def _reject_idle_options(
    path: Path, options: ReadOptions, kind: str, source: Source | None
) -> None:
    for name in options.given():
        if name == "distance_column" and source is not None and source.kind == "matrix":
            continue  # it has chosen one of OSRM's tables
        if kind not in _APPLIES_TO.get(name, (kind,)):
            kinds = " or ".join(_APPLIES_TO[name])
            raise FileError(path, f"{flag(name)} applies to --kind {kinds}, but this is {kind}")
    if options.weight_column is not None and options.weights is None:
        raise FileError(path, "--weight-column goes with --weights FILE; or pass --weights COLUMN")
    if options.demands is not None and options.capacities is None:
        raise FileError(path, "--demands count against --capacities; for costs, see --weights")


def _rounded(path: Path, instance: Instance, rounding: str) -> Instance:
    geometry = instance.geometry
    if isinstance(geometry, Points):
        return replace(instance, geometry=replace(geometry, rounding=rounding))
    values = geometry.lengths[None] if isinstance(geometry, Graph) else geometry.distances
    if rounding != "none" and any((np.floor(row) != row).any() for row in values):
        raise FileError(path, "--rounding applies to coordinates, but this file gives distances")
    return instance
