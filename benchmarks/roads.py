"""Road networks at default settings, timed in single-source searches of the same graph."""

import statistics
from functools import partial
from pathlib import Path
from time import perf_counter
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from scipy.spatial import Delaunay

import kclust_jax as kc
from benchmarks import harness
from benchmarks.instances import clustered

PUBLISHED = ("HI:20", "DE:200", "NH:50", "NH:1000")
GENERATED = ("towns:100", "one-way:100")

EARLY_EXCESS, EARLY_GAP = 0.02, 0.1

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


class Run(NamedTuple):
    """A solve's figures, with those that it had shown by a quarter of its time."""

    gap: float
    seconds: float
    searches: float
    verify_seconds: float
    early_excess: float
    early_gap: float
    useful_share: float


def _run(edges: sparse.csr_array, k: int) -> Run:
    sources = np.linspace(0, edges.shape[0] - 1, 21).astype(int)
    searches = [harness.once(partial(csgraph.dijkstra, edges, indices=one))[1] for one in sources]
    directed, shown, start = (edges != edges.T).nnz > 0, [(0.0, np.inf, 0.0)], perf_counter()
    problem = kc.Problem.from_graph(edges, k, directed=directed)
    solution = kc.solve(
        problem,
        callback=lambda now: shown.append((perf_counter() - start, now.cost, now.lower_bound)),
    )
    seconds = perf_counter() - start
    times, costs, bounds = np.array([*shown, (seconds, solution.cost, solution.lower_bound)]).T
    excess, gaps = costs / solution.cost - 1, 1 - bounds / costs
    quarter = np.searchsorted(times, seconds / 4) - 1
    useful = times[(excess <= EARLY_EXCESS) & (gaps < EARLY_GAP)].min(initial=np.inf)
    return Run(
        solution.gap,
        seconds,
        seconds / statistics.median(searches),
        harness.once(partial(kc.verify, problem, solution))[1],
        excess[quarter],
        gaps[quarter],
        useful / seconds,
    )


def main() -> None:
    parser = harness.options(__doc__)
    parser.add_argument("cases", nargs="*", help="maps and k, such as HI:20 or one-way:100")
    options = parser.parse_args()
    columns = "Map", "Nodes", "k", "Proven gap", "s", "Searches", "GB", "`verify`, s"
    early = "At a quarter: over the final cost", "Proven gap", "Share of the time to 2% and 10%"
    harness.heading("Roads, each run in a new process, with compilation", *columns, *early)
    figures = []
    for case in options.cases or (PUBLISHED if options.data else GENERATED):
        name, k = case.split(":")
        edges = network(options.data, name)
        run, peak = harness.with_peak_memory(_run, edges, int(k))
        harness.row(
            *(name, f"{edges.shape[0]:,}", k, f"{run.gap:.3%}", f"{run.seconds:.1f}"),
            *(f"{run.searches:,.0f}", f"{peak:.1f}", f"{run.verify_seconds:.1f}"),
            *(f"{run.early_excess:.2%}", f"{run.early_gap:.1%}", f"{run.useful_share:.0%}"),
        )
        checking = run.verify_seconds / run.seconds
        figures.append((run.gap, run.searches, peak, checking, run.early_excess, run.early_gap))
    targets = {
        "the worst proven gap": 0.001,
        "the longest time in searches": 5000,
        "the peak memory in GB": 4,
        "the longest verify over its solve": 1,
        "the worst excess over the final cost at a quarter of the time": EARLY_EXCESS,
        "the worst proven gap at a quarter of the time": EARLY_GAP,
    }
    for (name, most), worst in zip(targets.items(), np.max(figures, axis=0), strict=True):
        harness.target(name, worst, at_most=most)


if __name__ == "__main__":
    main()
