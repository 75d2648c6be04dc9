"""Results with limits and trees: those saved in format 2 keep verifying, and false ones do not.

The fixtures were written by `kclust solve --save`. Never regenerate them: later releases must open
them as they are.
"""

import ast
import base64
import json
import math
import shutil
from itertools import combinations
from pathlib import Path

import numpy as np
import pytest

import kclust_jax as kc
from file_helpers import kclust, write
from kclust_jax.proof import saved, tree_check
from kclust_jax.proof.certificate import Objective
from kclust_jax.proof.distances import Ruler
from kclust_jax.proof.tree import Fix, Leaf, Split, Tree

FIXTURES = Path(__file__).parent / "fixtures" / "saved_v2"
DATA = {"tree": "costs", "plan": "depots", "any_k": "depots", "one_way": "streets"}


def claims_of(name):
    return json.loads((FIXTURES / f"{name}.json").read_text())


def verify_forged(tmp_path, name, claims):
    """Verify `claims` under a fresh checksum."""
    text = json.dumps(claims | {"checksum": saved.checksum(claims)})
    return kc.verify(FIXTURES / f"{DATA[name]}.csv", write(tmp_path / "forged.json", text))


@pytest.mark.parametrize("name", DATA)
def test_a_result_of_version_2_still_verifies_in_another_folder(tmp_path, name):
    folder, claims = shutil.copytree(FIXTURES, tmp_path / "moved"), claims_of(name)
    found = kc.verify(folder / f"{DATA[name]}.csv", folder / f"{name}.json")
    assert (claims["version"], found.k, found.any_k) == (2, claims["k"], name == "any_k")
    assert found.cost == pytest.approx(claims["cost"], rel=1e-12)
    assert found.lower_bound == pytest.approx(claims["lower_bound"], rel=1e-9)
    assert (found.nodes > 1) == (name in ("tree", "any_k"))
    assert verify_forged(tmp_path, name, claims) == found


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("tree", "--kind matrix -k 5 --fixed s5 --max-distance 50"),
        ("any_k", "--capacities room --demands load --max-distance 150 --opening-costs rents.csv"),
    ],
)
def test_a_new_tree_is_saved_and_verified(tmp_path, name, options):
    flags = [FIXTURES / word if word.endswith(".csv") else word for word in options.split()]
    path, result = FIXTURES / f"{DATA[name]}.csv", tmp_path / "result.json"
    answer = kclust("solve", path, *flags, "--exact", "--save", result, "--json").json
    found = kclust("verify", path, result, "--json").json
    assert found["nodes"] == answer["nodes"] > 1
    assert found["cost"] == pytest.approx(claims_of(name)["cost"])
    assert found["lower_bound"] == pytest.approx(answer["lower_bound"])


def altered_trees(tree):
    """Each way to drop a step, to turn a fixing round, and to spoil a row."""
    steps, rows = tree["steps"], tree["multipliers"]
    for place, step in enumerate(steps):
        before, after = steps[:place], steps[place + 1 :]
        if "open" in step:
            yield tree | {
                "steps": [*before, step | {"open": step["close"], "close": step["open"]}, *after]
            }
        else:
            yield tree | {"steps": before + after}
    for place, row in enumerate(rows):
        values = np.frombuffer(base64.b64decode(row), "<f8").copy()
        values[0] -= 1000
        spoiled = base64.b64encode(values.tobytes()).decode()
        yield tree | {"multipliers": [*rows[:place], spoiled, *rows[place + 1 :]]}


@pytest.mark.parametrize("name", ["tree", "any_k"])
def test_any_altered_step_or_row_is_rejected_under_a_fresh_checksum(tmp_path, name):
    claims = claims_of(name)
    trees = list(altered_trees(claims["tree"]))
    assert len(trees) > 10
    for tree in trees:
        with pytest.raises(kc.VerificationError, match="tree"):
            verify_forged(tmp_path, name, claims | {"tree": tree})


def with_first_step(tree, **changes):
    return {"steps": [tree["steps"][0] | changes, *tree["steps"][1:]]}


TREE_FORGERIES = {
    "do not cover every choice": lambda t: {"steps": t["steps"][:-1]},
    "do not cover": lambda t: {"steps": []},
    "complete before step": lambda t: {"steps": [*t["steps"], {"row": 0}]},
    "the leaf at step 0": lambda t: {"steps": [{"row": 0}]},
    "has no row": lambda t: with_first_step(t, row=-1),
    "not free there": lambda t: with_first_step(t, close=[5]),
    "step 0 of the tree names": lambda t: with_first_step(t, close=[19]),
    "40 finite multipliers": lambda t: {"multipliers": ["", *t["multipliers"][1:]]},
    "for each of its rows": lambda t: {"capacity_multipliers": []},
    "no copy of another": lambda t: {"copies": [[18, 1]]},
    "an answer may need": lambda t: {"copies": [[18, 0], [0, 18]]},
    "a copy does not exist": lambda t: {"copies": [[-1, 0]]},
    "'tree' is damaged": lambda t: {"multipliers": ["not base64"]},
    "field 'tree' is damaged": lambda t: {"steps": [{"split": 1.5}]},
}


