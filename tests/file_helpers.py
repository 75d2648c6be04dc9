"""What the tests of files and of the command line share."""

import contextlib
import io
import itertools
import json
from typing import NamedTuple
from unittest import mock

import numpy as np
import openpyxl
import pytest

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


def great_circles(places, sites=None):
    """Kilometers between rows of latitude and longitude, from the chord through the earth."""

    def vectors(rows):
        north, east = np.radians(rows).T
        return np.stack([np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)])

    one, other = vectors(places), vectors(places if sites is None else sites)
    chords = np.linalg.norm(one[:, :, None] - other[:, None], axis=0)
    return 2 * 6371.0088 * np.arcsin(chords / 2)


def assert_best(done, distances, k, ids, weights=1):
    """`done` gave the optimum of `distances` (n, m) by enumeration, under the sites' `ids`."""
    distances, ids = np.array(distances, float), [str(name) for name in ids]

    def cost(centers):
        return (weights * distances[:, list(centers)].min(axis=1)).sum()

    least = min(map(cost, itertools.combinations(range(len(ids)), k)))
    assert done.json["cost"] == pytest.approx(least, rel=1e-9)
    assert cost(map(ids.index, done.json["center_ids"])) == pytest.approx(least, rel=1e-9)


def workbook(path, rows):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    book.save(path)
    return path
