"""The `kclust` command."""

import csv
import itertools
import json
import os
import re
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from file_helpers import assert_best, csv_text, kclust, write
from kclust_jax.cli import console

TRAVEL = """zone,Site A,=Site B,Site C
007,1,5,9
-Nörd,2,4,9
@home,9,1.5,3
+far,9,8,1
"""
POINTS = np.random.default_rng(1).uniform(0, 100, (12, 2)).round(1)
# Two sets of three clients, each near two of three sites: half of each site beats any whole ones.
TRIANGLES = 100 + np.kron(np.eye(2), 2 * np.eye(3) - 20) + 20
FILES = ["points.csv", "travel.csv", "triangle.csv"]
SITES = [f"Site {number}" for number in range(6)]


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write(tmp_path / "travel.csv", TRAVEL)
    write(tmp_path / "points.csv", csv_text(POINTS))
    write(tmp_path / "triangle.csv", csv_text([SITES, *TRIANGLES]))


def optimum(k, power=1):
    costs = cdist(POINTS, POINTS) ** power
    return min(costs[:, c].min(axis=1).sum() for c in itertools.combinations(range(12), k))


def process(*arguments, code=None, **environment):
    start = ["-m", "kclust_jax"] if code is None else ["-c", code]
    inherited = {name: value for name, value in os.environ.items() if "CACHE" not in name}
    return subprocess.run(
        [sys.executable, *start, *arguments],
        env=inherited | {"XDG_CACHE_HOME": str(Path("cache").resolve())} | environment,
        capture_output=True,
        text=True,
        check=True,
    )


def test_results_go_to_stdout_and_the_reading_to_stderr():
    done = kclust("solve", "travel.csv", "-k", 2, "--json")
    assert done.json == {
        "k": 2,
        "centers": [0, 2],
        "center_ids": ["Site A", "Site C"],
        "cost": 7,
        "lower_bound": pytest.approx(7, rel=1e-4),
        "gap": pytest.approx(0, abs=1e-4),
        "status": "optimal",
    }
    assert "a matrix of 4 clients (rows) by 3 sites (columns)" in done.err
    lines = kclust("solve", "travel.csv", "-k", 2).out.splitlines()
    assert (lines[0].split(), lines[-1]) == (["cost", "7"], "centers      Site A, Site C")


def test_output_keeps_ids_as_text_for_a_spreadsheet():
    kclust("solve", "travel.csv", "-k", 2, "--fixed", "=Site B", "--output", "out.csv")
    with open("out.csv", encoding="utf-8-sig", newline="") as file:
        assert list(csv.reader(file)) == [
            ["client", "center", "distance"],
            ["007", "'=Site B", "5"],
            ["'-Nörd", "'=Site B", "4"],
            ["'@home", "'=Site B", "1.5"],
            ["'+far", "Site C", "1"],
        ]


def test_a_range_of_k():
    answers = kclust("solve", "points.csv", "-k", "2:4", "--power", 2, "--json").json
    assert [answer["k"] for answer in answers] == [2, 3, 4]
    for answer in answers:
        assert answer["lower_bound"] <= answer["cost"] == pytest.approx(optimum(answer["k"], 2))
    done = kclust("solve", "points.csv", "-k", "1:5:2", "--output", "out.csv")
    assert [line.split()[0] for line in done.out.splitlines()] == ["k", "1", "3", "5"]
    rows = np.loadtxt("out.csv", delimiter=",", skiprows=1)
    assert rows[rows[:, 0] == 3, 3].sum() == pytest.approx(optimum(3))


def test_the_papers_method_ends_at_k_centers_with_a_proof():
    flags = ("-k", 3, "--method", "paper", "--save", "r.json", "--json")
    answer = kclust("solve", "points.csv", *flags).json
    assert len(answer["centers"]) == 3
    assert answer["lower_bound"] <= optimum(3) <= answer["cost"] * (1 + 1e-12)
    assert kclust("verify", "points.csv", "r.json").out.startswith("verified")


