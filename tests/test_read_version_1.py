"""Results that release 0.1 saved in format 1, for files that are now read in another way."""

import json
from pathlib import Path

import pytest

import kclust_jax as kc
from file_helpers import kclust, write

FOLDER = Path(__file__).parent / "fixtures" / "read_v1"
NAMES = ["one_way", "gazetteer", "site_rows", "no_self", "drawn_lines", "repeated_names"]


@pytest.mark.parametrize("name", NAMES)
def test_it_verifies_by_the_rules_of_its_time(name):
    data, result = FOLDER / f"{name}.csv", FOLDER / f"{name}.json"
    claims = json.loads(result.read_text())
    done = kclust("verify", data, result, "--json")
    assert claims["version"] == 1
    assert done.json["cost"] == pytest.approx(claims["cost"], rel=1e-12)
    assert done.json["lower_bound"] == pytest.approx(claims["lower_bound"], rel=1e-9)
    assert "warning" in done.err
    assert "solve it anew" in done.err

    problem = kc.read_problem(data, claims["k"], **claims["reading"])
    today = kc.solve(problem)
    ids = [problem.facility_ids[center] for center in today.centers]
    assert ids != claims["center_ids"] or today.cost != pytest.approx(claims["cost"])


def test_a_file_that_is_read_as_before_gets_no_warning():
    folder = FOLDER.with_name("saved_v1")
    done = kclust("verify", folder / "towns.csv", folder / "result.json")
    assert (done.status, "warning" in done.err) == (0, False)


@pytest.mark.parametrize(("name", "old"), [("one_way", ",45"), ("gazetteer", ",45000000")])
def test_changed_data_is_still_rejected(tmp_path, name, old):
    changed = write(tmp_path / "t.csv", (FOLDER / f"{name}.csv").read_text().replace(old, ",46"))
    assert kclust("verify", changed, FOLDER / f"{name}.json").status == 1
