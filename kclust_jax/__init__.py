"""k-median, k-medoids and discrete k-means, with a proof of how good each answer is."""

from kclust_jax import kernels
from kclust_jax.io import read_problem
from kclust_jax.problem import Problem
from kclust_jax.results import Progress, Relaxation, Solution

__all__ = ["Problem", "Progress", "Relaxation", "Solution", "kernels", "read_problem"]
