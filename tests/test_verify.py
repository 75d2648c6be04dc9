"""The verifier accepts true results, and nothing else."""

import itertools
import json
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from scipy.spatial.distance import cdist

import kclust_jax as kc
from file_helpers import csv_text, kclust, write
from kclust_jax.proof import saved

VERSION_1 = Path(__file__).parent / "fixtures" / "saved_v1"
POINTS = np.random.default_rng(0).uniform(1, 60, (14, 3)).round(2)


@pytest.fixture
def folder(tmp_path):
    return shutil.copytree(VERSION_1, tmp_path / "moved")


def test_a_result_of_version_1_still_verifies_in_another_folder(folder):
    claims = json.loads((folder / "result.json").read_text())
    found = kc.verify(folder / "towns.csv", folder / "result.json")
    assert (claims["version"], found.k, found.power) == (1, 3, 2)
    assert found.cost == pytest.approx(claims["cost"], rel=1e-12)
    assert found.lower_bound == pytest.approx(claims["lower_bound"], rel=1e-10)


def test_the_same_data_saved_another_way_verifies(folder):
    towns, result = folder / "towns.csv", folder / "result.json"
    write(towns, towns.read_text().replace(",", ";").replace(".", ",").encode("utf-16"))
    claims = json.loads(result.read_text()) | {"power": 2}
    write(result, json.dumps(claims, indent=1, sort_keys=True))
    people = (folder / "people.csv").rename(folder / "renamed.csv")
    assert kclust("verify", towns, result).status == 2
    assert kclust("verify", towns, result, "--weights", people, "--json").json["verified"]


@pytest.mark.parametrize(
    ("name", "old", "new"),
    [("towns.csv", "51.2,", "51.21,"), ("people.csv", "Elm,55", "Elm,56")],
)
def test_the_wrong_data_is_rejected(folder, name, old, new):
    write(folder / name, (folder / name).read_text().replace(old, new))
    done = kclust("verify", folder / "towns.csv", folder / "result.json")
    assert (done.status, done.out) == (1, "")
    assert "is not the data" in done.err


FORGERIES = {
    "the centers cost": lambda c: {"cost": c["cost"] * (1 - 1e-9)},
    "prove a bound of": lambda c: {"lower_bound": c["cost"] * (1 + 1e-9)},
    "bound of 0,": lambda c: {"multipliers": [1e300, -1e300, 0, 0, 0, 0, 0]},
    "multipliers prove": lambda c: {"multipliers": [v / 2 for v in c["multipliers"]]},
    "each of the 7 clients": lambda c: {"multipliers": c["multipliers"][1:]},
    "centers cost": lambda c: {"centers": [0, 2, 3]},
    "3 distinct centers": lambda c: {"centers": [1, 3, 3]},
    "2 distinct centers": lambda c: {"k": 2},
    "does not exist": lambda c: {"centers": [-1, 1, 3]},
    "fixed facility": lambda c: {"centers": [0, 1, 2]},
    "center_ids": lambda c: {"center_ids": c["center_ids"][::-1]},
    "the gap is": lambda c: {"gap": 0.5},
    "status is 'optimal'": lambda c: {"multipliers": [0] * 7, "lower_bound": 0, "gap": 1},
    "centers cost .*, not": lambda c: {"power": 1},
    "not the data": lambda c: {"reading": c["reading"] | {"metric": "euclidean"}},
}


@pytest.mark.parametrize("fault", FORGERIES)
def test_a_forged_claim_is_rejected_even_with_a_matching_checksum(folder, fault):
    claims = json.loads((folder / "result.json").read_text())
    claims |= FORGERIES[fault](claims)
    write(folder / "result.json", json.dumps(claims | {"checksum": saved.checksum(claims)}))
    with pytest.raises(kc.VerificationError, match=fault):
        kc.verify(folder / "towns.csv", folder / "result.json")


JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text("ab1", max_size=3),
    lambda inner: st.lists(inner, max_size=7) | st.dictionaries(st.just("kind"), inner),
    max_leaves=7,
)
CLAIMS = json.loads((VERSION_1 / "result.json").read_text())


