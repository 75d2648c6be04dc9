"""k-means with free centers: the discrete solve, then centers that move."""
