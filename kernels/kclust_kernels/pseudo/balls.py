"""Balls that hold the Δ nearest copies, read off neighbor lists and never stored."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

_TRUSTED: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


class Edges(NamedTuple):
    """What every ball takes from the facility at one rank of its list."""

    rank: Array
    sources: Array
    taken: Array
    whole: Array

    def read(self, values: Array) -> Array:
        """The sources' rows of `values` (s, b), as (balls, b)."""
        return values.at[self.sources].get(**_TRUSTED)

    def add(self, totals: Array, values: Array) -> Array:
        """`totals` (s, b) with `values` (balls, b) added at the sources."""
        # Fused with the scatter's reshape, the values would be computed without vectors.
        return totals.at[self.sources].add(lax.optimization_barrier(values), **_TRUSTED)

    def lower(self, least: Array, values: Array) -> Array:
        """`least` (s, b) lowered to `values` (balls, b) at the sources."""
        return least.at[self.sources].min(values, **_TRUSTED)


class Balls(NamedTuple):
    """Balls around facilities or clients. Around facilities they are the neighborhood graph.

    Attributes:
        lists: (width, balls) the facilities around each ball's center, nearest first. A list is
            padded with a facility that has no copies.
        copies: (s, b) each facility's copies.
        room: (balls, b) the copies that each ball wants: Δ, or 0 for a ball that takes no part.
    """

    lists: Array
    copies: Array
    room: Array

    def only(self, wanted: Array) -> "Balls":
        """The balls that `wanted` (balls or 1, b) marks."""
        return self._replace(room=jnp.where(wanted, self.room, 0))

    def fold(self, visit: Callable[[Any, Edges], Any], result: Any) -> tuple[Any, Array]:
        """Fold `visit` over the ranks until every ball is full; also return the room left."""

        def unfinished(state: tuple[Array, Array, Any]) -> Array:
            return (state[0] < len(self.lists)) & (state[1].max() > 0)

        def step(state: tuple[Array, Array, Any]) -> tuple[Array, Array, Any]:
            rank, room, result = state
            sources = self.lists[rank]
            offered = self.copies.at[sources].get(**_TRUSTED)
            taken = jnp.minimum(offered, room)
            edges = Edges(rank, sources, taken, taken == offered)
            return rank + 1, room - taken, visit(result, edges)

        _, room, result = lax.while_loop(unfinished, step, (jnp.int32(0), self.room, result))
        return result, room

    def contain(self, first: Array) -> Array:
        """Whether each ball (balls, b) holds a copy numbered `first` (s, b) of its facility."""

        def visit(found: Array, edges: Edges) -> Array:
            return found | (edges.read(first) < edges.taken)

        return self.fold(visit, jnp.zeros_like(self.room, bool))[0]
