"""Algorithm 6: the instances that are left when balls of facilities are removed."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain, islice
from typing import Any

import numpy as np

from kclust_jax import checks
from kclust_jax.arrays import ALL, Indices, Mask, row_blocks
from kclust_jax.problem.problem import Problem, UnreachableError
from kclust_jax.reduction.constants import (
    DEFAULT_T,
    XI,
    checked_budget,
    checked_facilities,
    require_plain,
    required_k,
)
from kclust_jax.reduction.subset import restricted

Pair = tuple[int, int]


@dataclass(frozen=True, eq=False)
class SparseInstance:
    """One output of Algorithm 6.

    Attributes:
        pairs: The pairs (i, i′). Every facility closer to i than i′ is has been removed.
        facilities: The facilities that remain, sorted.
        problem: The problem over those; its facility indices are positions in `facilities`.
    """

    pairs: tuple[Pair, ...]
    facilities: Indices
    problem: Problem


@dataclass(frozen=True, eq=False, repr=False)
class SparseInstances:
    """The distinct `instances` in the order found, and whether the enumeration `finished`."""

    instances: list[SparseInstance]
    finished: bool

    def __repr__(self) -> str:
        return f"SparseInstances(instances={len(self.instances)}, finished={self.finished})"


def sparse_instances(
    problem: Problem, t: int = DEFAULT_T, *, budget: int | None = 100, pseudo_solution: Any = None
) -> SparseInstances:
    """Algorithm 6: at most `budget` instances that up to `t` pairs leave; `None` is all of them.

    If the enumeration finishes on a metric, one instance is opt/t-sparse and keeps an optimal
    solution. The problem itself comes first. Next come the pairs that would be right if
    `pseudo_solution` were optimal, densest first. An instance is left out if it loses a fixed
    facility, has fewer than k or cuts a client off, since no optimal solution survives in it.
    """
    require_plain(problem)
    t, budget = checks.integer("t", t, 1), checked_budget("budget", budget, 1)
    first: list[Pair] = []
    if pseudo_solution is not None:
        guide = checked_facilities(problem, pseudo_solution)
        first = densest_pairs(problem, guide, np.arange(problem.n_facilities))
    found = enumerate_instances(problem, t, first)
    instances = list(islice(found, budget))
    return SparseInstances(instances, next(found, None) is None)


def densest_pairs(problem: Problem, centers: Indices, suspects: Indices) -> list[Pair]:
    """Each of `suspects` with the nearest of `centers`, by falling density around the suspect."""
    suspects = np.setdiff1d(suspects, centers)
    partners, density = np.empty_like(suspects), np.empty(len(suspects))
    for part in row_blocks(len(suspects), max(problem.n_clients, len(centers))):
        between = problem.space.facility_distances(suspects[part], centers)
        partners[part], radii = centers[between.argmin(axis=1)], between.min(axis=1)
        crowd = problem.weights @ (problem.space.distances(ALL, suspects[part]) < XI * radii)
        density[part] = np.where(crowd > 0, radii, 0) * crowd ** (1 / problem.power)
    order = np.argsort(-density, kind="stable")
    return list(zip(suspects[order].tolist(), partners[order].tolist(), strict=True))


def enumerate_instances(problem: Problem, t: int, first: list[Pair]) -> Iterator[SparseInstance]:
    """Every distinct instance, lazily. Each new ball joins all the unions that came before it."""
    size = problem.n_facilities
    yield SparseInstance((), np.arange(size), problem)
    # A set of removed facilities, as the bits of an integer, and the fewest pairs that give it.
    unions: dict[int, tuple[Pair, ...]] = {0: ()}
    hopeless: set[int] = set()
    for pair, ball in _balls(problem, first):
        for removed, pairs in list(unions.items()):
            union, longer = removed | ball, (*pairs, pair)
            if len(longer) > t or union in hopeless:
                continue
            if union in unions:
                unions[union] = min(unions[union], longer, key=len)
            elif (instance := _instance(problem, union, longer)) is None:
                hopeless.add(union)
            else:
                unions[union] = longer
                yield instance


def _instance(problem: Problem, removed: int, pairs: tuple[Pair, ...]) -> SparseInstance | None:
    size = problem.n_facilities
    bits = np.frombuffer(removed.to_bytes(size // 8 + 1, "little"), dtype=np.uint8)
    kept = np.flatnonzero(np.unpackbits(bits, count=size, bitorder="little") == 0)
    if len(kept) < required_k(problem):
        return None
    try:
        return SparseInstance(pairs, kept, restricted(problem, kept))
    except UnreachableError:
        return None


def _balls(problem: Problem, first: list[Pair]) -> Iterator[tuple[Pair, int]]:
    """Each distinct ball that may be removed, as the bits of an integer, with a pair for it."""
    everything, seen = np.arange(problem.n_facilities), {0}

    def allowed(ball: Mask) -> bool:
        return not ball[problem.fixed].any() and len(ball) - int(ball.sum()) >= required_k(problem)

    for center, partner in chain(first, ((center, None) for center in range(len(everything)))):
        distances = problem.space.facility_distances(np.array([center]), everything)[0]
        partners = np.unique(distances, return_index=True)[1] if partner is None else [partner]
        for other in partners:
            if not allowed(ball := distances < distances[other]):
                break
            bits = int.from_bytes(np.packbits(ball, bitorder="little").tobytes(), "little")
            if bits not in seen:
                seen.add(bits)
                yield (center, int(other)), bits
