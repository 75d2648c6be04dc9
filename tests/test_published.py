"""Published optima. These need the data folder."""

import csv

import numpy as np

import kclust_jax as kc
import plain


def rows(path):
    with path.open() as file:
        return list(csv.DictReader(file))


def test_the_or_library_optima(data):
    for row in rows(data / "orlib/optima.csv"):
        solution = kc.solve(kc.read_problem(data / f"orlib/{row['instance']}.txt"))
        assert solution.lower_bound <= solution.cost == int(row["optimum"]), row["instance"]


def test_large_duality_gaps_are_reported(data):
    for row in rows(data / "gap/optima.csv"):
        costs = np.loadtxt(data / f"gap/{row['instance']}.csv", delimiter=",")
        solution = kc.solve(kc.Problem.from_distances(costs, int(row["k"])))
        plain.check_solution(solution, costs, int(row["k"]))
        assert solution.lower_bound <= int(row["optimum"]) <= solution.cost
        assert solution.status == "feasible"
