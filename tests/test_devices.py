"""The same roundings on any number of devices and processes, from kernels fit for a GPU."""

from functools import partial
from types import SimpleNamespace

import jax
import numpy as np
import pytest

import rounding_process
from cluster_helpers import launch
from kclust_jax.kernels import pairwise_distances
from kclust_jax.monte_carlo import estimate_cost
from kclust_jax.problem import Problem
from kclust_jax.rounding import costs, devices, lmp, sample_roundings
from kclust_kernels.lmp import in_lockstep
from kclust_kernels.service import Surcharges, surcharges_due
from paper_helpers import adds_floats_by_scatter

PROBLEM = Problem.from_points(np.random.default_rng(0).random((30, 2)), 8)
Y = np.full(30, 0.25)


@pytest.fixture(scope="module")
def expected():
    return rounding_process.results()


def assert_same(result, expected, device_count):
    assert result.pop("devices") == device_count
    assert {"open", "costs", "estimate"} <= set(result)
    for name, value in result.items():
        np.testing.assert_array_equal(value, expected[name], err_msg=name)


def test_three_devices_give_the_bits_of_one_and_so_do_those_that_the_caller_names(
    tmp_path, expected
):
    (result,) = launch(rounding_process, tmp_path, 3)
    assert "pseudo" in result
    assert result.pop("mesh").tolist() == [True, 1, 2]
    assert result.pop("default").tolist() == [True, 2]
    assert_same(result, expected, 3)


def test_two_processes_each_get_the_bits_of_one_or_an_error_if_they_disagree(tmp_path, expected):
    for result in launch(rounding_process, tmp_path, 2, processes=2):
        errors = result.pop("errors")
        assert len(errors) == 12 and all("processes 0 and 1 disagree" in each for each in errors)
        assert_same(result, expected, 4)


def test_the_batch_loop_makes_no_implicit_transfer(monkeypatch):
    monkeypatch.setattr(
        devices, "_threads", lambda mesh: 1
    )  # the guard covers its own thread alone
    with jax.transfer_guard("disallow"):
        assert sample_roundings(PROBLEM, Y, 3000).costs.shape == (3000,)
        assert estimate_cost(PROBLEM, Y, repetitions=3000).repetitions == 3000
        with pytest.raises(Exception, match="Disallowed host-to-device"):
            pairwise_distances(np.ones((2, 2)), np.ones((2, 2)))


def accelerator(limit, in_use=0):
    """A mesh of one device that says it is a GPU with so much memory."""
    stats = {"bytes_limit": limit, "bytes_in_use": in_use}
    gpu = SimpleNamespace(platform="gpu", memory_stats=lambda: stats)
    return SimpleNamespace(local_devices=[gpu], size=1, is_multi_process=False)


def test_an_accelerator_gets_wide_batches_that_fit_its_own_free_memory():
    assert devices.batch_rows(accelerator(10**9), 1000, 10**7, 4) == devices.ACCELERATOR_ROWS
    assert devices.batch_rows(accelerator(10**9), 1000, 3000) == 4096
    for limit, in_use in [(10**9, 0), (80 * 10**9, 0), (80 * 10**9, 78 * 10**9)]:
        rows = devices.batch_rows(accelerator(limit, in_use), 10**7, 10**7)
        assert 0.3 < rows * 10**7 / (limit - in_use) < 0.8


def test_narrow_work_goes_to_the_cpu_unless_the_caller_named_the_accelerator(monkeypatch):
    gpu = accelerator(10**9)
    monkeypatch.setattr(devices, "offered", lambda: gpu)
    assert devices.mesh_for(32).local_devices == jax.local_devices(backend="cpu")[:1]
    assert devices.mesh_for(1000) is gpu
    monkeypatch.setattr(devices, "_named", lambda: gpu)
    assert devices.mesh_for(32) is gpu


def rounding_call():
    plan = lmp.plan(PROBLEM, Y)
    return plan.kernel, plan.tables, np.zeros(2, np.uint32), np.arange(64, dtype=np.uint32)


def for_cuda(kernel, *arguments, **options):
    text = jax.export.export(kernel, platforms=["cuda"])(*arguments, **options).mlir_module()
    assert "callback" not in text
    return text


def test_the_rounding_lowers_for_cuda_as_a_loop_of_blocks_over_all_lanes():
    text = for_cuda(*rounding_call())
    assert text.count("stablehlo.while") == 2
    assert "xla_cpu" not in text and not adds_floats_by_scatter(text)


