"""Branch and bound on the Lagrangian multipliers, with the tree kept as the proof."""

from kclust_jax.branching.search import close_gap

__all__ = ["close_gap"]
