"""One proximal round on the smoothed Lagrangian dual, over a working set of facilities.

A client's costs and multiplier are *levels*: they count from where its multiplier starts, in units
of its smoothing τ. That is why float32 suffices.
"""

from typing import Any, NamedTuple

from kclust_kernels import lbfgs
from kclust_kernels.blocks import Blocks, Chunk, client_sums, facility_sums, nearest
from kclust_kernels.executors import Executor

MASS_RESOLUTION = 2.0**36
"""Quanta in a unit of opening. Sums stay exact up to 131,072 units."""
LEVEL_RESOLUTION = 2.0**24
"""Quanta in a level."""
CUTS = 5
"""Tangents drawn to find what a client pays under y. Each about halves the pairs in doubt."""


class Tolls(NamedTuple):
    """What capacities add to a round: facility i charges client j `demands[j] * u[i]`.

    Attributes:
        demands: (tiles, tile) q over the client's smoothing.
        capacities: (working,) Q.
        start: (working,) u.
        scales: (working,) the square of how far u moves for a unit step; 0 holds it still.
        barriers: (working,) the weight of the square of a negative u.
    """

    demands: Any
    capacities: Any
    start: Any
    scales: Any
    barriers: Any


class Round(NamedTuple):
    """The data of one round. Clients' arrays are (tiles, tile), and facilities' (working,).

    Attributes:
        scales: How far each multiplier tends to move; 0 holds it still.
        smoothing: The width of each client's rounded hinge; τ.
        caps: The level of an imagined open facility. No cheaper pair is missing from the blocks.
        opening: The previous y; inf where it must be 1, and -inf in unused places.
        fees: The opening costs.
        stiffness: The weight that holds y near `opening`; σ.
        budget: The sum of y, or None if that is free.
        price: A guess at the multiplier of that sum.
        stride: The first step's length.
        resolution: Quanta in a unit of gain.
    """

    scales: Any
    smoothing: Any
    caps: Any
    opening: Any
    fees: Any
    stiffness: Any
    budget: Any
    price: Any
    stride: Any
    resolution: Any
    tolls: Tolls | None = None


def project(run: Executor, point: Any, total: Any, guess: Any) -> tuple[Any, Any]:
    """The nearest y in [0, 1] that sums to `total`, if there is one, and the shift that gives it.

    Newton's method from the shift `guess`, with bisection as its safeguard.
    """
    xp = run.xp
    if total is None:
        return xp.minimum(xp.maximum(point, 0), 1), 0 * guess
    ones = xp.ones_like(point)

    def refine(state: tuple) -> tuple:
        _, shift, low, high, count, _ = state
        y = xp.minimum(xp.maximum(point - shift, 0), 1)
        excess = run.dot(y, ones) - total
        slope = run.dot(xp.ceil(y), xp.ceil(1 - y))
        low, high = xp.where(excess > 0, shift, low), xp.where(excess > 0, high, shift)
        newton = shift + excess / xp.maximum(slope, 0.5)
        following = xp.where(
            (low < newton) & (newton < high) & (count < 8), newton, (low + high) / 2
        )
        following = xp.where(abs(excess) > 1e-11 * total, following, shift)
        return shift, following, low, high, count + 1, excess

    def unsettled(state: tuple) -> Any:
        return (abs(state[5]) > 1e-11 * total) & (state[4] < 100)

    low = xp.where(point > -xp.inf, point, xp.inf).min() - 1
    state = (guess, guess, low, xp.where(point < xp.inf, point, low).max(), 0, total + 1)
    shift = run.while_loop(unsettled, refine, state)[0]
    return xp.minimum(xp.maximum(point - shift, 0), 1), shift


