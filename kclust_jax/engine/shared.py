"""The LP's table where there are several devices: its rounds and pricing span them all.

The search keeps to one device. Its kernels are too short to pay for exchanging their sums.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, cast
from weakref import WeakKeyDictionary

from kclust_jax.engine.choosing import table_for
from kclust_jax.engine.crew import Crew, Parted, current, meet
from kclust_jax.engine.device import DeviceTable
from kclust_jax.engine.placement import Placement
from kclust_jax.engine.table import Gains, Table
from kclust_jax.watch import Stopped, Watch
from kclust_kernels.blocks import Blocks

_TWINS: WeakKeyDictionary[Table, DeviceTable] = WeakKeyDictionary()
"""Each table's like on all devices, which serves every k of a sweep."""


class _SharedTable:
    """Stands in for a process's `own` table. While the `crew` is in step, blocks and gains come
    from its `twin`, of whose clients each device has a share. All else is done on one."""

    def __init__(self, own: Table, twin: DeviceTable, crew: Crew) -> None:
        self._own, self._twin, self._crew = own, twin, crew

    def __getattr__(self, name: str) -> Any:
        return getattr(self._own, name)

    def _shared(self, method: str, arguments: tuple, options: dict[str, Any]) -> Any:
        values = [
            value for value in (*arguments, *options.values()) if not isinstance(value, Watch)
        ]
        if self._crew.agrees(method, values):
            try:
                return getattr(self._twin, method)(*arguments, **options)
            except Parted:
                pass
            except Stopped:
                self._crew.agrees("stop")  # so that none waits while this one winds up
                raise
        return getattr(self._own, method)(*arguments, **options)

    def blocks(self, *arguments: Any, **options: Any) -> Blocks:
        return self._shared("blocks", arguments, options)

    def gains(self, *arguments: Any, **options: Any) -> Gains:
        return self._shared("gains", arguments, options)

    def _maker(self, *arguments: Any) -> Table:
        """The table that made the blocks among `arguments`."""
        tiles = [argument.tiles for argument in arguments if isinstance(argument, Blocks)]
        return self._twin if tiles and self._twin.placement.holds(tiles[0]) else self._own

    def call(self, kernel: Callable[..., Any], *arguments: Any, **static: Any) -> Any:
        return self._maker(*arguments).call(kernel, *arguments, **static)

    def recycle(self, blocks: Blocks) -> None:
        self._maker(blocks).recycle(blocks)


def shared(table: Table, tol: float, watch: Watch) -> Table:
    """`table`, made for `tol`, with its work shared by the devices that run `together`.

    May raise `Stopped`.
    """
    crew = current.get()
    if crew is None or crew.mesh.size == 1 or not isinstance(table, DeviceTable):
        return table
    twin = _TWINS.pop(table, None)
    twin = twin if twin and twin.placement.mesh == crew.mesh else None
    with suppress(Parted):
        meet("table", table.members, table.dtype, twin is None)
        if twin is None:
            placement = Placement(crew.mesh, meet)
            made = table_for(table.problem, tol, watch, compiled=True, placement=placement)
            twin = cast(DeviceTable, made)
        if (twin.members == table.members).all():
            _TWINS[table] = twin
            return cast(Table, _SharedTable(table, twin, crew))
    return table
