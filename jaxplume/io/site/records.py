"""From the columns of a table, in whichever format it came, to checked sources and receptors."""

from typing import Any

import numpy as np

from jaxplume.io.errors import counted, warn
from jaxplume.io.site.emissions import emissions
from jaxplume.io.site.positions import placed
from jaxplume.io.text.columns import ReadOptions
from jaxplume.io.text.table import Table
from jaxplume.physics.site import Points, Receptors, Roads


def roads_from(
    table: Table,
    x: np.ndarray,
    y: np.ndarray,
    heights: tuple[np.ndarray, np.ndarray],
    width: np.ndarray,
    reading: ReadOptions,
) -> Roads:
    """Links whose ends `x` and `y` have the axes (end, link), with the table's group, sigma_z0 and emission."""
    fields: dict[str, Any] = {"sigma_z0": table.amounts("sigma_z0"), "group": _groups(table)}
    _warn_of_twins(table, x, y)
    empty = np.flatnonzero((x[0] == x[1]) & (y[0] == y[1]) & (heights[0] == heights[1]))
    if len(empty):
        warn(
            f"{table.where(empty[0])}: a link of zero length emits nothing. "
            f"The file has {counted(len(empty), 'such link')}."
        )
    emission, per_metre = emissions(table, reading, lines=True)
    x, y, origin = placed(table, x, y, reading.crs, reading.metres)
    feature = np.unique(table.lines, return_inverse=True)[1]
    length = np.bincount(feature, np.linalg.norm(np.diff([x, y, heights], axis=1)[:, 0], axis=0))[feature]
    fields["emission"] = emission / np.where(per_metre, 1.0, np.where(length > 0, length, np.inf))
    height2 = None if np.array_equal(*heights) else heights[1]
    return Roads(x[0], y[0], x[1], y[1], heights[0], width=width, height2=height2, **fields, **origin)


def points_from(table: Table, x: np.ndarray, y: np.ndarray, reading: ReadOptions) -> Points:
    """Point sources with the table's group, height and emission, and those of the other columns that are there."""
    fields: dict[str, Any] = {
        "height": table.amounts("height"),
        "emission": emissions(table, reading, lines=False)[0],
        "sigma_z0": table.amounts("sigma_z0") if "sigma_z0" in table else np.zeros(len(table)),
        **{name: table.amounts(name) for name in ("exit_velocity", "diameter") if name in table},
        **{name: table.plausible(name) for name in ("exit_temperature", "elevation") if name in table},
        "group": _groups(table),
    }
    x, y, origin = placed(table, x, y, reading.crs, reading.metres)
    return Points(x, y, **fields, **origin)


def receptors_from(table: Table, x: np.ndarray, y: np.ndarray, reading: ReadOptions) -> Receptors:
    """Receptors with the table's z and, if they are there, name and elevation."""
    z, name = table.amounts("z"), tuple(table.cells("name")) if "name" in table else None
    elevation = table.plausible("elevation") if "elevation" in table else None
    x, y, origin = placed(table, x, y, reading.crs, reading.metres)
    return Receptors(x, y, z, elevation=elevation, name=name, **origin)


def _groups(table: Table) -> Any:
    return table.text("group") if "group" in table else "all"


def _warn_of_twins(table: Table, x: np.ndarray, y: np.ndarray) -> None:
    """Links with the same ends can be meant, as two directions or two classes of vehicle."""
    ends = np.sort(x + 1j * y, axis=0)
    order = np.lexsort(ends)
    same = np.flatnonzero((np.diff(ends[:, order]) == 0).all(axis=0) & (ends[0] != ends[1])[order[1:]])
    if len(same):
        first = same[order[same + 1].argmin()]
        warn(
            f"{table.where(order[first + 1])}: this link lies on that of {table.label(order[first])}, and their "
            f"emissions add up. The file has {counted(len(same), 'coincident link')}, besides the first of each place."
        )
