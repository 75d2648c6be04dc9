"""One proximal round on the smoothed Lagrangian dual, over a working set of facilities."""

from functools import reduce
from operator import add
from typing import Any, NamedTuple

from kclust_kernels import lbfgs
from kclust_kernels.executors import Executor


class Lists(NamedTuple):
    """Near pairs in rows of equal width, each row for one client. Only `used` chunks count.

    Attributes:
        clients: (chunks, rows) each row's client.
        smoothing: (chunks, rows) that client's smoothing.
        facilities: (chunks, rows) for each column: positions in the working set.
        costs: Likewise, over the client's smoothing; infinite in unused places.
    """

    clients: Any
    smoothing: Any
    facilities: Any
    costs: Any
    used: Any


class Round(NamedTuple):
    """The data of one round.

    Attributes:
        multipliers: (n,) where to start; v.
        scales: (n,) how far each multiplier tends to move; 0 holds it still.
        smoothing: (n,) the width of each client's rounded hinge; τ.
        caps: (n,) the cost of an imagined open facility. No cheaper pair is missing from the lists.
        opening: (working,) the previous y, and -inf in unused places.
        stiffness: The weight that holds y near `opening`; σ.
        budget: The sum of y.
        price: A guess at the multiplier of that sum.
        stride: The first step's length.
    """

    multipliers: Any
    scales: Any
    smoothing: Any
    caps: Any
    opening: Any
    stiffness: Any
    budget: Any
    price: Any
    stride: Any


def project(run: Executor, point: Any, total: Any, guess: Any) -> tuple[Any, Any]:
    """The nearest y in [0, 1] that sums to `total`, and the shift that gives it.

    Newton's method from the shift `guess`, with bisection as its safeguard.
    """
    xp = run.xp

    def refine(state: tuple) -> tuple:
        _, shift, low, high, count, _ = state
        y = xp.minimum(xp.maximum(point - shift, 0), 1)
        excess = y.sum() - total
        slope = xp.where((y > 0) & (y < 1), 1.0, 0.0).sum()
        low, high = xp.where(excess > 0, shift, low), xp.where(excess > 0, high, shift)
        newton = shift + excess / xp.maximum(slope, 0.5)
        following = xp.where(
            (low < newton) & (newton < high) & (count < 8), newton, (low + high) / 2
        )
        return shift, following, low, high, count + 1, excess

    def unsettled(state: tuple) -> Any:
        return (abs(state[5]) > 1e-11 * total) & (state[4] < 100)

    low = xp.where(point > -xp.inf, point, xp.inf).min() - 1
    state = (guess, guess, low, point.max(), 0, total + 1)
    shift = run.while_loop(unsettled, refine, state)[0]
    return xp.minimum(xp.maximum(point - shift, 0), 1), shift


def proximal_round(run: Executor, lists: Lists, data: Round, steps: Any) -> tuple[Any, Any, Any]:
    """Raise the smoothed dual for `steps` evaluations. Returns v (n,), y (working,), the price."""
    xp = run.xp
    roots = xp.sqrt(data.scales)
    previous = xp.maximum(data.opening, 0)
    # Multipliers and costs are measured in units of their client's smoothing.
    start, caps, pace = (array / data.smoothing for array in (data.multipliers, data.caps, roots))
    columns = list(zip(lists.facilities, lists.costs, strict=True))

    def ramp(excess: Any) -> Any:
        return xp.minimum(xp.maximum(excess, 0), 1)

    def hinge(excess: Any) -> Any:
        slope = ramp(excess)
        return slope * (xp.maximum(excess, 0) - 0.5 * slope)

    def objective(point: Any, extra: tuple) -> tuple[Any, Any, tuple]:
        levels = start + pace * point

        def add_gains(chunk: Any, gains: Any) -> Any:
            own = run.take(levels, run.row(lists.clients, chunk))
            for facilities, costs in columns:
                offers = run.row(lists.smoothing, chunk) * hinge(own - run.row(costs, chunk))
                gains = run.add_at(gains, run.row(facilities, chunk), offers)
            return gains

        gains = run.fori_loop(0, lists.used, add_gains, xp.zeros_like(previous))
        y, shift = project(run, data.opening + gains / data.stiffness, data.budget, extra[1])

        def add_service(chunk: Any, service: Any) -> Any:
            clients = run.row(lists.clients, chunk)
            own = run.take(levels, clients)
            shares = (
                run.take(y, run.row(facilities, chunk)) * ramp(own - run.row(costs, chunk))
                for facilities, costs in columns
            )
            return run.add_at(service, clients, reduce(add, shares))

        service = run.fori_loop(0, lists.used, add_service, ramp(levels - caps))
        value = hinge(levels - caps) @ data.smoothing - roots @ point
        value += y @ gains - data.stiffness / 2 * ((y - previous) @ (y - previous))
        return value, roots * (service - 1), (y, shift)

    extra = (previous, data.price / data.stiffness)
    point, (y, shift) = lbfgs.minimize(
        run, objective, xp.zeros_like(roots), extra, data.stride, steps
    )
    return data.multipliers + roots * point, y, shift * data.stiffness
