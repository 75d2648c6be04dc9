"""Each table's kernels against the whole matrix from SciPy, stored or streamed."""

from types import SimpleNamespace
from unittest import mock

import jax
import numpy as np
import pytest
from scipy.spatial.distance import cdist

import kclust_jax as kc
import plain
from gpu_checks import checking_programs
from kclust_jax.engine import placement, rows, table_for
from kclust_jax.engine.placement import Placement
from kclust_jax.problem.space import joined
from kclust_jax.rounding import devices
from kclust_jax.watch import Watch

RANDOM = np.random.default_rng(0)
CLIENTS, SITES = RANDOM.random((700, 9)), RANDOM.random((1500, 9))
SITES[:100] = CLIENTS[:100]
WEIGHTS = RANDOM.integers(0, 4, 700) * RANDOM.lognormal(size=700)
EVERY = np.arange(len(SITES))


def points(dimension, metric, shift=0, **options):
    clients, sites = CLIENTS[:, :dimension] + shift, SITES[:, :dimension] + shift
    problem = kc.Problem.from_points(
        clients, 20, facilities=sites, metric=metric, weights=WEIGHTS, **options
    )
    return problem, cdist(clients, sites, metric)


def matrix(keep=np.array):
    distances = cdist(CLIENTS, SITES) * 1e40
    distances[::7, 1::3] = np.inf
    return kc.Problem.from_distances(keep(distances), 20, weights=WEIGHTS), distances


@pytest.fixture(autouse=True)
def programs():
    with checking_programs() as names:
        yield names


@pytest.fixture
def little_memory(monkeypatch):
    monkeypatch.setattr(Placement, "memory", 1)


def check_table(table, distances, precision=1e-4):
    problem, random = table.problem, np.random.default_rng(1)
    reached = np.where(distances <= problem.max_distance, distances, np.inf)
    costs = plain.cost_matrix(reached, problem.power, WEIGHTS)
    typical = np.quantile(distances, 0.05, axis=1, method="lower") * random.uniform(0.7, 1.3, 700)
    multipliers = WEIGHTS * typical**problem.power
    some = np.sort(random.choice(EVERY, 600, replace=False))

    true = np.maximum(multipliers[:, None] - costs, 0).sum(axis=0)
    for facilities in (some, EVERY):
        gains = table.gains(multipliers, facilities, Watch())
        np.testing.assert_allclose(gains.likely, true[facilities], atol=50 * precision * true.max())
    assert (gains.most >= true).all()
    np.testing.assert_allclose(gains.most, true, atol=50 * precision * true.max())

    origins, units = multipliers / 2, np.where(WEIGHTS > 0, multipliers, multipliers.max())
    blocks = table.blocks(multipliers, some, origins, units, Watch())
    tiles, positions, values, flipped = (np.asarray(part)[: blocks.used] for part in blocks[:4])
    np.testing.assert_array_equal(values, flipped.swapaxes(2, 3))
    clients, positions = np.broadcast_arrays(table.members[tiles][:, :, None], positions[..., None])
    real = (clients >= 0) & (positions < len(some)) & (WEIGHTS[clients] > 0)
    clients, positions = clients[real], positions[real]
    listed = np.zeros((700, len(some)), int)
    np.add.at(listed, (clients, positions), 1)
    assert listed.max() == 1
    assert listed[costs[:, some] < multipliers[:, None] * (1 - precision)].all()
    wanted = (costs[clients, some[positions]] - origins[clients]) / units[clients]
    np.testing.assert_allclose(values[real], wanted, rtol=precision, atol=precision)

    pairs = joined(table.near(typical, some))
    found = np.full(listed.shape, np.inf)
    found[pairs.clients, pairs.facilities] = pairs.values
    near = np.where(distances[:, some] < typical[:, None], distances[:, some], np.inf)
    np.testing.assert_allclose(found, near, rtol=1e-12)

    labels, lengths = table.assign(some[:20])
    np.testing.assert_allclose(lengths, distances[:, some[:20]].min(axis=1), rtol=1e-12)
    np.testing.assert_allclose(lengths, distances[np.arange(700), some[labels]], rtol=1e-12)
    lowest = np.sort(costs[:, some[:20]], axis=1)[:, :3]
    np.testing.assert_allclose(table.ranked(some[:20], 3), lowest, rtol=precision)


