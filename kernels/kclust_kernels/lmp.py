"""Algorithm 1, at a cost that follows the edges of the neighborhood graph and never rebuilds it.

A fractional facility's *ball* is its nearest unit of mass: its in-neighbors in the paper's graph.
If a member of the ball's interior opens, it closes the facility for sure. So a ball only ever
grows, and only when a member closes. Each facility therefore *watches* the members of its ball,
and a facility that opens, is chosen again or closes need only visit its watchers.

One repetition is a loop over four small moves: `_choose`, `_strike`, `_bury` and `_regrow`. Masses
are integers and all arithmetic is exact, so every device returns the same bits.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata

from kclust_kernels.streams import below, draw, stream_keys

UNIT = 1 << 30
"""The mass of an open facility."""

NONE = np.uint32(0)
"""No facility, and no entry. Idle writes go to this place."""

BEYOND = 1
"""An open facility that ends every list. A ball that reaches it needed a longer list."""

FIRST = 2
"""The place of the first real facility."""


class Lists(NamedTuple):
    """Every fractional facility's neighbors, nearest first, end to end. Both are (entries,)."""

    owner: Any
    neighbor: Any


class Graph(NamedTuple):
    """The neighborhood graph of one repetition. All are uint32, and (facilities,) but for `link`.

    Attributes:
        mass: The paper's y′. A closed facility keeps its mass until it is buried.
        room: What the ball takes of its farthest member; 0 once the facility is open or closed.
        rim: The entry of that member. For a closed facility, the next one to bury.
        watcher: The first entry, in any ball, that names the facility.
        link: (entries,) the next entry that names the same facility.
        pool: From place 1, the fractional facilities, and closed ones not drawn since.
    """

    mass: Any
    room: Any
    rim: Any
    watcher: Any
    link: Any
    pool: Any


class _Cursor(NamedTuple):
    """Where a repetition stands. All are uint32 scalars."""

    pooled: Any  # the length of the pool; the repetition ends at 0
    draws: Any = NONE  # random numbers used so far
    entry: Any = NONE  # the watcher to visit next
    chosen: Any = NONE  # the chosen facility's mass, or 0 while one is being buried
    sponsor: Any = NONE  # the entry that proposed an open facility, until it is reached
    freed: Any = NONE  # the mass of the facility being buried
    growing: Any = NONE  # the facility whose ball is still short of a unit
    closed: Any = NONE  # the next facility to bury


_Move = tuple[_Cursor, Graph]
"""The next cursor, and a (place, value) to write to each array of the graph."""

_NO_WRITES = Graph(*[(NONE, NONE)] * len(Graph._fields))


def _at(array: Array, place: Array) -> Array:
    return lax.dynamic_index_in_dim(array, place, keepdims=False)


def _choose(lists: Lists, graph: Graph, cursor: _Cursor, key: Array) -> _Move:
    """Choose a facility in proportion to its mass, skipping choices that change nothing.

    A fractional facility is drawn uniformly, with a point of its ball. If the point is its own, it
    opens. If the point is an open facility's, it sponsors the choice of that facility, given that
    the choice closes it. The other points belong to fractional facilities, which draw for
    themselves.
    """
    slot = 1 + below(draw(key, cursor.draws), cursor.pooled)
    point = draw(key, cursor.draws + 1) // (2**32 // UNIT)
    facility = _at(graph.pool, slot)
    mass, room = _at(graph.mass, facility), _at(graph.room, facility)
    rim = jnp.where(room > 0, _at(graph.rim, facility), NONE)
    farthest = _at(lists.neighbor, rim)
    opens = (room > 0) & (point < mass)
    sponsors = (point >= UNIT - room) & (_at(graph.mass, farthest) == UNIT)
    leaves = (opens | (room == 0)) & (cursor.pooled > 0)
    opened = jnp.where(opens, facility, NONE)
    chosen = jnp.where(sponsors, farthest, opened)
    return _Cursor(
        pooled=cursor.pooled - leaves.astype(jnp.uint32),
        draws=cursor.draws + 2,
        entry=_at(graph.watcher, chosen),
        chosen=jnp.where(opens, mass, UNIT),
        sponsor=jnp.where(sponsors, rim, NONE),
    ), _NO_WRITES._replace(
        mass=(opened, np.uint32(UNIT)),
        room=(opened, NONE),
        pool=(slot, jnp.where(leaves, _at(graph.pool, cursor.pooled), facility)),
    )


def _strike(lists: Lists, graph: Graph, cursor: _Cursor, key: Array) -> _Move:
    """Close one out-neighbor of the chosen facility with probability w / y′.

    Every facility that an open one closes could have sponsored that choice. To count the choice
    once, it stands only if the sponsor is the first to close.
    """
    facility = _at(lists.owner, cursor.entry)
    room = _at(graph.room, facility)
    inside = cursor.entry != _at(graph.rim, facility)
    hit = (room > 0) & (inside | (below(draw(key, cursor.draws), cursor.chosen) < room))
    sponsor = jnp.where(cursor.entry == cursor.sponsor, NONE, cursor.sponsor)
    closes = (hit | (cursor.entry == cursor.sponsor)) & (sponsor == NONE)
    closed = jnp.where(closes, facility, NONE)
    return cursor._replace(
        draws=cursor.draws + 1,
        entry=jnp.where(hit & ~closes, NONE, _at(graph.link, cursor.entry)),
        sponsor=sponsor,
        closed=jnp.where(closes, facility, cursor.closed),
    ), _NO_WRITES._replace(room=(closed, NONE), rim=(closed, cursor.closed))


