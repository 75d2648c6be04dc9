"""What comes before a search: checking the flags, reading the file, and the compilation cache."""

import argparse
import os
from pathlib import Path

import jax

from kclust_jax import checks
from kclust_jax.cli.console import say
from kclust_jax.io.instance import Instance
from kclust_jax.io.options import ReadOptions
from kclust_jax.io.read import read_instance, to_problem
from kclust_jax.io.write import require_writable
from kclust_jax.problem import Problem


def use_compilation_cache() -> None:
    """Keep compiled programs between runs. JAX's own settings win, where the user made any."""
    if jax.config.values["jax_compilation_cache_dir"] is not None:
        return
    try:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "kclust-jax"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    except (OSError, RuntimeError):  # no home, or one that is read-only
        return
    # The cache holds code that will be run, so it must be the user's own.
    mine = not hasattr(os, "getuid") or folder.stat().st_uid == os.getuid()
    if mine and os.access(folder, os.W_OK | os.X_OK):
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def _check_outputs(arguments: argparse.Namespace) -> None:
    inputs = (arguments.file, arguments.facilities, arguments.weights)
    taken = {os.path.realpath(name): "an input" for name in inputs if name}
    for name in ("output", "save", "plot"):
        if (path := getattr(arguments, name, None)) is not None:
            require_writable(path)
            if (place := os.path.realpath(path)) in taken:
                raise ValueError(f"--{name} would overwrite {path}, which is {taken[place]}")
            taken[place] = f"also --{name}"
    if arguments.plot is not None:
        from kclust_jax.cli.pictures import require_drawable

        require_drawable(arguments.plot)


def prepare(
    arguments: argparse.Namespace, options: ReadOptions, k: int | None
) -> tuple[Instance, Problem]:
    """The file's problem at `k`. Every flag is checked before any long work."""
    checks.seed(arguments.seed)
    _check_outputs(arguments)
    notes: list[str] = []
    instance = read_instance(arguments.file, options, notes)
    problem = to_problem(instance, k, arguments.power)
    for note in notes:
        say(note)
    use_compilation_cache()
    return instance, problem
