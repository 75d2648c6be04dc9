"""The commands and their flags."""

import argparse
from dataclasses import fields
from pathlib import Path
from typing import Any, NoReturn

from kclust_jax.io.options import FILES, KINDS, ROUNDINGS, ReadOptions, flag


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"kclust: error: {message} (see `{self.prog} --help`)\n")


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: Any, **__: Any) -> NoReturn:
        from importlib.metadata import version

        print(f"kclust {version('kclust-jax')}")
        parser.exit()


def _k_or_range(text: str) -> int | range:
    try:
        first, *rest = map(int, text.split(":"))
        if not rest:
            return first
        last, step = rest if len(rest) > 1 else (rest[0], 1)
        if first <= last and step > 0:
            return range(first, last + 1, step)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(
        f"{text!r} is neither a whole number nor a rising range such as 2:20 or 10:100:10"
    )


def _add_reading(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("what the file means").add_argument
    add("--kind", choices=KINDS, help="needed only where the file does not show it")
    add(
        "--metric",
        help="euclidean, manhattan, chebyshev, cosine, haversine, gower, or a SciPy name",
    )
    add("--rounding", choices=ROUNDINGS, help="of distances between coordinates")
    add("--facilities", metavar="FILE", help="candidate sites: coordinates, or a list of ids")
    add("--weights", metavar="COLUMN_OR_FILE", help="the clients' weights; a file joins by id")
    add("--fixed", metavar="ID", nargs="+", action="extend", help="sites that must be chosen")
    add("--blank-unreachable", action="store_true", help="a missing distance means no way")
    add("--unreachable", metavar="VALUE", action="append", help="what else does, such as -1")
    add("--self-distance", metavar="D", help="from a place to itself, where none is given")
    add("--directed", action=argparse.BooleanOptionalAction, help="each edge runs one way")
    add(
        "--skip-rows",
        metavar="ID",
        nargs="+",
        action="extend",
        help="the rows of a matrix that are no clients, or 'none'",
    )

    add = command.add_argument_group(
        "limits: a number, a column, or a file joined by id"
    ).add_argument
    add("--capacities", metavar="SOURCE", help="the most demand that each site can serve")
    add("--demands", metavar="SOURCE", help="each client's demand (default: its weight)")
    add("--opening-costs", metavar="SOURCE", help="the cost of each site; -k is then optional")
    add("--max-distance", metavar="D", type=float, help="a farther pair is unreachable; a number")

    add = command.add_argument_group("columns, by name or by number from 1").add_argument
    add(
        "--columns",
        metavar="COLUMN",
        nargs="+",
        action="extend",
        help="the coordinates of points, the sites of a matrix, or the two ends of edges",
    )
    add("--id-column", metavar="COLUMN", help="ids of points or of a matrix's rows, or 'none'")
    add("--client-column", metavar="COLUMN", help="the clients of trips")
    add("--site-column", metavar="COLUMN", help="the sites of trips")
    add("--distance-column", metavar="COLUMN", help="the lengths of trips or edges")
    add("--weight-column", metavar="COLUMN", help="the weights in the file of --weights")

    add = command.add_argument_group("how the file was saved").add_argument
    add("--header", metavar="LINE", type=int, help="the line of column names; 0 for none")
    add("--separator", metavar="CHARACTER", help="one character, 'tab' or 'space'")
    add("--decimal", metavar="MARK", help="'.' or ','")
    add("--encoding", metavar="NAME", help="such as cp1251 or gbk")
    add("--sheet", metavar="NAME", help="the sheet of a workbook, or the layer of a map")
    add("--facilities-sheet", metavar="NAME", help="the same for files about the sites")
    add("--weights-sheet", metavar="NAME", help="the same for files about the clients")


def _add_command(commands: Any, name: str, purpose: str) -> argparse.ArgumentParser:
    command = commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)
    add = command.add_argument
    add("file", metavar="FILE", type=Path, help="a table, a map layer, a network or an instance")
    add("--json", action="store_true", help="print the result as JSON")
    return command


def _add_search(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("--power", metavar="P", type=float, default=1.0, help="1: k-median (default); 2: k-means")
    add("--seed", metavar="S", type=int, default=0, help="the same seed gives the same answer")
    add("--tol", metavar="T", type=float, default=1e-4, help="the gap to stop at (default 1e-4)")
    add("--time-limit", metavar="S", type=float, help="seconds for the solver, for each k")
    add("--plot", metavar="FILE", type=Path, help="draw the result: .png, .svg or .pdf")
    _add_reading(command)


def parser() -> argparse.ArgumentParser:
    root = _Parser(
        prog="kclust", description="Choose k centers, with a proof of how good the answer is."
    )
    root.add_argument("--version", action=_Version, nargs=0, help="show the version and exit")
    commands = root.add_subparsers(dest="command", required=True)

    solve = _add_command(commands, "solve", "find centers, their cost and a lower bound")
    add = solve.add_argument
    add("-k", metavar="N", type=_k_or_range, help="the number of centers, or a range like 2:20")
    add("--method", choices=("auto", "paper"), default="auto", help="paper: no swap search")
    add("--exact", action="store_true", help="branch until the gap is within --tol")
    add("--output", metavar="FILE", type=Path, help="write each client's center: CSV or .geojson")
    add("--save", metavar="FILE", type=Path, help="write the proof, for `kclust verify`")
    _add_search(solve)

    estimate = _add_command(commands, "estimate", "estimate the expected cost of rounding the LP")
    add = estimate.add_argument
    add("-k", metavar="N", type=int, help="the number of centers")
    add("--method", choices=("lmp", "pseudo"), default="lmp", help="the rounding (default lmp)")
    add("--repetitions", metavar="N", type=int, help="a fixed number, instead of --rtol")
    add("--rtol", metavar="R", type=float, default=1e-3, help="the precision (default 1e-3)")
    add("--confidence", metavar="C", type=float, default=0.95, help="default 0.95")
    _add_search(estimate)

    verify = _add_command(commands, "verify", "recompute a saved result without the solver")
    add = verify.add_argument
    add("result", metavar="RESULT", type=Path, help="what `kclust solve --save` wrote")
    for role in FILES:
        add(
            flag(role),
            metavar="FILE",
            help=f"the file of {role.replace('_', ' ')}, if it has moved",
        )
    return root


def read_options(arguments: argparse.Namespace) -> ReadOptions:
    """The reading flags among `arguments`."""
    values = {field.name: getattr(arguments, field.name) for field in fields(ReadOptions)}
    return ReadOptions(**{name: value for name, value in values.items() if value is not None})
