"""From a file to a `Problem`."""

import os
from dataclasses import replace
from pathlib import Path

from kclust_jax import checks
from kclust_jax.io.instance import Points
from kclust_jax.io.orlib import read_orlib
from kclust_jax.io.spaces import to_space
from kclust_jax.io.text import decode
from kclust_jax.io.tsplib import read_tsplib
from kclust_jax.problem.problem import Problem, build


def read_problem(
    path: str | os.PathLike[str],
    k: int | None = None,
    *,
    power: float = 1,
    rounding: str | None = None,
) -> Problem:
    """The problem in an OR-Library or TSPLIB file."""
    path = Path(path)
    text = decode(path, path.read_bytes(), None, [])
    instance = (read_tsplib if b"EDGE_WEIGHT_TYPE" in text else read_orlib)(path, text, [])
    geometry = instance.geometry
    if rounding is not None and isinstance(geometry, Points):
        checks.choice("rounding", rounding, ("floor", "nearest", "ceil", "none"))
        geometry = replace(geometry, rounding=rounding)
    if k is None and instance.k is None:
        raise ValueError(f"{path} does not say how many centers to choose; give k")
    return build(
        to_space(geometry, len(instance.client_ids)),
        instance.k if k is None else k,
        power,
        client_ids=instance.client_ids,
        facility_ids=instance.facility_ids,
    )
