"""The wheel works away from the checkout, and importing it stays light."""

import json
import os
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parent.parent


def python(*arguments, **options):
    return subprocess.check_output([sys.executable, *map(str, arguments)], text=True, **options)


def test_the_installed_wheel_solves_an_instance(tmp_path):
    python("-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path, cwd=ROOT)
    site = tmp_path / "site"
    python(
        "-m", "pip", "install", "--no-deps", "--no-index", "--target", site, *tmp_path.glob("*.whl")
    )
    (tmp_path / "points.csv").write_text("x,y\n0,0\n1,0\n3,0\n20,0\n21,0\n25,0\n")
    away = {
        "cwd": tmp_path,
        "env": {**os.environ, "PYTHONPATH": str(site), "XDG_CACHE_HOME": str(tmp_path)},
    }
    homes = python(
        "-c", "import kclust_jax as a, kclust_kernels as b; print(a.__file__, b.__file__)", **away
    )
    assert homes.count(str(site)) == 2
    answer = json.loads(
        python(site / "bin" / "kclust", "solve", "points.csv", "-k", 2, "--json", **away)
    )
    assert (answer["centers"], answer["cost"], answer["status"]) == ([1, 4], 8, "optimal")


def test_importing_loads_no_heavy_library():
    loaded = python("-c", "import sys, kclust_jax; print(*sys.modules)").split()
    assert not {"cvxpy", "sklearn", "matplotlib", "pandas", "highspy"} & set(loaded)


def test_the_kernels_import_nothing_of_the_package():
    sources = list((ROOT / "kernels").rglob("*.py"))
    assert sources
    assert not [path for path in sources if "from kclust_jax" in path.read_text("utf-8")]
