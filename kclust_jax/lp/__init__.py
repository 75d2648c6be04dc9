"""The LP relaxation, and the bound that comes from it."""

from kclust_jax.lp.relax import solve_lp

__all__ = ["solve_lp"]