@pytest.mark.parametrize(
    ("flags", "alpha", "holds"),
    [
        ("points.csv", 2, True),
        ("points.csv --power 2", 11 / 3, True),
        ("points.csv --power 2 --metric manhattan", 5, True),
        ("points.csv --method pseudo", 2, False),
        ("travel.csv", 2, False),
    ],
)
def test_estimate_claims_alpha_only_where_it_holds(flags, alpha, holds):
    command = ("estimate", *flags.split(), "-k", 1, "--repetitions", 50)
    report = kclust(*command, "--json").json
    assert (report["alpha"], report["alpha_holds"]) == (pytest.approx(alpha), holds)
    assert report["repetitions"] == 50
    assert report["mean"] == pytest.approx(report["lp_cost"])  # one center needs no rounding
    assert ("not claimed" in kclust(*command).out) != holds


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("", "required"),
        ("solve absent.csv -k 2", "absent.csv"),
        ("solve . -k 2", "directory"),
        ("solve points.csv", "-k N"),
        ("solve points.csv -k 13", "from 1 to 12"),
        ("solve points.csv -k 2.5", "whole number"),
        ("solve points.csv -k 5:2", "rising range"),
        ("solve points.csv -k 0:2", "k is 0"),
        ("solve points.csv -k 1:99999999999", "from 1 to 12"),
        ("solve points.csv -k 2 --power 0.5", "power is 0.5"),
        ("solve points.csv -k 2 --seed -1", "seed is -1"),
        ("solve points.csv -k 2 --tol nan", "tol is nan"),
        ("solve points.csv -k 2 --time-limit -1", "time_limit is -1"),
        ("solve points.csv -k 2 --metric odd", "choose from"),
        ("solve points.csv -k 2 --output absent/out.csv", "folder does not exist"),
        ("solve points.csv -k 2 --output ./points.csv", "overwrite"),
        ("solve points.csv -k 2 --output a --save a", "overwrite"),
        ("solve points.csv -k 2 --plot out.doc", ".png"),
        ("solve points.csv -k 2:3 --save r.json", "one k"),
        ("estimate points.csv -k 2 --repetitions 0", "repetitions is 0"),
        ("estimate points.csv -k 2 --confidence 95", "confidence is 95"),
        ("verify points.csv travel.csv", "not a saved result"),
    ],
)
def test_bad_input_exits_2_with_one_message(command, message):
    done = kclust(*command.split())
    assert (done.status, done.out) == (2, "")
    assert done.err.count("kclust: error:") == 1
    assert message in done.err.splitlines()[-1]
    assert sorted(os.listdir()) == FILES


def test_a_warning_is_one_plain_line():
    write(Path("alike.csv"), "1,0.2\n0.2,1\n")
    done = kclust("solve", "alike.csv", "-k", 1, "--kind", "matrix")
    assert done.status == 0
    assert done.err.startswith("warning: the diagonal holds")


def test_a_failed_write_leaves_the_old_file_and_still_prints_the_answer(monkeypatch):
    def full_disk(descriptor):
        raise OSError(28, "No space left on device")

    old = write(Path("out.csv"), "old")
    monkeypatch.setattr(os, "fsync", full_disk)
    done = kclust("solve", "travel.csv", "-k", 2, "--output", old)
    assert (done.status, old.read_text()) == (2, "old")
    assert "No space" in done.err
    assert "Site A, Site C" in done.out
    assert sorted(os.listdir()) == ["out.csv", *FILES]


def press_ctrl_c_at_progress(monkeypatch, times):
    """Progress shows at once, and its first line is met with `times` interrupts."""
    presses = iter(range(times))

    def say(line):
        print(line, file=sys.stderr)
        for _ in presses if "gap" in line else ():
            signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr(console, "LOG_SECONDS", 0)
    monkeypatch.setattr(console, "QUIET_SECONDS", 0)
    monkeypatch.setattr(console, "say", say)
    write(Path("many.csv"), csv_text(np.random.default_rng(0).random((150, 2))))


def test_ctrl_c_gives_the_best_answer_so_far_with_a_valid_bound(monkeypatch):
    press_ctrl_c_at_progress(monkeypatch, 1)
    before = signal.getsignal(signal.SIGINT)
    done = kclust("solve", "many.csv", "-k", 9, "--json", "--save", "r.json")
    assert (done.json["status"], len(done.json["centers"])) == ("time_limit", 9)
    assert all(word in done.err for word in ("cost", "bound", "gap", "interrupted"))
    assert kclust("verify", "many.csv", "r.json").status == 0
    assert signal.getsignal(signal.SIGINT) is before


def test_a_second_ctrl_c_gives_up(monkeypatch):
    press_ctrl_c_at_progress(monkeypatch, 2)
    done = kclust("solve", "many.csv", "-k", 9)
    assert (done.status, done.out) == (130, "")


