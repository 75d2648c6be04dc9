"""The saved result: one JSON object. See docs/saved-results.md; old versions must keep opening."""

import base64
import hashlib
import io
import json
import math
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from kclust_jax.arrays import Floats
from kclust_jax.io.instance import Graph, Instance, Points
from kclust_jax.io.options import ReadOptions
from kclust_jax.io.text import FileError
from kclust_jax.proof.tree import Fix, Leaf, Split, Step, Tree
from kclust_jax.results import Solution

FORMAT = "kclust-result"
VERSION = 2

_NUMBER = (int, float)
_FIELDS: dict[str, Any] = {  # a type, or a list of one type
    "fingerprint": str,
    "reading": dict,
    "files": dict,
    "k": int,
    "power": _NUMBER,
    "tol": _NUMBER,
    "centers": [int],
    "center_ids": [str],
    "cost": _NUMBER,
    "lower_bound": _NUMBER,
    "gap": _NUMBER,
    "status": str,
    "multipliers": [_NUMBER],
    "checksum": str,
}
_ADDED_IN_2: dict[str, tuple[Any, Any]] = {  # its type, and its value where it does not apply
    "any_k": (bool, False),
    "labels": ([int], None),
    "capacity_multipliers": ([_NUMBER], None),
    "tree": (dict, None),
}


def _contents(instance: Instance) -> Iterator[Any]:
    """Everything that decides costs and names, in a fixed order."""
    geometry = instance.geometry
    if isinstance(geometry, Points):
        yield from (geometry.metric, geometry.rounding, geometry.clients, geometry.facilities)
    elif isinstance(geometry, Graph):
        yield from (geometry.ends, geometry.lengths, geometry.sites)
    else:
        yield geometry.distances
    yield from (instance.weights, list(instance.client_ids), list(instance.facility_ids))
    # What version 1 lacked counts only where it is used, so its fingerprints still hold.
    if isinstance(geometry, Graph) and geometry.directed:
        yield "directed"
    if isinstance(geometry, Points) and len(geometry.categorical):
        yield from ("categorical", np.array(geometry.categorical))
    for name in ("opening_costs", "capacities", "demands", "max_distance"):
        if (limit := getattr(instance, name)) is not None:
            yield from (name, np.atleast_1d(limit))


