"""Pictures of results. They need the `plot` extra.

Each function draws on the axes that it is given, or on a new pyplot figure, and returns the axes.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from kclust_jax import checks
from kclust_jax.arrays import ALL, Floats, Indices, row_blocks
from kclust_jax.problem.metrics import Norm
from kclust_jax.problem.points import PointSpace
from kclust_jax.problem.problem import Problem, require_problem
from kclust_jax.results import Solution
from kclust_jax.rounding import Roundings

try:
    from matplotlib import colormaps
    from matplotlib.axes import Axes
    from matplotlib.collections import LineCollection
    from matplotlib.ticker import MaxNLocator
except ImportError as error:
    raise ImportError("pictures need matplotlib: pip install 'kclust-jax[plot]'") from error

__all__ = ["clusters", "cost_distribution", "costs_over_k", "openings"]

LANDMARKS = 64
"""The facilities whose distances lay out a problem without coordinates."""

MOST_NAMES = 12
"""Beyond this many centers, their names hide the picture."""

MOST_SPOKES = 400
"""Beyond this many clients, the lines to their centers hide the picture."""

VECTOR_POINTS = 5000
"""Beyond this many points, an SVG or PDF holds them as an image."""

_BLUE, _PALE_BLUE, _ORANGE, _GREY = "#2b6cb0", "#9cc3e6", "#dd6b20", "#c4c4c4"


class _Map(NamedTuple):
    """Places on the page for the clients (n, 2) and some facilities, and what the axes mean."""

    clients: Floats
    facilities: Floats
    names: tuple[str, str] = ("", "")
    aspect: float = 1.0
    caption: str = ""


def _principal_plane(rows: Floats) -> Floats:
    """The two directions (d, 2) along which centered `rows` vary most."""
    sample = rows[:: max(1, len(rows) // 2000)]
    directions = np.linalg.svd(sample, full_matrices=False)[2][:2].T
    return np.pad(directions, ((0, 0), (0, 2 - directions.shape[1])))


def _from_coordinates(space: PointSpace, facilities: Indices) -> _Map:
    clients, sites = space.points, space.facility_points[facilities]
    if isinstance(space.metric, Norm) and space.metric.finish == "arc":
        stretch = 1 / max(math.cos(math.radians(clients[:, 0].mean())), 0.2)
        return _Map(clients[:, ::-1], sites[:, ::-1], ("longitude", "latitude"), stretch)
    if clients.shape[1] == 2:
        return _Map(clients, sites)
    if clients.shape[1] == 1:
        return _Map(np.pad(clients, ((0, 0), (0, 1))), np.pad(sites, ((0, 0), (0, 1))))
    clients, sites = space.clients, space.facilities[facilities]
    middle = clients.mean(axis=0)
    plane = _principal_plane(clients - middle)
    caption = f"{clients.shape[1]} dimensions, projected on two principal components"
    return _Map((clients - middle) @ plane, (sites - middle) @ plane, caption=caption)


def _from_distances(problem: Problem, facilities: Indices) -> _Map:
    """Classical scaling from a few landmarks. A facility is drawn at its nearest client."""
    space, count = problem.space, problem.n_facilities
    lengths = space.distances(ALL, np.linspace(0, count - 1, min(count, LANDMARKS)).astype(np.intp))
    reach = lengths[np.isfinite(lengths)].max(initial=0) or 1
    squares = np.minimum(lengths / reach, 1.5) ** 2
    squares -= squares.mean(axis=0)
    if squares.shape[1] > 2:
        squares -= squares.mean(axis=1, keepdims=True)
    places = squares @ _principal_plane(squares)
    places /= np.sqrt(np.maximum(places.std(axis=0), 1e-12))
    parts = row_blocks(len(facilities), problem.n_clients)
    homes = [space.distances(ALL, facilities[part]).argmin(axis=0) for part in parts]
    return _Map(places, places[np.concatenate(homes)], caption="places inferred from the distances")


def _is_flat(points: Any) -> bool:
    """Whether `points` are plain coordinates on a line or in a plane."""
    plain = isinstance(points, np.ndarray) and points.dtype == float
    return plain and points.shape[1:] in ((1,), (2,)) and bool(np.isfinite(points).all())


def _map(problem: Problem, facilities: Indices) -> _Map:
    space = problem.space
    if isinstance(space, PointSpace) and (isinstance(space.metric, Norm) or _is_flat(space.points)):
        return _from_coordinates(space, facilities)
    return _from_distances(problem, facilities)


def _new_axes(columns: int = 1) -> Any:
    from matplotlib import pyplot

    return pyplot.subplots(1, columns, figsize=(5.5 * columns + 1, 5), layout="constrained")[1]


def _frame(axes: Axes, title: str, names: tuple[str, str]) -> None:
    axes.set_title(title, fontsize=11)
    axes.set(xlabel=names[0], ylabel=names[1])
    axes.spines[["top", "right"]].set_visible(False)
    axes.ticklabel_format(useOffset=False, scilimits=(-4, 7))


def _frame_map(axes: Axes, title: str, places: _Map) -> None:
    _frame(axes, title, places.names)
    axes.set_aspect(places.aspect, adjustable="datalim")
    axes.locator_params(nbins=6)
    if places.caption:
        axes.set(xticks=[], yticks=[], xlabel=places.caption)


def _dots(axes: Axes, problem: Problem, places: Floats, colors: Any) -> None:
    """The clients, with areas that follow their weights."""
    area = np.clip(12_000 / len(places), 0.6, 30)
    shares = np.clip(problem.weights / (problem.weights.mean() or 1), 0.15, 8)
    many = len(places) > VECTOR_POINTS
    axes.scatter(places[:, 0], places[:, 1], area * shares, colors, linewidths=0, rasterized=many)


def _cluster_colors(centers: Floats) -> Floats:
    """A color (k, 4) for each center, which its nearest neighbors do not share."""
    from scipy.spatial import KDTree

    palette = np.delete(colormaps["tab10"](np.arange(10)), 7, axis=0)  # grey means unserved
    tree = KDTree(centers)
    chosen = np.full(len(centers), -1)
    for center, place in enumerate(centers):
        near = chosen[np.atleast_1d(tree.query(place, min(len(centers), 30))[1])].tolist()
        ranks = [near.index(color) if color in near else len(near) for color in range(len(palette))]
        chosen[center] = np.argmax(ranks)
    return palette[chosen]


def _figure(value: float) -> str:
    return f"{value:,.0f}" if 1e4 <= value < 1e15 else f"{value:.5g}"


def clusters(problem: Problem, solution: Solution, axes: Axes | None = None) -> Axes:
    """The clients in their clusters' colors, and the centers as stars."""
    require_problem(problem)
    if len(solution.labels) != problem.n_clients or solution.centers[-1] >= problem.n_facilities:
        raise ValueError(f"{solution!r} does not belong to {problem!r}")
    axes = axes or _new_axes()
    k, served = len(solution.centers), solution.labels >= 0
    places = _map(problem, solution.centers)
    colors = np.vstack([_cluster_colors(places.facilities), [0.75, 0.75, 0.75, 1]])[solution.labels]
    if problem.n_clients <= MOST_SPOKES:
        spokes = np.stack([places.clients, places.facilities[solution.labels]], axis=1)[served]
        axes.add_collection(
            LineCollection(list(spokes), colors=colors[served], linewidths=0.6, alpha=0.35)
        )
    _dots(axes, problem, places.clients, colors)
    area = np.clip(4000 / k, 4, 220)
    x, y = places.facilities.T
    axes.scatter(
        x, y, area, "black", marker="*", edgecolors="white", linewidths=area / 300, zorder=3
    )
    if problem.facility_ids is not None and k <= MOST_NAMES:
        for center, place in zip(solution.centers, places.facilities, strict=True):
            axes.annotate(
                problem.facility_ids[center][:30],
                place,
                xytext=(0, 10),
                textcoords="offset points",
                ha="center",
                fontsize=8,
                parse_math=False,
                bbox={"boxstyle": "round,pad=0.15", "fc": "white", "ec": "none", "alpha": 0.8},
            )
    title = (
        f"k = {k:,}: cost {_figure(solution.cost)}, lower bound {_figure(solution.lower_bound)}, "
        f"gap {solution.gap:.3%}"
    )
    _frame_map(axes, title, places)
    return axes


