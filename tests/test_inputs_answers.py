"""Unusual inputs that must get a right answer."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.spatial.distance import cdist, pdist, squareform
from sklearn.metrics.pairwise import haversine_distances

import kclust_jax as kc
import plain

pytestmark = pytest.mark.usefixtures("compile_early")

RANDOM = np.random.default_rng(0)
POINTS = RANDOM.random((24, 2))
MATRIX = cdist(POINTS, POINTS)
OPTIMUM = plain.optimum(MATRIX, 3)


def solved(problem, costs, fixed=()):
    solution = kc.solve(problem)
    plain.check_solution(solution, costs, problem.k, fixed)
    return solution


@pytest.mark.parametrize(
    ("points", "k"),
    [([[1], [1], [1]], 2), ([[0], [0], [5], [5], [5], [9]], 4), ([[i % 7] for i in range(90)], 7)],
)
@pytest.mark.parametrize("as_matrix", [False, True])
def test_duplicates_give_distinct_centers_each_in_its_own_cluster(points, k, as_matrix):
    costs = cdist(points, points)
    problem = (
        kc.Problem.from_distances(costs, k) if as_matrix else kc.Problem.from_points(points, k)
    )
    solution = solved(problem, costs)
    assert solution.labels[solution.centers].tolist() == list(range(k))
    assert (solution.cost, solution.gap, solution.status) == (0, 0, "optimal")


@pytest.mark.parametrize(("count", "k"), [(24, 1), (24, 24), (1, 1)])
def test_extreme_k_is_exact(count, k):
    costs = MATRIX[:count, :count]
    with np.errstate(all="raise"):
        solution = solved(kc.Problem.from_points(POINTS[:count], k), costs)
    assert solution.cost == pytest.approx(plain.optimum(costs, k), rel=1e-12)
    assert solution.gap < 1e-9


@pytest.mark.parametrize(("count", "dimension"), [(24, 2), (1200, 2), (1200, 20)])
@pytest.mark.parametrize(("shift", "scale"), [(1e8, 1), (0, 1e-9), (0, 1e12)])
def test_shifts_and_scales_keep_the_centers(count, dimension, shift, scale):
    random = np.random.default_rng(1)
    points = 4 * random.normal(size=(3, dimension))[np.arange(count) % 3]
    points = np.round(1024 * (points + random.normal(size=points.shape))) / 1024
    expected = kc.solve(kc.Problem.from_points(points, 3), tol=1e-6)
    found = kc.solve(kc.Problem.from_points(points * scale + shift, 3), tol=1e-6)
    assert found.centers.tolist() == expected.centers.tolist()
    assert found.cost == pytest.approx(expected.cost * scale, rel=1e-9)
    assert found.gap < 1e-4


def test_integer_weights_cost_what_repeated_rows_do():
    weights = np.arange(24) % 4
    repeated = kc.Problem.from_points(np.repeat(POINTS, weights, axis=0), 3, facilities=POINTS)
    weighted = kc.Problem.from_points(POINTS, 3, weights=weights)
    solution = solved(weighted, plain.cost_matrix(MATRIX, weights=weights))
    assert solution.cost == pytest.approx(kc.solve(repeated).cost)


@pytest.mark.parametrize("shape", [(9, 14), (14, 9), (12, 12)])
def test_rows_are_clients(shape):
    costs = np.random.default_rng(2).random(shape)
    solution = solved(kc.Problem.from_distances(costs, 3), costs)
    assert solution.cost == pytest.approx(plain.optimum(costs, 3))


@pytest.mark.parametrize("far", [np.inf, 9999, 1e9])
@pytest.mark.parametrize("size", [8, 300])
def test_far_pairs_cost_no_accuracy(far, size):
    """Four regions with a center each: the optimum is the sum of their best columns."""
    points = np.random.default_rng(3).random((4 * size, 2))
    regions = np.arange(4 * size) % 4
    costs = np.where(regions[:, None] == regions, cdist(points, points), far)
    optimum = sum(costs[r::4, r::4].sum(axis=0).min() for r in range(4))
    problem = kc.Problem.from_distances(costs, 4)
    solution = solved(problem, costs)
    assert solution.cost == pytest.approx(optimum, rel=1e-4)
    assert solution.status == "optimal"
    assert kc.solve_lp(problem).value == pytest.approx(optimum, rel=1e-4)


def test_a_graph_in_pieces_gets_a_center_in_each():
    ends = np.array([(0, 1), (1, 2), (3, 4), (4, 5), (5, 6), (6, 7)]).T
    graph = sparse.coo_array(([1, 2, 5, 0, 1, 1], tuple(ends)), shape=(9, 9))
    solution = kc.solve(kc.Problem.from_graph(graph, 3))
    assert solution.labels.tolist() == [0, 0, 0, 1, 1, 1, 1, 1, 2]
    assert (solution.cost, solution.status) == (3 + 8, "optimal")


def test_graph_facilities_are_positions_in_their_list():
    path = sparse.diags_array(np.ones(6), offsets=1)
    solution = kc.solve(kc.Problem.from_graph(path, 2, facilities=[6, 1, 0], fixed=[0]))
    assert (solution.centers.tolist(), solution.cost) == ([0, 1], 7)


def test_a_client_of_weight_zero_need_not_be_reached():
    costs = [[1, 2], [np.inf, np.inf], [4, 1]]
    solution = kc.solve(kc.Problem.from_distances(costs, 1, weights=[1, 0, 1]))
    assert (solution.labels.tolist(), solution.cost) == ([0, -1, 0], 3)


def test_costs_far_from_a_metric_are_never_optimal_unproven():
    """Every two of four facilities serve a client of their own, so half of each is free."""
    pairs = [(a, b) for a in range(4) for b in range(a)]
    costs = np.array([[0 if i in pair else 100 for i in range(4)] for pair in pairs])
    solution = solved(kc.Problem.from_distances(costs, 2), costs)
    assert (solution.cost, solution.lower_bound, solution.status) == (100, 0, "feasible")


def test_a_condensed_vector_is_its_square_matrix():
    problem = kc.Problem.from_distances(pdist(POINTS), 3)
    np.testing.assert_array_equal(problem.costs(), squareform(pdist(POINTS)))
    assert solved(problem, MATRIX).cost == pytest.approx(OPTIMUM)


def read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


CONTAINERS = {
    "list": np.ndarray.tolist,
    "uint8": lambda array: array.astype(np.uint8),
    "float32": lambda array: array.astype(np.float32),
    "strided": lambda array: np.repeat(array, 2, axis=1)[:, ::2],
    "column-major": np.asfortranarray,
    "read-only": read_only,
    "jax": jnp.asarray,
    "frame": pd.DataFrame,
}


@pytest.mark.parametrize("container", [*CONTAINERS, "sparse"])
def test_any_container_gives_the_same_answer_and_is_untouched(container):
    points = np.round(POINTS * 120)
    matrix = cdist(points, points, "cityblock")
    convert = CONTAINERS.get(container, sparse.csr_array)
    builders = [
        (points, lambda data: kc.Problem.from_points(data, np.int64(3), metric="l1", power=2))
    ]
    if container != "sparse":
        builders.append(
            (matrix, lambda data: kc.Problem.from_distances(data, np.int64(3), power=2))
        )
    for array, build in builders:
        given = convert(array.copy())
        assert solved(build(given), matrix**2).cost == plain.optimum(matrix**2, 3)
        np.testing.assert_array_equal(given.toarray() if container == "sparse" else given, array)


def great_circles(a, b):
    return 6371.0088 * haversine_distances(np.radians(a), np.radians(b))


@pytest.mark.parametrize(
    ("metric", "reference"),
    [
        *[
            (name, name)
            for name in ("euclidean", "sqeuclidean", "cityblock", "cosine", "chebyshev")
        ],
        ("l2", "euclidean"),
        ("l1", "cityblock"),
        ("manhattan", "cityblock"),
        ("infinity", "chebyshev"),
        ("haversine", None),
        ("canberra", "canberra"),
        (lambda a, b: np.abs(a - b).sum(), "cityblock"),
    ],
)
def test_metrics_match_scipy_and_scikit_learn(metric, reference):
    points = (POINTS - 0.5) * [170, 350]
    expected = cdist(points, points, reference) if reference else great_circles(points, points)
    problem = kc.Problem.from_points(points, 3, metric=metric)
    np.testing.assert_allclose(problem.costs(), expected, rtol=1e-9, atol=1e-14)
    assert solved(problem, expected).cost == pytest.approx(plain.optimum(expected, 3))
    if isinstance(metric, str) and metric != "canberra":
        batch = jnp.asarray(points, dtype="float32")[None]
        kernel = jax.jit(jax.vmap(lambda a: kc.kernels.pairwise_distances(a, a, metric)))
        np.testing.assert_allclose(kernel(batch)[0], expected, rtol=1e-3, atol=1e-6)


def test_haversine_takes_latitude_then_longitude_and_gives_km():
    paris, london = (48.8566, 2.3522), (51.5074, -0.1278)
    problem = kc.Problem.from_points([paris, london], 1, metric="haversine")
    assert kc.solve(problem).cost == pytest.approx(343.6, abs=0.2)


def test_more_than_two_billion_pairs_do_not_overflow():
    """Tight triples on a line: the middle of each is the optimum."""
    groups = 15_500
    points = (np.arange(groups)[:, None] * 100 + [0, 1, 2]).reshape(-1, 1)
    assert len(points) ** 2 > 2**31
    solution = kc.solve(kc.Problem.from_points(points, groups))
    np.testing.assert_array_equal(solution.centers, 3 * np.arange(groups) + 1)
    assert solution.status == "optimal"


def test_a_condensed_vector_is_indexed_past_two_billion():
    from kclust_jax.problem.matrix import _Condensed

    class Places:
        """A vector whose every entry is its own place."""

        dtype = np.dtype(np.int64)

        def __len__(self):
            return 70_000 * 69_999 // 2

        def __getitem__(self, places):
            return places

    assert _Condensed(Places()).block(np.array([69_999]), np.array([69_998])) == len(Places()) - 1


def test_similarities_get_a_warning_and_distances_do_not():
    with pytest.warns(UserWarning, match="similarities"):
        kc.Problem.from_distances(np.exp(-MATRIX), 3)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        kc.Problem.from_distances(MATRIX, 3)
        kc.Problem.from_distances(np.zeros((3, 3)), 2)


def test_one_way_lengths_get_a_warning():
    with pytest.warns(UserWarning, match="undirected"):
        problem = kc.Problem.from_graph(sparse.csr_array([[0, 5], [3, 0]]), 1)
    assert kc.solve(problem).cost == 3


@pytest.mark.parametrize("x64", [False, True])
def test_x64_changes_nothing_and_is_left_as_found(x64):
    points = np.random.default_rng(4).random((1200, 2))
    with jax.enable_x64(x64):
        solution = solved(kc.Problem.from_points(points, 12), cdist(points, points))
        assert jax.config.jax_enable_x64 == x64
    assert solution.cost == kc.solve(kc.Problem.from_points(points, 12)).cost


@pytest.mark.parametrize("k", [4, 6, 9])
def test_tight_clusters_far_apart(k):
    """With fewer centers than clusters, the multipliers must climb by six orders of magnitude."""
    random = np.random.default_rng(5)
    points = random.random((120, 2)) + 1e6 * random.random((6, 2))[np.arange(120) % 6]
    costs = cdist(points, points)
    solution = solved(kc.Problem.from_points(points, k), costs)
    assert solution.lower_bound == pytest.approx(plain.lp_value(costs, k), rel=1e-3)
    assert solution.gap < 0.01