@pytest.mark.parametrize(
    ("command", "line"),
    [
        ("verify points.csv r.json", r"checking the bound: \d+%"),
        (
            "estimate triangle.csv -k 3 --repetitions 9",
            r"(?s)lp: .* gap .*rounding: \d+ of about \d+",
        ),
        ("solve triangle.csv -k 3 --exact", r"\d+ nodes, cost [\d.]+, bound [\d.]+, gap [\d.]+%"),
    ],
)
def test_only_a_long_run_shows_progress(monkeypatch, command, line):
    kclust("solve", "points.csv", "-k", 3, "--save", "r.json")
    monkeypatch.setattr(console, "LOG_SECONDS", 0)
    for quiet in (1e9, 0):
        monkeypatch.setattr(console, "QUIET_SECONDS", quiet)
        done = kclust(*command.split(), "--json")
        assert done.json
        assert bool(re.search(line, done.err)) == (quiet == 0), done.err


def test_exact_closes_a_gap_with_a_tree_that_verifies():
    assert kclust("solve", "triangle.csv", "-k", 3, "--json").json["status"] == "feasible"
    done = kclust("solve", "triangle.csv", "-k", 3, "--exact", "--save", "r.json", "--json")
    assert_best(done, TRIANGLES, 3, SITES)
    assert (done.json["status"], "--exact" in done.err) == ("optimal", False)
    found = kclust("verify", "triangle.csv", "r.json", "--json").json
    assert found["nodes"] == done.json["nodes"] > 1
    assert found["gap"] <= 1e-4


def test_exact_is_offered_only_for_a_gap():
    assert "--exact" in kclust("solve", "triangle.csv", "-k", 3).err
    assert "--exact" not in kclust("solve", "triangle.csv", "-k", 4).err


def test_a_truncated_entry_in_the_cache_heals():
    code = """
import jax, json, pathlib, kclust_jax.cli, kclust_jax.cli.solve as command
from kclust_jax.cli.cache import use_compilation_cache

def compiling(arguments):
    use_compilation_cache()
    jax.clear_caches()
    jax.jit(lambda x: x + 1)(1)

def run(*_):
    assert kclust_jax.cli.main(["solve", "travel.csv"]) == 0
    (entry,) = pathlib.Path("cache/kclust-jax").glob("*lambda*-cache")
    return entry

command.run = compiling
entry = run()
for size in (entry.stat().st_size // 2, 0):
    entry.write_bytes(entry.read_bytes()[:size])
    assert run().stat().st_size > 1.5 * size
written = entry.stat().st_mtime_ns
assert run().stat().st_mtime_ns == written
"""
    assert "warning" not in process(code=code).stderr.lower()


def test_a_small_run_loads_no_heavy_module_and_only_the_command_sets_the_cache():
    code = """
import json, sys, jax, kclust_jax.cli
before = jax.config.jax_compilation_cache_dir
kclust_jax.cli.main(["solve", "travel.csv", "-k", "2", "--json"])
jax.jit(lambda x: x + 1)(1)
print(json.dumps([before, list(sys.modules)]))
"""
    before, modules = json.loads(process(code=code).stdout.splitlines()[-1])
    assert before is None
    assert os.listdir("cache/kclust-jax")
    assert not {"cvxpy", "sklearn", "pandas", "matplotlib", "openpyxl"} & set(modules)


def test_a_cache_that_cannot_be_made_and_an_ascii_terminal_are_harmless():
    write(Path("names.csv"), "name,x,y\nZürich,0,0\n")
    done = process(
        "solve", "names.csv", "-k", "1", XDG_CACHE_HOME="points.csv", PYTHONIOENCODING="ascii"
    )
    assert "Z\\xfcrich" in done.stdout
    assert "warning" not in done.stderr.lower()


@pytest.mark.parametrize(
    ("arguments", "cost", "numbers"),
    [
        ("san_francisco_trips.csv -k 4 --weights demand", 2848268129.7145, [2, 11, 12, 15]),
        ("brighton_travel.csv -k 3 --weights brighton_demand.csv", 106219187.05, [3, 4, 5]),
    ],
)
def test_real_plans_in_one_command(data, monkeypatch, arguments, cost, numbers):
    monkeypatch.chdir(data / "real")
    answer = kclust("solve", *arguments.split(), "--json").json
    assert answer["cost"] == pytest.approx(cost, rel=1e-12)
    assert [int("".join(filter(str.isdigit, name))) for name in answer["center_ids"]] == numbers
