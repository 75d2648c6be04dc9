"""Near pairs, laid out in the fixed shapes that the dual kernel takes."""

import numpy as np

from kclust_jax.arrays import Floats, ranks_within
from kclust_jax.problem.space import Pairs
from kclust_kernels.dual import Lists

WIDTH = 4
"""Pairs in a row. Wider rows share more of their client's look-ups, and hold more padding."""
CHUNK = 2048
"""Rows handled at once: their temporaries stay in the first cache."""


def _aligned(shape: tuple[int, ...], dtype: type) -> np.ndarray:
    """Zeros on a 64-byte boundary, which a CPU device takes over without a copy."""
    size = int(np.prod(shape)) * np.dtype(dtype).itemsize
    raw = np.zeros(size + 64, dtype=np.uint8)
    return raw[-raw.ctypes.data % 64 :][:size].view(dtype).reshape(shape)


def lay_out(pairs: Pairs, smoothing: Floats, *, compiled: bool) -> Lists:
    """`pairs`, sorted by client, as rows. For compiled code, the number of chunks depends on the
    length of `smoothing` (n,) alone, unless the pairs overflow it; otherwise there is one chunk."""
    places = ranks_within(pairs.clients) & (WIDTH - 1)
    rows = np.cumsum(places == 0) - 1
    count = int(rows[-1]) + 1 if len(rows) else 1
    chunk = CHUNK if compiled else count
    used = capacity = -(-count // chunk)
    if compiled:
        capacity = -(-8 * len(smoothing) // CHUNK)
        while capacity < used:
            capacity *= 4
    index = np.int32 if compiled else np.intp
    owners = _aligned((capacity, chunk), index)
    widths = _aligned((capacity, chunk), np.float64)
    facilities = _aligned((WIDTH, capacity, chunk), index)
    costs = _aligned((WIDTH, capacity, chunk), np.float64)
    costs[:, :used] = np.inf
    owners.ravel()[rows] = pairs.clients
    widths[:used] = smoothing.take(owners[:used])
    slots = places * (capacity * chunk) + rows
    facilities.ravel()[slots] = pairs.facilities
    costs.ravel()[slots] = pairs.values / smoothing.take(pairs.clients)
    return Lists(owners, widths, tuple(facilities), tuple(costs), used)
