"""Whole assignments under capacities, and the cost of fractional ones."""

from kclust_jax.capacity.assignment import assign

__all__ = ["assign"]
