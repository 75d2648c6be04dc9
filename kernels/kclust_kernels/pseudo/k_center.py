"""The last line of Algorithm 3: from ȳ to open facilities, as a weighted k-center problem."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from kclust_kernels.pseudo.balls import Balls, Edges

_NEVER = jnp.iinfo(jnp.int32).max


class ClientLists(NamedTuple):
    """The facilities around each client, nearest first, and when a ball that ends there is visited.

    Both are (width, n). The `turns` are distinct, and rise with the distance. A padding client has
    the turn -1.
    """

    facilities: Array
    turns: Array


@partial(jax.jit, static_argnames="delta")
def k_center(clients: ClientLists, copies: Array, delta: int) -> tuple[Array, Array]:
    """The open facilities (s, b) for Δ ȳ = `copies` (s, b), and whose lists ran short (b,).

    Whole facilities stay open. Clients are visited by increasing radius; a ball that holds no
    whole facility and meets no ball taken before is taken, and opens its heaviest facility.
    """
    real = jnp.where(clients.turns[0] >= 0, jnp.int32(delta), 0)[:, None]
    room = jnp.zeros_like(copies, shape=(len(real), copies.shape[1])) + real
    balls = Balls(clients.facilities, copies, room)

    def survey(found: tuple[Array, Array, Array], edges: Edges) -> tuple[Array, Array, Array]:
        turn, heaviest, most = found
        inside, offered = edges.taken > 0, edges.read(copies)
        heavier = inside & (offered > most)
        return (
            jnp.where(inside, clients.turns[edges.rank][:, None], turn),
            jnp.where(heavier, edges.sources[:, None], heaviest),
            jnp.where(heavier, offered, most),
        )

    (turn, heaviest, most), left = balls.fold(survey, (jnp.zeros_like(room),) * 3)
    short = (left > 0).any(axis=0)
    taken = _disjoint(balls, turn, (room > 0) & (most < delta) & ~short[None])
    lanes = jnp.arange(copies.shape[1], dtype=jnp.int32)[None]
    opened = jnp.zeros_like(copies).at[heaviest, lanes].add(taken.astype(jnp.int32))
    return (copies == delta) | (opened > 0), short


def _disjoint(balls: Balls, turn: Array, waiting: Array) -> Array:
    """The balls (n, b) that a visit by `turn` (n, b) takes among those `waiting` (n, b).

    In each round, a ball that comes first at all of its facilities is taken, and a ball that meets
    one taken before drops out.
    """

    def round_(state: tuple[Array, Array]) -> tuple[Array, Array]:
        waiting, taken = state
        bid = jnp.where(taken, -1, turn)

        def claim(least: Array, edges: Edges) -> Array:
            return edges.lower(least, jnp.where(edges.taken > 0, bid, _NEVER))

        claims, _ = balls.only(waiting | taken).fold(claim, jnp.full_like(balls.copies, _NEVER))

        def compare(least: Array, edges: Edges) -> Array:
            return jnp.minimum(least, jnp.where(edges.taken > 0, edges.read(claims), _NEVER))

        rival, _ = balls.only(waiting).fold(compare, turn)
        return waiting & (rival >= 0) & (rival < turn), taken | (waiting & (rival == turn))

    return lax.while_loop(lambda state: state[0].any(), round_, (waiting, waiting & False))[1]
