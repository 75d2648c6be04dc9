"""One process of a solve over several devices: `OUTPUT [ADDRESS PROCESSES RANK]`."""

import sys
import time
from collections import Counter
from contextlib import contextmanager
from itertools import count
from unittest import mock

import jax
import numpy as np
from scipy.spatial.distance import cdist

import cluster_helpers
import kclust_jax as kc
from kclust_jax import stages
from kclust_jax.engine import placement, shared, table_for, together
from kclust_jax.watch import Watch

_RANDOM = np.random.default_rng(0)
POINTS = np.tile(_RANDOM.random((10, 8)), (210, 1)) + 0.06 * _RANDOM.normal(size=(2100, 8))
K, TOL = 10, 1e-2
COSTS = {
    "plane": lambda: cdist(POINTS[:, :2], POINTS[:, :2]),
    "features": lambda: cdist(POINTS, POINTS),
    "matrix": lambda: cdist(POINTS[:, :3], POINTS[:, :3], "cityblock"),
}


def problem(kind):
    if kind == "matrix":
        return kc.Problem.from_distances(COSTS[kind](), K)
    return kc.Problem.from_points(POINTS[:, :2] if kind == "plane" else POINTS, K)


def fields(name, result):
    return {f"{name}.{key}": value for key, value in vars(result).items() if value is not None}


@contextmanager
def work_done(saved, name):
    """Save each device's share of the LP's blocks, and of the clients or jobs that are priced."""
    blocks, priced, compiled = Counter(), Counter(), placement._compiled

    def watched(mesh, run, kernel, *how):
        def program(*arguments):
            if kernel.__name__ == "proximal_round":
                blocks["all"] += int(arguments[0].filled)
                spare = len(arguments[1].scales) - 1
                for shard in arguments[0].tiles.addressable_shards:
                    blocks[shard.device] += int((np.asarray(shard.data) < spare).sum())
            elif kernel.__name__.endswith("gains") and mesh.size > 1:
                divided = arguments[0][0] if kernel.__name__ == "gains" else arguments[1]
                priced["all"] += divided.size
                for shard in divided.addressable_shards:
                    priced[shard.device] += shard.data.size
            return compiled(mesh, run, kernel, *how)(*arguments)

        return program

    with mock.patch.object(placement, "_compiled", watched):
        yield
    saved[f"{name}:blocks"] = [blocks[device] / blocks["all"] for device in jax.local_devices()]
    saved[f"{name}:priced"] = [priced[device] / priced["all"] for device in jax.local_devices()]


def results(kind, function=kc.solve):
    saved = {}
    with work_done(saved, kind):
        saved |= fields(kind, function(problem(kind), tol=TOL))
    return saved


def placements():
    """The devices that hold a table's blocks, under each way to name some."""
    others, plane, found = jax.devices()[1:], problem("plane"), {}
    ones = np.ones(plane.n_clients)

    def made():
        table = shared(table_for(plane, TOL, Watch()), TOL, Watch())
        return table.blocks(ones / 9, np.arange(50), ones, ones, Watch())

    for name, setting in {
        "mesh": lambda: jax.set_mesh(jax.make_mesh((1, 2), ("a", "b"), devices=others)),
        "default": lambda: jax.default_device(others[1]),
    }.items():
        with setting():
            blocks = together(plane, (), Watch(), made)
        found[name] = sorted(device.id for device in blocks.costs.devices())
    return found


def troubles(rank):
    """Calls in which the processes' clocks, callbacks or arguments differ."""
    plane, saved = problem("plane"), {}
    with work_done(saved, "ample"):
        saved |= fields("ample", kc.solve(plane, tol=TOL, time_limit=1e4))
    for number, limit in enumerate([0, 0.03, 0.2]):
        time.sleep(0.02 * rank)
        saved |= fields(f"limited{number}", kc.solve(plane, tol=1e-5, time_limit=limit))
    for calls in (0, 11, 30):
        counter = count()
        stop = (lambda _, now=counter, last=calls: next(now) >= last) if rank else None
        saved |= fields(f"stopped{calls}", kc.solve(plane, tol=TOL, callback=stop))
    # Process 1 alone finds its time up, and leaves the LP for the search.
    with mock.patch.object(stages, "_out_of_time", lambda state, _: rank and state.rounds >= 2):
        saved |= fields("parted", kc.solve(plane, tol=TOL))
    saved |= fields("lp", kc.solve_lp(plane, tol=1e-5, time_limit=0.2))
    in_search = (lambda progress: progress.stage == "search") if rank else None
    saved["swept"] = len(kc.sweep(plane, [K, K + 1], tol=1e-5, callback=in_search))
    weights = np.where(np.arange(len(POINTS)) == 1234, 1 + 99 * rank, 1)
    own = kc.Problem.from_points(POINTS[:, :2], K, weights=weights)
    saved |= fields("own", kc.solve(own, tol=TOL))
    try:
        kc.solve(plane, tol=TOL, callback=lambda progress: 1 / (1 - rank) < 0)
        saved["raised"] = False
    except ZeroDivisionError:
        saved["raised"] = True
    return saved


if __name__ == "__main__":
    output, *cluster = sys.argv[1:]
    if cluster:
        cluster_helpers.join(*cluster)
        saved = results("plane") | results("matrix", kc.solve_lp)
        saved |= troubles(jax.process_index())
    else:
        saved = results("features") | placements()
    np.savez(output, listening=cluster_helpers.listening(), **saved)
