"""TSPLIB files: every edge weight type and matrix layout of the symmetric instances."""

import re
from pathlib import Path

import numpy as np

from kclust_jax.arrays import Floats
from kclust_jax.io.instance import Instance, Matrix, Points, numbered
from kclust_jax.io.text import FileError, Line, filled_lines, numbers, quoted

_COORDINATE_TYPES = {  # dimension, metric, rounding
    "EUC_2D": (2, "euclidean", "nearest"),
    "EUC_3D": (3, "euclidean", "nearest"),
    "CEIL_2D": (2, "euclidean", "ceil"),
    "MAN_2D": (2, "manhattan", "nearest"),
    "MAN_3D": (3, "manhattan", "nearest"),
    "MAX_2D": (2, "chebyshev", "nearest"),
    "MAX_3D": (3, "chebyshev", "nearest"),
    "ATT": (2, "ATT", "ceil"),
    "GEO": (2, "GEO", "floor"),
    "XRAY1": (3, "XRAY1", "nearest"),
    "XRAY2": (3, "XRAY2", "nearest"),
}

# In a symmetric matrix, one triangle by columns is the other triangle by rows.
_TRIANGLES = {  # the triangle, read by rows, and its offset from the diagonal
    "UPPER_ROW": (np.triu_indices, 1),
    "LOWER_COL": (np.triu_indices, 1),
    "UPPER_DIAG_ROW": (np.triu_indices, 0),
    "LOWER_DIAG_COL": (np.triu_indices, 0),
    "LOWER_ROW": (np.tril_indices, -1),
    "UPPER_COL": (np.tril_indices, -1),
    "LOWER_DIAG_ROW": (np.tril_indices, 0),
    "UPPER_DIAG_COL": (np.tril_indices, 0),
}

_KEYWORD = re.compile(r"([A-Z_]+_SECTION|EOF)\s*:?$|([A-Z_]+)\s*:(.*)", re.I)


class _Parts:
    """A file's `KEY : value` entries and its sections, each with its line."""

    def __init__(self, path: Path, text: bytes) -> None:
        self.path = path
        self.entries: dict[str, Line] = {}
        self.sections: dict[str, list[Line]] = {}
        section: list[Line] | None = None
        for line, content in filled_lines(text):
            match = _KEYWORD.match(content)
            if match is None:
                if section is None:
                    raise FileError(path, f"expected `KEY : value`, found {quoted(content)}", line)
                section.append((line, content))
            elif match[2]:
                self.entries[match[2].upper()] = (line, match[3].strip().upper())
            elif match[1].upper() == "EOF":
                break
            else:
                section = self.sections.setdefault(match[1].upper(), [])

    def entry(self, key: str) -> Line:
        if key not in self.entries:
            raise FileError(self.path, f"a TSPLIB file needs the entry {key}")
        return self.entries[key]

    def section(self, name: str) -> list[Line]:
        if name not in self.sections:
            raise FileError(self.path, f"this kind of TSPLIB file needs a {name}")
        return self.sections[name]

    def require_count(self, promised: int, found: int, what: str) -> None:
        if promised != found:
            message = f"DIMENSION promises {promised:,} {what}, but the file holds {found:,}"
            raise FileError(self.path, message, self.entry("DIMENSION")[0])


def read_tsplib(path: Path, text: bytes, notes: list[str]) -> Instance:
    """Every node is a client of weight 1 and a candidate, and is at distance 0 from itself."""
    parts = _Parts(path, text)
    line, dimension = parts.entry("DIMENSION")
    if not re.fullmatch(r"0*[1-9][0-9]{0,17}", dimension):
        raise FileError(path, f"DIMENSION is {quoted(dimension)}; expected a count of nodes", line)
    size = int(dimension)
    line, kind = parts.entry("EDGE_WEIGHT_TYPE")
    geometry: Points | Matrix
    if kind == "EXPLICIT":
        geometry, ids = Matrix(_explicit(parts, size)), numbered(size, first=1)
    elif kind in _COORDINATE_TYPES:
        geometry, ids = _coordinates(parts, size, kind)
    else:
        known = ", ".join([*_COORDINATE_TYPES, "EXPLICIT"])
        raise FileError(path, f"EDGE_WEIGHT_TYPE is {quoted(kind)}; expected one of {known}", line)
    notes.append(f"{path}: a TSPLIB instance of {size:,} nodes with {kind} distances")
    if "DEMAND_SECTION" in parts.sections:
        notes.append(f"{path}: DEMAND_SECTION is not used; give weights with --weights FILE")
    return Instance(geometry, ids, ids)


def _coordinates(parts: _Parts, size: int, kind: str) -> tuple[Points, list[str]]:
    dimension, metric, rounding = _COORDINATE_TYPES[kind]
    lines = parts.section("NODE_COORD_SECTION")
    parts.require_count(size, len(lines), "nodes")
    rows = numbers(parts.path, lines, 1 + dimension)
    ids: dict[str, int] = {}
    for line, content in lines:
        if ids.setdefault(name := content.split()[0], line) != line:
            raise FileError(parts.path, f"node {name} is also on line {ids[name]}", line)
    axes = ("latitude", "longitude") if kind == "GEO" else ("x", "y", "z")[:dimension]
    return Points(rows[:, 1:], None, metric, rounding, axes), list(ids)


def _explicit(parts: _Parts, size: int) -> Floats:
    line, layout = parts.entry("EDGE_WEIGHT_FORMAT")
    if layout != "FULL_MATRIX" and layout not in _TRIANGLES:
        known = ", ".join(["FULL_MATRIX", *_TRIANGLES])
        message = f"EDGE_WEIGHT_FORMAT is {quoted(layout)}; expected one of {known}"
        raise FileError(parts.path, message, line)
    lines = parts.section("EDGE_WEIGHT_SECTION")
    values = numbers(parts.path, lines)
    if (values < 0).any():
        line = next(entry[0] for entry in lines if (numbers(parts.path, [entry]) < 0).any())
        raise FileError(parts.path, "a distance must be at least 0", line)
    if layout == "FULL_MATRIX":
        parts.require_count(size * size, len(values), "distances")
        matrix = values.reshape(size, size)
    else:
        triangle, offset = _TRIANGLES[layout]
        parts.require_count(size * (size + 1) // 2 - size * abs(offset), len(values), "distances")
        rows, columns = triangle(size, offset)
        matrix = np.zeros((size, size))
        matrix[rows, columns] = matrix[columns, rows] = values
    np.fill_diagonal(matrix, 0)  # some files put a large number there, as no tour uses it
    return matrix