def openings(
    problem: Problem, y: Any, roundings: Roundings, axes: Sequence[Axes] | None = None
) -> Sequence[Axes]:
    """On two axes: the fractional openings `y` (m,), and the first of their `roundings`."""
    require_problem(problem)
    y = checks.numeric("y", y)
    if y.shape != (problem.n_facilities,):
        raise ValueError(f"y has shape {y.shape}; expected ({problem.n_facilities},)")
    left, right = _new_axes(2) if axes is None else axes
    places = _map(problem, roundings.facilities)
    shares, opened = y[roundings.facilities], roundings.open[0]
    whole = shares > 1 - 1e-6
    area = np.clip(3000 / shares.sum(), 8, 150)

    def mark(side: Axes, which: np.ndarray, sizes: Any, label: str, **style: Any) -> None:
        if which.any():
            across, up = places.facilities[which].T
            side.scatter(across, up, sizes, label=label, **style)

    for side in (left, right):
        _dots(side, problem, places.clients, _GREY)
        mark(side, whole, area, "y = 1", color=_BLUE, linewidths=0)
    mark(left, ~whole, area * shares[~whole], "y < 1, as area", color=_ORANGE, linewidths=0)
    mark(right, ~whole & opened, area, "opened", color=_ORANGE, linewidths=0)
    mark(right, ~opened, area / 4, "closed", color="#444444", marker="x", linewidths=0.8)
    _frame_map(left, f"The LP: {shares.sum():.4g} units on {len(shares):,} facilities", places)
    title = f"One rounding: {opened.sum():,} open, cost {_figure(roundings.costs[0])}"
    _frame_map(right, title, places)
    for side in (left, right):
        side.legend(loc="upper center", bbox_to_anchor=(0.5, -0.1), ncols=3, frameon=False)
    return left, right


