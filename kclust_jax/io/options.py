"""How a file is to be read."""

import math
import os
from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any, ClassVar

from kclust_jax import checks
from kclust_jax.io.numerals import plain

PathLike = str | os.PathLike[str]

KINDS = ("points", "matrix", "trips", "edges", "orlib", "tsplib")
ROUNDINGS = ("floor", "nearest", "ceil", "none")
AMOUNTS = ("weights", "demands", "capacities", "opening_costs")
"""The options that give a number to each client or to each site."""

FILES = ("facilities", *AMOUNTS)
"""The options that may name a second file."""

_FINITE = ("opening_costs", "demands")
_SEPARATOR_NAMES = {"tab": "\t", "\\t": "\t", "space": " "}


@dataclass
class ReadOptions:
    """The keywords of `read_problem`. Each is a flag of the command line too."""

    version: ClassVar[int] = 2
    """Whose rules of reading hold: see `Version1Options`."""

    kind: str | None = None
    metric: str | None = None
    rounding: str | None = None
    facilities: PathLike | None = None
    weights: PathLike | None = None
    fixed: Sequence[str] = ()
    columns: Sequence[str] = ()
    id_column: str | None = None
    client_column: str | None = None
    site_column: str | None = None
    distance_column: str | None = None
    weight_column: str | None = None
    blank_unreachable: bool = False
    header: int | None = None
    separator: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    facilities_sheet: str | None = None
    weights_sheet: str | None = None
    capacities: PathLike | float | None = None
    opening_costs: PathLike | float | None = None
    demands: PathLike | float | None = None
    max_distance: float | None = None
    directed: bool | None = None
    unreachable: Sequence[str] = ()
    self_distance: float | str | None = None
    skip_rows: Sequence[str] = ()

    def __post_init__(self) -> None:
        if isinstance(self.unreachable, int | float):
            self.unreachable = str(self.unreachable)
        for name in ("fixed", "columns", "unreachable", "skip_rows"):
            setattr(self, name, _names(name, getattr(self, name)))
        self._check_numbers()
        if self.directed not in (None, True, False):
            raise TypeError(f"directed must be True or False, not {self.directed!r}")
        for field in fields(self):
            value = getattr(self, field.name)
            if field.type in (str | None, PathLike | None) and value is not None:
                allowed = str if field.type == str | None else (str, os.PathLike)
                if not isinstance(value, allowed):
                    raise TypeError(f"{field.name} must be a name, not {type(value).__name__}")
        for name, choices in (("kind", KINDS), ("rounding", ROUNDINGS), ("decimal", (".", ","))):
            if getattr(self, name) is not None:
                checks.choice(name, getattr(self, name), choices)
        if self.header is not None:
            self.header = checks.integer("header", self.header, 0)
        if self.separator is not None:
            self.separator = _SEPARATOR_NAMES.get(self.separator, self.separator)
            if len(self.separator) != 1 or self.separator in '"\r\n':
                raise ValueError(
                    f"separator is {self.separator!r}; give one character, 'tab' or 'space'"
                )
        try:
            "".encode(self.encoding or "utf-8")
        except (LookupError, ValueError):
            raise ValueError(
                f"encoding is {self.encoding!r}; give a name such as utf-8, cp1251 or gbk"
            ) from None

    def _check_numbers(self) -> None:
        """Leave each number as a value that JSON can hold, which infinity is not."""
        for name in ("capacities", "opening_costs", "demands", "self_distance", "max_distance"):
            value = getattr(self, name)
            if isinstance(value, str) and not math.isnan(plain(value)):
                value = plain(value)
            if value is None or (name in AMOUNTS and isinstance(value, str | os.PathLike)):
                continue
            if isinstance(value, float) and value == math.inf and name not in _FINITE:
                setattr(self, name, None if name == "max_distance" else "inf")
            else:
                setattr(self, name, checks.number(name, value, 0))

    def given(self) -> dict[str, Any]:
        """The options that differ from their defaults."""
        values = ((field, getattr(self, field.name)) for field in fields(self))
        return {field.name: value for field, value in values if value != field.default}


class Version1Options(ReadOptions):
    """The options of a result saved in format 1, whose file must be read as it was then.

    Every rule that would change such a reading, or refuse it, asks for `version` first.
    """

    version = 1


def _names(option: str, value: Any) -> tuple[str, ...]:
    try:
        return (value,) if isinstance(value, str) else tuple(str(name) for name in value)
    except TypeError:
        raise TypeError(f"{option} must be a list of names, not {value!r}") from None


def flag(option: str) -> str:
    """The command line's spelling of an option."""
    return "--" + option.replace("_", "-")
