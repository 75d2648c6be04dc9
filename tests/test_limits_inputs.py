"""Opening costs, capacities and a maximum distance as a `Problem` takes them, or refuses them."""

import numpy as np
import pytest
from scipy import sparse

import kclust_jax as kc
from kclust_jax.problem.problem import choices, pairs_below, total_cost

points, matrix, graph = kc.Problem.from_points, kc.Problem.from_distances, kc.Problem.from_graph
LINE = [[0], [1], [5]]
TABLE = np.abs(np.subtract(LINE, np.transpose(LINE)))
PATH = sparse.csr_array([[0, 1, 0], [1, 0, 4], [0, 4, 0]])
INF = np.inf

REFUSED = {
    "not None, unless there are opening_costs": lambda: points(LINE, None),
    "opening_costs is -1": lambda: points(LINE, 1, opening_costs=-1),
    "opening_costs has inf at row 1": lambda: points(LINE, 1, opening_costs=[0, INF, 0]),
    "capacities has nan at row 0": lambda: points(LINE, 1, capacities=[np.nan, 3, 3]),
    "capacities must be a number, not True": lambda: points(LINE, 3, capacities=True),
    r"capacities has shape \(2,\); .* \(3,\), one per facility": lambda: points(
        LINE, 1, capacities=[3, 3]
    ),
    "demands has -1 at row 2": lambda: points(LINE, 1, capacities=9, demands=[1, 1, -1]),
    "demands count only against capacities": lambda: points(LINE, 1, demands=[1, 1, 1]),
    "max_distance is -1": lambda: points(LINE, 1, max_distance=-1),
    "max_distance is nan": lambda: points(LINE, 1, max_distance=np.nan),
    "total demand is 3, and the 2 largest capacities hold only 2; k must be at least 3": lambda: (
        points(LINE, 2, capacities=1)
    ),
    "fixed .* hold only 1; k must be at least 2": lambda: points(
        LINE, 1, capacities=[1, 9, 9], fixed=[0]
    ),
    "all 3 capacities hold only 2; no k is enough": lambda: points(
        LINE, None, opening_costs=1, capacities=[1, 1, 0]
    ),
    "the 1 largest capacities hold only 2": lambda: points(LINE, 2, capacities=2).with_k(1),
    "hold client 1, with a demand of up to 7: the largest capacity is 6": lambda: points(
        LINE, 3, capacities=6, weights=[1, 7, 1]
    ),
    "within max_distance = 3 of client 2; it must be at least 4": lambda: points(
        LINE, 1, facilities=LINE[:2], max_distance=3
    ),
    "within max_distance = 3 of client 2;": lambda: graph(
        PATH, 1, facilities=[0, 1], max_distance=3, weights=[1, 1, 0], capacities=3, demands=1
    ),
    "within reach can hold client 2, with a demand of at least 2": lambda: matrix(
        TABLE, 3, capacities=[9, 9, 1], demands=[1, 1, 2], max_distance=3
    ),
}


@pytest.mark.parametrize("message", REFUSED)
def test_refusals_give_the_figures(message):
    with pytest.raises((ValueError, TypeError), match=message):
        REFUSED[message]()


@pytest.mark.parametrize(("build", "data"), [(points, LINE), (matrix, TABLE), (graph, PATH)])
def test_a_pair_at_the_maximum_distance_is_reachable_and_no_farther_one(build, data):
    problem = build(data, 1, max_distance=4, power=2, opening_costs=[10, 20, 30])
    np.testing.assert_array_equal(problem.costs(), [[0, 1, INF], [1, 0, 16], [INF, 16, 0]])
    pairs = pairs_below(problem, np.full(3, INF), np.arange(3))
    assert sorted(pairs.values) == [0, 0, 0, 1, 1, 16, 16]
    assert [total_cost(problem, np.array([center])) for center in range(3)] == [INF, 37, INF]
    assert not problem.complete
    assert build(data, 1, max_distance=INF).complete


def test_demands_default_to_the_weights_and_rounding_noise_fits():
    problem = points(LINE, 1, weights=[0.1, 0.2, 0], capacities=0.3)
    assert problem.demands.tolist() == [0.1, 0.2, 0]
    assert problem.capacities.tolist() == [0.3] * 3


@pytest.mark.parametrize("limit", ["opening_costs", "capacities"])
def test_facilities_at_one_place_differ_by_their_limits(limit):
    assert len(choices(points([[0]] * 4, 1))) == 2
    assert len(choices(points([[0]] * 4, 1, **{limit: [7, 6, 5, 4]}))) == 4
