"""The toll at which each facility gains least, for given multipliers."""

from typing import Any

from kclust_kernels.blocks import Blocks, Chunk, facility_sums
from kclust_kernels.executors import Executor

CUTS = 11
"""Tangents drawn for each facility. Each leaves about a quarter of the error in its gain."""


def least_gains(
    run: Executor, blocks: Blocks, demands: Any, capacities: Any, resolution: Any
) -> tuple[Any, Any]:
    """The least `sum_j max(offer_ji - q_j u, 0) + Q_i u` found for each facility, and its u.

    The blocks hold minus the offers, `demands` (tiles, tile) are q, and `capacities` (facilities,)
    are Q in float64. The sum is convex in u, so tangents close in on its least value, with no sort.
    """
    xp, size = run.xp, len(capacities)

    def cut(_: Any, state: tuple) -> tuple:
        low, low_slope, high, high_slope, at, least, best = state
        tolls = at.astype(demands.dtype)

        def takes(chunk: Chunk) -> Any:
            return chunk.flipped + chunk.flipped_clients(demands) * chunk.flipped_sites(tolls) < 0

        def offers(chunk: Chunk) -> Any:
            return xp.where(takes(chunk), -chunk.flipped, 0)

        def loads(chunk: Chunk) -> Any:
            return xp.where(takes(chunk), chunk.flipped_clients(demands), 0)

        height = facility_sums(run, blocks, offers, size, resolution)
        slope = capacities - facility_sums(run, blocks, loads, size, resolution)
        gain, over = height + slope * at, slope < 0
        least, best = xp.minimum(gain, least), xp.where(gain < least, at, best)
        low, low_slope = xp.where(over, height, low), xp.where(over, slope, low_slope)
        high, high_slope = xp.where(over, high, height), xp.where(over, high_slope, slope)
        at = xp.maximum(low - high, 0) / xp.where(low_slope < 0, high_slope - low_slope, 1)
        return low, low_slope, high, high_slope, at, least, best

    zeros = xp.zeros_like(capacities)
    state = (zeros, zeros, zeros, capacities, zeros, zeros + xp.inf, zeros)
    return run.chunk_loop(CUTS, CUTS, cut, state)[5:]
