"""Distances that are dear to compute or to hold: once each, streamed, and under a time limit."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist

import kclust_jax as kc
from kclust_jax import machine, watch

RANDOM = np.random.default_rng(0)
PLACES = RANDOM.normal(100.0 * RANDOM.integers(4, size=1100))
LENGTHS = cdist(PLACES[:, None], PLACES[:, None])
GROUPS = [PLACES[np.rint(PLACES / 100) == group] for group in range(4)]
OPTIMUM = sum(np.abs(group - np.median(group)).sum() for group in GROUPS)


def test_a_function_is_called_once_per_pair_on_the_device_too(compile_early):
    calls, lengths = [], LENGTHS.tolist()

    def metric(a, b):
        calls.append(1100 * a + b)
        return lengths[a][b]

    model = kc.KMedoids(4, metric, random_state=0).fit(list(range(1100)))
    assert model.inertia_ == pytest.approx(OPTIMUM, rel=1e-4)
    assert np.bincount(calls).max() == 1


def test_a_memory_map_may_be_larger_than_memory(compile_early, tmp_path, monkeypatch):
    np.save(tmp_path / "matrix.npy", LENGTHS)
    matrix = np.load(tmp_path / "matrix.npy", mmap_mode="r")
    monkeypatch.setattr(machine, "memory", lambda: matrix.nbytes - 1)
    model = kc.KMedoids(4, "precomputed", random_state=0).fit(matrix)
    assert model.inertia_ == pytest.approx(OPTIMUM, rel=1e-4)
    assert 0.999 * OPTIMUM < model.lower_bound_ <= OPTIMUM
    with pytest.raises(ValueError, match=r"weight 0 needs about .*Problem\.from_distances"):
        model.fit(matrix, sample_weight=np.arange(1100))


@pytest.mark.parametrize("limit", [20_000, 40_000])
def test_a_time_limit_holds_under_a_slow_function(limit, monkeypatch):
    calls, places = [], PLACES[:300]
    monkeypatch.setattr(watch, "monotonic", lambda: len(calls))  # a call takes a second
    model = kc.KMedoids(
        4, lambda a, b: calls.append(a) or abs(a - b), time_limit=limit, random_state=0
    ).fit(places)
    assert len(calls) <= 1.2 * limit
    best = kc.KMedoids(4, random_state=0).fit(places[:, None])
    assert model.lower_bound_ <= best.inertia_ <= 1.001 * model.inertia_ <= 1.2 * best.inertia_


@pytest.mark.parametrize("limit", [100_000, 310_000, 450_000, 600_000])
def test_past_its_limit_a_run_on_the_device_measures_only_its_answer(
    limit, compile_early, monkeypatch
):
    calls, lengths, k = [], LENGTHS.tolist(), 50
    monkeypatch.setattr(watch, "monotonic", lambda: len(calls))
    model = kc.KMedoids(
        k, lambda a, b: calls.append(a) or lengths[a][b], time_limit=limit, random_state=0
    ).fit(list(range(1100)))
    assert limit <= len(calls) <= limit + 1100 * (k + 10)
    assert model.inertia_ == pytest.approx(LENGTHS[:, model.medoid_indices_].min(axis=1).sum())
