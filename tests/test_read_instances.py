"""OR-Library and TSPLIB files."""

import math
import tracemalloc

import numpy as np
import pytest
from scipy.optimize import Bounds, LinearConstraint, milp
from scipy.sparse.csgraph import connected_components

import kclust_jax as kc
from file_helpers import csv_text, write


def tsplib(kind, size, section, body, layout=None):
    entries = f"NAME: test\nTYPE : TSP\nDIMENSION: {size}\nEDGE_WEIGHT_TYPE : {kind}\n"
    entries += f"EDGE_WEIGHT_FORMAT: {layout}\n" if layout else ""
    return f"{entries}{section}\n{body}EOF\n"


def nodes(kind, points):
    body = csv_text([(number, *point) for number, point in enumerate(points, 1)], " ")
    return tsplib(kind, len(points), "NODE_COORD_SECTION", body)


def test_orlib_takes_shortest_paths_and_the_last_length_of_an_edge(tmp_path):
    path = write(tmp_path / "g.txt", " 4 5 2\r\n1 2 3\r\n2 3 4\r\n3 4 0\r\n1 4 20\r\n2 1 9\r\n")
    problem = kc.read_problem(path)
    assert (problem.k, list(problem.facility_ids)) == (2, ["1", "2", "3", "4"])
    assert problem.costs()[0].tolist() == [0, 9, 13, 13]
    assert kc.read_problem(path, 3, power=2, rounding="floor").costs()[0, 1] == 81


@pytest.mark.parametrize(
    ("kind", "other", "distance"),
    [
        ("EUC_2D", (1.5, 2), 3),  # 2.5 rounds up, not to the even number
        ("EUC_2D", (1, 1), 1),
        ("EUC_3D", (2, 3, 6), 7),
        ("CEIL_2D", (1, 1), 2),
        ("CEIL_2D", (3, 4), 5),
        ("MAN_2D", (1.3, -2.3), 4),
        ("MAN_3D", (1, 2, 3.4), 6),
        ("MAX_2D", (1.6, -2.6), 3),
        ("MAX_3D", (1, 2, 7.2), 7),
        ("ATT", (30, 10), 10),
        ("ATT", (30, 11), 11),
        ("GEO", (0, 1.30), 167),  # one degree and thirty minutes
        ("GEO", (-0.50, 0), 93),
        ("GEO", (0, 0), 1),
        ("XRAY1", (350, 2, 3), 1000),
        ("XRAY2", (350, 15, 3), 1000),
        ("XRAY2", (1, 1, 2.3), 200),
    ],
)
def test_tsplib_edge_weight_types(tmp_path, kind, other, distance):
    path = write(tmp_path / "t.tsp", nodes(kind, [(0,) * len(other), other]))
    assert kc.read_problem(path, 1).costs().tolist() == [[0, distance], [distance, 0]]


@pytest.mark.parametrize(
    ("rounding", "distance"), [("floor", 2), ("ceil", 3), (None, 3), ("none", math.sqrt(8))]
)
def test_rounding_overrides_the_files_rule(tmp_path, rounding, distance):
    path = write(tmp_path / "t.tsp", nodes("EUC_2D", [(0, 0), (2, 2)]))
    assert kc.read_problem(path, 1, rounding=rounding).costs()[0, 1] == distance


LAYOUTS = {
    "FULL_MATRIX": "9999 1 2 3 1 9999 4 5\n2 4 9999 6 3 5 6 9999",
    "UPPER_ROW": "1 2 3 4 5 6",
    "LOWER_ROW": "1 2 4 3 5 6",
    "UPPER_DIAG_ROW": "0 1 2 3 0 4 5 0 6 0",
    "LOWER_DIAG_ROW": "0 1 0 2 4\n0 3 5 6 0",
    "UPPER_COL": "1 2 4 3 5 6",
    "LOWER_COL": "1 2 3 4 5 6",
    "UPPER_DIAG_COL": "0 1 0 2 4 0 3 5 6 0",
    "LOWER_DIAG_COL": "0 1 2 3 0 4 5 0 6 0",
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_tsplib_matrix_layouts(tmp_path, layout):
    body = LAYOUTS[layout] + "\nDISPLAY_DATA_SECTION\n1 0 0\n2 1 1\n3 2 2\n4 3 3\n"
    path = write(tmp_path / "t", tsplib("EXPLICIT", 4, "EDGE_WEIGHT_SECTION", body, layout))
    expected = [[0, 1, 2, 3], [1, 0, 4, 5], [2, 4, 0, 6], [3, 5, 6, 0]]
    assert kc.read_problem(path, 1).costs().tolist() == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("3 3 1\n1 2 5\n2 3 5\n", "line 1: the header promises 3 edges, but 2 lines"),
        ("3 2 1\n1 2 5\n2 4 5\n", "line 3: .*nodes are 1 to 3"),
        ("3 2 1\n1 2 5\n\n2 3 -5\n", "line 4: .*at least 0"),
        ("3 2 1\n1 2 5\n2 3\n", "line 3: expected 3 numbers"),
        ("3 2 1\n1 2 x\n2 3 1\n", "line 2: 'x' is not a finite number"),
        (nodes("EUC_2D", [(0, 0)]).replace(": 1", ": 2"), "line 3: DIMENSION promises 2 nodes"),
        (nodes("EUC_2D", [(0, 0), (1, "nan")]), "line 7: 'nan'"),
        (nodes("EUC_2D", [(0, 0), (5, 5)]).replace("2 5", "1 5"), "node 1 is also on line 6"),
        (nodes("SPECIAL", [(0, 0)]), "line 4: EDGE_WEIGHT_TYPE is 'SPECIAL'"),
        (tsplib("EXPLICIT", 3, "EDGE_WEIGHT_SECTION", "1 2\n", "UPPER_ROW"), "promises 3 dist"),
        (tsplib("EXPLICIT", 3, "EDGE_WEIGHT_SECTION", "1 2\n-3\n", "UPPER_ROW"), "line 8: a dist"),
        (tsplib("EXPLICIT", 3, "EDGE_WEIGHT_SECTION", "1 2 3\n"), "needs the entry EDGE_WEIGHT_F"),
    ],
)
def test_faults_name_the_file_and_the_line(tmp_path, text, message):
    with pytest.raises(ValueError, match=f"broken.txt.*{message}"):
        kc.read_problem(write(tmp_path / "broken.txt", text), 1)


