"""What comes before a search: checking the flags, reading the file, and the compilation cache."""

import argparse
import os

from kclust_jax import checks
from kclust_jax.cli.cache import use_compilation_cache
from kclust_jax.cli.console import say
from kclust_jax.io.instance import Instance
from kclust_jax.io.options import FILES, ReadOptions
from kclust_jax.io.read import read_instance, to_problem
from kclust_jax.io.write import require_writable
from kclust_jax.problem import Problem


def _check_outputs(arguments: argparse.Namespace) -> None:
    inputs = [arguments.file, *(getattr(arguments, role) for role in FILES)]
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
    try:
        problem = to_problem(instance, k, arguments.power)
    finally:  # the notes may explain why the problem has no answer
        for note in notes:
            say(note)
    use_compilation_cache()
    return instance, problem
