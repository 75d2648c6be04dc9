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

PUBLISHED = ("HI:20", "DE:200", "NH:50", "NH:1000")
GENERATED = ("towns:100", "one-way:100")

NODES = 40_000
LOOPS = 0.1
"""The share of neighbors joined besides a spanning tree, which gives 2.4 edges at a node."""


def generated(one_way: bool) -> sparse.csr_array:
    """Towns joined by a tree of two-way roads, and by further roads that may be one-way."""
    random, points = np.random.default_rng(0), clustered(NODES, 2)
    starts, heads = Delaunay(points).vertex_neighbor_vertices
    tails = np.repeat(np.arange(NODES), np.diff(starts))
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


def _solve(edges: sparse.csr_array, k: int, limit: float | None) -> tuple[kc.Problem, kc.Solution]:
    problem = kc.Problem.from_graph(edges, k, directed=(edges != edges.T).nnz > 0)
    return problem, kc.solve(problem, time_limit=limit)


def _whole(edges: sparse.csr_array, k: int) -> tuple[float, float, float, float, float]:
    sources = np.linspace(0, edges.shape[0] - 1, 21).astype(int)
    searches = [harness.once(partial(csgraph.dijkstra, edges, indices=one))[1] for one in sources]
    (problem, solution), seconds = harness.once(partial(_solve, edges, k, None))
    checking = harness.once(partial(kc.verify, problem, solution))[1]
    return solution.cost, solution.gap, seconds, statistics.median(searches), checking


def _early(edges: sparse.csr_array, k: int, limit: float) -> tuple[float, float, float]:
    (_, solution), seconds = harness.once(partial(_solve, edges, k, limit))
    return solution.cost, solution.gap, seconds


def main() -> None:
    parser = harness.options(__doc__)
    parser.add_argument("cases", nargs="*", help="maps and k, such as HI:20 or one-way:100")
    options = parser.parse_args()
    columns = "map", "nodes", "k", "proven gap", "s", "searches", "GB", "verify s"
    early = "limited to a quarter: s", "cost over final", "proven gap"
    harness.heading("Roads, each run in a new process, with compilation", *columns, *early)
    figures = []
    for case in options.cases or (PUBLISHED if options.data else GENERATED):
        name, k = case.split(":")
        edges = network(options.data, name)
        whole, peak = harness.with_peak_memory(_whole, edges, int(k))
        cost, gap, seconds, search, checking = whole
        early_cost, early_gap, spent = harness.with_peak_memory(_early, edges, int(k), seconds / 4)[
            0
        ]
        excess = early_cost / cost - 1
        harness.row(
            *(name, f"{edges.shape[0]:,}", k, f"{gap:.3%}", f"{seconds:.1f}"),
            *(f"{seconds / search:,.0f}", f"{peak:.1f}", f"{checking:.1f}"),
            *(f"{spent:.1f}", f"{excess:+.2%}", f"{early_gap:.2%}"),
        )
        figures.append(
            (100 * gap, seconds / search, peak, checking / seconds, 100 * excess, 100 * early_gap)
        )
    targets = {
        "the worst proven gap in percent": 0.1,
        "the longest time in searches": 5000,
        "the peak memory in GB": 4,
        "the longest verify over its solve": 1,
        "the worst cost at a quarter of the time, in percent over the final": 2,
        "the worst proven gap at a quarter of the time, in percent": 10,
    }
    for (name, most), worst in zip(targets.items(), np.max(figures, axis=0), strict=True):
        harness.target(name, worst, at_most=most)


if __name__ == "__main__":
    main()