def test_the_accelerator_program_is_wide_and_seldom_waits_on_a_support_of_4000(monkeypatch):
    problem, waits = Problem.from_points(np.random.default_rng(0).random((4000, 2)), 8), []
    for opening in (1 / 16, 1 / 4):
        plan = lmp.plan(problem, np.full(4000, opening))
        lanes = devices.batch_rows(accelerator(4 * 10**9), plan.bytes_per_repetition, 10**6)
        assert lanes >= 1024

    def counted(condition, body, state, loop=jax.lax.while_loop):
        def asked(state):
            jax.debug.callback(lambda: waits.append(1))
            return condition(state)

        return loop(asked, body, state)

    monkeypatch.setattr(jax.lax, "while_loop", counted)
    arguments = *plan.tables, np.eye(2, dtype=np.uint32), np.full(2, 4000, np.uint32)
    program = jax.jit(lambda *arguments: in_lockstep(*arguments)).lower(*arguments).compile()
    assert program.memory_analysis().temp_size_in_bytes <= 2 * plan.bytes_per_repetition
    assert np.asarray(program(*arguments)).any(axis=1).all()
    jax.effects_barrier()
    assert 0 < len(waits) <= 4000 / 8


def test_the_accelerator_prices_in_a_fixed_count_of_steps_with_the_same_bits(monkeypatch):
    roundings, y = sample_roundings(PROBLEM, Y, 100), Y[Y > 0]
    expected = costs.Pricer(PROBLEM, roundings.facilities, y).price(roundings.open)
    monkeypatch.setattr(jax.lax, "platform_dependent", lambda *state, cpu, default: default(*state))

    def kernel(*arguments):
        assert "while" not in str(jax.make_jaxpr(partial(surcharges_due.__wrapped__))(*arguments))
        return surcharges_due.__wrapped__(*arguments)

    monkeypatch.setattr(costs, "surcharges_due", kernel)
    found = costs.Pricer(PROBLEM, roundings.facilities, y).price(roundings.open)
    np.testing.assert_array_equal(np.concatenate(found), np.concatenate(expected))


def test_the_check_for_float_scatters_tells_them_from_integer_ones():
    add = jax.jit(lambda values, at: values.at[at].add(1))
    for dtype in (np.float32, np.int32):
        text = for_cuda(add, np.ones(4, dtype), np.zeros(3, np.int32))
        assert adds_floats_by_scatter(text) == (dtype is np.float32)


def test_the_costs_lower_for_cuda_in_float64():
    places = np.zeros(64, np.int32)
    sets = Surcharges(places, places, np.zeros(64), places > 0, np.int32(4))
    with jax.enable_x64(True):
        text = for_cuda(surcharges_due, sets, np.ones((32, 8), bool))
    assert "tensor<64xf64>" in text and not adds_floats_by_scatter(text)


@pytest.mark.parametrize(
    "metric", ["euclidean", "sqeuclidean", "manhattan", "chebyshev", "cosine", "haversine"]
)
def test_distances_lower_for_cuda(metric):
    a, b = np.ones((5, 2), np.float32), np.ones((3, 2), np.float32)
    assert "tensor<5x3xf32>" in for_cuda(pairwise_distances, a, b, metric=metric)


@pytest.mark.skipif(jax.default_backend() != "cpu", reason="about XLA's compiler for CPUs")
def test_a_cpu_runs_the_rounding_as_one_native_function_that_updates_in_place():
    kernel, *arguments = rounding_call()
    text = kernel.lower(*arguments).compile().as_text()
    loops, entry = text.split("\nENTRY")
    assert " while(" not in entry
    assert 'xla_cpu_small_call="true"' in entry
    graph = arguments[0][1]
    assert f"u32[{len(graph.link)}]{{0}} copy(" not in loops
    assert loops.count(f"u32[{len(graph.mass)}]{{0}} copy(") == len(graph) - 1  # the resets


def test_nearby_sizes_and_any_number_of_repetitions_share_one_program():
    compiled = []

    def listen(event, seconds, **details):
        compiled.extend([event] * event.endswith("backend_compile_duration"))

    sample_roundings(PROBLEM, Y, 1)
    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        for size, repetitions in [(8, 16), (50, 256), (110, 3000), (250, 20)]:
            problem = Problem.from_points(np.random.default_rng(size).random((size, 2)), 4)
            sample_roundings(problem, np.full(size, 0.5), repetitions, seed=size)
        assert not compiled
        jax.jit(lambda x: x + 1)(0)
        assert compiled
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
