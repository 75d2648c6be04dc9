"""The limits of size and nesting that every format keeps, and errors from the libraries."""

import importlib
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from kclust_jax import checks
from kclust_jax.io.text import FileError

FREE_BYTES, RATIO = 64_000_000, 200
"""Packed data may grow to `FREE_BYTES` plus `RATIO` times its size. Tables pack 3 to 30 times."""

DEEPEST = 32
"""Levels of nesting in JSON, XML and geometries. A GeoJSON multipolygon lies 8 deep."""


def require_unpackable(path: Path, unpacked: int, packed: int) -> None:
    """Refuse `packed` bytes that grow to `unpacked` ones, where no real table would."""
    if unpacked > FREE_BYTES + RATIO * packed:
        raise FileError(
            path,
            f"{packed:,} bytes of it unpack to {unpacked:,}, and the limit is "
            f"{FREE_BYTES // 10**6} MB plus {RATIO} times the packed size. If the file is sound, "
            "save its table as plain CSV",
        )


def too_deep(path: Path, what: str) -> FileError:
    return FileError(path, f"{what} is nested more than {DEEPEST} levels deep")


def geo_module(name: str, purpose: str) -> Any:
    """A module of the `geo` extra, which `purpose` needs."""
    try:
        return importlib.import_module(name)
    except ImportError:
        raise ValueError(
            f"{purpose} needs {name.partition('.')[0]}, of the geo extra: "
            "pip install 'kclust-jax[geo]'"
        ) from None


@contextmanager
def damage(path: Path, format_name: str) -> Iterator[None]:
    """Give one plain error for the many ways in which a library fails on a damaged file."""
    try:
        with warnings.catch_warnings(action="ignore"):  # about details that play no part here
            yield
    except (FileError, checks.TooLargeError):
        raise
    except Exception as error:
        cause = " ".join(str(error).split())[:200] or type(error).__name__
        raise FileError(path, f"this is not a readable {format_name} ({cause})") from None