@pytest.mark.parametrize("fault", TREE_FORGERIES)
def test_a_broken_tree_is_rejected_with_its_reason(tmp_path, fault):
    claims = claims_of("tree")
    claims["tree"] |= TREE_FORGERIES[fault](claims["tree"])
    with pytest.raises(ValueError, match=fault):
        verify_forged(tmp_path, "tree", claims)


PLAN_FORGERIES = {
    "facility 0 is above its capacity": {"labels": [0, 0, 1, 1, 0, 1, 2, 3, 0, 2]},
    "cannot reach its center within 150": {"labels": [0, 3, 1, 1, 0, 1, 2, 3, 0, 3]},
    "cannot reach its center": {"labels": [-1, 3, 1, 1, 0, 1, 2, 3, 0, 2]},
    "a center for each client": {"labels": None},
    "name a center for each": {"labels": [4] * 10},
    "the centers cost": {"cost": 300.0},
    "the multipliers prove": {"capacity_multipliers": None},
    "multipliers prove": {"capacity_multipliers": [-100] * 10},
    "each of the 10 facilities": {"capacity_multipliers": [0]},
    "not the data": {"reading": claims_of("plan")["reading"] | {"max_distance": 1000}},
    "is not the data": {"files": {}},
    "'any_k' is missing or damaged": {"any_k": None},
}


@pytest.mark.parametrize("fault", PLAN_FORGERIES)
def test_a_broken_limit_is_rejected(tmp_path, fault):
    with pytest.raises(ValueError, match=fault):
        verify_forged(tmp_path, "plan", claims_of("plan") | PLAN_FORGERIES[fault])


def random_steps(random, free, rows):
    """A whole tree over the `free` facilities, with no regard for its bounds."""
    free, row = random.permutation(free), int(random.integers(rows))
    if len(free) < 3 or (draw := random.random()) < 0.15:
        return [Leaf(row)]
    if draw < 0.5:
        opened, closed = np.split(free[:3], [random.integers(4)])
        return [Fix(row, opened, closed), *random_steps(random, free[3:], rows)]
    branches = random_steps(random, free[1:], rows) + random_steps(random, free[1:], rows)
    return [Split(int(free[0])), *branches]


def row_for(steps, centers):
    """The row that answers for `centers`. It reads `steps`, an iterator, to the subtree's end."""
    step = next(steps)
    if isinstance(step, Leaf):
        return step.row
    first = row_for(steps, centers)
    if isinstance(step, Split):
        second = row_for(steps, centers)
        return first if step.facility in centers else second
    return first if set(step.opened) <= centers and not set(step.closed) & centers else step.row


@pytest.mark.parametrize("most_pairs", [0, 10**6])
@pytest.mark.parametrize("k", [3, None])
def test_the_bound_of_any_tree_is_the_least_over_all_choices(monkeypatch, k, most_pairs):
    monkeypatch.setattr(tree_check, "MOST_PAIRS", most_pairs)
    for seed in range(25):
        random = np.random.default_rng(seed)
        costs, fees, demands = 5 + random.random((12, 7)), random.random(7), random.random(12)
        v, u, room = 5 + random.random((5, 12)), random.random((5, 7)) / 4, 3 * random.random(7)
        ruler, fixed = Ruler(lambda part, costs=costs: costs.T[part]), np.arange(seed % 2)
        objective = Objective(ruler, 7, np.ones(12), 1, k, fixed, fees, room, demands)
        steps = random_steps(random, np.arange(len(fixed), 7), 5)
        least = math.inf
        for centers in (
            c for size in ([k] if k else range(8)) for c in combinations(range(7), size)
        ):
            if set(fixed) <= set(centers):
                row = row_for(iter(steps), set(centers))
                offers = np.maximum(v[row, :, None] - costs - np.outer(demands, u[row]), 0)
                gains = offers.sum(axis=0) + room * u[row] - fees
                least = min(least, v[row].sum() - gains[list(centers)].sum())
        tree = Tree(tuple(steps), tuple(v), tuple(u), np.zeros((0, 2), np.intp))
        assert tree_check.weakest_of(objective, tree).bound == pytest.approx(least, rel=1e-10)


def test_the_verifier_imports_none_of_the_solver():
    """It may know the readers, and the classes that hold a problem's data and a result."""
    allowed = {"arrays", "io", "problem", "proof", "results"}
    for path in Path(saved.__file__).parent.glob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith(("kclust", "jax")):
                assert node.module.partition(".")[2].partition(".")[0] in allowed, path.name
