"""From the columns of a table, in whichever format it came, to checked sources and receptors."""

from functools import partial
from typing import Any

import numpy as np

from jaxplume.io.errors import InputError, attempt, counted, warn
from jaxplume.io.site.emissions import emissions
from jaxplume.io.site.positions import placed
from jaxplume.io.text.choosing import ALL, MEAN, require_no_layers, stated_pollutant
from jaxplume.io.text.columns import ReadOptions
from jaxplume.io.text.table import Table
from jaxplume.physics.site import OBSTACLES, Points, Receptors, Roads

_NEEDED = (
    *((f"{name}_height", f"{name}_offset") for name in ("barrier", "barrier2")),
    *(("cutting_depth", f"cutting_{name}") for name in ("top", "bottom")),
)


def roads_from(
    table: Table,
    x: np.ndarray,
    y: np.ndarray,
    heights: tuple[np.ndarray, np.ndarray],
    width: np.ndarray,
    reading: ReadOptions,
) -> Roads:
    """Links whose ends `x` and `y` have the axes (end, link), with the table's group, sigma_z0 and emission."""
    fields: dict[str, Any] = {"sigma_z0": table.amounts("sigma_z0"), "group": _groups(table), **_obstacles(table)}
    _check_twins(table, np.sort(x + 1j * y, axis=0), (x[0] != x[1]) | (y[0] != y[1]))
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
    _check_twins(table, (x + 1j * y)[None], np.ones(len(x), bool))
    fields: dict[str, Any] = {
        "height": table.amounts("height"),
        "emission": emissions(table, reading, lines=False)[0],
        "sigma_z0": table.amounts_or_zero("sigma_z0"),
        **{name: table.amounts(name) for name in ("exit_velocity", "diameter") if name in table},
        **{name: table.plausible(name) for name in ("exit_temperature", "elevation") if name in table},
        "group": _groups(table),
        **_lenient(table, "flat"),
    }
    x, y, origin = placed(table, x, y, reading.crs, reading.metres)
    return Points(x, y, **fields, **origin)


def receptors_from(table: Table, x: np.ndarray, y: np.ndarray, reading: ReadOptions) -> Receptors:
    """Receptors with the table's z and, if they are there, name and elevation."""
    z, name = table.amounts("z"), tuple(table.cells("name")) if "name" in table else None
    elevation = table.plausible("elevation") if "elevation" in table else None
    x, y, origin = placed(table, x, y, reading.crs, reading.metres)
    hills = _lenient(table, "hill_height").get("hill_height")
    return Receptors(x, y, z, elevation=elevation, hill_height=hills, name=name, **origin)


def _obstacles(table: Table) -> dict[str, np.ndarray]:
    """An empty cell is no barrier, cutting or city."""
    found = _lenient(table, "elevation") | _lenient(table, "flat")
    for name in (name for name in OBSTACLES[:-2] if name in table):
        found[name] = (table.numbers if name.endswith("offset") else table.amounts)(
            name, gap=1.0 * (name == "urban_roughness")
        )
    for size, needed in _NEEDED:
        lacking = (found.get(size, 0) > 0) & np.isnan(table.as_written(needed, np.nan))
        table.refuse(lacking, size, f"needs a value in {needed} too. Give one.")
    return found


def _lenient(table: Table, name: str) -> dict[str, np.ndarray]:
    """Files have such columns for other ends too, so one that cannot be read is left out with a warning."""
    if name not in table:
        return {}
    found = attempt(partial(_switches if name == "flat" else Table.plausible, table, name))
    if isinstance(found, InputError):
        warn(f"{found} So this column is not used.")
        return {}
    return {name: found}


def _switches(table: Table, name: str) -> np.ndarray:
    values = table.amounts(name, gap=0.0)
    table.refuse(~np.isin(values, (0, 1)), name, "is neither 0 nor 1.")
    return values


def _groups(table: Table) -> Any:
    return table.text("group") if "group" in table else "all"


def _check_twins(table: Table, ends: np.ndarray, counts: np.ndarray) -> None:
    """Sources with the same `ends` can be meant, as two directions or classes of vehicle. Only those that `counts` do.

    If most have a twin, the table may instead hold all of them once for each pollutant or interval.
    """
    stated_pollutant(table)
    order = np.lexsort(ends)
    same = np.flatnonzero((np.diff(ends[:, order]) == 0).all(axis=0) & counts[order[1:]])
    if not len(same):
        return
    first = same[order[same + 1].argmin()]
    earlier, later = order[first : first + 2]
    if len(same) >= 0.4 * len(table):
        require_no_layers(table, earlier, later)
    if len(ends) == 2 and not {ALL, MEAN} & {cell.lower() for cell in table.chosen_by.values()}:
        warn(
            f"{table.where(later)}: this link lies on that of {table.label(earlier)}, and their "
            f"emissions add up. The file has {counted(len(same), 'coincident link')}, besides the first of each place."
        )
