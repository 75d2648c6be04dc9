"""The distance from a place to itself, which tables of trips often leave out."""

from collections.abc import Sequence

import numpy as np

from kclust_jax.arrays import Floats
from kclust_jax.io.numerals import is_whole
from kclust_jax.io.options import ReadOptions
from kclust_jax.io.tables.table import Table


def fill_own_places(
    table: Table, options: ReadOptions, matrix: Floats, clients: Sequence[str], sites: Sequence[str]
) -> None:
    """Give a distance to each client in `matrix` that has none to the site of the same id.

    Without `self_distance` that is 0, and only where no place at all has one.
    """
    row = {name: place for place, name in enumerate(clients)}
    shared = [(row[name], place) for place, name in enumerate(sites) if name in row]
    lacking = [pair for pair in shared if np.isinf(matrix[pair])]
    if table.version == 1 or not lacking:
        return
    if options.self_distance is None:
        if len(lacking) < len(shared):
            return
        # Clients and sites that are numbered apart share ids by chance.
        if all(is_whole(sites[place]) for _, place in shared):
            if len(shared) < max(2, min(matrix.shape)):
                return
            if np.count_nonzero(np.isinf(matrix)) > len(lacking):
                raise table.error(
                    "no client has a trip to the site of the same id. Pass --self-distance 0 if "
                    "the two are one place, or --self-distance inf if they are not"
                )
        table.note(
            "no place has a distance to itself, so it counts as 0; to forbid it, pass "
            "--self-distance inf"
        )
    matrix[tuple(np.transpose(lacking))] = float(options.self_distance or 0)
