"""Print each lower bound that pyproject.toml declares as an exact pin, for pip's --constraint."""

import re
import tomllib
from pathlib import Path

EXTRAS = ("plot", "geo")

project = tomllib.loads((Path(__file__).parent.parent / "pyproject.toml").read_text())["project"]
extras = [entry for extra in EXTRAS for entry in project["optional-dependencies"][extra]]
for requirement in [*project["dependencies"], *extras]:
    if not re.fullmatch(r"[\w-]+>=[\d.]+", requirement):
        raise SystemExit(f"{requirement} must declare a lower bound, as name>=version")
    print(requirement.replace(">=", "=="))
