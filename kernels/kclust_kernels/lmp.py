"""Algorithm 1, at a cost that follows the edges of the neighborhood graph and never rebuilds it.

A fractional facility's *ball* is its nearest unit of mass: its in-neighbors in the paper's graph.
If a member of the ball's interior opens, it closes the facility for sure. So a ball only ever
grows, and only when a member closes. Each facility therefore *watches* the members of its ball,
and a facility that opens, is chosen again or closes need only visit its watchers.

A repetition, `_round`, is made of four small moves. Masses are integers and all arithmetic is
exact, so every device returns the same bits.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata

from kclust_kernels.streams import PADDING, below, draw, stream_keys

UNIT = np.uint32(1 << 30)
"""The mass of an open facility."""

NONE = np.uint32(0)
"""No facility, and no entry. Idle writes go to this place."""

BEYOND = 1
"""An open facility that ends every list. A ball that reaches it needed a longer list."""

FIRST = 2
"""The place of the first real facility."""

ENTRIES_PER_STEP = 256
"""An accelerator's block has a step for this many entries of the lists. A repetition takes about a
step an entry, so it ends within a few hundred blocks, and little of the last one is wasted."""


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
        pool: The fractional facilities, from place 1 on.
        slot: Each one's place in the pool.
    """

    mass: Any
    room: Any
    rim: Any
    watcher: Any
    link: Any
    pool: Any
    slot: Any


class _Cursor(NamedTuple):
    """Where a repetition stands. All are uint32 scalars."""

    pooled: Any  # the length of the pool
    draws: Any = NONE  # random numbers used so far
    struck: Any = NONE  # the chosen facility's next watcher
    chosen: Any = NONE  # its mass when it was chosen
    sponsor: Any = NONE  # the watcher that proposed it, until that one is reached
    closed: Any = NONE  # the next facility to bury
    bereft: Any = NONE  # the next watcher of the facility being buried
    freed: Any = NONE  # that facility's mass
    refund: Any = NONE  # the same, until this watcher has had it


_State = tuple[Graph, _Cursor]

_Changes = tuple[dict[str, Any], dict[str, tuple[Any, Any]]]
"""New values for fields of the cursor, and a (place, value) for arrays of the graph."""

_Move = Callable[[Lists, Array, Graph, _Cursor], _Changes]


def _at(array: Array, place: Array) -> Array:
    return lax.dynamic_index_in_dim(array, place, keepdims=False)


def _if(condition: Array, value: Any, otherwise: Any = NONE) -> Array:
    return lax.select(condition, value, otherwise)


def _choose(lists: Lists, key: Array, graph: Graph, cursor: _Cursor) -> _Changes:
    """Choose a facility in proportion to its mass, skipping choices that change nothing.

    A fractional facility is drawn uniformly, with a point of its ball. If the point is its own, it
    opens. If the point is an open facility's, it sponsors the choice of that facility, given that
    the choice closes it. Other points belong to fractional facilities, which draw for themselves.
    """
    slot = 1 + below(draw(key, cursor.draws), cursor.pooled)
    point = draw(key, cursor.draws + 1) & (UNIT - 1)
    facility, last = _at(graph.pool, slot), _at(graph.pool, cursor.pooled)
    mass, room, rim = (_at(array, facility) for array in (graph.mass, graph.room, graph.rim))
    farthest = _at(lists.neighbor, rim)
    opens = point < mass
    sponsors = (point >= UNIT - room) & (_at(graph.mass, farthest) == UNIT)
    opened = _if(opens, facility)
    return {
        "pooled": cursor.pooled - opens.astype(jnp.uint32),
        "draws": cursor.draws + 2,
        "struck": _at(graph.watcher, _if(sponsors, farthest, opened)),
        "chosen": _if(opens, mass, UNIT),
        "sponsor": _if(sponsors, rim),
    }, {
        "mass": (opened, UNIT),
        "room": (opened, NONE),
        "pool": (_if(opens, slot), last),
        "slot": (_if(opens, last), slot),
    }


