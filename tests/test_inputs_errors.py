"""Bad inputs, each with the words that its message must hold."""

import numpy as np
import pytest
from scipy import sparse

import kclust_jax as kc
from kclust_jax import checks

points, matrix, graph = kc.Problem.from_points, kc.Problem.from_distances, kc.Problem.from_graph
P = [[0, 0], [1, 0], [5, 5]]
INF, NAN = np.inf, np.nan
FINE = points(P, 2)
TRIANGLE = [[0, 0, INF, INF], [0, INF, 0, INF], [INF, 0, 0, INF], [INF, INF, INF, 0]]

CASES = {
    "nan at row 1, column 0": lambda: points([[0, 0], [NAN, NAN]], 1),
    "inf at row 0, column 1": lambda: points([[0, INF]], 1),
    "facilities has nan at row 0, column 1": lambda: points(P, 1, facilities=[[0, NAN]]),
    "points has nan at row 0, column 0": lambda: points(np.ma.masked_equal(P, 0), 1),
    "1e\\+200 at row 0, column 0": lambda: points([[1e200]], 1),
    "distances has nan at row 1, column 1": lambda: matrix([[0, 1], [1, NAN]], 1),
    "-2 at row 0, column 1": lambda: matrix([[0, -2], [-3, 0]], 1),
    "-1 at row 1, column 0": lambda: matrix([[0, 1]], 1, facility_distances=[[0, 1], [-1, 0]]),
    "adjacency has -4 at row 1, column 0": lambda: graph(sparse.csr_array([[0, 1], [-4, 0]]), 1),
    "weights has -1 at row 2": lambda: points(P, 1, weights=[1, 1, -1]),
    "weights has nan at row 0": lambda: points(P, 1, weights=[NAN, 1, 1]),
    "k is 0; .* from 1 to 3": lambda: points(P, 0),
    "k is 4; .* from 1 to 3": lambda: points(P, 4),
    "k is 1.5; .* whole number": lambda: points(P, 1.5),
    "k must be a number, not '2'": lambda: points(P, "2"),
    "k must be a number, not True": lambda: points(P, True),
    "power is 0.5; .* at least 1": lambda: points(P, 1, power=0.5),
    "power is inf": lambda: points(P, 1, power=INF),
    "at power 400 .* rescale": lambda: points(P, 1, power=400),
    r"shape \(0,\); expected \(count, dimension\)": lambda: points([], 1),
    r"shape \(0, 3\); expected \(clients, facilities\)": lambda: matrix(np.zeros((0, 3)), 1),
    r"shape \(4,\); .* condensed": lambda: matrix([1, 2, 3, 4], 1),
    r"row 0 has shape \(2,\), row 1 has shape \(1,\)": lambda: points([[0, 0], [1]], 1),
    r"shape \(2,\); expected \(3,\)": lambda: points(P, 1, weights=[1, 1]),
    r"shape \(1, 3\) and points has shape \(3, 2\)": lambda: points(P, 1, facilities=[[0, 0, 0]]),
    r"shape \(1, 1\); expected \(2, 2\)": lambda: matrix([[0, 1]], 1, facility_distances=[[0]]),
    r"shape \(2, 3\); expected \(nodes, nodes\)": lambda: graph(sparse.csr_array((2, 3)), 1),
    "must hold real numbers": lambda: points([["a", "b"]], 1),
    "real numbers, not complex": lambda: points([[1j]], 1),
    "must be a SciPy sparse matrix": lambda: graph(np.eye(2), 1),
    "distances is sparse": lambda: matrix(sparse.eye_array(2), 1),
    "metric is 'crow'; choose from": lambda: points(P, 1, metric="crow"),
    "-122 at row 0, column 0; .*latitude": lambda: points([[-122, 37]], 1, metric="haversine"),
    "the metric gives -1": lambda: kc.solve(points(P, 2, metric=lambda a, b: -1)),
    "reached by clients 0, 2": lambda: matrix([[INF], [1], [INF]], 1),
    "reached by client 1": lambda: graph(sparse.csr_array((2, 2)), 1, facilities=[0]),
    "3 pieces .* k is 2": lambda: graph(sparse.csr_array((3, 3)), 2),
    "2 pieces .* at least 3": lambda: graph(
        sparse.coo_array(([1], ([0], [1])), (3, 3)), 2, fixed=[0, 1]
    ),
    "leaves out client.*proves that no 2 centers": lambda: kc.solve(matrix(TRIANGLE, 2)),
    "fixed has the entry 3": lambda: points(P, 2, fixed=[3]),
    "fixed has the entry -1": lambda: points(P, 2, fixed=[-1]),
    "fixed has the entry 0.5": lambda: points(P, 2, fixed=[0.5]),
    "fixed repeats the entry 1": lambda: points(P, 2, fixed=[1, 1]),
    r"2 entries \(0, 1\), more than k = 1": lambda: points(P, 1, fixed=[0, 1]),
    "y has 1.5": lambda: kc.sample_roundings(FINE, [1.5, 0, 0], 1),
    "sum.* 0.5": lambda: kc.sample_roundings(FINE, [0.25, 0.25, 0], 1),
    "problem must be a Problem": lambda: kc.solve(P),
    "method is 'fast'": lambda: kc.solve(FINE, method="fast"),
    "solver is 'cplex'": lambda: kc.solve_lp(FINE, solver="cplex"),
    "seed is -1": lambda: kc.solve(FINE, seed=-1),
    "tol is nan": lambda: kc.solve(FINE, tol=NAN),
    "time_limit is -1": lambda: kc.solve_lp(FINE, time_limit=-1),
    "callback must be a function": lambda: kc.solve(FINE, callback=3),
    "ks is empty": lambda: kc.sweep(FINE, []),
    "k is 9": lambda: kc.sweep(FINE, [1, 9]),
}


@pytest.mark.parametrize("message", CASES)
def test_the_message_names_the_fault(message):
    with pytest.raises((ValueError, TypeError), match=message):
        CASES[message]()


def test_a_gap_in_the_lp_leaves_the_need_for_a_larger_k_unproven():
    pairs = [(a, b) for a in range(4) for b in range(a)]
    costs = [[1 if i in pair else INF for i in range(4)] for pair in pairs]
    with pytest.raises(ValueError, match=r"leaves out client \d.*not proven"):
        kc.solve(matrix(costs, 2))


@pytest.mark.parametrize("solver", ["scs", "highs"])
def test_a_huge_cvxpy_model_is_refused_with_its_size(solver):
    problem = points(np.arange(50_000)[:, None], 10)
    with pytest.raises(
        ValueError, match=r'50,000 clients.* GB, and the limit is .* GB.*solver="jax"'
    ):
        kc.solve_lp(problem, solver=solver)


@pytest.mark.parametrize("call", [kc.solve, kc.solve_lp])
def test_a_problem_beyond_memory_is_refused(call, monkeypatch):
    monkeypatch.setattr(checks, "memory_limit", lambda: 10**8)
    with pytest.raises(ValueError, match=r"90,000 clients .* 0\.\d GB, and the limit is 0.1 GB"):
        call(points(np.arange(90_000)[:, None], 10))


def test_lists_that_outgrow_memory_are_refused(monkeypatch):
    monkeypatch.setattr(checks, "memory_limit", lambda: 10**8)
    space = matrix(np.ones((2000, 2000), dtype=np.uint8), 500).space
    with pytest.raises(ValueError, match="near pairs needs about"):
        space.within(np.full(2000, 2.0), np.arange(2000))
