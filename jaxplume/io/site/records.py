"""From the columns of a table, in whichever format it came, to checked sources and receptors."""

from typing import Any

import numpy as np

from jaxplume.io.errors import InputError, counted, place, quoted, spelled, warn
from jaxplume.io.site.emission_units import emission_scale
from jaxplume.io.site.positions import placed
from jaxplume.io.text.columns import WITH_UNIT, ReadOptions
from jaxplume.io.text.table import Table
from jaxplume.physics.site import Points, Receptors, Roads


def emission_columns(reading: ReadOptions) -> tuple[str, ...]:
    """Those from which the emission follows."""
    by_traffic = ("traffic", "emission_factor")
    if reading.traffic_per is None and {*reading.columns, *reading.values} & {*by_traffic}:
        raise InputError(f"Say over what time traffic is counted: give {spelled('--traffic-per')} hour, day or year.")
    return ("emission",) if reading.traffic_per is None else by_traffic


def roads_from(
    table: Table,
    x: np.ndarray,
    y: np.ndarray,
    heights: tuple[np.ndarray, np.ndarray],
    width: np.ndarray,
    reading: ReadOptions,
) -> Roads:
    """Links whose ends `x` and `y` have the axes (end, link), with the table's group, sigma_z0 and emission."""
    fields = {
        "sigma_z0": table.amounts("sigma_z0"),
        "emission": _emission(table, reading, True),
        "group": _groups(table),
    }
    empty = np.flatnonzero((x[0] == x[1]) & (y[0] == y[1]) & (heights[0] == heights[1]))
    if len(empty):
        warn(
            f"{table.where(empty[0])}: a link of zero length emits nothing. "
            f"The file has {counted(len(empty), 'such link')}."
        )
    x, y, origin = placed(table, x, y, reading.crs, reading.metres)
    height2 = None if np.array_equal(*heights) else heights[1]
    return Roads(x[0], y[0], x[1], y[1], heights[0], width=width, height2=height2, **fields, **origin)


def points_from(table: Table, x: np.ndarray, y: np.ndarray, reading: ReadOptions) -> Points:
    """Point sources with the table's group, height and emission, and those of the other columns that are there."""
    fields: dict[str, Any] = {
        "height": table.amounts("height"),
        "emission": _emission(table, reading, False),
        "sigma_z0": table.amounts("sigma_z0") if "sigma_z0" in table else np.zeros(len(table)),
        **{name: table.amounts(name) for name in ("exit_velocity", "diameter") if name in table},
        **{name: table.numbers(name) for name in ("exit_temperature", "elevation") if name in table},
        "group": _groups(table),
    }
    x, y, origin = placed(table, x, y, reading.crs, reading.metres)
    return Points(x, y, **fields, **origin)


def receptors_from(table: Table, x: np.ndarray, y: np.ndarray, reading: ReadOptions) -> Receptors:
    """Receptors with the table's z and, if they are there, name and elevation."""
    z, name = table.amounts("z"), tuple(table.cells("name")) if "name" in table else None
    elevation = table.numbers("elevation") if "elevation" in table else None
    x, y, origin = placed(table, x, y, reading.crs, reading.metres)
    return Receptors(x, y, z, elevation=elevation, name=name, **origin)


def _groups(table: Table) -> Any:
    return table.text("group") if "group" in table else "all"


def _emission(table: Table, reading: ReadOptions, line: bool) -> np.ndarray:
    """In SI units. Only our own column of a text file is known to have those."""
    columns, where = emission_columns(reading), place(table.path)
    amount = np.prod([table.amounts(name) for name in columns], axis=0)
    if not amount.any():
        warn(f"{where}: every emission is 0. Check the column {' and the column '.join(columns)}.")
    in_header = WITH_UNIT.fullmatch(table.headings.get(columns[-1], ""))
    units = [unit for unit in (reading.emission_unit, in_header and in_header[2]) if unit]
    if not units:
        if reading.traffic_per or table.is_layer or "emission" in (*reading.columns, *reading.values):
            such = "g/km" if reading.traffic_per else "g/m/s or g/km/h" if line else "g/s or kg/h"
            raise InputError(
                f"{where}: the {columns[-1]} has no unit. Give {spelled('--emission-unit')}, such as {such}."
            )
        return amount
    try:
        scales = [emission_scale(unit, line, reading.traffic_per) for unit in units]
    except InputError as error:
        raise InputError(f"{where}: {error}") from None
    if not np.isclose(scales[0], scales[-1], rtol=1e-9, atol=0):
        given = f"{spelled('--emission-unit')} {quoted(units[0])}"
        raise InputError(f"{where}: the header says {quoted(units[1])}, and {given}. Mend one.")
    return amount * scales[0]
