"""Limits from control groups, and work in a forked process."""

import os
import subprocess
import sys

import psutil
import pytest

from kclust_jax import checks, machine

VERSION_2 = "30 1 0:26 {top} {root}/my\\040groups rw shared:4 - cgroup2 cgroup2 rw\n"
VERSION_1 = (
    "21 1 8:1 / / rw - ext4 /dev/sda1 rw\n"
    "31 1 0:27 / {root}/cpu,cpuacct rw - cgroup cgroup rw,cpu,cpuacct\n"
    "32 1 0:28 / {root}/cpuset rw - cgroup cgroup rw,cpuset\n"
    "33 1 0:29 / {root}/memory rw - cgroup cgroup rw,memory\n"
)
LAYOUTS = {
    "a limit above the process's own group": {
        "mountinfo": VERSION_2.replace("{top}", "/"),
        "cgroup": "0::/slurm/job_7/step_0\n",
        "my groups/slurm/memory.max": "9000000",
        "my groups/slurm/job_7/memory.max": "4000000",
        "my groups/slurm/job_7/cpu.max": "250000 100000",
        "my groups/slurm/job_7/step_0/memory.max": "max",
        "my groups/slurm/job_7/step_0/cpu.max": "max 100000",
        "my groups/slurm/job_8/memory.max": "1000",
    },
    "a container that sees only its own part": {
        "mountinfo": VERSION_2.replace("{top}", "/pods/a"),
        "cgroup": "0::/pods/a/service\n",
        "my groups/cpu.max": "150000 50000",
        "my groups/service/memory.high": "4000000",
    },
    "the first version": {
        "mountinfo": VERSION_1,
        "cgroup": "4:memory:/job\n3:cpuset:/other\n2:cpu,cpuacct:/a/b\n0::/\n",
        "memory/memory.limit_in_bytes": "9223372036854771712",
        "memory/job/memory.limit_in_bytes": "4000000",
        "memory/other/memory.limit_in_bytes": "1000",
        "cpu,cpuacct/a/cpu.cfs_quota_us": "300000",
        "cpu,cpuacct/a/cpu.cfs_period_us": "100000",
        "cpu,cpuacct/a/b/cpu.cfs_quota_us": "-1",
        "cpu,cpuacct/a/b/cpu.cfs_period_us": "100000",
    },
}


@pytest.fixture
def process(tmp_path, monkeypatch):
    """An empty stand-in for /proc/self, on a machine with 64 cores."""
    monkeypatch.setattr(machine, "PROCESS", tmp_path)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    return tmp_path


@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_tightest_enclosing_limit_counts(layout, process):
    for name, text in LAYOUTS[layout].items():
        (process / name).parent.mkdir(parents=True, exist_ok=True)
        (process / name).write_text(text.format(root=process))
    assert (machine.cores(), checks.memory_limit()) == (3, 2_000_000)


def test_without_control_groups_the_machine_counts(process):
    assert (machine.cores(), machine.memory()) == (64, psutil.virtual_memory().total)


FORKING = """
import multiprocessing
import numpy as np

def points(count):
    return np.random.default_rng(0).random((count, 2))

def knapsack():
    import highspy
    model, sizes = highspy.Highs(), np.random.default_rng(0).integers(1, 50, (5, 25))
    model.setOptionValue("output_flag", False)
    model.setOptionValue("threads", 4)  # a pool, however few cores there are
    taken = model.addBinaries(25)
    for row in sizes[1:]:
        model.addConstr((row * taken).sum() <= 300)
    model.maximize((sizes[0] * taken).sum())
    return model.getObjectiveValue()

def fit(count=300):
    import kclust_jax as kc
    return kc.KMedoids(20, random_state=0).fit(points(count)).inertia_

def sparse_fit():
    import kclust_jax as kc
    from scipy import sparse
    table = sparse.random_array((60, 500), density=0.05, rng=0)
    return kc.KMedoids(3, "manhattan", random_state=0).fit(table).inertia_

def rounding():
    import kclust_jax as kc
    problem = kc.Problem.from_points(points(20), 5)
    return kc.sample_roundings(problem, np.full(20, 0.25), 2).open.shape

def forked(*tasks):
    with multiprocessing.get_context("fork").Pool(1) as pool:
        results = []
        for task, *arguments in tasks:
            try:
                results.append(pool.apply_async(task, arguments).get(100))
            except RuntimeError as error:
                results.append("spawn" if "spawn" in str(error) else error)
        return results
"""

