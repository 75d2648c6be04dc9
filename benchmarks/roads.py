"""Road networks at default settings, timed in single-source searches of the same graph."""

import statistics
from functools import partial
from pathlib import Path

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from scipy.spatial import Delaunay

import kclust_jax as kc
from benchmarks import harness
from benchmarks.instances import clustered
from benchmarks.traced import EARLY_COLUMNS, Run, early_targets, traced

PUBLISHED = ("HI:20", "DE:200", "NH:50", "NH:1000")
GENERATED = ("towns:100", "one-way:100")

NODES = 40_000
LOOPS = 0.1
"""The share of neighbors joined besides a spanning tree, which gives 2.4 edges at a node."""


def generated(one_way: bool) -> sparse.csr_array:
    """Towns joined by a tree of two-way roads, and by further roads that may be one-way."""
    random, points = np.random.default_rng(0), clustered(NODES, 2)
    starts, heads = Delaunay(points).vertex_neighbor_vertices
    tails = np.repeat(np.arange(NODES, dtype=heads.dtype), np.diff(starts))
    lengths = np.linalg.norm(points[tails] - points[heads], axis=1)
    shape = NODES, NODES
    tree = csgraph.minimum_spanning_tree(sparse.coo_array((lengths, (tails, heads)), shape))
    kept = random.random(len(tails)) < LOOPS / 2
    loops = sparse.csr_array((lengths[kept], (tails[kept], heads[kept])), shape)
    return tree.maximum(tree.T).maximum(loops if one_way else loops.maximum(loops.T))


def network(data: Path | None, name: str) -> sparse.csr_array:
    """A map's edges, with two-way roads in both directions."""
    if name in ("towns", "one-way"):
        return generated(name == "one-way")
    if data is None:
        raise SystemExit(f"{name} is a published map: pass --data")
    rows = np.loadtxt(data / "roads" / f"{name}.csv", delimiter=",", skiprows=1)
    ends = rows[:, :2].astype(np.int32)
    edges = sparse.csr_array((rows[:, 2], tuple(ends.T)), (ends.max() + 1,) * 2)
    return edges.maximum(edges.T)


def _run(edges: sparse.csr_array, k: int) -> tuple[Run, float]:
    """A solve, and the seconds of one search."""
    sources = np.linspace(0, edges.shape[0] - 1, 21).astype(int)
    searches = [harness.once(partial(csgraph.dijkstra, edges, indices=one))[1] for one in sources]
    build = partial(kc.Problem.from_graph, edges, k, directed=(edges != edges.T).nnz > 0)
    return traced(build), statistics.median(searches)


def main() -> None:
    parser = harness.options(__doc__)
    parser.add_argument("cases", nargs="*", help="maps and k, such as HI:20 or one-way:100")
    options = parser.parse_args()
    columns = "Map", "Nodes", "k", "Proven gap", "s", "Searches", "GB", "`verify`, s"
    harness.heading("Roads, each run in a new process, with compilation", *columns, *EARLY_COLUMNS)
    runs, figures = [], []
    for case in options.cases or (PUBLISHED if options.data else GENERATED):
        name, k = case.split(":")
        edges = network(options.data, name)
        (run, search), peak = harness.with_peak_memory(_run, edges, int(k))
        harness.row(
            *(name, f"{edges.shape[0]:,}", k, f"{run.gap:.3%}", f"{run.seconds:.1f}"),
            *(f"{run.seconds / search:,.0f}", f"{peak:.1f}", f"{run.verify_seconds:.1f}"),
            *run.early_cells(),
        )
        runs.append(run)
        figures.append((100 * run.gap, run.seconds / search, peak))
    gap, searches, peak = np.max(figures, axis=0)
    harness.target("the worst gap in percent", gap, at_most=0.1)
    harness.target("the longest time in searches", searches, at_most=5000)
    harness.target("the peak memory in GB", peak, at_most=4)
    early_targets(runs)


if __name__ == "__main__":
    main()
