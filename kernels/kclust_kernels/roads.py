"""Gains on a road network, whose distances are least sums through the portals of its cells."""

from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from kclust_kernels.blocks import TILE
from kclust_kernels.executors import TRACED, Executor
from kclust_kernels.pricing import Rates, worth

EXIT_PAGE, ENTRY_PAGE = 4, 8
"""Portals in one step, of the clients' cell and of the facilities'. Most cells have about 8."""


class Cells(NamedTuple):
    """A network's tables. `most` portals fill whole pages; spare ones are infinitely far.

    Attributes:
        portals: (cells, most).
        exits: (cells, most, size) from each node to each portal.
        outer: (portals, portals) to a portal from another.
    """

    portals: Array
    exits: Array
    outer: Array


def listed(strips: Array, tiles: Array, keys: Array) -> Array:
    """A `Measure` on distances (strips, tile) that are known already."""
    return TRACED.take(strips, keys)


def _page(run: Executor, table: Array, rows: Array, page: Array, length: int) -> Array:
    """`table[rows, page * length : (page + 1) * length]`."""
    pages = table.reshape(-1, length, *table.shape[2:])
    return run.take(pages, rows * (table.shape[1] // length) + page)


def _min_plus(first: Array, second: Array) -> Array:
    """(pairs, page, a) with (pairs, page, b) gives (pairs, a, b)."""
    first, second = lax.optimization_barrier((first, second))  # or the gathers are done each time
    sums = (first[:, step, :, None] + second[:, step, None, :] for step in range(first.shape[1]))
    return reduce(jnp.minimum, sums)


def _least(pages: Array, sums: Callable[[Array], Array], shape: tuple, dtype: Any) -> Array:
    start = jnp.full(shape, jnp.inf, dtype)
    return lax.fori_loop(0, pages, lambda page, least: jnp.minimum(least, sums(page)), start)


def cell_gains(
    run: Executor, tables: tuple[Cells, Array, Rates], *steps: Array, power: float
) -> Array:
    """What each listed cell of clients offers, through portals, to a group of facilities.

    Args:
        tables: The cells; the distances (groups, most, width) to each group's facilities from the
            portals of their cell; and the rates.
        steps: The clients' cells, the groups' cells and the groups, all (steps, pairs). Then the
            pages that the portals of each step's cells fill, on the two sides: both (steps,).

    Returns:
        (steps, pairs, width) gains in float64.
    """
    cells, entries, rates = tables
    size, width = cells.exits.shape[2], entries.shape[2]

    def step(listed: tuple[Array, ...]) -> Array:
        own, theirs, groups, exit_pages, entry_pages = listed

        def by_exits(exit_page: Array) -> Array:
            exits = _page(run, cells.portals, own, exit_page, EXIT_PAGE)

            def by_entries(page: Array) -> Array:
                gates = _page(run, cells.portals, theirs, page, ENTRY_PAGE)
                across = run.take(cells.outer, (gates[:, :, None], exits[:, None, :]))
                return _min_plus(across, _page(run, entries, groups, page, ENTRY_PAGE))

            onward = _least(entry_pages, by_entries, (len(own), EXIT_PAGE, width), entries.dtype)
            return _min_plus(_page(run, cells.exits, own, exit_page, EXIT_PAGE), onward)

        distances = _least(exit_pages, by_exits, (len(own), size, width), entries.dtype)
        factors, origins = (
            run.take(array.reshape(-1, size), own).reshape(-1, TILE, 1) for array in rates[:2]
        )
        costs = worth(distances.reshape(-1, TILE, width), factors, origins, rates.limit, power)
        return jnp.maximum(-costs, 0).sum(axis=1).reshape(len(own), -1, width)

    return lax.map(step, steps).astype("float64").sum(axis=2)