def _strike(lists: Lists, key: Array, graph: Graph, cursor: _Cursor) -> _Changes:
    """Close one out-neighbor of the chosen facility, with probability w / y′.

    Every facility that an open one closes could have sponsored that choice. To count the choice
    once, it stands only if the sponsor is the first to close.
    """
    entry = cursor.struck
    facility = _at(lists.owner, entry)
    room = _at(graph.room, facility)
    inside = entry != _at(graph.rim, facility)
    hit = (room > 0) & (inside | (below(draw(key, cursor.draws), cursor.chosen) < room))
    closes = (entry == cursor.sponsor) | (hit & (cursor.sponsor == NONE))
    closed = _if(closes, facility)
    return {
        "draws": cursor.draws + 1,
        "struck": _if(closes | ~hit, _at(graph.link, entry)),
        "sponsor": _if(~closes, cursor.sponsor),
        "closed": _if(closes, facility, cursor.closed),
    }, {"room": (closed, NONE), "rim": (closed, cursor.closed)}


def _bury(lists: Lists, key: Array, graph: Graph, cursor: _Cursor) -> _Changes:
    """Take a closed facility's mass away, and turn to the balls that held it."""
    mass, slot = _at(graph.mass, cursor.closed), _at(graph.slot, cursor.closed)
    last = _at(graph.pool, cursor.pooled)
    return {
        "pooled": cursor.pooled - 1,
        "closed": _at(graph.rim, cursor.closed),
        "bereft": _at(graph.watcher, cursor.closed),
        "freed": mass,
        "refund": mass,
    }, {"mass": (cursor.closed, NONE), "pool": (slot, last), "slot": (last, slot)}


def _regrow(lists: Lists, key: Array, graph: Graph, cursor: _Cursor) -> _Changes:
    """Give one ball the buried mass back as room, and let it take in one more neighbor."""
    entry = cursor.bereft
    facility = _at(lists.owner, entry)
    room, rim = _at(graph.room, facility), _at(graph.rim, facility)
    room += _if((room > 0) & (entry != rim), cursor.refund)
    farthest = _at(graph.mass, _at(lists.neighbor, rim))
    grows = room > farthest
    room -= _if(grows, farthest)
    added = _if(grows, rim + 1)
    member = _at(lists.neighbor, added)
    short = grows & (room > _at(graph.mass, member))
    return {
        "bereft": _if(short, entry, _at(graph.link, entry)),
        "refund": _if(~short, cursor.freed),
    }, {
        "room": (facility, room),
        "rim": (_if(grows, facility), added),
        "watcher": (member, added),
        "link": (added, _at(graph.watcher, member)),
    }


_WORK: dict[_Move, str] = {_choose: "pooled", _bury: "closed", _regrow: "bereft", _strike: "struck"}
"""The field of the cursor that says a move has work to do. Later moves go first."""


def _due(move: _Move, state: _State) -> Array:
    return getattr(state[1], _WORK[move]) != NONE


def _changed(state: _State, changes: _Changes) -> _State:
    (graph, cursor), (fields, writes) = state, changes
    arrays = {
        name: lax.dynamic_update_index_in_dim(getattr(graph, name), value, place, 0)
        for name, (place, value) in writes.items()
    }
    return graph._replace(**arrays), cursor._replace(**fields)


def _open_set(graph: Graph) -> Array:
    return (graph.mass[FIRST:] == UNIT) & (graph.watcher[BEYOND] == NONE)


def _past_settled(lists: Lists, state: _State) -> _State:
    """Skip the watchers that have no ball left to regrow. Most closed with the one they watch."""
    graph, cursor = state
    entry = lax.while_loop(
        lambda entry: (entry != NONE) & (_at(graph.room, _at(lists.owner, entry)) == 0),
        partial(_at, graph.link),
        cursor.bereft,
    )
    return graph, cursor._replace(bereft=entry)


