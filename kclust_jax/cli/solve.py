"""`kclust solve`."""

import argparse
import json
import textwrap
from typing import Any

from kclust_jax.branching import ends_soon
from kclust_jax.cli.arguments import read_options
from kclust_jax.cli.console import figure, print_rows, say, watching
from kclust_jax.cli.setup import prepare
from kclust_jax.io.instance import Instance
from kclust_jax.io.plan import assignments_geojson, center_figures, map_places
from kclust_jax.io.write import assignments_csv, write_whole
from kclust_jax.proof import saved
from kclust_jax.results import Solution
from kclust_jax.solve import solve, sweep

_MEANINGS = {
    "optimal": "the bound proves it, to within --tol",
    "feasible": "the best possible cost lies between the bound and this cost",
    "time_limit": "stopped early; more time may narrow the gap",
}


def _has_limits(instance: Instance) -> bool:
    limits = (instance.capacities, instance.opening_costs, instance.max_distance)
    return any(limit is not None for limit in limits)


def _summary(instance: Instance, solution: Solution) -> dict[str, Any]:
    summary = saved.summary(instance, solution)
    if _has_limits(instance):
        summary["sites"] = center_figures(instance, solution)
    if solution.tree is not None:
        summary["nodes"] = solution.tree.nodes
    return summary


def _print_centers(instance: Instance, solution: Solution) -> None:
    def cell(name: str, value: Any) -> str:
        if value is None:
            return "no limit" if name == "capacity" else "-"
        return (
            value if name == "center" else f"{value:.6g}" if "distance" in name else figure(value)
        )

    rows = center_figures(instance, solution)
    names = [name.replace("_", " ") for name in rows[0]]
    print()
    print_rows([names, *([cell(*entry) for entry in row.items()] for row in rows)])


def _print_one(instance: Instance, solution: Solution) -> None:
    cost = figure(solution.cost)
    if instance.opening_costs is not None:
        fees = instance.opening_costs[solution.centers].sum()
        cost += f" (of which {figure(fees)} to open the centers)"
    print_rows(
        [
            ("cost", cost),
            ("lower bound", figure(solution.lower_bound)),
            ("gap", f"{solution.gap:.4%}"),
            ("status", f"{solution.status} ({_MEANINGS[solution.status]})"),
            *([] if solution.tree is None else [("nodes", f"{solution.tree.nodes:,}")]),
        ]
    )
    # Lines break between ids, and never at the spaces inside one.
    ids = [instance.facility_ids[center].replace(" ", "\0") for center in solution.centers]
    lines = textwrap.wrap(", ".join(ids), 87, break_long_words=False, break_on_hyphens=False)
    print("centers      " + "\n             ".join(lines).replace("\0", " "))
    if _has_limits(instance):
        _print_centers(instance, solution)


def _print_many(solutions: list[Solution]) -> None:
    rows = [
        (str(len(s.centers)), figure(s.cost), figure(s.lower_bound), f"{s.gap:.4%}", s.status)
        for s in solutions
    ]
    print_rows([("k", "cost", "lower bound", "gap", "status"), *rows])


def run(arguments: argparse.Namespace) -> None:
    ks, options = arguments.k, read_options(arguments)
    many = isinstance(ks, range)
    if many and arguments.save is not None:
        raise ValueError("--save holds the proof for one k; choose k from the range, then save")
    instance, problem = prepare(arguments, options, ks[-1] if many else ks)
    names = ("method", "seed", "tol", "time_limit", "exact")
    settings = {name: getattr(arguments, name) for name in names}
    mapped = arguments.output is not None and arguments.output.suffix.lower() == ".geojson"
    places = map_places(instance) if mapped else None  # now, rather than after a long search
    if places is not None and places.crs is None:
        say("warning: the coordinates have no reference system, so the map has them as they are")
    with watching() as callback:
        if many:
            solutions = sweep(problem, ks, callback=callback, **settings)
        else:
            solutions = [solve(problem, callback=callback, **settings)]

    # The files come first, so that a closed pipe cannot lose them; the answer prints regardless.
    try:
        if places is not None:
            plan = assignments_geojson(instance, places, solutions, with_k=many)
            write_whole(arguments.output, plan)
        elif arguments.output is not None:
            write_whole(arguments.output, assignments_csv(problem, solutions, with_k=many))
        if arguments.save is not None:
            claims = (solutions[0], problem.power, arguments.tol)
            proof = saved.dumps(arguments.file, options, instance, *claims, any_k=problem.k is None)
            write_whole(arguments.save, proof)
        if arguments.plot is not None:
            from kclust_jax.cli import pictures

            if many:
                pictures.draw_sweep(arguments.plot, solutions)
            else:
                pictures.draw_clusters(arguments.plot, instance, problem, solutions[0])
    finally:
        if arguments.json:
            summaries = [_summary(instance, solution) for solution in solutions]
            print(json.dumps(summaries if many else summaries[0]))
        elif many:
            _print_many(solutions)
        else:
            _print_one(instance, solutions[0])
    if not arguments.exact and any(ends_soon(problem, found) for found in solutions):
        say("--exact would close the gap, and is likely to end soon")
