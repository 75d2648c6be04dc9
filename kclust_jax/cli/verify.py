"""`kclust verify`."""

import argparse
import json
from dataclasses import asdict

from kclust_jax.cli.console import StatusLine, figure, print_rows, say
from kclust_jax.io.options import FILES
from kclust_jax.proof.verifier import verify_file


def run(arguments: argparse.Namespace) -> None:
    notes: list[str] = []
    moved = {role: getattr(arguments, role) for role in FILES}
    with StatusLine("reading the data, and checking the cost") as line:

        def progress(share: float) -> None:
            line.show(f"checking the bound: {share:.0%}")

        found = verify_file(arguments.file, arguments.result, notes, progress, **moved)
    for note in notes:
        say(note)
    if arguments.json:
        print(json.dumps({"verified": True, **asdict(found)}))
        return
    any_k = " (the bound holds for any k)" if found.any_k else ""
    tree = f", by a tree of {found.nodes:,} nodes" if found.nodes else ""
    print_rows(
        [
            ("verified", f"k = {found.k}{any_k}, power {found.power:g}{tree}"),
            ("cost", figure(found.cost)),
            ("lower bound", figure(found.lower_bound)),
            ("gap", f"{found.gap:.4%}"),
        ]
    )
