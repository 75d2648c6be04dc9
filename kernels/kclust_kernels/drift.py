"""Weiszfeld steps with momentum, for all centers at once."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from kclust_kernels.blocks import quanta
from kclust_kernels.executors import Executor

RESOLUTION = 2.0**44
"""Quanta in all pulls together. Sums stay exact for coordinates of about 1."""


class Crowd(NamedTuple):
    """Clients in tiles.

    Attributes:
        places: (d, tile, tiles) their coordinates.
        weights: (tile, tiles).
        nearest: The least that a distance counts as.
    """

    places: Any
    weights: Any
    nearest: Any


def drift(
    run: Executor,
    crowd: Crowd,
    lists: Array,
    state: tuple[Array, Array],
    strides: Array,
    frictions: Array,
    *,
    exponent: float,
) -> tuple[Array, Array]:
    """The centers' places and speeds, both (d, centers), after a step at each of `frictions`.

    A tile's clients go to the nearest of its `lists` (few, tiles) of centers, and pay the distance
    to the `exponent`. `strides` (centers,) are the pushes' lengths over Weiszfeld's step.
    """

    def step(state: tuple[Array, Array], friction: Array) -> tuple[tuple[Array, Array], None]:
        places, speeds = state
        sites = [run.apart(run.take(axis, lists))[:, None] for axis in places]
        offsets = [own[None] - site for own, site in zip(crowd.places, sites, strict=True)]
        squares = run.apart(sum(offset * offset for offset in offsets))
        least = run.apart(squares.min(axis=0))
        lengths = jnp.maximum(jnp.sqrt(least) / crowd.nearest, 1)
        pulls = run.apart(crowd.weights * (lengths / lengths.max()) ** (exponent - 2))
        pulls = jnp.where(squares <= least[None], (pulls / pulls.sum())[None], 0)
        total, *moments = (
            run.add_at(
                jnp.zeros(len(strides), "float64"),
                lists,
                quanta(run, run.apart(part.sum(axis=1)), RESOLUTION),
            )
            for part in (pulls, *(pulls * offset for offset in offsets))
        )
        pushes = (jnp.stack(moments) / jnp.maximum(total, 1)[None]).astype(places.dtype)
        speeds = (1 - friction) * speeds + strides[None] * pushes
        return (places + speeds, speeds), None

    return lax.scan(step, state, frictions)[0]
