"""What is to be solved: a space of distances, weights, k and the power."""

from kclust_jax.problem.problem import Problem, UnreachableError

__all__ = ["Problem", "UnreachableError"]
