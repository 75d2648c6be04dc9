"""Distances between points."""

import math
from collections.abc import Sequence
from functools import partial, reduce
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

EARTH_RADIUS_KM = 6371.0088
"""The mean radius of the Earth."""

ALIASES = {
    "l2": "euclidean",
    "l1": "manhattan",
    "cityblock": "manhattan",
    "chebychev": "chebyshev",
    "infinity": "chebyshev",
}


def norm(differences: Sequence[Array], order: float) -> Array:
    """The 1-, 2- or inf-norm of vectors given as one array per coordinate.

    Separate arrays keep the long axis minor, which is what vectorizes in low dimension.
    """
    if order == 2:
        # The minimum keeps the compiler from fusing a product with its sum. Fused results differ
        # from NumPy's in the last bit, and a rounded distance would then differ by a whole unit.
        ceiling = jnp.finfo(differences[0].dtype).max
        return jnp.sqrt(reduce(jnp.add, [jnp.minimum(d * d, ceiling) for d in differences]))
    return reduce(jnp.add if order == 1 else jnp.maximum, [jnp.abs(d) for d in differences])


def _arcsin(sines: Array) -> Array:
    """For sines from 0 to 1, by a series. XLA's own does not vectorize on a CPU."""
    steep = sines > 0.5
    small = jnp.where(steep, jnp.sqrt((1 - sines) / 2), sines)
    total = jnp.zeros_like(small)
    for term in reversed(range(10 if sines.dtype == "float32" else 24)):
        total = total * (small * small) + math.comb(2 * term, term) / 4**term / (2 * term + 1)
    return jnp.where(steep, math.pi / 2 - 2 * small * total, small * total)


def finished(norms: Any, finish: str, xp: ModuleType = jnp) -> Any:
    """The distances that `norms` stand for. With `xp=numpy` it serves the host as well."""
    if finish == "square":
        return norms * norms
    if finish == "cosine":
        return norms * norms / 2
    if finish == "arc":
        return 2 * EARTH_RADIUS_KM * (_arcsin if xp is jnp else xp.arcsin)(xp.minimum(norms / 2, 1))
    if finish == "nearest":
        return xp.floor(norms + 0.5)
    return norms if finish == "none" else {"floor": xp.floor, "ceil": xp.ceil}[finish](norms)


def rooted(squares: Any, finish: str, xp: ModuleType = jnp) -> Any:
    """The distances that the `squares` of norms stand for."""
    if finish in ("square", "cosine"):
        return squares if finish == "square" else squares / 2
    return finished(xp.sqrt(squares), finish, xp)


def _unit_rows(points: Array) -> Array:
    lengths = jnp.linalg.norm(points, axis=1, keepdims=True)
    return points / jnp.where(lengths > 0, lengths, 1)


def _haversine(a: Array, b: Array) -> Array:
    half_sines = jnp.sin(jnp.radians(a[:, None] - b[None]) / 2) ** 2
    cosines = jnp.outer(jnp.cos(jnp.radians(a[:, 0])), jnp.cos(jnp.radians(b[:, 0])))
    half_chord = jnp.sqrt(jnp.clip(half_sines[..., 0] + cosines * half_sines[..., 1], 0, 1))
    return 2 * EARTH_RADIUS_KM * jnp.arcsin(half_chord)


@partial(jax.jit, static_argnames="metric")
def pairwise_distances(a: Array, b: Array, metric: str = "euclidean") -> Array:
    """The distance from every row of `a` (r, d) to every row of `b` (c, d), as an (r, c) array.

    `metric` is euclidean, sqeuclidean, manhattan, chebyshev, cosine, haversine (degrees in, km
    out) or an alias. Coordinates are subtracted before squaring, so nothing cancels.
    """
    metric = ALIASES.get(metric, metric)
    dtype = jnp.promote_types(jnp.float32, a.dtype if a.dtype == b.dtype else float)
    a, b = a.astype(dtype), b.astype(dtype)
    if metric == "cosine":
        return jnp.clip(1 - jnp.matmul(_unit_rows(a), _unit_rows(b).T, precision="highest"), 0, 2)
    if metric == "haversine":
        return _haversine(a, b)
    gaps = jnp.abs(a[:, None] - b[None])
    if metric == "euclidean":
        return jnp.sqrt((gaps**2).sum(-1))
    if metric == "sqeuclidean":
        return (gaps**2).sum(-1)
    if metric == "manhattan":
        return gaps.sum(-1)
    if metric == "chebyshev":
        return gaps.max(-1)
    raise ValueError(
        f"metric is {metric!r}; the kernel knows euclidean, sqeuclidean, manhattan, chebyshev, "
        "cosine and haversine"
    )
