"""Branch and bound on the Lagrangian multipliers, with the tree kept as the proof."""

from kclust_jax.branching.feasibility import serve_everyone
from kclust_jax.branching.outlook import ends_soon
from kclust_jax.branching.search import close_gap

__all__ = ["close_gap", "ends_soon", "serve_everyone"]
