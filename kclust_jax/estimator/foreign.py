"""`method`, `max_iter` and `init`, as scikit-learn-extra and the kmedoids package spell them."""

import numbers
import warnings
from collections.abc import Collection
from typing import Any

import numpy as np
from scipy import sparse

from kclust_jax import checks
from kclust_jax.arrays import Indices
from kclust_jax.problem.copies import find_rows
from kclust_jax.problem.metrics import Reader

INITS = ("random", "heuristic", "k-medoids++", "build", "first")
METHODS = ("alternate", "pam", "fastpam1", "fasterpam")
SILHOUETTE_METHODS = ("fastermsc", "fastmsc", "dynmsc", "pamsil", "pammedsil")


def check_search(method: Any, max_iter: Any) -> None:
    """Accept another package's search settings, and say once that they have no effect."""
    if method is not None:
        checks.choice("method", method, (*METHODS, *SILHOUETTE_METHODS))
    if max_iter is not None:
        checks.integer("max_iter", max_iter, 0)
    if method is not None or max_iter is not None:
        aim = ", not the silhouette" if method in SILHOUETTE_METHODS else ""
        warnings.warn(
            f"method and max_iter have no effect: one solver optimizes the inertia{aim}, "
            "and tol and time_limit say when it stops",
            stacklevel=3,
        )


def first_medoids(init: Any, samples: Any, convert: Reader | None) -> Indices | None:
    """The rows of `samples` that `init` gives, if it gives any.

    `convert` puts samples in the form of `samples`, where those are more than rows of numbers.
    """
    if init is None or isinstance(init, str):
        checks.choice("init", INITS[0] if init is None else init, INITS)
        return None
    if not (sparse.issparse(init) or (isinstance(init, Collection) and len(init))):
        raise TypeError(f"init must be a name, row numbers or rows of X, not {init!r}")
    if not hasattr(init, "columns") and all(
        isinstance(entry, numbers.Real) or getattr(entry, "shape", None) == () for entry in init
    ):
        return checks.indices("init", init, samples.shape[0])
    if convert is not None:
        wanted = convert("init", init)
    else:
        wanted = init if sparse.issparse(init) else checks.numeric("init", init)
    kind = samples.dtype.kind
    if kind in "biuf" and wanted.shape[1:] != samples.shape[1:]:
        raise ValueError(f"init has shape {wanted.shape}, and X has shape {samples.shape}")
    found = find_rows(samples, wanted.astype(samples.dtype) if kind == "f" else wanted)
    if (found < 0).any():
        raise ValueError(
            f"row {np.argmin(found)} of init is not in X; medoids are samples, so give rows "
            "of X or their numbers"
        )
    return found


def cluster_count(n_clusters: Any, samples: int, start: Indices | None) -> int:
    """The number of medoids. As in scikit-learn-extra, those of `start` override `n_clusters`."""
    k = checks.integer("n_clusters", n_clusters, 1)
    if start is not None and len(start) != k:
        warnings.warn(
            f"init holds {len(start)} medoids, so that many are chosen, not n_clusters={k}",
            stacklevel=3,
        )
        k = len(start)
    if k > samples:
        raise ValueError(f"n_samples={samples} should be >= n_clusters={k}")
    return k
