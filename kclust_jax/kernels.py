"""The public kernels. They work under a caller's `jit` and `vmap`."""

from kclust_kernels.distances import pairwise_distances

__all__ = ["pairwise_distances"]