def proximal_round(run: Executor, blocks: Blocks, data: Round, steps: Any) -> tuple[Any, ...]:
    """Raise the smoothed dual for `steps` evaluations.

    Returns the levels (tiles, tile), y (working,), the price, and u (working,) or None.
    """
    xp, tolls, dtype = run.xp, data.tolls, data.scales.dtype
    roots = xp.sqrt(data.scales)
    pace = roots / xp.where(roots > 0, data.smoothing, 1)
    previous = xp.minimum(xp.maximum(data.opening, 0), 1)

    def ramp(excess: Any) -> Any:
        return xp.minimum(xp.maximum(excess, 0), 1)

    def hinge(excess: Any) -> Any:
        slope = ramp(excess)
        return slope * (xp.maximum(excess, 0) - 0.5 * slope)

    def unpack(point: Any) -> tuple[Any, Any]:
        levels = pace * point[: roots.size].reshape(roots.shape)
        return levels, tolls and tolls.start + xp.sqrt(tolls.scales) * point[roots.size :]

    def objective(point: Any, extra: tuple) -> tuple[Any, Any, tuple]:
        levels, charges = unpack(point)

        def flipped_excess(chunk: Chunk) -> Any:
            excess = chunk.flipped_clients(levels) - chunk.flipped
            if tolls:
                excess -= chunk.flipped_clients(tolls.demands) * chunk.flipped_sites(charges)
            return excess

        def offers(chunk: Chunk) -> Any:
            return chunk.flipped_clients(data.smoothing) * hinge(flipped_excess(chunk))

        def shares(chunk: Chunk) -> Any:
            excess = chunk.clients(levels) - chunk.costs
            if tolls:
                excess -= chunk.clients(tolls.demands) * chunk.sites(charges)
            return chunk.sites(mass) * ramp(excess)

        gains = facility_sums(run, blocks, offers, len(previous), data.resolution) - data.fees
        if tolls:
            gains += (tolls.capacities * charges).astype("float64")
        y, shift = project(run, data.opening + gains / data.stiffness, data.budget, extra[1])
        mass = y.astype(dtype)
        service = client_sums(run, blocks, shares, levels, MASS_RESOLUTION)
        gradient = (roots * (service + ramp(levels - data.caps) - 1)).ravel()
        value = run.dot(hinge(levels - data.caps) - levels, data.smoothing).astype("float64")
        value += run.dot(y, gains) - data.stiffness / 2 * run.dot(y - previous, y - previous)
        if tolls:
            needs = tolls.demands * data.smoothing

            def loads(chunk: Chunk) -> Any:
                return chunk.flipped_clients(needs) * ramp(flipped_excess(chunk))

            load = facility_sums(run, blocks, loads, len(y), MASS_RESOLUTION).astype(dtype)
            debts = xp.minimum(charges, 0)
            slopes = mass * (tolls.capacities - load) + tolls.barriers * debts
            gradient = xp.concatenate([gradient, xp.sqrt(tolls.scales) * slopes])
            value += run.dot(tolls.barriers * debts, debts).astype("float64") / 2
        return value, gradient, (y, shift)

    start = xp.zeros(roots.size + (len(previous) if tolls else 0), dtype)
    extra = (previous, data.price / data.stiffness)
    point, (y, shift) = lbfgs.minimize(run, objective, start, extra, data.stride, steps)
    levels, charges = unpack(point)
    return levels, y, shift * data.stiffness, charges


def payments(
    run: Executor, blocks: Blocks, y: Any, guess: Any, beyond: Any, tolls: Any = None
) -> tuple[Any, Any]:
    """The level that each client pays under `y` (working,), from above; and its nearest open place.

    What the blocks lack of a unit of mass costs `beyond` (tiles, tile). The payment is the peak of
    the concave `x - sum_i y_i max(x - c_i, 0)`. Tangents close in on it from `guess`, with no sort.
    `tolls` holds the demands (tiles, tile) and u (working,), where costs include them.
    """
    xp = run.xp

    def cut(number: Any, state: tuple) -> tuple:
        low, low_slope, high, high_slope, at, _ = state

        def costs(chunk: Chunk) -> Any:
            if tolls is None:
                return chunk.costs
            return chunk.costs + chunk.clients(tolls[0]) * chunk.sites(tolls[1])

        def mass(chunk: Chunk) -> Any:
            return xp.where(costs(chunk) < chunk.clients(at), chunk.sites(y), 0)

        def paid(chunk: Chunk) -> Any:
            return xp.where(costs(chunk) < chunk.clients(at), costs(chunk), 0) * chunk.sites(y)

        slope = 1 - client_sums(run, blocks, mass, at, MASS_RESOLUTION)
        height = client_sums(run, blocks, paid, at, LEVEL_RESOLUTION)
        rising = slope >= 0
        low, low_slope = xp.where(rising, height, low), xp.where(rising, slope, low_slope)
        high, high_slope = xp.where(rising, high, height), xp.where(rising, high_slope, slope)
        bent = high_slope < 0
        meeting = (high - low) / xp.where(bent, low_slope - high_slope, 1)
        at = xp.where(bent, xp.minimum(meeting, beyond), beyond)
        return low, low_slope, high, high_slope, at, low + low_slope * at

    zeros = xp.zeros_like(guess)
    state = (zeros, zeros + 1, zeros, zeros, xp.minimum(guess, beyond), zeros)
    return run.chunk_loop(CUTS, CUTS, cut, state)[5], nearest(run, blocks, y > 0, beyond)[0]
