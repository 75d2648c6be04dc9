"""The public kernels. They work under a caller's `jit` and `vmap`."""

from kclust_kernels.distances import pairwise_distances
from kclust_kernels.neighborhoods import imbalance, neighborhood_graph

__all__ = ["imbalance", "neighborhood_graph", "pairwise_distances"]
