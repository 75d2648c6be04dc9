"""One process of a run over several devices: `OUTPUT [ADDRESS PROCESSES RANK]`."""

import sys

import jax
import numpy as np

from kclust_jax.monte_carlo import estimate_cost
from kclust_jax.problem import Problem
from kclust_jax.rounding import sample_roundings


def results(pseudo=True):
    problem = Problem.from_points(np.random.default_rng(0).random((30, 2)), 8)
    y = np.full(30, 0.25)
    roundings = sample_roundings(problem, y, 5000, seed=5, start=11)
    estimate = estimate_cost(problem, y, rtol=4e-3)
    return {
        "open": roundings.open,
        "costs": roundings.costs,
        "estimate": [estimate.repetitions, *estimate.interval, *estimate.client_means],
    } | ({"pseudo": sample_roundings(problem, y, 600, method="pseudo").open} if pseudo else {})


if __name__ == "__main__":
    output, *cluster = sys.argv[1:]
    if cluster:
        address, processes, rank = cluster
        jax.distributed.initialize(
            address,
            int(processes),
            int(rank),
            coordinator_bind_address=address,
            cluster_detection_method="deactivate",
        )
    jax.config.update("jax_transfer_guard", "disallow")
    np.savez(output, devices=jax.device_count(), **results(pseudo=not cluster))
