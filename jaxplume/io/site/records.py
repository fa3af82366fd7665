"""From the columns of a table, in whichever format it came, to checked sources and receptors."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from jaxplume.integrate.areas.outlines import area_of, fault_of
from jaxplume.io.errors import InputError, attempt, counted, warn
from jaxplume.io.site.emissions import emissions, emitted_pollutant
from jaxplume.io.site.positions import placed
from jaxplume.io.text.choosing import ALL, MEAN, require_no_layers
from jaxplume.io.text.columns import ReadOptions
from jaxplume.io.text.table import Table
from jaxplume.physics.site import OBSTACLES, Areas, Outline, Points, Receptors, Roads

_NEEDED = (
    *((f"{name}_height", f"{name}_offset") for name in ("barrier", "barrier2")),
    *(("cutting_depth", f"cutting_{name}") for name in ("top", "bottom")),
)
_TWINS_IN_LAYERS = 0.4
"""With two pollutants, half of the rows repeat another. This share allows for some sources that emit only one."""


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
    fields["pollutant"] = emitted_pollutant(table)
    _check_twins(table, x + 1j * y, (x[0] != x[1]) | (y[0] != y[1]))
    empty = np.flatnonzero((x[0] == x[1]) & (y[0] == y[1]) & (heights[0] == heights[1]))
    if len(empty):
        warn(
            f"{table.where(empty[0])}: a link of zero length emits nothing. "
            f"The file has {counted(len(empty), 'such link')}."
        )
    emission, per_metre = emissions(table, reading, "lines")
    x, y, origin = placed(table, x, y, reading.crs, reading.metres)
    feature = np.unique(table.lines, return_inverse=True)[1]
    length = np.bincount(feature, np.linalg.norm(np.diff([x, y, heights], axis=1)[:, 0], axis=0))[feature]
    fields["emission"] = emission / np.where(per_metre, 1.0, np.where(length > 0, length, np.inf))
    height2 = None if np.array_equal(*heights) else heights[1]
    return Roads(x[0], y[0], x[1], y[1], heights[0], width=width, height2=height2, **fields, **origin)


def points_from(table: Table, x: np.ndarray, y: np.ndarray, reading: ReadOptions) -> Points:
    """Point sources with the table's group, height and emission, and those of the other columns that are there."""
    pollutant = emitted_pollutant(table)
    _check_twins(table, (x + 1j * y)[None], np.ones(len(x), bool))
    fields: dict[str, Any] = {
        "height": table.amounts("height"),
        "emission": emissions(table, reading, "points")[0],
        "sigma_z0": table.amounts_or_zero("sigma_z0"),
        **{name: table.amounts(name) for name in ("exit_velocity", "diameter", "sigma_y0") if name in table},
        **{name: table.plausible(name) for name in ("exit_temperature", "elevation") if name in table},
        "group": _groups(table),
        **_lenient(table, "flat"),
        **_city_and_decay(table),
    }
    x, y, origin = placed(table, x, y, reading.crs, reading.metres)
    return Points(x, y, **fields, pollutant=pollutant, **origin)


def areas_from(table: Table, rings: Sequence[Sequence[np.ndarray]], reading: ReadOptions) -> Areas:
    """Areas with the table's attributes. Each row has some `rings`, with the axes (corner, x or y)."""
    fields: dict[str, Any] = {"sigma_z0": table.amounts_or_zero("sigma_z0"), "group": _groups(table)}
    fields |= _lenient(table, "elevation") | _lenient(table, "flat") | _city_and_decay(table)
    fields["pollutant"] = emitted_pollutant(table)
    height = table.amounts("height")
    emission, per_square_metre = emissions(table, reading, "polygons")
    every_ring = [ring for own in rings for ring in own]
    owner = np.repeat(np.arange(len(table)), [sum(map(len, own)) for own in rings])
    x, y = np.concatenate(every_ring).T
    east, north, origin = placed(table.take(owner), x, y, reading.crs, reading.metres)
    middles = np.column_stack([np.bincount(owner, east), np.bincount(owner, north)]) / np.bincount(owner)[:, None]
    corners = np.column_stack([east, north]) - middles[owner]
    in_metres = iter(np.split(corners, np.cumsum([*map(len, every_ring)])))
    outlines = [Outline([next(in_metres) for _ in own]) for own in rings]
    for row, outline in enumerate(outlines):
        if fault := fault_of(outline):
            raise table.fault(row, None, f"this polygon {fault}")
    _check_twins(table, (middles @ [1, 1j])[None], np.ones(len(table), bool))
    emission = emission / np.where(per_square_metre, 1.0, [*map(area_of, outlines)])
    return Areas(middles[:, 0], middles[:, 1], height, emission, outline=outlines, **fields, **origin)


