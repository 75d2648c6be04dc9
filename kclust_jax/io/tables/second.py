"""The tables in second files."""

from pathlib import Path

from kclust_jax.io.formats.delimited import Delimited
from kclust_jax.io.formats.opening import contents
from kclust_jax.io.options import ReadOptions
from kclust_jax.io.tables.table import Table


def second_table(options: ReadOptions, role: str, notes: list[str], spaces: bool = True) -> Table:
    """The table of the option `role`. A workbook has one sheet for clients, and one for sites."""
    path = Path(getattr(options, role))
    sheet = "weights_sheet" if role in ("weights", "demands") else "facilities_sheet"
    source = contents(path, options, notes, sheet)
    if isinstance(source, bytes):
        source = Delimited(path, source, None, spaces)
    return Table(source, notes, options, main=False)
