"""From k + O(1) facilities to exactly k: Algorithms 6 and 7."""

from kclust_jax.reduction.chain import paper_centers
from kclust_jax.reduction.constants import require_plain

__all__ = ["paper_centers", "require_plain"]
