"""`kclust verify`."""

import argparse
import json
from dataclasses import asdict

from kclust_jax.cli.console import figure, print_rows, say
from kclust_jax.proof.verifier import verify_file


def run(arguments: argparse.Namespace) -> None:
    notes: list[str] = []
    moved = {"facilities": arguments.facilities, "weights": arguments.weights}
    found = verify_file(arguments.file, arguments.result, notes, **moved)
    for note in notes:
        say(note)
    if arguments.json:
        print(json.dumps({"verified": True, **asdict(found)}))
        return
    print_rows(
        [
            ("verified", f"k = {found.k}, power {found.power:g}"),
            ("cost", figure(found.cost)),
            ("lower bound", figure(found.lower_bound)),
            ("gap", f"{found.gap:.4%}"),
        ]
    )