def fingerprint(instance: Instance) -> str:
    """A SHA-256 of the data as read, so that saving a file in another way does not change it."""
    digest = hashlib.sha256()
    for part in _contents(instance):
        if isinstance(part, np.ndarray):
            digest.update(json.dumps(part.shape).encode())
            for rows in np.array_split(part, 1 + part.size // 2**20):
                digest.update((rows.astype("<f8") + 0.0).tobytes())  # the sum turns -0 into 0
        else:
            digest.update(json.dumps(part).encode())
    return digest.hexdigest()


def _in_floats(value: Any) -> Any:
    """`value` with its whole numbers as floats. Strings are shared, as a tree's are long."""
    if isinstance(value, dict):
        return {name: _in_floats(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [item if type(item) is float else _in_floats(item) for item in value]
    return float(str(value)) if type(value) is int else value


def checksum(document: dict[str, Any]) -> str:
    """A SHA-256 of the other fields' values, whatever the layout of the JSON."""
    rest = {name: value for name, value in document.items() if name != "checksum"}
    digest = hashlib.sha256()
    for text in json.JSONEncoder(sort_keys=True).iterencode(_in_floats(rest)):
        digest.update(text.encode())
    return digest.hexdigest()


def summary(instance: Instance, solution: Solution) -> dict[str, Any]:
    """The answer without its certificate, as `--json` prints it."""
    return {
        "k": len(solution.centers),
        "centers": solution.centers.tolist(),
        "center_ids": [instance.facility_ids[center] for center in solution.centers],
        "cost": float(solution.cost),
        "lower_bound": float(solution.lower_bound),
        "gap": float(solution.gap),
        "status": solution.status,
    }


def _beside(path: Path, second: str | os.PathLike[str]) -> str:
    """`second` as seen from the folder of `path`, so that the folder can travel."""
    try:
        return Path(os.path.relpath(second, path.parent)).as_posix()
    except ValueError:  # on another drive
        return Path(second).resolve().as_posix()


def _step_as_json(step: Step) -> dict[str, Any]:
    if isinstance(step, Split):
        return {"split": step.facility}
    if isinstance(step, Leaf):
        return {"row": step.row}
    return {"row": step.row, "open": step.opened.tolist(), "close": step.closed.tolist()}


def _tree_as_json(tree: Tree) -> dict[str, Any]:
    def texts(rows: tuple[Floats, ...]) -> list[str]:
        return [base64.b64encode(row.astype("<f8").tobytes()).decode() for row in rows]

    tolls = tree.capacity_multipliers
    return {
        "copies": tree.copies.tolist(),
        "steps": [_step_as_json(step) for step in tree.steps],
        "multipliers": texts(tree.multipliers),
        "capacity_multipliers": None if tolls is None else texts(tolls),
    }


def dumps(
    path: Path,
    options: ReadOptions,
    instance: Instance,
    solution: Solution,
    power: float,
    tol: float,
    *,
    any_k: bool = False,
) -> bytes:
    """The saved form of `solution`, for the `instance` that `options` read from `path`.

    `any_k` says that the solver chose the number of centers.
    """
    reading = options.given() | {"kind": instance.kind}
    files = {role: _beside(path, second) for role, second in instance.files.items()}
    reading = {name: value for name, value in reading.items() if name not in files}
    tolls = solution.capacity_multipliers
    document = {
        "format": FORMAT,
        "version": VERSION,
        "file": path.name,
        "fingerprint": fingerprint(instance),
        "reading": reading,
        "files": files,
        "power": power,
        "tol": tol,
        **summary(instance, solution),
        "multipliers": (solution.multipliers + 0.0).tolist(),
        "any_k": any_k,
        "labels": None if instance.capacities is None else solution.labels.tolist(),
        "capacity_multipliers": None if tolls is None else (tolls + 0.0).tolist(),
        "tree": None if solution.tree is None else _tree_as_json(solution.tree),
    }
    document["checksum"] = checksum(document)
    text, encoder = io.BytesIO(), json.JSONEncoder()
    for place, (name, value) in enumerate(document.items()):
        text.write(f"{',' if place else '{'}\n  {json.dumps(name)}: ".encode())
        text.writelines(part.encode() for part in encoder.iterencode(value))
    text.write(b"\n}\n")
    return text.getvalue()


def _fits(value: Any, kind: Any) -> bool:
    if isinstance(kind, list):
        return isinstance(value, list) and all(_fits(item, kind[0]) for item in value)
    if isinstance(value, bool) != (kind is bool) or not isinstance(value, kind):
        return False
    return abs(value) < 2**62 if isinstance(value, int) else kind != _NUMBER or math.isfinite(value)


def load(path: Path) -> dict[str, Any]:
    """The saved result at `path`, with every field present and of its type."""
    try:
        document = json.loads(path.read_bytes())
    except OSError as error:
        raise FileError(path, error.strerror or str(error)) from None
    except (ValueError, RecursionError) as error:
        raise FileError(path, f"this is not a saved result, as it is not JSON ({error})") from None
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise FileError(path, "this is not a saved result; write one with `kclust solve --save`")
    if document.get("version") not in range(1, VERSION + 1):
        raise FileError(
            path,
            f"the format's version is {document.get('version')!r}, and this release reads "
            f"1 to {VERSION}; upgrade kclust-jax",
        )
    for name, kind in _FIELDS.items():
        if not _fits(document.get(name), kind):
            raise FileError(path, f"the field {name!r} is missing or damaged")
    for name, (kind, unused) in _ADDED_IN_2.items() if document["version"] > 1 else ():
        if name not in document or not (document[name] is unused or _fits(document[name], kind)):
            raise FileError(path, f"the field {name!r} is missing or damaged")
    return document


def migrated(document: dict[str, Any]) -> dict[str, Any]:
    """A loaded `document` with the fields of the newest version. Its checksum no longer fits."""
    if document["version"] > 1:
        return document
    return document | {name: unused for name, (_, unused) in _ADDED_IN_2.items()}


def _typed(value: Any, kind: Any) -> Any:
    if not _fits(value, kind):
        raise TypeError
    return value


def _step_from(entry: dict[str, Any]) -> Step:
    if entry.keys() == {"split"}:
        return Split(_typed(entry["split"], int))
    if entry.keys() == {"row"}:
        return Leaf(_typed(entry["row"], int))
    opened, closed = (np.array(_typed(entry[name], [int]), np.intp) for name in ("open", "close"))
    return Fix(_typed(entry["row"], int), opened, closed)


def tree_of(result: Path, document: dict[str, Any]) -> Tree | None:
    """The tree in the migrated `document`, which was loaded from `result`."""

    def rows(texts: Any) -> tuple[Floats, ...]:
        decoded = (base64.b64decode(text, validate=True) for text in _typed(texts, [str]))
        return tuple(np.frombuffer(row, "<f8") for row in decoded)

    if (tree := document["tree"]) is None:
        return None
    try:
        tolls, copies = tree["capacity_multipliers"], _typed(tree["copies"], [[int]])
        return Tree(
            tuple(map(_step_from, _typed(tree["steps"], [dict]))),
            rows(tree["multipliers"]),
            None if tolls is None else rows(tolls),
            np.array(copies, np.intp).reshape(len(copies), 2),
        )
    except (KeyError, TypeError, ValueError):
        raise FileError(result, "the field 'tree' is damaged") from None


def reading_options(
    result: Path, document: dict[str, Any], path: Path, moved: dict[str, Any]
) -> ReadOptions:
    """The options that `document` was solved with. Second files lie beside `path`, or `moved`."""
    try:
        files = {role: path.parent / name for role, name in document["files"].items()}
        files |= {role: Path(name) for role, name in moved.items() if name is not None}
        return ReadOptions(**document["reading"] | files)
    except (TypeError, ValueError) as error:
        raise FileError(result, f"the reading options are damaged: {error}") from None
