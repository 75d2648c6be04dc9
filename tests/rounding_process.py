"""One process of a run over several devices: `OUTPUT [ADDRESS PROCESSES RANK]`."""

import sys
from unittest import mock

import jax
import numpy as np

import cluster_helpers
from kclust_jax import paper
from kclust_jax.monte_carlo import estimate_cost
from kclust_jax.problem import Problem
from kclust_jax.rounding import devices, open_sets, sample_roundings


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


def stepped():
    """Preprocessing and the k-center step, called one by one."""
    problem = Problem.from_points(np.random.default_rng(0).random((30, 2)), 8)
    with jax.transfer_guard("allow"):
        filtering = paper.filter_clients(problem, np.full(30, 0.3))
        return paper.k_center(
            problem, paper.round_pipage(filtering, paper.round_cores(filtering, 3))
        )


def placements():
    """Under each way to name devices: whether the results were the same, and the devices used."""
    expected, others = results(pseudo=False), jax.devices()[1:]
    expected["steps"] = stepped()
    mesh = jax.make_mesh((1, 2), ("rows", "columns"), devices=others)
    found = {}
    for name, setting in {
        "mesh": lambda: jax.set_mesh(mesh),
        "default": lambda: jax.default_device(others[1]),
    }.items():
        with (
            setting(),
            jax.default_matmul_precision("bfloat16"),
            mock.patch.object(devices, "placed", wraps=devices.placed) as placed,
        ):
            same = all(np.array_equal(a, expected[key]) for key, a in results(pseudo=False).items())
        used = {device.id for call in placed.call_args_list for device in call.args[1].device_set}
        with setting():
            same &= np.array_equal(stepped(), expected["steps"])
        found[name] = [same, *sorted(used)]
    return found


def disagreements(rank):
    """The errors of calls in which process 1 has its own arguments."""
    points, y = np.random.default_rng(0).random((30, 2)), np.full(30, 0.25)
    errors = []
    for change in (
        {"y": y + 1e-9},
        {"y": np.arange(30) < 8},  # alone, it would never reach a device
        {"y": y * np.nan},  # and this one would be refused before it did
        {"seed": 1},
        {"repetitions": 9000},
        {"problem": Problem.from_points(points[::-1], 8)},
    ):
        arguments = {"problem": Problem.from_points(points, 8), "y": y, "repetitions": 10}
        for function in (sample_roundings, estimate_cost):
            try:
                function(**arguments | (change if rank else {}))
            except ValueError as error:
                errors.append(str(error))
    if rank:  # one process may draw starts on the kernel while the other does not
        large = Problem.from_points(np.random.default_rng(0).random((5000, 2)), 8)
        assert len(open_sets(large, np.where(np.arange(5000) < 250, 0.1, 0), 32, 0)) == 32
        with devices.this_process():  # as in the paper's chain, which a clock can stop
            assert len(sample_roundings(Problem.from_points(points, 8), y, 10)) == 10
    return {"errors": errors}


if __name__ == "__main__":
    output, *cluster = sys.argv[1:]
    if cluster:
        cluster_helpers.join(*cluster)
    jax.config.update("jax_transfer_guard", "disallow")
    more = disagreements(jax.process_index()) if cluster else placements()
    np.savez(output, devices=jax.device_count(), **more, **results(pseudo=not cluster))
