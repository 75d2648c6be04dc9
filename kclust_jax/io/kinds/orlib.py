"""OR-Library p-median graphs: a line `nodes edges k`, then a line `a b length` per edge."""

from pathlib import Path

import numpy as np

from kclust_jax.io.instance import Graph, Instance, numbered
from kclust_jax.io.text import FileError, filled_lines, numbers


def read_orlib(path: Path, text: bytes, notes: list[str]) -> Instance:
    """Nodes count from 1. Where an edge repeats, the last length counts."""
    lines = filled_lines(text)
    header = numbers(path, lines[:1], 3).ravel()
    if not lines or (header % 1 != 0).any() or (header < [1, 0, 1]).any():
        raise FileError(path, "expected `nodes edges k`, three whole numbers", 1)
    nodes, edges, k = map(int, header)
    other = "If this is a table and not an OR-Library graph, say which with --kind"
    if len(lines) - 1 != edges:
        raise FileError(
            path,
            f"the header promises {edges:,} edges, but {len(lines) - 1:,} lines follow. {other}",
            lines[0][0],
        )
    # A node without an edge has to be a center, so this holds in every file with an answer.
    if nodes > 2 * edges + min(k, 1000):
        raise FileError(
            path,
            f"the header promises {nodes:,} nodes, but the edges reach at most {2 * edges:,}",
            lines[0][0],
        )
    rows = numbers(path, lines[1:], 3)
    ends, lengths = rows[:, :2], rows[:, 2]
    for bad, rule in (
        (((ends < 1) | (ends > nodes) | (ends % 1 != 0)).any(axis=1), f"nodes are 1 to {nodes}"),
        (lengths < 0, "an edge's length must be at least 0"),
    ):
        if bad.any():
            line, content = lines[1 + np.argmax(bad)]
            raise FileError(path, f"found `{content[:60]}`, but {rule}", line)
    pairs = np.sort(ends.astype(np.intp) - 1, axis=1)[::-1]
    _, last = np.unique(pairs[:, 0] * nodes + pairs[:, 1], return_index=True)
    notes.append(f"{path}: an OR-Library graph of {nodes:,} nodes and {edges:,} edges")
    ids = numbered(nodes, first=1)
    return Instance(Graph(pairs[last], lengths[::-1][last], np.arange(nodes)), ids, ids, k=k)
