"""Weather as plain CSV, in SI units."""

from collections.abc import Sequence

import numpy as np

from jaxplume.io.errors import PathLike
from jaxplume.io.series.clocks import hourly_table, period_ends, stamps_from
from jaxplume.io.text.columns import ReadOptions
from jaxplume.io.text.table import Table
from jaxplume.physics.stamps import Clock, Stamp
from jaxplume.physics.weather import Weather

PROFILE = ("wind_speed", "wind_direction", "wind_height", "friction_velocity", "obukhov_length", "roughness")
SURFACE = ("mixing_height", "convective_velocity", "sigma_v")
_FURTHER = (
    *("temperature", "temperature_height", "lapse_rate", "convective_height", "mechanical_height", "shear"),
    *("horizontal_diffusivity", "vertical_diffusivity", "temperature_gradient_east", "temperature_gradient_north"),
    *("solar_radiation", "cloud_cover"),
)
_CLASSES = ("a", "b", "c", "d", "e", "f")


def read_csv_weather(path: PathLike, lines: Sequence[str], clock: Clock | None, reading: ReadOptions) -> Weather:
    """A gap in a column that the model needs makes its period missing."""
    table = hourly_table(path, lines, PROFILE, (*SURFACE, "stability_class", *_FURTHER), reading=reading)
    further = {name: table.numbers(name, np.nan) for name in _FURTHER if name in table}
    if "temperature" in table:
        table.refuse(np.abs(further["temperature"]) < 100, "temperature", "is no air temperature. Give kelvins.")
    if "cloud_cover" in table:
        table.refuse(np.abs(further["cloud_cover"] - 0.5) > 0.5, "cloud_cover", "is no share of the sky. Give 0 to 1.")
    if "stability_class" in table:
        letters = table.choice("stability_class", (*_CLASSES, "na"), default="na")
        further["stability_class"] = np.array(
            [_CLASSES.index(each) if each in _CLASSES else np.nan for each in letters]
        )
    met = weather_from(table, no_lid="mixing_height" not in table)
    ends, clock = period_ends(table, clock, sets_clock=True)
    return met.replace(**further, stamps=stamps_from(table, [Stamp.ending(end) for end in ends]), clock=clock)


def weather_from(table: Table, no_lid: bool) -> Weather:
    """The table's columns of weather, with NaN for gaps. `no_lid` is what a gap in the mixing height means."""
    gaps = {"mixing_height": np.inf if no_lid else np.nan, "convective_velocity": 0.0}
    columns = {
        name: table.numbers(name, gaps.get(name, np.nan), infinite=name in ("obukhov_length", "mixing_height"))
        for name in PROFILE + SURFACE
    }
    return Weather(**columns, stamps=None, clock=None)
