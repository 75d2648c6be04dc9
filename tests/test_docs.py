"""The examples in the README and the manual run, and their links lead somewhere."""

import re
import runpy
import shlex
from pathlib import Path

import matplotlib
import pytest

from kclust_jax.cli import main

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def title(page):
    return str(page.relative_to(ROOT))


def examples(page):
    """A page's Python blocks, `kclust` commands, and the output shown right below them."""
    blocks = r"^```(\w+)\n(.*?)^```(?:\n\n```text\n(.*?)^```)?"
    for language, body, shown in re.findall(blocks, page.read_text("utf-8"), re.M | re.S):
        if language == "python":
            yield "python", body
        elif language == "sh":
            yield from (("sh", line) for line in body.splitlines() if line.startswith("kclust "))
            if shown:
                yield "output", shown


@pytest.mark.parametrize("page", [p for p in PAGES if any(examples(p))], ids=title)
def test_examples_run(page, tmp_path, monkeypatch, capsys):
    matplotlib.use("agg")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("kclust_jax.cli.setup.use_compilation_cache", lambda: None)
    names = {}
    for language, text in examples(page):
        if language == "python":
            exec(compile(text, page.name, "exec"), names)
        elif language == "output":
            assert text in capsys.readouterr().out
        else:
            assert main(shlex.split(text, comments=True)[1:]) == 0, text


@pytest.mark.parametrize("page", PAGES, ids=title)
def test_links_lead_somewhere(page):
    for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / name if name else page
        assert target.exists(), name
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_the_demo_runs(capsys):
    runpy.run_path(str(ROOT / "examples" / "demo.py"), run_name="__main__")
    assert "Checked without the solver" in capsys.readouterr().out