def _stack_by_count(axes: Axes, roundings: Roundings, edges: list[float]) -> None:
    """Roundings that open more facilities cost less, which is what shapes the histogram."""
    counts, usual = roundings.counts, round(float(roundings.counts.mean()))
    groups = (
        (counts > usual, f"more than {usual:,} open", _PALE_BLUE),
        (counts == usual, f"{usual:,} open", _BLUE),
        (counts < usual, f"fewer than {usual:,} open", _GREY),
    )
    floor = np.zeros(len(edges) - 1)
    for members, label, color in groups:
        if members.any():
            top = floor + 100 * np.histogram(roundings.costs[members], edges)[0] / len(roundings)
            axes.stairs(top, edges, baseline=floor, fill=True, color=color, label=label)
            floor = top


def cost_distribution(roundings: Roundings, lp_cost: float, axes: Axes | None = None) -> Axes:
    """A histogram of the costs of `roundings`, against the cost of the fractional solution."""
    axes = axes or _new_axes()
    costs = roundings.costs[np.isfinite(roundings.costs)]
    title = f"The costs of {len(roundings):,} roundings"
    if len(costs) < len(roundings):
        title += f" ({len(roundings) - len(costs):,} leave a client unserved)"
    if len(costs):
        low, high = min(costs.min(), lp_cost), max(costs.max(), lp_cost)
        margin = max(0.02 * (high - low), 0.002 * high) or 1
        edges = np.linspace(low - margin, high + margin, 46).tolist()
        _stack_by_count(axes, roundings, edges)
        label = f"their mean, {_figure(costs.mean())}"
        axes.axvline(costs.mean(), color="black", linestyle="--", label=label)
    axes.axvline(lp_cost, color=_ORANGE, label=f"LP cost, {_figure(lp_cost)}")
    _frame(axes, title, ("cost", "% of roundings"))
    axes.locator_params(axis="x", nbins=5)
    axes.legend(frameon=False)
    return axes


def costs_over_k(solutions: Sequence[Solution], axes: Axes | None = None) -> Axes:
    """Cost and lower bound against k, for the result of `sweep`."""
    if not solutions:
        raise ValueError("solutions is empty; pass the result of sweep")
    axes = axes or _new_axes()
    ks, costs, bounds = np.array(
        sorted((len(s.centers), s.cost, s.lower_bound) for s in solutions)
    ).T
    axes.fill_between(ks, bounds, costs, color=_ORANGE, alpha=0.2, linewidth=0)
    axes.plot(ks, costs, "o-", color=_BLUE, markersize=6, linewidth=2.5, label="cost")
    axes.plot(ks, bounds, ".--", color=_ORANGE, linewidth=1.2, label="lower bound")
    widest = max(solution.gap for solution in solutions)
    _frame(axes, f"Cost over k; the widest gap is {widest:.2%}", ("centers, k", "cost"))
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.set_ylim(bottom=0)
    axes.legend(frameon=False)
    return axes
