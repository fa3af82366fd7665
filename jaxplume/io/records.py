"""From the columns of a table, in whichever format it came, to checked sources, receptors and weather."""

from collections.abc import Sequence

import numpy as np

from jaxplume.io.errors import counted, place, warn
from jaxplume.io.table import Table
from jaxplume.physics.site import Points, Receptors, Roads
from jaxplume.physics.weather import Stamp

_NEAR_ORIGIN = 2.0**14
"""Within this distance [m], float32 resolves a millimetre."""


def _origin(x: np.ndarray, y: np.ndarray) -> tuple[float, float]:
    """Whole kilometres near the middle, for map coordinates; otherwise zero."""
    if max(np.abs(x).max(), np.abs(y).max()) < _NEAR_ORIGIN:
        return 0.0, 0.0
    return float(np.round(np.median(x), -3)), float(np.round(np.median(y), -3))


def roads_from(
    table: Table, ends: Sequence[np.ndarray], heights: tuple[np.ndarray, np.ndarray], width: np.ndarray
) -> Roads:
    """Links with these `ends` (x1, y1, x2, y2), and the table's group, sigma_z0 and emission."""
    x1, y1, x2, y2 = ends
    empty = np.flatnonzero((x1 == x2) & (y1 == y2) & (heights[0] == heights[1]))
    if len(empty):
        where = place(table.path, table.lines[empty[0]])
        warn(f"{where}: a link of zero length emits nothing. The file has {counted(len(empty), 'such link')}.")
    east, north = origin = _origin(x1, y1)
    return Roads(
        x1=x1 - east,
        y1=y1 - north,
        x2=x2 - east,
        y2=y2 - north,
        height=heights[0],
        sigma_z0=table.amounts("sigma_z0"),
        emission=table.amounts("emission"),
        width=width,
        height2=None if np.array_equal(*heights) else heights[1],
        group=table.text("group"),
        origin=origin,
    )


def points_from(table: Table) -> Points:
    """Point sources from the columns group, x, y, height and emission, and those of the others that are there."""
    x, y = table.numbers("x"), table.numbers("y")
    east, north = origin = _origin(x, y)
    return Points(
        x=x - east,
        y=y - north,
        height=table.amounts("height"),
        emission=table.amounts("emission"),
        sigma_z0=table.amounts("sigma_z0") if "sigma_z0" in table else np.zeros(len(table)),
        **{name: table.amounts(name) for name in ("exit_velocity", "diameter") if name in table},
        **{name: table.numbers(name) for name in ("exit_temperature", "elevation") if name in table},
        group=table.text("group"),
        origin=origin,
    )


def receptors_from(table: Table) -> Receptors:
    """Receptors from the columns x, y, z and, if they are there, name and elevation."""
    x, y = table.numbers("x"), table.numbers("y")
    east, north = origin = _origin(x, y)
    name = tuple(table.cells("name")) if "name" in table else None
    elevation = table.numbers("elevation") if "elevation" in table else None
    return Receptors(x - east, y - north, table.amounts("z"), elevation=elevation, name=name, origin=origin)


def stamps_from(table: Table, stamps: Sequence[Stamp]) -> tuple[Stamp, ...]:
    """The rows' times, with a warning if any is repeated."""
    first_row: dict[object, int] = {}
    repeats = [row for row, stamp in enumerate(stamps) if first_row.setdefault(stamp.end, row) != row]
    if repeats:
        earlier = table.lines[first_row[stamps[repeats[0]].end]]
        warn(
            f"{place(table.path, table.lines[repeats[0]])}: this repeats the time of line {earlier}. "
            f"The file has {counted(len(repeats), 'repeated hour')}; all are kept, and count in means."
        )
    return tuple(stamps)