def _city_and_decay(table: Table) -> dict[str, np.ndarray]:
    """Those columns of points and areas. An empty cell means that there is none."""
    gaps = {"urban_population": 0.0, "urban_roughness": 1.0, "decay_rate": 0.0}
    return {name: table.amounts(name, gap=gap) for name, gap in gaps.items() if name in table}


def receptors_from(table: Table, x: np.ndarray, y: np.ndarray, reading: ReadOptions) -> Receptors:
    """Receptors with the table's z and, if they are there, name and elevation."""
    z = table.amounts("z")
    name = tuple(table.cells("name")) if "name" in table else None
    elevation = table.plausible("elevation") if "elevation" in table else None
    x, y, origin = placed(table, x, y, reading.crs, reading.metres)
    hills = _lenient(table, "hill_height").get("hill_height")
    return Receptors(x, y, z, elevation=elevation, hill_height=hills, name=name, **origin)


def _obstacles(table: Table) -> dict[str, np.ndarray]:
    """The columns of barriers, cuttings, cities and terrain. An empty cell means that there is none."""
    found = _lenient(table, "elevation") | _lenient(table, "flat")
    for name in OBSTACLES[:-2]:
        if name in table:
            read = table.numbers if name.endswith("offset") else table.amounts
            found[name] = read(name, gap=1.0 if name == "urban_roughness" else 0.0)
    for size, needed in _NEEDED:
        lacking = (found.get(size, 0) > 0) & np.isnan(table.as_written(needed, np.nan))
        table.refuse(lacking, size, f"needs a value in {needed} too. Give one.")
    return found


def _lenient(table: Table, name: str) -> dict[str, np.ndarray]:
    """An optional column. Files have such for other ends too, so a faulty one is left out with a warning."""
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


def _groups(table: Table) -> tuple[str, ...] | str:
    return table.text("group") if "group" in table else "all"


def twins(ends: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The earlier and the later row of each pair with the same `ends`, in either direction.

    The `ends` are x + iy, with the axes (end, row). A later row is listed only if it `counts`.
    """
    ends = np.sort(ends, axis=0)
    order = np.lexsort(ends)
    same = np.flatnonzero((np.diff(ends[:, order]) == 0).all(axis=0) & counts[order[1:]])
    return order[same], order[same + 1]


def _check_twins(table: Table, ends: np.ndarray, counts: np.ndarray) -> None:
    """Warn of links with the same `ends`, which may be meant as two directions. Only those that `counts` are seen.

    If most have a twin, the table may instead hold all of them once for each pollutant or interval.
    """
    earliers, laters = twins(ends, counts)
    if not len(laters):
        return
    earlier = earliers[laters.argmin()]
    later = laters.min()
    if len(laters) >= _TWINS_IN_LAYERS * len(table):
        require_no_layers(table, earlier, later)
    if len(ends) == 2 and not {ALL, MEAN} & {cell.lower() for cell in table.chosen_by.values()}:
        fault = f"this link lies on that of {table.label(earlier)}, and their emissions add up"
        count = counted(len(laters), "coincident link")
        warn(f"{table.where(later)}: {fault}. The file has {count}, besides the first of each place.")
