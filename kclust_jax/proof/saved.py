"""The saved result: one JSON object. docs/files.md defines it; old versions must keep opening."""

import hashlib
import json
import math
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from kclust_jax.io.instance import Graph, Instance, Points
from kclust_jax.io.options import ReadOptions
from kclust_jax.io.text import FileError
from kclust_jax.results import Solution

FORMAT = "kclust-result"
VERSION = 1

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


def checksum(document: dict[str, Any]) -> str:
    """A SHA-256 of the other fields' values, whatever the layout of the JSON."""
    rest = {name: value for name, value in document.items() if name != "checksum"}
    values = json.loads(json.dumps(rest), parse_int=float)
    return hashlib.sha256(json.dumps(values, sort_keys=True).encode()).hexdigest()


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


def dumps(
    path: Path,
    options: ReadOptions,
    instance: Instance,
    solution: Solution,
    power: float,
    tol: float,
) -> bytes:
    """The saved form of `solution`, for the `instance` that `options` read from `path`."""
    reading = options.given() | {"kind": instance.kind}
    in_files = {"facilities": options.facilities, "weights": instance.weights_file}
    files = {role: _beside(path, reading.pop(role)) for role in in_files if in_files[role]}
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
    }
    document["checksum"] = checksum(document)
    lines = (f"  {json.dumps(name)}: {json.dumps(value)}" for name, value in document.items())
    return ("{\n" + ",\n".join(lines) + "\n}\n").encode()


def _fits(value: Any, kind: Any) -> bool:
    if isinstance(kind, list):
        return isinstance(value, list) and all(_fits(item, kind[0]) for item in value)
    if isinstance(value, bool) or not isinstance(value, kind):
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
    if document.get("version") != VERSION:
        raise FileError(
            path,
            f"the format's version is {document.get('version')!r}, and this release reads "
            f"{VERSION}; upgrade kclust-jax",
        )
    for name, kind in _FIELDS.items():
        if not _fits(document.get(name), kind):
            raise FileError(path, f"the field {name!r} is missing or damaged")
    return document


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
