"""A problem's distances where the kernels run: tiles, blocks of near pairs, and gains."""

from kclust_jax.engine.choosing import table_for
from kclust_jax.engine.crew import together
from kclust_jax.engine.shared import shared
from kclust_jax.engine.table import Gains, Table

__all__ = ["Gains", "Table", "shared", "table_for", "together"]
