"""The rounding to k + O(1) facilities: preprocessing, Algorithms 3 to 5, and the k-center step.

Every array has the b repetitions on its last axis. Neighbor lists are the same for all of them,
so a gather or a scatter moves whole rows, which is several times faster than moving entries.
Whatever passes between steps is an integer, so that no result depends on the batch.
"""
