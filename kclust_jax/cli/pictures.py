"""`--plot`: figures that go straight to a file, with no window."""

import io
from pathlib import Path
from typing import Any

from kclust_jax.arrays import Floats
from kclust_jax.io.instance import Instance, Points
from kclust_jax.io.write import write_whole
from kclust_jax.problem import Problem
from kclust_jax.results import Solution
from kclust_jax.rounding import Roundings

try:
    from kclust_jax import plot
except ImportError as error:
    raise ValueError(str(error)) from None

FORMATS = ("png", "svg", "pdf", "jpg", "jpeg")
DOTS_PER_INCH = 130


def _format(path: Path) -> str:
    return path.suffix.lower().removeprefix(".")


def require_drawable(path: Path) -> None:
    if _format(path) not in FORMATS:
        raise ValueError(f"--plot is {path}; its name must end in one of .{', .'.join(FORMATS)}")


def _figure(width: float, height: float) -> Any:
    from matplotlib.figure import Figure

    return Figure((width, height), layout="constrained")


def _save(path: Path, figure: Any) -> None:
    content = io.BytesIO()
    figure.savefig(content, format=_format(path), dpi=DOTS_PER_INCH)
    write_whole(path, content.getvalue())


def _name_axes(instance: Instance, axes: Any) -> None:
    """Give a plane the file's own column names."""
    points = instance.geometry
    if isinstance(points, Points) and len(points.axes) == 2 and not axes.get_xlabel():
        axes.set_xlabel(points.axes[0], parse_math=False)
        axes.set_ylabel(points.axes[1], parse_math=False)


def draw_clusters(path: Path, instance: Instance, problem: Problem, solution: Solution) -> None:
    figure = _figure(7.5, 6.5)
    _name_axes(instance, plot.clusters(problem, solution, figure.subplots()))
    _save(path, figure)


def draw_sweep(path: Path, solutions: list[Solution]) -> None:
    figure = _figure(7, 4.5)
    plot.costs_over_k(solutions, figure.subplots())
    _save(path, figure)


def draw_roundings(
    path: Path, problem: Problem, y: Floats, roundings: Roundings, lp_cost: float
) -> None:
    figure = _figure(11, 8.5)
    panels = figure.subplot_mosaic("ab;cc", height_ratios=(2, 1))
    plot.openings(problem, y, roundings, (panels["a"], panels["b"]))
    plot.cost_distribution(roundings, lp_cost, panels["c"])
    _save(path, figure)
