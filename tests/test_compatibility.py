"""A program written against release 0.1 keeps working. All of this passes on that release."""

import json
import pickle
from pathlib import Path

import jax
import numpy as np
import pytest
from scipy import sparse
from scipy.spatial.distance import cdist, pdist

import kclust_jax as kc
import plain
import surface
from kclust_jax.cli import main

RELEASED = json.loads((Path(__file__).parent / "fixtures" / "surface_0.1.json").read_text())
RETUNED = {("kc.paper.Schedule", f"the default of {one}") for one in ("rate", "bias", "iterations")}
"""Tuning, like that of the search: the call means the same, and holds the count better."""
POINTS = np.random.default_rng(0).random((14, 2))
LENGTHS = cdist(POINTS, POINTS)


def faults_of_call(before, now):
    """How a call that fits the parameters `before` could fail, or mean something else, `now`."""
    positional = [name for name in before if before[name].startswith("positional")]
    if list(now)[: len(positional)] != positional:
        yield "the order of the arguments"
    for name, was in before.items():
        kind, _, default = was.partition(" = ")
        new_kind, _, new_default = now.get(name, "").partition(" = ")
        if new_kind != kind and (kind, new_kind) != ("keyword", "positional"):
            yield f"the kind of {name}"
        elif default and default != new_default:
            yield f"the default of {name}"
    for name in sorted(now.keys() - before.keys()):
        if " = " not in now[name] and not now[name].startswith("var_"):
            yield f"the new required {name}"


@pytest.mark.parametrize(
    ("now", "fault"),
    [
        ({"a": "positional", "b": "positional = 1", "c": "keyword = 2"}, None),
        ({"c": "positional = 2", "a": "positional", "b": "keyword = 1"}, "order"),
        ({"a": "keyword", "b": "keyword = 1"}, "kind of a"),
        ({"a": "positional"}, "kind of b"),
        ({"a": "positional", "b": "keyword = 2"}, "default of b"),
        ({"a": "positional", "b": "keyword = 1", "c": "keyword"}, "required c"),
    ],
)
def test_a_breaking_signature_is_noticed(now, fault):
    faults = list(faults_of_call({"a": "positional", "b": "keyword = 1"}, now))
    assert [fault in one for one in faults] == ([True] if fault else [])


def test_names_and_signatures():
    names = surface.python_names()
    assert sorted(RELEASED["python"].keys() - names.keys()) == []
    # What a step of the paper returns has no public constructor.
    calls = {name: was for name, was in RELEASED["python"].items() if not name.endswith("()")}
    faults = {(name, one) for name in calls for one in faults_of_call(calls[name], names[name])}
    assert sorted(faults - RETUNED) == []


def test_flags():
    flags = surface.flags()
    for flag, (values, default, choices) in RELEASED["flags"].items():
        assert flags[flag][:2] == [values, default], flag
        assert not flags[flag][2] or (choices and set(choices) <= set(flags[flag][2])), flag


def test_solutions():
    weights = np.arange(14) % 4
    costs = plain.cost_matrix(LENGTHS, 2, weights)
    options = {"power": 2, "weights": weights, "fixed": [5]}
    for problem in (
        kc.Problem.from_points(POINTS, 3, **options),
        kc.Problem.from_distances(pdist(POINTS), 3, **options),
        kc.Problem.from_graph(sparse.csr_array(np.triu(LENGTHS)), 3, **options),
    ):
        np.testing.assert_allclose(problem.costs([1, 2], slice(None)), costs[1:3])
        found = pickle.loads(pickle.dumps(kc.solve(problem)))
        assert (found.status, type(found.cost), type(found.iterations)) == ("optimal", float, int)
        assert found.cost == pytest.approx(plain.optimum(costs, 3, [5]))
        assert found.centers.tolist() == sorted({5, *found.centers})
        np.testing.assert_allclose(found.distances, LENGTHS[range(14), found.centers[found.labels]])
        assert found.lower_bound == pytest.approx(plain.bound(costs, 3, found.multipliers, [5]))
        assert kc.verify(problem, found).cost == pytest.approx(found.cost)
    assert [len(each.centers) for each in kc.sweep(problem, range(1, 4))] == [1, 2, 3]


