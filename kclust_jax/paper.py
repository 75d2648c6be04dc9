"""Each step of the paper, to call alone and inspect. docs/paper.md maps them to its algorithms."""

from kclust_jax.reduction.chain import reduce_to_k
from kclust_jax.reduction.solve_sparse import solve_sparse
from kclust_jax.reduction.sparse_instances import sparse_instances
from kclust_jax.rounding.schedule import Schedule
from kclust_jax.rounding.steps import (
    balanced_update,
    filter_clients,
    iterate,
    k_center,
    round_cores,
    round_pipage,
    unbalanced_update,
)

__all__ = [
    "Schedule",
    "balanced_update",
    "filter_clients",
    "iterate",
    "k_center",
    "reduce_to_k",
    "round_cores",
    "round_pipage",
    "solve_sparse",
    "sparse_instances",
    "unbalanced_update",
]
