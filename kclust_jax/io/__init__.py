"""Files in, files out. Readers yield a plain `Instance`, which solver and verifier both take.

bytes --formats/--> Source --tables/--> Table --kinds/--> Instance --spaces--> Problem
"""

from kclust_jax.io.read import read_problem

__all__ = ["read_problem"]
