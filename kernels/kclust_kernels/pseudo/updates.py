"""Algorithms 3, 4 and 5, on counts of copies.

Copies of one facility share their in-neighbors, and a ball takes the lower-numbered ones first.
So they are removed together, and the first chosen copy reaches all that a later one does.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from kclust_kernels.pseudo import chance
from kclust_kernels.pseudo.balls import Balls, Edges

_VETO = -(1 << 15)
"""A vote that no others outweigh: Δ is at most 2^15."""

_UNROLLED = 16
"""Copies in one step of a fold: all of them, at the default Δ."""


class Rules(NamedTuple):
    """The constants of a schedule, as scalars. Probabilities are shares of `chance.CERTAIN`.

    `feedback` is what each copy gained since the start adds to `biased`, or each copy lost to
    `plain`. The updates take rules in which it has been applied, so that those two are (1, b).
    """

    plain: Array
    biased: Array
    feedback: Array
    force_all_below: Array
    force_share: Array
    iterations: Array


class State(NamedTuple):
    """F′ as `copies` (s, b), F_force as `forced` (s, b), and whose lists ran `short` (b,)."""

    copies: Array
    forced: Array
    short: Array


class Copy(NamedTuple):
    """The copy of one `number` of each facility: whether it exists, and Δ times its imbalance.

    The imbalance of a copy that does not exist is 0. Its `draw` is below `chance.CERTAIN`.
    """

    number: Array
    exists: Array
    excess: Array
    draw: Array


class Graph(NamedTuple):
    """The neighborhood graph, and the facilities' names.

    `degrees` (s, b) counts the copies whose balls take every copy of a facility, and
    `takers` (Δ, s, b) those whose balls take just so many.
    """

    balls: Balls
    degrees: Array
    takers: Array
    labels: Array

    @property
    def delta(self) -> int:
        return len(self.takers)

    def draws(self, keys: Array, stream: int) -> Array:
        """One draw for each copy, (Δ, s, b)."""
        return chance.uniform_per_copy(chance.substream(keys, stream), self.labels, self.delta)

    def fold(self, visit: Callable[[Any, Copy], Any], result: Any, draws: Array) -> Any:
        """Fold `visit` over the copies' numbers, from the last down.

        Unrolled, this is one vectorized pass. A CPU would not vectorize a reduction over them.
        """

        def step(state: tuple[Any, Array], row: tuple[Array, ...]) -> tuple[Any, None]:
            (result, out_degree), (number, takers, draw) = state, row
            exists = number < self.balls.copies
            copy = Copy(number, exists, jnp.where(exists, self.delta - out_degree, 0), draw)
            return (visit(result, copy), out_degree + takers), None

        rows = jnp.arange(self.delta, dtype=jnp.int32), self.takers, draws
        (result, _), _ = lax.scan(
            step, (result, self.degrees), rows, reverse=True, unroll=_UNROLLED
        )
        return lax.optimization_barrier(result)  # or each user of it would fold again


class Update(NamedTuple):
    """What an update does to each facility, all (s, b).

    `forced` copies are removed and their facility joins F_force. A `removed` facility loses the
    rest; it is `struck` if a fictitious facility is a cause. A `chosen` one then gets Δ copies.
    """

    forced: Array
    removed: Array
    struck: Array
    chosen: Array


@partial(jax.jit, static_argnames="delta")
def iterate(
    lists: Array, labels: Array, rules: Rules, copies: Array, keys: Array, delta: int
) -> State:
    """The loop of Algorithm 3 from `copies` (s, b), over the facilities' `lists` (width, s).

    A repetition rests once it is integral, where no update changes anything, and once forcing
    leaves fewer than Δ copies, where the graph is undefined. It departs from the paper
    in the feedback, which steers each repetition's count back to where it began.
    """

    def running(state: State) -> Array:
        fractional = ((state.copies > 0) & (state.copies < delta)).any(axis=0)
        return fractional & (state.copies.sum(axis=0) >= delta) & ~state.short

    def iteration(carry: tuple[Array, State]) -> tuple[Array, State]:
        number, state = carry
        own, active = iteration_keys(keys, number), running(state)[None]
        graph, short = build_graph(lists, labels, jnp.where(active, state.copies, 0), delta)
        heads = chance.coin(own)
        steered = _steered(rules, jnp.where(state.forced, delta, state.copies) - copies)
        update = jax.tree.map(
            partial(jnp.where, heads),
            unbalanced_update(graph, steered, own, heads),
            balanced_update(graph, steered, own, ~heads),
        )
        return number + 1, applied(state._replace(short=state.short | short), update, delta)

    start = State(copies, jnp.zeros_like(copies, bool), jnp.zeros_like(copies[0], bool))
    return lax.while_loop(
        lambda carry: (carry[0] < rules.iterations) & running(carry[1]).any(),
        iteration,
        (jnp.int32(0), start),
    )[1]


def _steered(rules: Rules, changes: Array) -> Rules:
    """`rules` after `changes` (s, b) in the copies. Feedback at most doubles a probability."""
    gained = changes.sum(axis=0, keepdims=True)
    most = jnp.minimum(rules.plain, jnp.uint32(chance.CERTAIN) - rules.plain)
    push = jnp.minimum(jnp.abs(gained).astype(jnp.float32) * rules.feedback, float(chance.CERTAIN))
    push = jnp.minimum(push.astype(jnp.uint32), most)
    return rules._replace(
        plain=rules.plain + jnp.where(gained < 0, push, 0),
        biased=rules.biased + jnp.where(gained > 0, push, 0),
    )


@partial(jax.jit, static_argnames=("delta", "update"))
def update_once(
    lists: Array,
    labels: Array,
    rules: Rules,
    copies: Array,
    keys: Array,
    delta: int,
    update: Callable[[Graph, Rules, Array, Array], Update],
) -> tuple[tuple[Array, Update], Array]:
    """The first iteration with its coin replaced by `update`: copies, changes, and short lists."""
    graph, short = build_graph(lists, labels, copies, delta)
    rules = _steered(rules, jnp.zeros_like(copies))
    done = update(graph, rules, iteration_keys(keys, 0), jnp.ones_like(short)[None])
    return (applied(State(copies, copies < 0, short), done, delta).copies, done), short


def iteration_keys(keys: Array, number: Array | int) -> Array:
    """The keys (2, 1, b) of one iteration of each repetition."""
    return chance.substream(chance.substream(keys, chance.ITERATIONS), number)


def applied(state: State, update: Update, delta: int) -> State:
    """`state` after `update`."""
    left = jnp.where(update.removed, 0, state.copies - update.forced)
    forced = state.forced | (update.forced > 0)
    return State(jnp.where(update.chosen, delta, left), forced, state.short)


def build_graph(lists: Array, labels: Array, copies: Array, delta: int) -> tuple[Graph, Array]:
    """The graph of `copies` (s, b), and the repetitions (b,) for which `lists` are too short."""
    balls = Balls(lists, copies, jnp.where(copies > 0, jnp.int32(delta), 0))

    def visit(found: tuple[Array, Array, Array], edges: Edges) -> tuple[Array, Array, Array]:
        degrees, rims, shares = found
        splits = (edges.taken > 0) & ~edges.whole
        return (
            edges.add(degrees, jnp.where(edges.whole, copies, 0)),
            jnp.where(splits, edges.sources[:, None], rims),
            jnp.where(splits, edges.taken, shares),
        )

    # A ball takes every copy of each source but the one on its rim, of which it takes a share.
    (degrees, rims, shares), room = balls.fold(visit, (jnp.zeros_like(copies),) * 3)
    lanes = jnp.arange(copies.shape[1], dtype=jnp.int32)[None]
    takers = jnp.zeros_like(copies, shape=(delta, *copies.shape))
    takers = takers.at[shares, rims, lanes].add(copies, mode="promise_in_bounds")
    return Graph(balls, degrees, takers, labels), (room > 0).any(axis=0)


def unbalanced_update(graph: Graph, rules: Rules, keys: Array, wanted: Array) -> Update:
    """Algorithm 4, for the repetitions that `wanted` (1, b) marks."""
    balls, delta, draws = graph.balls.only(wanted), graph.delta, graph.draws(keys, chance.COPIES)
    none = jnp.zeros_like(balls.copies)
    surplus = graph.fold(lambda more, copy: more + jnp.maximum(copy.excess, 0), none, draws)
    total = _total_imbalance(surplus, delta)
    force_all = wanted & (total <= rules.force_all_below)

    def visit(found: tuple[Array, Array], copy: Copy) -> tuple[Array, Array]:
        (lost, first), excess = found, copy.excess
        heavy = -excess.astype(jnp.float32) >= total * rules.force_share * delta
        forced = jnp.where(force_all, excess != 0, wanted & (excess < 0) & heavy)
        odds = jnp.where(excess > 0, rules.plain, rules.biased)
        picked = (excess != 0) & ~forced & (copy.draw < odds)
        return lost + forced.astype(jnp.int32), jnp.where(picked, copy.number, first)

    lost, first = graph.fold(visit, (none, none + delta), draws)
    replaced = jnp.where(force_all, 0, lost)
    struck = lax.cond(
        replaced.max() > 0,
        lambda: _struck(graph._replace(balls=balls), replaced, rules, keys),
        lambda: jnp.zeros_like(replaced, bool),
    )
    return Update(lost, balls.contain(first) | struck, struck, first < delta)


def _total_imbalance(surplus: Array, delta: int) -> Array:
    """A (1, b), from each facility's positive excess (s, b).

    Quotients and remainders are summed apart, since Δ² k may pass 2^31.
    """
    units, rest = jnp.divmod(surplus, delta)
    carried, rest = jnp.divmod(rest.sum(axis=0, dtype=jnp.int32), delta)
    units = units.sum(axis=0, dtype=jnp.int32) + carried
    return ((units.astype(jnp.float32) + rest.astype(jnp.float32) / delta) / delta)[None]


def _struck(graph: Graph, lost: Array, rules: Rules, keys: Array) -> Array:
    """The facilities (s, b) that a fictitious facility removes.

    Each facility gets one for each in-neighbor among the `lost` (s, b) copies. Those are the
    first copies of their facility, which have the most out-neighbors.
    """

    def visit(missing: Array, edges: Edges) -> Array:
        return missing + jnp.minimum(edges.read(lost), edges.taken)

    missing, _ = graph.balls.fold(visit, jnp.zeros_like(lost))

    def strike(found: Array, copy: Copy) -> Array:
        return found | ((copy.number < missing) & (copy.draw < rules.biased))

    picked = graph.fold(strike, jnp.zeros_like(lost, bool), graph.draws(keys, chance.FICTITIOUS))
    return picked & (lost < graph.balls.copies)


def balanced_update(graph: Graph, rules: Rules, keys: Array, wanted: Array) -> Update:
    """Algorithm 5, for the repetitions that `wanted` (1, b) marks.

    A copy's coin is tossed beforehand, and its draw is also its turn in the random order. The
    balanced copies of one facility have the same out-neighbors, so only the earliest matters.
    """
    copies, delta = graph.balls.copies, graph.delta

    def visit(found: tuple[Array, Array], copy: Copy) -> tuple[Array, Array]:
        (turn, first), balanced = found, copy.exists & (copy.excess == 0)
        earliest = jnp.where(balanced, jnp.minimum(turn, copy.draw), turn)
        return earliest, jnp.where(balanced, copy.number, first)

    never = jnp.full_like(copies, chance.CERTAIN, jnp.uint32), jnp.full_like(copies, delta)
    turn, first = graph.fold(visit, never, graph.draws(keys, chance.COPIES))
    willing = wanted & (turn < rules.biased)
    # The only out-neighbors of a balanced copy of an open facility are its fellows: no conflict.
    alone = willing & (copies == delta)
    chosen, removed = _conflict_free(graph, jnp.where(willing & ~alone, first, delta), turn)
    nothing = jnp.zeros_like(copies)
    return Update(nothing, removed | alone, nothing > 0, chosen | alone)


def _conflict_free(graph: Graph, first: Array, turn: Array) -> tuple[Array, Array]:
    """The facilities that a visit by `turn` (s, b) accepts, and their out-neighbors, both (s, b).

    Copy `first` (s, b) of each facility is a candidate; Δ means none. In each round every copy
    votes for its earliest undecided in-neighbor, or vetoes it if it is already removed. A balanced
    candidate has Δ out-neighbors, so with Δ votes it has no earlier rival left.
    """
    balls, delta = graph.balls, graph.delta
    lanes = jnp.arange(first.shape[1], dtype=jnp.int32)[None]

    def vote(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        first, chosen, removed = state

        def visit(earliest: tuple[Array, Array], edges: Edges) -> tuple[Array, Array]:
            (time, who), other, source = earliest, edges.read(turn), edges.sources[:, None]
            sooner = (other < time) | ((other == time) & (source < who))
            sooner &= edges.read(first) < edges.taken
            return jnp.where(sooner, other, time), jnp.where(sooner, source, who)

        start = (jnp.full_like(turn, chance.CERTAIN), jnp.zeros_like(first))
        (time, who), _ = balls.only((first < delta).any(axis=0)[None]).fold(visit, start)
        voting = time < jnp.uint32(chance.CERTAIN)
        ballots = jnp.where(voting, jnp.where(removed, _VETO, balls.copies), 0)
        votes = jnp.zeros_like(first).at[who, lanes].add(ballots, mode="promise_in_bounds")
        accepted, decided = votes == delta, (votes == delta) | (votes < 0)
        removed |= voting & accepted[who, lanes]
        return jnp.where(decided, delta, first), chosen | accepted, removed

    none = jnp.zeros_like(first, bool)
    return lax.while_loop(lambda state: state[0].min() < delta, vote, (first, none, none))[1:]
