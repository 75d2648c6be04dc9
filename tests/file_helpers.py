"""What the tests of files and of the command line share."""

import contextlib
import io
import json
from typing import NamedTuple
from unittest import mock

import numpy as np

import kclust_jax as kc
from kclust_jax.cli import main


def write(path, text):
    path.write_bytes(text if isinstance(text, bytes) else text.encode())
    return path


def csv_text(rows, separator=","):
    return "".join(separator.join(map(str, row)) + "\n" for row in rows)


def contents(path, **options):
    """All that a file says, in a form that compares with `==`."""
    problem = kc.read_problem(path, 1, **options)
    costs = np.round(problem.costs(), 9).tolist()
    return list(problem.client_ids), list(problem.facility_ids), costs


class Outcome(NamedTuple):
    status: int
    out: str
    err: str

    @property
    def json(self):
        assert self.status == 0, self.err
        return json.loads(self.out)


def kclust(*arguments):
    """Run the command in this process, whose JAX settings it must leave alone."""
    out, err = io.StringIO(), io.StringIO()
    with (
        contextlib.redirect_stdout(out),
        contextlib.redirect_stderr(err),
        mock.patch("kclust_jax.cli.setup.use_compilation_cache"),
    ):
        try:
            status = main([str(argument) for argument in arguments])
        except SystemExit as stop:
            status = stop.code
    return Outcome(status, out.getvalue(), err.getvalue())
