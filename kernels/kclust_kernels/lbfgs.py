"""A fixed number of L-BFGS evaluations, with no nested line search."""

from collections.abc import Callable
from typing import Any, NamedTuple

from kclust_kernels.executors import Executor

MEMORY = 3
"""Curvature pairs kept. More cost as much as the objective itself, and save few steps."""


class _State(NamedTuple):
    point: Any
    value: Any
    gradient: Any
    extra: Any
    moves: Any
    changes: Any
    curvatures: Any
    stored: Any
    stride: Any
    length: Any


def _direction(run: Executor, state: _State) -> Any:
    """The two-loop recursion. An empty slot has curvature 0, and does nothing."""
    slots = [(state.stored - 1 - age) % MEMORY for age in range(MEMORY)]
    direction, shares = -state.gradient, []
    for slot in slots:
        shares.append(state.curvatures[slot] * run.dot(state.moves[slot], direction))
        direction = direction - shares[-1] * state.changes[slot]
    direction = direction * state.stride
    for slot, share in zip(reversed(slots), reversed(shares), strict=True):
        back = state.curvatures[slot] * run.dot(state.changes[slot], direction)
        direction = direction + (share - back) * state.moves[slot]
    return direction


def minimize(
    run: Executor,
    objective: Callable[[Any, Any], tuple[Any, Any, Any]],
    start: Any,
    extra: Any,
    stride: Any,
    steps: Any,
) -> tuple[Any, Any]:
    """Descend on a smooth convex function from `start` (size,), for `steps` evaluations.

    `objective(point, extra)` returns the value in float64, the gradient and a new `extra`: a tuple
    of arrays that rides along. `stride` is the first step's length per unit of gradient. A step
    that fails to descend is not taken, but its curvature is learned. Returns the best point and
    its `extra`.
    """
    xp = run.xp

    def step(_: Any, state: _State) -> _State:
        move = state.length * _direction(run, state)
        value, gradient, extra = objective(state.point + move, state.extra)
        change = gradient - state.gradient
        bend, square = run.dot(move, change), run.dot(change, change)
        reach = run.dot(move, move)
        curved = (bend > 0) & (square > 0) & (bend > 1e-10 * xp.sqrt(square) * xp.sqrt(reach))
        better = value <= state.value
        slot = state.stored % MEMORY
        return _State(
            point=xp.where(better, state.point + move, state.point),
            value=xp.where(better, value, state.value),
            gradient=xp.where(better, gradient, state.gradient),
            extra=tuple(xp.where(better, *pair) for pair in zip(extra, state.extra, strict=True)),
            moves=run.set_at(state.moves, slot, move),
            changes=run.set_at(state.changes, slot, change),
            curvatures=run.set_at(
                state.curvatures, slot, xp.where(curved, 1 / xp.where(curved, bend, 1), 0)
            ),
            stored=state.stored + 1,
            stride=xp.where(curved, bend / xp.where(curved, square, 1), 2 * state.stride),
            length=xp.where(better, xp.minimum(4 * state.length, 1), state.length / 2),
        )

    shapes = (MEMORY, len(start)), (MEMORY, len(start)), (MEMORY,)
    moves, changes, curvatures = (xp.zeros(shape, start.dtype) for shape in shapes)
    value = xp.full((), xp.inf, "float64")
    stride, length = (xp.asarray(number, start.dtype) for number in (stride, 1))
    # With no gradient yet, the first step stays put and evaluates the start: one trace serves both.
    state = _State(start, value, 0 * start, extra, moves, changes, curvatures, 0, stride, length)
    state = run.fori_loop(0, steps, step, state)
    return state.point, state.extra