@pytest.mark.parametrize(
    "text",
    [
        "1000000000 1 1\n1 2 5\n",
        "1000000000 1 1000000000\n1 2 5\n",
        "5 1000000000 1\n1 2 5\n",
        tsplib("EUC_2D", 10**9, "NODE_COORD_SECTION", "1 0 0\n"),
        tsplib("EXPLICIT", 10**9, "EDGE_WEIGHT_SECTION", "1 2 3\n", "UPPER_ROW"),
        tsplib("EXPLICIT", 10**9, "EDGE_WEIGHT_SECTION", "1 2 3\n", "FULL_MATRIX"),
        b"\x93NUMPY\x01\x00\x76\x00"
        + b"{'descr': '<f8', 'fortran_order': False, 'shape': (1000000000, 2), }".ljust(117)
        + b"\n",
    ],
)
def test_a_header_that_claims_a_billion_allocates_nothing(tmp_path, text):
    path = write(tmp_path / "huge", text)
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=r"huge.*(promises|shorter than its header)"):
            kc.read_problem(path, 1)
        assert tracemalloc.get_traced_memory()[1] < 5e6
    finally:
        tracemalloc.stop()


def shortest_tour(distances):
    """The length of the best tour, by an integer program that grows its subtour cuts."""
    size = len(distances)
    first, second = np.triu_indices(size, 1)
    degrees = np.array([(first == node) | (second == node) for node in range(size)], dtype=float)
    rules = [LinearConstraint(degrees, 2, 2)]
    while True:
        found = milp(
            distances[first, second],
            constraints=rules,
            integrality=1,
            bounds=Bounds(0, 1),
            options={"mip_rel_gap": 0},
        )
        used = np.zeros((size, size))
        used[first, second] = found.x > 0.5
        count, loops = connected_components(used, directed=False)
        if count == 1:
            return round(found.fun)
        cuts = [(loops[first] == loop) != (loops[second] == loop) for loop in range(count)]
        rules.append(LinearConstraint(np.array(cuts, dtype=float), 2))


@pytest.mark.parametrize(
    ("name", "tour"),
    [("att48", 10628), ("bayg29", 1610), ("bays29", 2020), ("gr17", 2085), ("ulysses22", 7013)],
)
def test_published_files_give_tsplibs_optimal_tours(data, name, tour):
    problem = kc.read_problem(data / "tsplib" / "formats" / f"{name}.tsp", 1)
    assert shortest_tour(problem.costs()) == tour


def test_the_larger_published_formats_follow_their_definitions(data):
    folder = data / "tsplib" / "formats"
    words = (folder / "si175.tsp").read_text().split("EDGE_WEIGHT_SECTION")[1].split()
    upper = iter(words)
    costs = kc.read_problem(folder / "si175.tsp", 1).costs()
    for row in range(175):
        for column in range(row, 175):
            assert costs[row, column] == costs[column, row] == int(next(upper))

    points = np.loadtxt(folder / "dsj1000.tsp", skiprows=6, max_rows=1000, dtype=np.int64)[:, 1:]
    squares = np.square(points[:, None] - points[None]).sum(axis=2)
    costs = kc.read_problem(folder / "dsj1000.tsp", 1).costs()
    assert ((costs**2 >= squares) & (((costs - 1) ** 2 < squares) | (costs == 0))).all()