@given(st.sampled_from(list(CLAIMS)), JSON)
def test_any_edit_gets_a_clear_error(tmp_path, name, value):
    if value != CLAIMS[name]:
        result = write(tmp_path / "result.json", json.dumps(CLAIMS | {name: value}))
        with pytest.raises(ValueError, match=r"rejected|result\.json"):
            kc.verify(VERSION_1 / "towns.csv", result)


@pytest.mark.parametrize(
    ("text", "message"),
    [("{", "not JSON"), ("[]", "--save"), ('{"format": "kclust-result", "version": 3}', "upgrade")],
)
def test_what_is_not_a_saved_result(tmp_path, text, message):
    with pytest.raises(ValueError, match=message):
        kc.verify(VERSION_1 / "towns.csv", write(tmp_path / "r.json", text))


def tsplib(kind, dimension):
    rows = [(number, *point[:dimension]) for number, point in enumerate(POINTS, 1)]
    return f"DIMENSION: 14\nEDGE_WEIGHT_TYPE: {kind}\nNODE_COORD_SECTION\n{csv_text(rows, ' ')}"


PLANE = "x,y\n" + csv_text(POINTS[:, :2])
RING = [(node, node % 9 + 1, 3 * node % 7) for node in range(1, 10)]
FILES = {
    **{kind: (tsplib(kind, 2), "") for kind in ("EUC_2D", "CEIL_2D", "MAN_2D", "ATT", "GEO")},
    **{kind: (tsplib(kind, 3), "") for kind in ("MAX_3D", "XRAY1", "XRAY2")},
    **{name: (PLANE, f"--metric {name}") for name in ("cosine", "L1", "sqeuclidean", "canberra")},
    "haversine": (PLANE, "--metric haversine"),
    "floor": (PLANE, "--rounding floor --power 1.5 --fixed 3"),
    "weighted": ("x,y,w\n" + csv_text(POINTS) + "0,0,0\n", "--weights w"),
    "unreachable": (csv_text(np.where(POINTS > 55, np.inf, POINTS)), "--kind matrix"),
    "orlib": ("9 9 2\n" + csv_text(RING, " "), ""),
}


@pytest.mark.parametrize("name", FILES)
def test_every_kind_of_distance_verifies(tmp_path, name):
    text, flags = FILES[name]
    path, result = write(tmp_path / "data", text), tmp_path / "result.json"
    answer = kclust("solve", path, "-k", 2, "--save", result, "--json", *flags.split()).json
    found = kc.verify(path, result)
    assert found.cost == pytest.approx(answer["cost"], rel=1e-11)
    assert found.lower_bound == pytest.approx(answer["lower_bound"], rel=1e-9)


@pytest.mark.parametrize(
    "problem",
    [
        kc.Problem.from_points(POINTS, 3, power=2, facilities=POINTS[:6] + 1, fixed=[4]),
        kc.Problem.from_points(POINTS, 3, metric=lambda a, b: abs(a - b).min()),
        kc.Problem.from_points(np.tile(POINTS, 8) + 1e8, 3),
        kc.Problem.from_points([[1], [1], [1]], 2),
        kc.Problem.from_distances(cdist(POINTS, POINTS[:6]).round(), 2, weights=range(14)),
        kc.Problem.from_graph(sparse.eye_array(9, k=1) * 0.3, 2, facilities=[7, 1, 3]),
    ],
    ids=repr,
)
def test_a_problem_in_memory(problem):
    solution = kc.solve(problem)
    found, costs = kc.verify(problem, solution), problem.costs()
    choices = itertools.combinations(range(problem.n_facilities), problem.k)
    optimum = min(costs[:, c].min(axis=1).sum() for c in choices if set(problem.fixed) <= set(c))
    assert found.lower_bound <= optimum * (1 + 1e-12) <= found.cost * (1 + 2e-12)
    for name in ("cost", "lower_bound"):
        with pytest.raises(kc.VerificationError):
            kc.verify(problem, replace(solution, **{name: solution.cost + 1e-3}))
    with pytest.raises(TypeError, match="two paths"):
        kc.verify(problem, "result.json")
