"""Temperatures at three or more stations, reduced to a horizontal gradient for each hour."""

import numpy as np

from jaxplume.io.errors import InputError, PathLike, place, setting, stop_if_faulty, warn
from jaxplume.io.series.periods import at_hours, rows_by_hours, series_table
from jaxplume.io.text.columns import table_kind
from jaxplume.io.text.lines import read_lines
from jaxplume.physics.stamps import hour_end
from jaxplume.physics.weather import Weather

_COLUMNS = ("x", "y", "elevation", "temperature")
_LAPSE_RATE = 0.0098
"""The cooling of dry air with height [K/m], by which temperatures are reduced to sea level."""

_THINNEST = 0.02
"""Stations lie on a line if their spread across it is less than this share of that along it."""

_LEAST_SPREAD = 2.5e4
"""With a smaller spread [m], an error of 0.3 K gives a shear as large as the usual signal."""


@setting(table_kind, None)
def with_temperature_gradient(met: Weather, path: PathLike) -> Weather:
    """`met` with the slope of the least-squares plane through each hour's temperatures, reduced to sea level.

    An hour without three readings that span a plane has no gradient, and so is missing.
    """
    table = series_table(path, read_lines(path, _COLUMNS), _COLUMNS, ("name",))
    keys = list(zip(table.numbers("x"), table.numbers("y"), strict=True))
    at_sea_level = table.measured("temperature") + _LAPSE_RATE * table.plausible("elevation")
    stop_if_faulty()
    rows = rows_by_hours(table, met.clock, keys)
    places = np.array(list(dict.fromkeys(keys)))
    ends = [hour_end(stamp.end) for stamp in met.stamps or ()]
    spreads = _spreads(places)
    if not spreads[1] > _THINNEST * spreads[0]:
        raise InputError(
            f"{place(path)}: the stations lie on a line, or are fewer than three. Add one well off that line."
        )
    if spreads[0] < 100:
        raise InputError(
            f"{place(path)}: the stations are within 100 m of each other. Give x and y in metres, not degrees."
        )
    if spreads[1] < _LEAST_SPREAD:
        warn(f"{place(path)}: the stations are so close that noise may swamp the gradient. Use some 100 km apart.")
    hourly = np.transpose([at_hours(at_sea_level, rows, ends, tuple(station)) for station in places])
    gradient = np.full((len(met), 2), np.nan)
    for hour, reduced in enumerate(hourly):
        read = ~np.isnan(reduced)
        spreads = _spreads(places[read])
        if spreads[1] > _THINNEST * spreads[0]:
            gradient[hour] = np.linalg.lstsq(
                places[read] - places[read].mean(axis=0), reduced[read] - reduced[read].mean()
            )[0]
    if np.isnan(gradient).all():
        raise InputError(f"{place(path)}: no hour of the weather has three readings here. Use the same times in both.")
    return met.replace(temperature_gradient_east=gradient[:, 0], temperature_gradient_north=gradient[:, 1])


def _spreads(places: np.ndarray) -> np.ndarray:
    """The standard deviations along the longest axis and across it [m]."""
    if len(places) < 3:
        return np.zeros(2)
    return np.linalg.svd(places - places.mean(axis=0), compute_uv=False) / np.sqrt(len(places))
