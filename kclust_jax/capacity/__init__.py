"""Whole assignments under capacities, and the cost of fractional ones."""

from kclust_jax.capacity.assignment import assign
from kclust_jax.capacity.planning import plan

__all__ = ["assign", "plan"]
