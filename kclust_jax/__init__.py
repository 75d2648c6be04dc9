"""k-median, k-medoids and k-means, with a proof of how good each answer is."""

import importlib
from typing import TYPE_CHECKING, Any

from kclust_jax import kernels
from kclust_jax.io import read_problem
from kclust_jax.lp import solve_lp
from kclust_jax.monte_carlo import Estimate, estimate_cost
from kclust_jax.problem import Problem
from kclust_jax.proof import Verification, VerificationError, verify
from kclust_jax.results import Progress, Relaxation, Solution
from kclust_jax.rounding import Roundings, iter_roundings, sample_many, sample_roundings
from kclust_jax.solve import solve, sweep

if TYPE_CHECKING:
    from kclust_jax import paper
    from kclust_jax import plot as plot
    from kclust_jax.estimator import KMedoids
    from kclust_jax.means.estimator import KMeans

# `plot` is left out, so that a star import works without matplotlib.
__all__ = [
    "Estimate",
    "KMeans",
    "KMedoids",
    "Problem",
    "Progress",
    "Relaxation",
    "Roundings",
    "Solution",
    "Verification",
    "VerificationError",
    "estimate_cost",
    "iter_roundings",
    "kernels",
    "paper",
    "read_problem",
    "sample_many",
    "sample_roundings",
    "solve",
    "solve_lp",
    "sweep",
    "verify",
]


def __getattr__(name: str) -> Any:
    """Load on first use what most programs never need."""
    if name == "KMeans":
        return importlib.import_module("kclust_jax.means.estimator").KMeans
    if name == "KMedoids":
        return importlib.import_module("kclust_jax.estimator").KMedoids
    if name in ("paper", "plot"):
        return importlib.import_module(f"kclust_jax.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
