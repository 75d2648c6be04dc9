"""The random half of preprocessing: cores (y to y′) and laminar pipage (y′ to y″)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from kclust_kernels.pseudo import chance


class Cores(NamedTuple):
    """Each facility's share of its core, all (s,). One outside any core is a core by itself.

    A facility is chosen when the draw of its core's first member, `anchor`, is from `low` to
    below `high`.
    """

    anchor: Array
    low: Array
    high: Array


class Chain(NamedTuple):
    """Pipage steps along a line of entries; the last two arrays are (entries, 1 or b).

    A step pairs the next entry with the one that carries the fraction so far, and settles one of
    them. The fractions do not depend on the draws, so each step's odds are known beforehand:
    `handover` is the chance that the new entry becomes the carrier, and `rounds_up` says whether
    the other one is rounded up. `labels` (entries,) name the draws.
    """

    labels: Array
    handover: Array
    rounds_up: Array


class Pipage(NamedTuple):
    """Laminar pipage over groups: the balls, and each facility outside them.

    Attributes:
        floors: (s, 1 or b) each facility's copies, rounded down.
        members: The chain of all facilities, group after group, and one last step.
        place: (s,) each facility's place in that chain.
        leftovers: The chain of the fraction that each group has left, and one last step.
        closes: (s + 1,) the group that ends before each step of `members`, or -1.
    """

    floors: Array
    members: Chain
    place: Array
    leftovers: Chain
    closes: Array


@jax.jit
def choose_in_cores(cores: Cores, labels: Array, keys: Array) -> Array:
    """Whether each facility (s, b) is the one that keeps its core's mass."""
    draws = chance.uniform(chance.substream(keys, chance.CORES), labels[cores.anchor])
    return (cores.low[:, None] <= draws) & (draws < cores.high[:, None])


@jax.jit
def round_pipage(pipage: Pipage, keys: Array) -> Array:
    """The copies Δ y″ (s, b): pair entries within each ball first, then what the balls leave."""
    leftovers = _rounded_up(pipage.leftovers, chance.substream(keys, chance.LEFTOVERS))
    closes = pipage.closes
    settled = jnp.where(closes[:, None] >= 0, leftovers[closes], pipage.members.rounds_up)
    members = pipage.members._replace(rounds_up=settled)
    rounded_up = _rounded_up(members, chance.substream(keys, chance.BALLS))
    return pipage.floors + rounded_up[pipage.place].astype(jnp.int32)


def _rounded_up(chain: Chain, keys: Array) -> Array:
    """Which entries (entries, b) end rounded up. A carrier is settled by the next handover."""
    carries = chance.uniform(keys, chain.labels) < chain.handover
    rounds_up = jnp.broadcast_to(chain.rounds_up, carries.shape)
    steps = jnp.arange(len(carries), dtype=jnp.int32)[:, None]
    handovers = jnp.where(carries, 2 * steps + rounds_up.astype(jnp.int32), 2 * len(carries))
    following = jnp.roll(lax.cummin(handovers, axis=0, reverse=True), -1, axis=0)
    return jnp.where(carries, following % 2 == 1, rounds_up)