def _round(lists: Lists, key: Array, start: _State) -> _State:
    """Algorithm 1. It departs from the paper only by skipping choices that change nothing."""

    def make(move: _Move, state: _State) -> _State:
        # The move is always due. Reading inside a branch keeps XLA from fusing the reads with the
        # writes, which would make it copy the arrays.
        read = partial(jax.jit(move), lists, key, *state)
        blank = jax.tree.map(lambda _: NONE, jax.eval_shape(read))
        return _changed(state, lax.cond(_due(move, state), read, lambda: blank))

    def repeat(move: _Move, state: _State, then: Callable = lambda state: state) -> _State:
        return lax.while_loop(partial(_due, move), lambda state: then(make(move, state)), state)

    def regrow_balls(state: _State) -> _State:
        skip = partial(_past_settled, lists)
        return repeat(_regrow, skip(state), then=skip)

    def close_neighbors(state: _State) -> _State:
        return repeat(_bury, repeat(_strike, state), then=regrow_balls)

    return repeat(_choose, start, then=close_neighbors)


def in_turn(lists: Lists, graph: Graph, keys: Array, pooled: Array) -> Array:
    """For a CPU: one repetition after another, from `keys` (batch, 2) and pool lengths (batch,).

    The metadata has XLA compile the loops into one native function, as it does by itself for the
    smallest loops, instead of interpreting them an operation at a time.
    """

    @jax.jit
    def loops(lists: Lists, graph: Graph, keys: Array, pooled: Array) -> Array:
        # The long array needs no reset: first links never change, and later ones are written anew.
        def repetition(link: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
            end, _ = _round(lists, row[0], (graph._replace(link=link), _Cursor(row[1])))
            return end.link, _open_set(end)

        return lax.scan(repetition, graph.link, (keys, pooled))[1]

    opened = loops(lists, graph, keys, pooled)
    return set_xla_metadata(opened, xla_cpu_small_call="true", inlineable="false")


def in_lockstep(lists: Lists, graph: Graph, keys: Array, pooled: Array) -> Array:
    """For an accelerator: a lane for each repetition, which makes the moves of `_round`.

    A step reads for all four moves, and keeps the changes of the one that is due. They are written
    in the next step, before its reads, so that the arrays are updated in place. The host
    must wait for the device to learn whether any lane is left, so it asks once per block of steps.
    """
    block = max(len(lists.owner) // ENTRIES_PER_STEP, 1)
    idle = dict.fromkeys(Graph._fields, (NONE, NONE))

    def step(key: Array, state: _State, writes: dict) -> tuple[_State, dict]:
        state = _changed(state, ({}, writes))
        kept = state[1], idle
        for move in _WORK:
            fields, writes = move(lists, key, *state)
            made = state[1]._replace(**fields), idle | writes
            kept = jax.tree.map(partial(_if, _due(move, state)), made, kept)
        return (state[0], kept[0]), kept[1]

    state, writes = lax.while_loop(
        lambda lanes: _due(_choose, lanes[0]).any(),
        partial(lax.fori_loop, 0, block, lambda _, lanes: jax.vmap(step)(keys, *lanes)),
        jax.vmap(lambda length: ((graph, _Cursor(length)), idle))(pooled),
    )
    return jax.vmap(_open_set)(jax.vmap(_changed)(state, ({}, writes))[0])


@jax.jit
def lmp_roundings(tables: tuple[Lists, Graph], seed: Array, repetitions: Array) -> Array:
    """Algorithm 1, once for each of `repetitions` (batch,): which facilities open, (batch, s+).

    A row is empty where a ball outgrew its list.
    """
    keys = stream_keys(seed, repetitions)
    pooled = jnp.where(repetitions == PADDING, NONE, tables[1].slot.max())
    return lax.platform_dependent(*tables, keys, pooled, cpu=in_turn, default=in_lockstep)