SCRIPTS = {
    "after fits and JAX": """
here = [knapsack(), fit(), sparse_fit()]
import jax
jax.numpy.ones(3).sum().item()
there = forked([knapsack], [fit], [sparse_fit], [fit, 6000], [rounding])
assert there[:3] == here and there[3:] == ["spawn"] * 2, there
""",
    "before the import": """
import jax
jax.numpy.ones(3).sum().item()
best = knapsack()
there = forked([fit], [knapsack], [fit, 6000])
assert there[0] > 0 and there[1:] == [best, "spawn"], there
""",
    "before JAX starts": """
fit()
assert forked([rounding]) == [(2, 20)]
""",
}


@pytest.mark.skipif(sys.platform != "linux", reason="elsewhere, workers are spawned")
@pytest.mark.parametrize("moment", SCRIPTS)
def test_a_forked_worker_answers_or_names_spawn(moment):
    run = subprocess.run(
        [sys.executable, "-c", FORKING + SCRIPTS[moment]], capture_output=True, text=True
    )
    assert run.returncode == 0, run.stderr


ENTRY_POINTS = """
import numpy as np
from jax._src.xla_bridge import backends_are_initialized
from scipy import sparse

import kclust_jax as kc
from kclust_jax import machine

machine._FORKS.jax_lost = True
points = np.random.default_rng(0).random((5000, 6))
few, y = points[:12], np.full(12, 0.25)
small, ys = kc.Problem.from_points(few, 3), np.tile(y, (2, 1))
filtering = kc.paper.filter_clients(small, y)
gapped = kc.Problem.from_distances(np.random.default_rng(0).uniform(1, 2, (20, 20)), 3)
road = kc.Problem.from_graph(sparse.diags_array(np.ones(4999), offsets=1), 3)

answering = {
    "solve": lambda: kc.solve(gapped),
    "sweep": lambda: kc.sweep(small, [1, 2]),
    "solve_lp": lambda: [kc.solve_lp(small, solver=solver) for solver in ("auto", "highs")],
    "verify": lambda: kc.verify(small, kc.solve(small)),
    "KMedoids": lambda: kc.KMedoids(3).fit(few).predict(points),
}
others = {
    "solve": lambda: kc.solve(kc.Problem.from_points(points, 3)),
    "solve in the plane": lambda: kc.solve(kc.Problem.from_points(points[:, :2], 3)),
    "solve on roads": lambda: kc.solve(road),
    "solve exactly": lambda: kc.solve(gapped, exact=True),
    "solve as in the paper": lambda: kc.solve(gapped, method="paper"),
    "solve with capacities": lambda: kc.solve(kc.Problem.from_points(few, 3, capacities=4)),
    "solve_lp": lambda: kc.solve_lp(small, solver="jax"),
    "KMeans": lambda: kc.KMeans(3).fit(few).predict(points),
    "sample_roundings": lambda: kc.sample_roundings(small, y, 2, method="pseudo").costs,
    "iter_roundings": lambda: next(kc.iter_roundings(small, y, 2)).costs,
    "sample_many": lambda: kc.sample_many(small, [np.arange(12.0) // 9], 2)[0].costs,
    "estimate_cost": lambda: kc.estimate_cost(small, y, repetitions=9),
    "round_cores": lambda: kc.paper.round_cores(filtering, repetitions=2),
    "round_pipage": lambda: kc.paper.round_pipage(filtering, ys),
    "iterate": lambda: kc.paper.iterate(small, ys),
    "balanced_update": lambda: kc.paper.balanced_update(small, ys),
    "unbalanced_update": lambda: kc.paper.unbalanced_update(small, ys),
    "k_center": lambda: kc.paper.k_center(small, ys),
    "reduce_to_k": lambda: kc.paper.reduce_to_k(gapped),
    "solve_sparse": lambda: kc.paper.solve_sparse(small, range(5)),
    "sparse_instances": lambda: kc.paper.sparse_instances(small, t=1, budget=2),
    "pairwise_distances": lambda: kc.kernels.pairwise_distances(few, few),
    "neighborhood_graph": lambda: kc.kernels.neighborhood_graph(np.eye(12), y, 1),
    "imbalance": lambda: kc.kernels.imbalance(np.eye(12), np.ones(12, int), 4),
}
for calls in (answering, others):
    for name, call in calls.items():
        try:
            call()
        except RuntimeError as error:
            assert calls is others and "spawn" in str(error), name
        assert not backends_are_initialized(), f"{name} reaches JAX"

offered = [(module, name) for module in (kc, kc.paper, kc.kernels) for name in module.__all__]
functions = {name for module, name in offered if name.islower() and callable(getattr(module, name))}
assert functions - {*answering, *others} == {"filter_clients", "read_problem"}
"""


def test_no_entry_point_reaches_jax_where_it_would_hang():
    run = subprocess.run([sys.executable, "-c", ENTRY_POINTS], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
