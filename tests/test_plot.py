"""The pictures show the numbers that they are given."""

import runpy
import sys
from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure
from matplotlib.image import imread
from scipy import sparse
from scipy.spatial.distance import cdist, pdist

import kclust_jax as kc
from file_helpers import csv_text, kclust, write

POINTS = np.random.default_rng(0).uniform(0, 50, (20, 2))
EXAMPLES = Path(__file__).parents[1] / "examples"


def drawn(problem):
    """The solution, and the places of the clients and the centers in its picture."""
    solution = kc.solve(problem)
    *_, clients, centers = kc.plot.clusters(problem, solution, Figure().subplots()).collections
    return solution, clients, centers


def test_clusters_have_a_color_each_and_their_centers_in_place():
    solution, clients, centers = drawn(kc.Problem.from_points(POINTS, 3))
    assert (clients.get_offsets() == POINTS).all()
    assert (centers.get_offsets() == POINTS[solution.centers]).all()
    colors = [tuple(color) for color in clients.get_facecolors()]
    assert len(set(colors)) == len(set(zip(colors, solution.labels, strict=True))) == 3


def test_a_map_has_longitude_across():
    _, clients, _ = drawn(kc.Problem.from_points(POINTS, 3, metric="haversine"))
    assert (clients.get_offsets() == POINTS[:, ::-1]).all()


@pytest.mark.parametrize(
    "problem",
    [
        kc.Problem.from_distances(cdist(POINTS, POINTS), 3),
        kc.Problem.from_points(np.tile(POINTS, 3), 3),
    ],
)
def test_a_plane_is_recovered_from_distances_or_features(problem):
    places = drawn(problem)[1].get_offsets()
    assert np.corrcoef(pdist(places), pdist(POINTS))[0, 1] > 0.999


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "problem",
    [
        kc.Problem.from_points([[1]], 1),
        kc.Problem.from_distances([[0]], 1),
        kc.Problem.from_distances([[1, np.inf], [np.inf, 2], [np.inf] * 2], 2, weights=[1, 1, 0]),
        kc.Problem.from_graph(sparse.eye_array(4, k=2), 2),
    ],
    ids=repr,
)
def test_degenerate_problems_have_finite_places(problem):
    _, clients, centers = drawn(problem)
    assert np.isfinite(clients.get_offsets().filled(np.nan)).all()
    assert len(centers.get_offsets()) == problem.k


def test_openings_and_their_costs():
    problem, y = kc.Problem.from_points(POINTS, 3), np.r_[1, [0.25] * 8, [0] * 11]
    roundings = kc.sample_roundings(problem, y, 200)
    left, right = kc.plot.openings(problem, y, roundings, Figure().subplots(1, 2))
    _, whole, fractional = left.collections
    assert (fractional.get_offsets() == POINTS[1:9]).all()
    assert np.allclose(fractional.get_sizes(), whole.get_sizes() / 4)
    opened = np.vstack([marks.get_offsets() for marks in right.collections[1:-1]])
    assert (opened == POINTS[roundings.facilities[roundings.open[0]]]).all()

    axes = kc.plot.cost_distribution(roundings, 123, Figure().subplots())
    assert axes.patches[-1].get_data().values.sum() == pytest.approx(100)
    assert [line.get_xdata()[0] for line in axes.lines] == [roundings.costs.mean(), 123]


def test_costs_over_k():
    solutions = kc.sweep(kc.Problem.from_points(POINTS, 2), [4, 2, 3])
    costs, bounds = kc.plot.costs_over_k(solutions, Figure().subplots()).lines
    ordered = [solutions[place] for place in (1, 2, 0)]
    assert costs.get_xydata().tolist() == [[len(s.centers), s.cost] for s in ordered]
    assert bounds.get_ydata().tolist() == [s.lower_bound for s in ordered]


@pytest.mark.parametrize("command", ["solve -k 3", "solve -k 1:3", "estimate -k 1"])
def test_the_plot_flag_writes_a_picture(tmp_path, command):
    rows = [(f"$\\odd{number}$", *point) for number, point in enumerate(POINTS)]
    path = write(tmp_path / "p.csv", "name,x,y\n" + csv_text(rows))
    assert kclust(*command.split(), path, "--plot", tmp_path / "p.PNG").status == 0
    assert imread(tmp_path / "p.PNG")[..., :3].std() > 0.02


def test_without_matplotlib_the_message_names_the_extra(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    for name in ("kclust_jax.plot", "kclust_jax.cli.pictures"):
        monkeypatch.delitem(sys.modules, name, raising=False)
    monkeypatch.delitem(vars(kc), "plot", raising=False)
    done = kclust("solve", tmp_path / "p.csv", "-k", 1, "--plot", tmp_path / "p.png")
    assert done.status == 2
    assert "kclust-jax[plot]" in done.err


def test_the_examples_run(tmp_path, monkeypatch, capsys):
    runpy.run_path(str(EXAMPLES / "demo.py"), run_name="__main__")
    assert "no 12 depots cost less than" in capsys.readouterr().out
    monkeypatch.syspath_prepend(EXAMPLES)
    monkeypatch.setattr(sys, "argv", ["draw_clusters.py", str(tmp_path / "p.png")])
    runpy.run_path(str(EXAMPLES / "draw_clusters.py"), run_name="__main__")
    assert imread(tmp_path / "p.png").shape[:2] == (390, 640)
