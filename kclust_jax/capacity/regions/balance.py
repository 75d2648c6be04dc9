"""Lloyd's steps for all chains of a region at once, with prices from Sinkhorn's scaling."""

import numpy as np

from kclust_jax.capacity.regions.chains import Chains

FIRST_BLUR, LAST_BLUR = 0.15, 0.03
"""In typical costs: a client is shared among the centers that cost it about so much more than
its best. Prices travel fast through a wide blur, and are accurate in a narrow one."""
SCALINGS = 12
"""Sinkhorn steps on the prices between two moves of the centers."""
FARTHEST = 30
"""In blurs. Exponents end here, so that float32 neither overflows nor vanishes."""
LEAST_DEMAND = 1e-6
"""Of the mean. A client of no demand counts as this, which no price can move."""


def balance(chains: Chains, steps: int) -> None:
    """Set the slots and the prices of `chains`, and move the centers `steps - 1` times."""
    region = chains.region
    mean = region.demands.mean() or 1.0
    shares = np.maximum(region.demands / mean, LEAST_DEMAND)
    masses = shares.astype(np.float32)[None, :, None]
    rates, prices = (region.costs / shares[:, None]).T.copy(), chains.prices * mean
    for step, blur in enumerate(region.unit * np.geomspace(FIRST_BLUR, LAST_BLUR, steps)):
        if step:
            chains.relocate((prices.ravel() + region.unit) / mean)
        priced = rates[chains.centers]  # (chains, k, n), per unit of demand
        priced += prices[:, :, None]
        gaps = ((priced.min(axis=1, keepdims=True) - priced) / blur).astype(np.float32)
        kernel = np.exp(np.maximum(gaps, -FARTHEST, out=gaps), out=gaps)
        sizes = (region.sizes[chains.centers] / mean).astype(np.float32)[:, :, None]
        free = np.exp(np.minimum(prices / blur, FARTHEST / 2)).astype(np.float32)[:, :, None]
        scales = np.ones_like(sizes)
        for _ in range(SCALINGS):
            totals = kernel.transpose(0, 2, 1) @ scales
            scales = np.clip(sizes / (kernel @ (masses / totals)), np.exp(-FARTHEST / 2), free)
            scales = scales.astype(np.float32)
        changes = -blur * np.log(scales)
        prices = np.maximum(prices + changes[:, :, 0], 0)
        prices -= prices.min(axis=1, keepdims=True)
        priced += changes
        chains.slots = np.ascontiguousarray(priced.argmin(axis=1).T) + chains.first_slots
    chains.prices = prices / mean
