"""The public graph and imbalance kernels, against a version that really makes the copies."""

import jax
import numpy as np
import pytest

from kclust_jax.kernels import imbalance, neighborhood_graph
from paper_helpers import CopyGraph, scattered

SIZE, DELTA = 9, 5


def tied_case(seed):
    """Few distinct distances, duplicates among them, and facilities without copies."""
    rng = np.random.default_rng(seed)
    points = rng.integers(0, 3, (SIZE, 2))
    distances = np.abs(points[:, None] - points[None]).sum(axis=2).astype(np.float32)
    return distances, rng.integers(0, DELTA + 1, SIZE).astype(np.int32)


def plain_arrays(distances, counts):
    graph = CopyGraph(distances, counts, DELTA)
    taken, imbalances = np.zeros((SIZE, SIZE), int), np.zeros((SIZE, DELTA))
    for (target, number), sources in graph.sources.items():
        imbalances[target, number] = graph.imbalance[target, number]
        taken[:, target] = np.bincount([source for source, _ in sources], minlength=SIZE)
    return taken, imbalances


@pytest.mark.parametrize("seed", range(12))
def test_counts_match_real_copies(seed):
    distances, counts = tied_case(seed)
    taken = np.asarray(neighborhood_graph(distances, counts, DELTA))
    imbalances = np.asarray(imbalance(taken, counts, DELTA))
    expected_taken, expected_imbalances = plain_arrays(distances, counts)
    np.testing.assert_array_equal(taken, expected_taken)
    np.testing.assert_allclose(imbalances, expected_imbalances, atol=1e-6)
    np.testing.assert_array_equal(taken.sum(axis=0), np.where(counts > 0, DELTA, 0))
    assert np.rint(imbalances * DELTA).sum() == 0


def test_copies_of_one_facility_differ():
    distances = np.array([[0, 1], [1, 0]])
    counts = np.array([3, 4])
    imbalances = imbalance(neighborhood_graph(distances, counts, 4), counts, 4)
    np.testing.assert_array_equal(imbalances, [[0.25, 0.25, 0.25, 0], [-0.75, 0, 0, 0]])


def test_openings_give_the_graph_of_algorithm_1():
    _, distances = scattered(SIZE, 0)
    y = np.random.default_rng(1).random(SIZE) * (np.arange(SIZE) != 4) * 0.6
    expected = np.zeros((SIZE, SIZE))
    for target in np.flatnonzero(y):
        for source in np.argsort(distances[target]):
            expected[source, target] = min(y[source], 1 - expected[:, target].sum())
    np.testing.assert_allclose(neighborhood_graph(distances, y, 1), expected, atol=1e-6)
    with jax.enable_x64(True):
        np.testing.assert_allclose(neighborhood_graph(distances, y, 1), expected, atol=1e-14)


@pytest.mark.parametrize("x64", [False, True])
@pytest.mark.parametrize("dtype", [np.uint8, np.int64, np.float32])
def test_under_a_callers_jit_and_vmap(dtype, x64):
    cases = [tied_case(seed) for seed in range(3)]
    distances, counts = map(np.stack, zip(*cases, strict=True))

    def both(distances, counts, unit):
        taken = neighborhood_graph(distances, counts, unit)
        return taken, imbalance(taken, counts, DELTA)

    with jax.enable_x64(x64):
        results = jax.jit(jax.vmap(both, (0, 0, None)))(distances, counts.astype(dtype), DELTA)
    for row, case in enumerate(cases):
        for result, expected in zip(results, plain_arrays(*case), strict=True):
            np.testing.assert_allclose(np.asarray(result)[row], expected, atol=1e-6)


def test_memory_is_linear_in_delta():
    delta, counts = 100_000, np.full(SIZE, 40_000, dtype=np.int32)
    taken = neighborhood_graph(tied_case(0)[0], counts, delta)
    program = imbalance.lower(taken, counts, delta).compile()
    assert program.memory_analysis().temp_size_in_bytes < 32 * SIZE * delta
    assert np.rint(np.asarray(program(taken, counts), dtype=float) * delta).sum() == 0


def test_wrong_shapes_are_named():
    with pytest.raises(ValueError, match=r"\(3, 4\).*\(3,\)"):
        neighborhood_graph(np.zeros((3, 4)), np.ones(3), 1)
    with pytest.raises(ValueError, match="delta is 0"):
        imbalance(np.zeros((3, 3)), np.ones(3), 0)
