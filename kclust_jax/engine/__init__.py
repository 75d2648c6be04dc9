"""A problem's distances where the kernels run: tiles, blocks of near pairs, and gains."""

from kclust_jax.engine.choosing import table_for
from kclust_jax.engine.table import Gains, Table

__all__ = ["Gains", "Table", "table_for"]