def test_a_callback_sees_progress_and_stops_the_run():
    seen, problem = [], kc.Problem.from_points(np.random.default_rng(0).random((200, 2)), 9)
    found = kc.solve(problem, callback=lambda progress: seen.append(progress) or True)
    assert (found.status, len(found.centers), seen[0].stage) == ("time_limit", 9, "lp")


@pytest.mark.parametrize("solver", ["auto", "highs"])
def test_relaxations(solver):
    found = kc.solve_lp(kc.Problem.from_points(POINTS, 3), solver=solver)
    assert found.value == pytest.approx(plain.fractional_cost(LENGTHS, found.y))
    assert found.lower_bound == pytest.approx(plain.lp_value(LENGTHS, 3), rel=1e-4)


def test_roundings():
    problem, y = kc.Problem.from_points(POINTS, 4), np.full(14, 0.25)
    drawn = kc.sample_roundings(problem, y, 3, seed=1, start=7)
    assert (drawn.open == kc.sample_roundings(problem, y, 10, seed=1).open[7:]).all()
    assert (drawn.start, len(drawn), *drawn.counts) == (7, 3, *drawn.open.sum(axis=1))
    np.testing.assert_allclose(drawn.costs, [LENGTHS[:, row].min(1).sum() for row in drawn.open])


def test_the_estimator():
    model = kc.KMedoids(3, metric="l1", power=2, random_state=0).fit(sparse.csr_matrix(POINTS))
    assert model.inertia_ == pytest.approx(
        plain.optimum(cdist(POINTS, POINTS, "cityblock") ** 2, 3)
    )
    assert model.cluster_centers_.tolist() == sorted(POINTS[model.medoid_indices_].tolist())
    assert model.get_feature_names_out().tolist() == ["kmedoids0", "kmedoids1", "kmedoids2"]
    assert pickle.loads(b"ckclust_jax.estimator\nKMedoids\n.") is kc.KMedoids


def test_a_function_may_subtract_pixels_and_need_not_be_symmetric():
    pixels = (255 * POINTS).astype(np.uint8)
    problem = kc.Problem.from_points(pixels, 3, metric=lambda a, b: np.maximum(a - b, 0).sum())
    expected = np.maximum(pixels[:, None] * 1.0 - pixels, 0).sum(axis=2)
    np.testing.assert_array_equal(problem.costs(), expected)


def test_the_kernels_are_jitted_functions():
    kernel = kc.kernels.pairwise_distances
    for call in (jax.jit(kernel), kernel.lower(POINTS, POINTS).compile()):
        np.testing.assert_allclose(call(POINTS, POINTS), LENGTHS, atol=1e-6)


def test_the_commands_and_their_json(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("kclust_jax.cli.setup.use_compilation_cache", lambda: None)
    Path("d.csv").write_text(
        "zone,Site A,Site B,Site C\nP,4,11,19\nQ,7,5,16\nR,15,6,9\nS,21,14,3\n"
    )

    def printed(command):
        assert main([*command.split(), "--json"]) == 0
        return json.loads(capsys.readouterr().out)

    answer = {"k": 2, "centers": [0, 2], "center_ids": ["Site A", "Site C"], "cost": 23}
    answer |= {"lower_bound": 23, "gap": 0, "status": "optimal"}
    solved = printed("solve d.csv -k 2 --save r.json --output plan.csv")
    assert {key: solved[key] for key in answer} == answer
    assert Path("plan.csv").read_text("utf-8-sig").splitlines()[:2] == [
        "client,center,distance",
        "P,Site A,4",
    ]
    assert printed("verify d.csv r.json").keys() >= {"k", "power", "cost", "lower_bound", "gap"}
    assert [each["cost"] for each in printed("solve d.csv -k 1:3")] == [36, 23, 18]
    keys = """k method lp_cost lower_bound mean stderr interval confidence repetitions ratio
        count_histogram worst_ratio worst_client_id alpha alpha_holds"""
    assert printed("estimate d.csv -k 3 --repetitions 10").keys() >= set(keys.split())
    assert main(["solve", "d.csv", "-k", "9"]) == 2
