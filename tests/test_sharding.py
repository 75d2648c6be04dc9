"""`solve` on several devices and processes: each does its share, and all return one answer."""

import io
import pickle
from types import SimpleNamespace

import numpy as np
import pytest

import plain
import solving_process
from cluster_helpers import LOOPBACK, launch
from kclust_jax.engine import crew
from kclust_jax.proof.tree import Fix, Leaf, Tree
from kclust_jax.results import Solution
from solving_process import COSTS, TOL, K


@pytest.fixture(scope="module")
def three_devices(tmp_path_factory):
    return launch(solving_process, tmp_path_factory.mktemp("devices"), 3)


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    return launch(solving_process, tmp_path_factory.mktemp("cluster"), 2, processes=2)


def answer(saved, name):
    found = {key.split(".")[1]: saved[key] for key in saved if key.startswith(f"{name}.")}
    assert "multipliers" in found
    return found


def check(found, costs, tol=TOL):
    if "y" not in found:
        plain.check_solution(Solution(**found), costs, K, tol=tol)
        return
    assert found["value"] == pytest.approx(plain.fractional_cost(costs, found["y"]))
    assert found["lower_bound"] == pytest.approx(plain.bound(costs, K, found["multipliers"]))


@pytest.mark.parametrize(
    ("run", "name", "kind"),
    [
        ("three_devices", "features", "features"),
        ("cluster", "plane", "plane"),
        ("cluster", "matrix", "matrix"),
        ("cluster", "ample", "plane"),
    ],
)
def test_each_device_does_its_share_of_one_proven_answer(request, run, name, kind):
    processes = request.getfixturevalue(run)
    found = answer(processes[0], kind)
    for saved in processes:
        np.testing.assert_equal(answer(saved, name), found)
    check(found, COSTS[kind]())
    assert found["status"] == "optimal"
    for work in ("blocks", "priced"):
        shares = np.concatenate([saved[f"{name}:{work}"] for saved in processes])
        assert shares.sum() == pytest.approx(1)
        assert shares.min() > 0.5 / len(shares)


def test_a_table_lies_on_the_devices_that_the_caller_names(three_devices):
    assert three_devices[0]["mesh"].tolist() == [1, 2]
    assert three_devices[0]["default"].tolist() == [2]


def test_the_cluster_listens_on_the_loopback_alone(cluster):
    assert {address for saved in cluster for address in saved["listening"]} == {LOOPBACK}


@pytest.mark.parametrize(
    "name", ["limited0", "limited1", "limited2", "stopped0", "stopped11", "stopped30", "parted"]
)
def test_processes_whose_clocks_or_callbacks_differ_return_one_valid_answer(cluster, name):
    first, second = (answer(saved, name) for saved in cluster)
    np.testing.assert_equal(first, second)
    check(first, COSTS["plane"](), 1e-5 if "limited" in name else TOL)
    if name in ("limited0", "stopped0", "stopped11"):
        assert first["status"] == "time_limit"


def test_the_lp_and_a_sweep_end_alike_in_all_processes(cluster):
    first, second = (answer(saved, "lp") for saved in cluster)
    np.testing.assert_equal(first, second)
    check(first, COSTS["plane"]())
    assert [saved["swept"] for saved in cluster] == [1, 1]


def test_processes_that_bring_different_problems_each_solve_their_own(cluster):
    for rank, saved in enumerate(cluster):
        costs = COSTS["plane"]()
        costs[1234] *= 1 + 99 * rank
        check(answer(saved, "own"), costs)


def test_an_error_in_one_process_leaves_none_waiting(cluster):
    assert [saved["raised"] for saved in cluster] == [False, True]


def test_an_answer_crosses_whole_and_nothing_else_does():
    def received(value):
        return crew._Answers(io.BytesIO(pickle.dumps(value, protocol=4) + bytes(9))).load()

    some = np.arange(3)
    tree = Tree((Fix(0, some, some), Leaf(0)), (some / 2,), None, some)
    sent = Solution(some, some, some / 2, np.float64(1), 0.5, some / 3, "feasible", 4, None, tree)
    found = received(sent)
    np.testing.assert_equal(
        vars(found) | {"tree": vars(found.tree)}, vars(sent) | {"tree": vars(tree)}
    )
    with pytest.raises(pickle.UnpicklingError, match="holds no"):
        received(SimpleNamespace())