@pytest.mark.parametrize(
    ("kind", "tol", "case"),
    [
        ("NearbyTable", 1e-4, lambda: points(2, "euclidean", shift=1e6, max_distance=0.13)),
        ("NearbyTable", 1e-9, lambda: points(3, "cityblock", power=3)),
        ("FeatureTable", 1e-4, lambda: points(9, "euclidean", shift=1e4)),
        ("FeatureTable", 1e-4, lambda: points(9, "cityblock", power=2)),
        ("MatrixTable", 1e-4, matrix),
        ("FetchedTable", 1e-4, lambda: matrix(np.asfortranarray)),
    ],
)
def test_a_table_matches_the_matrix(kind, tol, case, programs):
    problem, distances = case()
    table = table_for(problem, tol, Watch(), compiled=True)
    assert type(table).__name__ == kind
    check_table(table, distances, tol)
    assert "fill" in programs


@pytest.mark.parametrize("dtype", ["uint8", ">f4", "float64"])
def test_a_matrix_of_any_type_assigns_exactly_where_float32_ties(dtype):
    distances = np.round(cdist(CLIENTS, SITES) * 9).astype(dtype)
    if dtype == "float64":
        distances += 1e-9 * np.random.default_rng(0).random(distances.shape)
        distances[5, ::5] = np.inf
    table = table_for(kc.Problem.from_distances(distances, 20), 1e-4, Watch(), compiled=True)
    for centers in (EVERY[::5], EVERY[:1]):
        labels, lengths = table.assign(centers)
        np.testing.assert_array_equal(lengths, distances[:, centers].min(axis=1))
        np.testing.assert_array_equal(lengths, distances[np.arange(700), centers[labels]])


def test_features_past_the_budget_are_streamed(little_memory):
    problem, distances = points(9, "euclidean")
    table = table_for(problem, 1e-4, Watch(), compiled=True)
    assert len(table.rows) < len(SITES)
    check_table(table, distances)


def test_a_memory_map_past_the_budget_is_streamed_a_page_at_a_time(little_memory, tmp_path):
    def mapped(distances):
        np.save(tmp_path / "matrix.npy", distances)
        return np.load(tmp_path / "matrix.npy", mmap_mode="r")

    problem, distances = matrix(mapped)
    with mock.patch.object(problem.space, "distances", wraps=problem.space.distances) as read:
        table = table_for(problem, 1e-4, Watch(), compiled=True)
        table.gains(WEIGHTS, EVERY, Watch())
    assert len(table.rows) < len(SITES)
    assert max(len(EVERY[call.args[1]]) for call in read.call_args_list) <= rows.PAGE
    check_table(table, distances)


@pytest.mark.parametrize("keep", [np.array, np.asfortranarray])
def test_a_matrix_that_fits_is_read_once(keep):
    problem, _ = matrix(keep)
    table = table_for(problem, 1e-4, Watch(), compiled=True)
    first = table.gains(WEIGHTS * 1e40, EVERY, Watch())
    with mock.patch.object(problem.space, "distances", side_effect=AssertionError):
        np.testing.assert_array_equal(table.gains(WEIGHTS * 1e40, EVERY, Watch()), first)
        table.blocks(WEIGHTS * 1e40, EVERY[::9], 0 * WEIGHTS, 1e40 + WEIGHTS, Watch())


def test_a_gpus_programs_for_features_match_the_matrix(monkeypatch):
    monkeypatch.setattr(Placement, "wide", True)
    monkeypatch.setattr("kclust_jax.engine.device.WIDE_CHUNK", 64)
    problem, distances = points(9, "euclidean")
    check_table(table_for(problem, 1e-4, Watch(), compiled=True), distances)


def gpu(limit):
    device = SimpleNamespace(platform="gpu", memory_stats=lambda: {"bytes_limit": limit})
    return SimpleNamespace(local_devices=[device], size=1, is_multi_process=False)


def test_rows_are_sized_from_the_devices_own_memory(monkeypatch):
    assert Placement(gpu(5 * 10**7)).memory == 5 * 10**7
    problem = kc.Problem.from_points(CLIENTS, 5, facilities=RANDOM.random((9000, 9)))
    for limit in (5 * 10**7, 10**8):
        monkeypatch.setattr(Placement, "memory", limit)
        assert 0.2 < table_for(problem, 1e-4, Watch()).rows.nbytes / limit < 0.5


def test_work_too_narrow_for_a_gpu_goes_to_the_cpu_unless_the_caller_named_it(monkeypatch):
    card = gpu(10**9)
    for module in (devices, placement):
        monkeypatch.setattr(module, "offered", lambda: card)
    narrow, many, deep = (
        kc.Problem.from_points(RANDOM.random(shape), 5)
        for shape in [(5000, 2), (50_000, 2), (5000, 100)]
    )
    assert placement.devices_for(narrow).local_devices == jax.local_devices(backend="cpu")[:1]
    assert placement.devices_for(many) is placement.devices_for(deep) is card
    monkeypatch.setattr(devices, "_named", lambda: card)
    assert placement.devices_for(narrow) is card
