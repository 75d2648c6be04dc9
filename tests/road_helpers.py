"""Small networks that look like roads, and their distances by definition."""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from scipy.spatial import Delaunay


def roads(size, seed=0, one_way=0.0, loops=0.1, cuts=0.0):
    """A spanning tree of random points and some of their other neighbors, with a few lengths of 0.

    Each edge is there both ways, but for a share `one_way`. A share `cuts` is left out.
    """
    random = np.random.default_rng(seed)
    points = random.random((size, 2)) ** 2
    starts, heads = Delaunay(points).vertex_neighbor_vertices
    tails = np.repeat(np.arange(size, dtype=heads.dtype), np.diff(starts))
    tails, heads = tails[tails < heads], heads[tails < heads]
    lengths = np.linalg.norm(points[tails] - points[heads], axis=1)
    tree = csgraph.minimum_spanning_tree(sparse.coo_array((lengths, (tails, heads)), (size, size)))
    kept = (tree.toarray()[tails, heads] > 0) | (random.random(len(tails)) < loops)
    kept &= random.random(len(tails)) >= cuts
    lengths[random.random(len(tails)) < 0.02] = 0
    back = kept & (random.random(len(tails)) >= one_way)
    ends = np.append(tails[kept], heads[back]), np.append(heads[kept], tails[back])
    return sparse.coo_array((np.append(lengths[kept], lengths[back]), ends), (size, size))


def paths(edges):
    """All shortest paths, from row to column."""
    return csgraph.dijkstra(edges.tocsr())