def _bury(lists: Lists, graph: Graph, cursor: _Cursor, key: Array) -> _Move:
    """Take a closed facility's mass away, and turn to the balls that held it."""
    return cursor._replace(
        entry=_at(graph.watcher, cursor.closed),
        chosen=NONE,
        freed=_at(graph.mass, cursor.closed),
        closed=_at(graph.rim, cursor.closed),
    ), _NO_WRITES._replace(mass=(cursor.closed, NONE))


def _regrow(lists: Lists, graph: Graph, cursor: _Cursor, key: Array) -> _Move:
    """Give one ball the buried mass back as room, and let it take in one more neighbor."""
    facility = _at(lists.owner, cursor.entry)
    room, rim = _at(graph.room, facility), _at(graph.rim, facility)
    refunded = (room > 0) & (cursor.entry != rim) & (cursor.growing == NONE)
    room += jnp.where(refunded, cursor.freed, NONE)
    farthest = _at(graph.mass, _at(lists.neighbor, rim))
    grows = room > farthest
    room -= jnp.where(grows, farthest, NONE)
    added = jnp.where(grows, rim + 1, NONE)
    member = _at(lists.neighbor, added)
    short = grows & (room > _at(graph.mass, member))
    return cursor._replace(
        entry=jnp.where(short, cursor.entry, _at(graph.link, cursor.entry)),
        growing=jnp.where(short, facility, NONE),
    ), _NO_WRITES._replace(
        room=(facility, room),
        rim=(jnp.where(grows, facility, NONE), added),
        watcher=(member, added),
        link=(added, _at(graph.watcher, member)),
    )


def _written(graph: Graph, writes: Graph) -> Graph:
    return Graph(
        *(
            lax.dynamic_update_index_in_dim(array, value, place, 0)
            for array, (place, value) in zip(graph, writes, strict=True)
        )
    )


def _step(switch: Callable[..., _Move], lists: Lists, key: Array, state: Any) -> Any:
    """One move. Its writes wait for the next step, so that XLA updates every array in place."""
    graph, (cursor, writes) = state
    graph = _written(graph, writes)
    move = jnp.where(
        cursor.entry == NONE,
        jnp.where(cursor.closed == NONE, 0, 1),
        jnp.where(cursor.chosen == NONE, 2, 3),
    )
    moves = [partial(f, lists, graph, cursor, key) for f in (_choose, _bury, _regrow, _strike)]
    return graph, switch(move, moves)


def _start(graph: Graph) -> tuple[Graph, _Move]:
    return graph, (_Cursor(jnp.count_nonzero(graph.pool).astype(jnp.uint32)), _NO_WRITES)


def _open_set(state: Any) -> Array:
    graph = _written(state[0], state[1][1])
    return (graph.mass[FIRST:] == UNIT) & (graph.watcher[BEYOND] == NONE)


def _blend(move: Array, moves: list[Callable[[], _Move]]) -> _Move:
    return jax.tree.map(partial(lax.select_n, move.astype(jnp.int32)), *(f() for f in moves))


def _running(state: Any) -> Array:
    return jnp.any(state[1][0].pooled > 0)


@jax.jit
def _loop(lists: Lists, graph: Graph, keys: Array) -> Array:
    start = _start(graph)

    def repetition(key: Array) -> Array:
        return _open_set(lax.while_loop(_running, partial(_step, lax.switch, lists, key), start))

    return lax.map(repetition, keys)


def in_turn(lists: Lists, graph: Graph, keys: Array) -> Array:
    """For a CPU: one repetition after another, each move a branch of one native loop."""
    opened = _loop(lists, graph, keys)
    return set_xla_metadata(opened, xla_cpu_small_call="true", inlineable="false")


def in_lockstep(lists: Lists, graph: Graph, keys: Array) -> Array:
    """For an accelerator: a lane for each repetition. A finished lane's moves change nothing."""
    start = jax.vmap(lambda _: _start(graph))(keys)
    step = partial(jax.vmap(partial(_step, _blend, lists)), keys)
    return jax.vmap(_open_set)(lax.while_loop(_running, step, start))


@jax.jit
def lmp_roundings(tables: tuple[Lists, Graph], seed: Array, repetitions: Array) -> Array:
    """Algorithm 1, once for each of `repetitions` (batch,): which facilities open, (batch, s+).

    A row is empty where a ball outgrew its list.
    """
    keys = stream_keys(seed, repetitions)
    return lax.platform_dependent(*tables, keys, cpu=in_turn, default=in_lockstep)
