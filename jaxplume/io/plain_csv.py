"""Plain CSV of roads, points, receptors and weather, in SI units with emissions in grams."""

from collections.abc import Sequence

import numpy as np

from jaxplume.io.delimited import read_table
from jaxplume.io.errors import PathLike
from jaxplume.io.records import points_from, receptors_from, roads_from, stamps_from
from jaxplume.io.table import Table
from jaxplume.io.times import read_times
from jaxplume.physics.site import Points, Receptors, Roads
from jaxplume.physics.weather import Stamp, Weather

ROADS = ("group", "x1", "y1", "x2", "y2", "height", "sigma_z0", "emission"), ("width", "height2")
POINTS = (
    ("group", "x", "y", "height", "emission"),
    ("sigma_z0", "exit_temperature", "exit_velocity", "diameter", "elevation"),
)
RECEPTORS = ("x", "y", "z"), ("name", "elevation")
_SURFACE = ("mixing_height", "convective_velocity", "sigma_v")
_FURTHER = (
    *("temperature", "temperature_height", "lapse_rate", "convective_height", "mechanical_height", "shear"),
    *("horizontal_diffusivity", "vertical_diffusivity", "temperature_gradient_east", "temperature_gradient_north"),
)
_CLASSES = ("a", "b", "c", "d", "e", "f")
WEATHER = (
    (
        "time",
        "wind_speed",
        "wind_direction",
        "wind_height",
        "friction_velocity",
        "obukhov_length",
        "roughness",
    ),
    (*_SURFACE, "stability_class", *_FURTHER),
)


def read_csv_roads(path: PathLike, lines: Sequence[str]) -> Roads:
    """Links. One whose `height2` is empty is level."""
    table = read_table(path, lines, *ROADS)
    height, height2 = table.amounts("height"), table.amounts("height2", gap=np.nan)
    return roads_from(
        table,
        ends=[table.numbers(name) for name in ("x1", "y1", "x2", "y2")],
        heights=(height, np.where(np.isnan(height2), height, height2)),
        width=table.amounts("width") if "width" in table else np.zeros(len(table)),
    )


def read_csv_points(path: PathLike, lines: Sequence[str]) -> Points:
    """Point releases, or stacks."""
    return points_from(read_table(path, lines, *POINTS))


def read_csv_receptors(path: PathLike, lines: Sequence[str]) -> Receptors:
    """Receptors, with names if the file has them."""
    return receptors_from(read_table(path, lines, *RECEPTORS))


def read_csv_weather(path: PathLike, lines: Sequence[str]) -> Weather:
    """Periods that end at `time`. A gap in a column that the model needs makes its period missing."""
    table = read_table(path, lines, *WEATHER)
    stamps = [Stamp.ending(end) for end in read_times(table, "time")]
    further = {name: table.numbers(name, np.nan) for name in _FURTHER if name in table}
    if "temperature" in table:
        table.refuse(np.abs(further["temperature"]) < 100, "temperature", "is no air temperature. Give kelvins.")
    if "stability_class" in table:
        letters = table.choice("stability_class", (*_CLASSES, "na"), default="na")
        further["stability_class"] = np.array(
            [np.nan if letter == "na" else _CLASSES.index(letter) for letter in letters]
        )
    met = weather_from(table, no_lid="mixing_height" not in table)
    return met.replace(**further, stamps=stamps_from(table, stamps))


def weather_from(table: Table, no_lid: bool) -> Weather:
    """The table's columns of weather, with NaN for gaps. `no_lid` is what a gap in the mixing height means."""
    gaps = {"mixing_height": np.inf if no_lid else np.nan, "convective_velocity": 0.0}
    columns = {
        name: table.numbers(name, gaps.get(name, np.nan), infinite=name in ("obukhov_length", "mixing_height"))
        for name in WEATHER[0][1:] + _SURFACE
    }
    return Weather(**columns, stamps=None)
