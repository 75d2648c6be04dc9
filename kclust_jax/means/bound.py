"""Lower bounds on the cost of k free centers."""

import numpy as np
from scipy import sparse

from kclust_jax.means.descent import Cloud, means

LARGEST_GRAM = 2048
"""The side of the largest matrix whose eigenvalues are found: about a second."""


def lower_bound(cloud: Cloud, k: int, discrete_bound: float) -> float:
    """No `k` centers cost less, if no k of the points as centers cost less than `discrete_bound`.

    A member of a cluster, drawn by weight, costs twice what the mean does on average.
    """
    return max(discrete_bound / 2, _flat_bound(cloud, k))


def _flat_bound(cloud: Cloud, k: int) -> float:
    """k centers lie in a flat of dimension k - 1, and no flat is nearer the points than PCA's."""
    points, weights = cloud
    if k > points.shape[1] or sparse.issparse(points) or min(points.shape) > LARGEST_GRAM:
        return 0.0
    middle = means(cloud, np.zeros(len(points), dtype=np.intp), points[:1])
    spread = (points - middle) * np.sqrt(weights)[:, None]
    gram = spread.T @ spread if len(spread) > spread.shape[1] else spread @ spread.T
    total = float(np.trace(gram))
    # Rounding errors: in the sums and eigenvalues, and in the middle.
    off_center = np.square(np.sqrt(weights) @ spread).sum() / weights.sum()
    margin = 4 * k * max(spread.shape) * np.finfo(float).eps * total + 2 * off_center
    return max(total - float(np.linalg.eigvalsh(gram)[::-1][: k - 1].sum() + margin), 0.0)
