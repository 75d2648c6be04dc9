"""A whole `solve` on the engine: its GPU's form, the caller's settings, and what it compiles."""

import ast
import subprocess
import sys
import threading
from pathlib import Path
from unittest import mock

import jax
import numpy as np
import pytest
from scipy.spatial.distance import cdist

import kclust_jax as kc
import plain
from benchmarks.as_gpu import as_gpu, counting
from gpu_checks import checking_programs
from kclust_jax.rounding import lmp

POINTS = np.random.default_rng(0).random((2400, 2))


def solved(count=2100, k=40):
    solution = kc.solve(kc.Problem.from_points(POINTS[:count], k), tol=1e-3)
    for thread in threading.enumerate():
        if thread.name.startswith("kclust"):
            thread.join()
    return solution


@pytest.fixture(scope="module")
def expected():
    with checking_programs() as names:
        solution = solved()
    assert {"proximal_round", "payments", "tile_gains", "serve", "survey", "clashes"} <= names
    return solution


@pytest.mark.parametrize(
    "setting",
    [
        lambda: jax.set_mesh(jax.make_mesh((1, 1), ("a", "b"), devices=jax.devices()[:1])),
        lambda: jax.default_device(jax.devices()[0]),
        lambda: jax.default_matmul_precision("bfloat16"),
        lambda: jax.enable_x64(True),
    ],
    ids=["mesh", "device", "precision", "x64"],
)
def test_a_callers_setting_changes_no_bit_and_is_left_as_it_was(expected, setting):
    with setting():
        before = dict(jax.config.values), jax.sharding.get_mesh()
        np.testing.assert_equal(vars(solved()), vars(expected))
        assert (dict(jax.config.values), jax.sharding.get_mesh()) == before


def test_the_gpus_programs_prove_an_answer_with_few_waits_and_no_table_sent_twice(monkeypatch):
    monkeypatch.setattr("kclust_jax.engine.device.WIDE_CHUNK", 256)
    monkeypatch.setattr("kclust_jax.engine.nearby.WIDE_JOB", (1, 1024))
    with as_gpu() as tally:
        solution = solved(k=30)
    plain.check_solution(solution, cdist(POINTS[:2100], POINTS[:2100]), 30, tol=1e-3)
    assert tally.launches["drift"] > 0
    assert solution.gap < 0.005
    assert 0 < tally.predicates["proximal_round"] < 100 * solution.iterations
    assert tally.repeats(2 * 2100) == 0 < tally.uploaded_bytes


def test_the_count_of_waits_sees_every_predicate_and_no_static_loop():
    def program(limit):
        def step(_, total):
            total += jax.lax.while_loop(lambda x: x < limit, lambda x: x + 1, 0)
            return jax.lax.cond(total > 5, lambda: total, lambda: total + 1)

        return jax.jit(lambda: jax.lax.fori_loop(0, 3, step, 0))()

    ticks = []
    assert jax.jit(counting(program, lambda: ticks.append(1)))(4) == 13
    jax.effects_barrier()
    assert len(ticks) == 3 * (5 + 1)


def test_nearby_sizes_compile_nothing_new(expected):
    compiled = []

    def listen(event, seconds, **details):
        if event.endswith("backend_compile_duration"):
            compiled.append(details)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        solved(2250, 44)
        assert not compiled
        jax.jit(lambda x: x + 1)(0)
        assert compiled
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def test_a_first_small_fit_never_starts_a_device():
    script = (
        "import numpy as np, kclust_jax as kc; from jax._src import xla_bridge\n"
        "kc.KMedoids(12).fit(np.random.default_rng(0).random((400, 8)))\n"
        "assert not xla_bridge.backends_are_initialized()"
    )
    subprocess.run([sys.executable, "-c", script], check=True)


@pytest.mark.parametrize(("count", "k"), [(40, 5), (400, 30), (2100, 40)])
def test_solve_rounds_with_algorithm_1_at_every_size(count, k, monkeypatch):
    """These costs are far from a metric, so the LP's openings are fractional."""
    costs = np.random.default_rng(0).random((count, count)) + 1
    with mock.patch.object(lmp, "plan", wraps=lmp.plan) as plan:
        kc.solve(kc.Problem.from_distances(costs, k), tol=1e-3, callback=lambda _: plan.called)
    assert plan.called


def test_the_lp_imports_nothing_of_the_search():
    imported = set()
    for path in (Path(kc.__file__).parent / "lp").glob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                imported |= {f"{getattr(node, 'module', '')}.{one.name}" for one in node.names}
    assert "kclust_jax.engine.Table" in imported
    assert not [name for name in imported if "search" in name.split(".")]
