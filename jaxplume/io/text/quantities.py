"""What each of our columns holds: its unit, and the values that are plausible."""

import re
import unicodedata
from collections.abc import Sequence
from math import inf
from typing import NamedTuple

from jaxplume.io.errors import note
from jaxplume.io.text.units import MOLAR_MASSES, Unit, parse_unit, unit_called

TEXT_COLUMNS = (
    *("member", "group", "name", "geometry", "stability_class", "run", "cluster", "flag", "release", "quantity"),
    *("time", "time_start", "date", "site"),
)
TIME_COLUMNS = ("time", "time_start", "date")
EMISSION_COLUMNS = ("emission", "emission_factor")
MICROGRAMS = "ug/m3"
_POLLUTANTS = {
    "nox": r"nox|nitrogen oxides|oxides of nitrogen",
    "no2": r"no2|nitrogen dioxide",
    "no": r"^no$|(?<=pp[bm] )no|no(?= ?\W?pp[bm])|nitric oxide|nitrogen monoxide",
    "o3": r"o3|ozone?",
    "so2": r"so2|sul(ph|f)ur dioxide",
    "co2": r"co2|carbon dioxide",
    "co": r"co|carbon monoxide",
    "pm10": r"pm ?10",
    "pm2.5": r"pm ?2[., ]?5",
}
_MOLAR_VOLUME = 24.465
"""The volume of air at 25 degrees Celsius and 1013.25 hPa [litres/mol]."""


class Measure(NamedTuple):
    """A column's `unit`. A value below `low`, above `high` or among the `codes` stands for a gap."""

    unit: str
    low: float = -inf
    high: float = inf
    codes: tuple[float, ...] = ()


_LENGTHS = (
    *("x", "y", "z", "x1", "y1", "x2", "y2", "height", "height2", "sigma_z0", "width", "diameter", "distance"),
    *("line_length", "barrier_height", "barrier_offset", "barrier2_height", "barrier2_offset"),
    *("cutting_depth", "cutting_top", "cutting_bottom", "cutting_offset", "urban_roughness", "sigma_y0"),
)
_CONCENTRATION = Measure(MICROGRAMS, -20, 9e4, (999, 999.9, 9999, 9999.9, -9, -9.9, -9.99))

# A bound is left open where each model screens the field itself, and the summary counts the hours.
QUANTITIES = {
    **dict.fromkeys((*_LENGTHS, "mixing_height", "convective_height", "mechanical_height"), Measure("m")),
    **dict.fromkeys(("wind_direction", "line_heading", "bearing"), Measure("deg")),
    **dict.fromkeys(("wind_speed", "friction_velocity", "exit_velocity"), Measure("m/s")),
    **dict.fromkeys(("wind_east", "wind_north"), Measure("m/s", -90, 90)),
    **dict.fromkeys(("wind_height", "temperature_height"), Measure("m", high=900)),
    **dict.fromkeys(("sigma_v", "convective_velocity"), Measure("m/s", high=9.8)),
    **dict.fromkeys(("horizontal_diffusivity", "vertical_diffusivity"), Measure("m2/s", codes=(9999, 99999))),
    **dict.fromkeys(("temperature_gradient_east", "temperature_gradient_north"), Measure("K/m", -0.1, 0.1)),
    **dict.fromkeys(("concentration", "nox", "no2", "ozone"), _CONCENTRATION),
    **dict.fromkeys(("elevation", "hill_height"), Measure("m", -500, 9000)),
    "obukhov_length": Measure("m", codes=(-999, -999.9, -999.99, -6999, -7999, -9999, -9999.9, -9999.99)),
    "inverse_obukhov_length": Measure("1/m", -8, 8),
    "roughness": Measure("m", high=8),
    "sigma_theta": Measure("deg", 1e-3, 105, (99, 99.9)),
    "temperature": Measure("K", 180, 340),
    "exit_temperature": Measure("K"),
    "lapse_rate": Measure("K/m", high=1),
    "shear": Measure("1/s", -1, 1),
    "solar_radiation": Measure("W/m2", -50, 1600, (999.9,)),
    "heat_flux": Measure("W/m2", -300, 900, (-99, -99.9)),
    "cloud_cover": Measure("1", -1e-3, 1.001),
    "albedo": Measure("1", 0, 0.95),
    "bowen_ratio": Measure("1", 0.01, 50),
    "pressure": Measure("Pa", 4e4, 1.1e5),
    "adjusted_friction_velocity": Measure("1", 0, 1),
    "latitude": Measure("deg", -90, 90),
    "longitude": Measure("deg", -180, 360),
    "decay_rate": Measure("1/s"),
    "heavy_share": Measure("1"),
    "factor": Measure("1"),
    "emission": Measure("g/s or g/m/s or g/m2/s"),
}


def is_concentration(column: str) -> bool:
    """Whether one of our columns holds concentrations."""
    return column in QUANTITIES and QUANTITIES[column].unit == MICROGRAMS


def pollutants_in(text: str) -> list[str]:
    """The common pollutants that a heading or a cell names, in their order and in one spelling."""
    words = unicodedata.normalize("NFKC", text).lower().replace("_", " ")
    words = re.sub(r"</?sub>|\bas no2", "", words)
    places = {}
    for name, pattern in _POLLUTANTS.items():
        if found := re.search(rf"(?<![a-z])({pattern})(?=pp[bm]|[^a-z0-9]|$)", words):
            places[name] = found.start()
    return sorted(places, key=places.__getitem__)


def pollutant_in(text: str) -> str | None:
    """The first pollutant that the `text` names."""
    return next(iter(pollutants_in(text)), None)


def fits(text: str, column: str) -> bool:
    """Whether the `text` is a unit of what the `column` holds. An emission's may still lack its time."""
    unit = parse_unit(text)
    if unit is None:
        return False
    if column in EMISSION_COLUMNS:
        kinds = ["g", "g/m", "g/m2", "g/s", "g/m/s", "g/m2/s"]
    elif column in ("traffic", "traffic_heavy"):
        kinds = ["1/s"] if re.match(r"(?i)veh|kfz|pcu|per ", text) else []
    else:
        kinds = [QUANTITIES[column].unit] if column in QUANTITIES else []
    if is_concentration(column):
        kinds.append("ppb")
    return any(unit.powers == unit_called(kind).powers for kind in kinds)


def conversion(unit: Unit, column: str, words: Sequence[str]) -> tuple[float, float] | None:
    """The scale and the offset that take this `unit` to that of the `column`, or None if none does.

    A mixing ratio needs its gas, which the column or the `words` around it name. A column of no fixed quantity takes
    only base units.
    """
    if column not in QUANTITIES:
        return (1.0, 0.0) if unit.equals(Unit(1, unit.powers)) or unit.equals(unit_called("W/m2")) else None
    if is_concentration(column) and unit.powers == unit_called("ppb").powers:
        gases = [gas for word in (column, *words) if (gas := pollutant_in(word)) in MOLAR_MASSES and gas]
        if not gases:
            return None
        each = MOLAR_MASSES[gases[0]] / _MOLAR_VOLUME
        note(f"Mixing ratios of {gases[0]} are converted at 25 \xb0C and 1013 hPa, where 1 ppb is {each:.3g} ug/m3.")
        return unit.scale * each, 0.0
    for ours in map(unit_called, QUANTITIES[column].unit.split(" or ")):
        if ours.powers == unit.powers:
            return (1.0, 0.0) if ours.equals(unit) else (unit.scale / ours.scale, unit.offset)
    return None
