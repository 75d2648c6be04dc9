"""`kclust solve`."""

import argparse
import json
import textwrap

from kclust_jax.cli.arguments import read_options
from kclust_jax.cli.console import figure, print_rows, watching
from kclust_jax.cli.setup import prepare
from kclust_jax.io.instance import Instance
from kclust_jax.io.write import assignments_csv, write_whole
from kclust_jax.proof import saved
from kclust_jax.results import Solution
from kclust_jax.solve import solve, sweep

_MEANINGS = {
    "optimal": "the bound proves it, to within --tol",
    "feasible": "the best possible cost lies between the bound and this cost",
    "time_limit": "stopped early; more time may narrow the gap",
}


def _print_one(instance: Instance, solution: Solution) -> None:
    print_rows(
        [
            ("cost", figure(solution.cost)),
            ("lower bound", figure(solution.lower_bound)),
            ("gap", f"{solution.gap:.4%}"),
            ("status", f"{solution.status} ({_MEANINGS[solution.status]})"),
        ]
    )
    # Lines break between ids, and never at the spaces inside one.
    ids = [instance.facility_ids[center].replace(" ", "\0") for center in solution.centers]
    lines = textwrap.wrap(", ".join(ids), 87, break_long_words=False, break_on_hyphens=False)
    print("centers      " + "\n             ".join(lines).replace("\0", " "))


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
    settings = {name: getattr(arguments, name) for name in ("method", "seed", "tol", "time_limit")}
    with watching() as callback:
        if many:
            solutions = sweep(problem, ks, callback=callback, **settings)
        else:
            solutions = [solve(problem, callback=callback, **settings)]

    # The files come first, so that a closed pipe cannot lose them; the answer prints regardless.
    try:
        if arguments.output is not None:
            write_whole(arguments.output, assignments_csv(problem, solutions, with_k=many))
        if arguments.save is not None:
            proof = saved.dumps(
                arguments.file, options, instance, solutions[0], problem.power, arguments.tol
            )
            write_whole(arguments.save, proof)
        if arguments.plot is not None:
            from kclust_jax.cli import pictures

            if many:
                pictures.draw_sweep(arguments.plot, solutions)
            else:
                pictures.draw_clusters(arguments.plot, instance, problem, solutions[0])
    finally:
        if arguments.json:
            summaries = [saved.summary(instance, solution) for solution in solutions]
            print(json.dumps(summaries if many else summaries[0]))
        elif many:
            _print_many(solutions)
        else:
            _print_one(instance, solutions[0])
