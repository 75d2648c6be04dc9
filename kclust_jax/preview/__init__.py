"""A good answer and a true bound on a large map, before the LP's kernels are compiled."""

from kclust_jax.preview.stage import first_state, preview

__all__ = ["first_state", "preview"]
