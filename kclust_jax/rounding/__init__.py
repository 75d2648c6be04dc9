"""From a fractional solution to sets of open facilities."""

from kclust_jax.rounding.batches import Roundings, iter_roundings, sample_many, sample_roundings
from kclust_jax.rounding.starts import open_sets

__all__ = ["Roundings", "iter_roundings", "open_sets", "sample_many", "sample_roundings"]
