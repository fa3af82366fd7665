"""AERMET's surface file, `.sfc`."""

import re
from collections.abc import Sequence
from dataclasses import replace
from datetime import datetime, timedelta

import numpy as np

from jaxplume.io.errors import PathLike, report, stop_if_faulty
from jaxplume.io.series.clocks import once_each
from jaxplume.io.text.dates import full_year
from jaxplume.io.text.fortran import as_table, data_rows, split_fields
from jaxplume.io.text.numbers import is_number
from jaxplume.io.text.table import Table
from jaxplume.physics.stamps import Stamp
from jaxplume.physics.weather import Weather

_FIELDS = (
    *("year", "month", "day", "day_of_year", "hour", "heat_flux", "friction_velocity", "convective_velocity"),
    *("lapse_rate", "convective_height", "mechanical_height", "obukhov_length", "roughness", "bowen_ratio"),
    *("albedo", "wind_speed", "wind_direction", "wind_height", "temperature", "temperature_height"),
)
_TENTHS = {str(tenths): tenths / 10 for tenths in range(11)}
_LAYOUT = "the 20 or more fields of an AERMET surface file, from the year to the height of the temperature"
_LATEST = (9998, 12, 31, 366, 24)
"""The highest year, month, day, day of the year and hour."""

_AS_THEY_ARE = (
    *("wind_speed", "wind_direction", "wind_height"),
    *("friction_velocity", "roughness", "convective_velocity"),
)
_CODED = ("roughness", "convective_velocity")


def looks_like_aermet(lines: Sequence[str]) -> bool:
    """Whether the last row has the fields of a surface file, also after a spreadsheet has saved it as CSV."""
    fields = next((fields for line in reversed(lines) if (fields := split_fields(line))), [])
    if len(fields) < len(_FIELDS) or not all(map(is_number, fields[: len(_FIELDS)])):
        return False
    bounds = zip(fields, _LATEST, strict=False)
    return all(re.fullmatch("[0-9]{1,4}", field) and int(field) <= high for field, high in bounds)


def read_aermet(path: PathLike, lines: Sequence[str], year_before: int | None = None) -> Weather:
    """All hours in the file's order. `year_before` is the last one of the file that this follows."""
    rows = data_rows(path, lines, len(_FIELDS), _LAYOUT)
    # Years that were joined into one file keep their header lines, which name the stations.
    rows = [row for row in rows if "UA_ID" not in lines[row.line - 1].upper()]
    table = as_table(path, rows, _FIELDS, _LAYOUT)
    further = {name: _lenient(table, name) for name in ("temperature", "temperature_height", "lapse_rate")}
    further |= {name: table.numbers(name, np.nan) for name in ("convective_height", "mechanical_height")}
    # Tenths of the sky, in the optional 25th field. 99 marks a gap.
    tenths = [row.fields[24] if len(row.fields) > 24 else "" for row in rows]
    further["cloud_cover"] = np.array([_TENTHS.get(cell, np.nan) for cell in tenths])
    header = " ".join(lines[: table.lines[0] - 1]).upper()
    length = table.numbers("obukhov_length")
    further["obukhov_length"] = np.where(length > -99990, length, np.nan)
    lid = np.fmax(further["convective_height"], further["mechanical_height"])
    adjustment = 0.0
    if "ADJ_U*" in header:
        adjustment = 2.0 if "BULKRN" in header else 1.0
    met = Weather(
        **{name: table.numbers(name) for name in _AS_THEY_ARE} | {name: table.measured(name) for name in _CODED},
        **further,
        adjusted_friction_velocity=np.full(len(table), adjustment),
        mixing_height=np.where(lid > 90000, np.nan, lid),
        sigma_v=np.full(len(table), np.nan),
        stamps=tuple(_stamps(table, year_before)),
        clock=None,
        notes=(),
    )
    return met[once_each(table, met)]


def station_place(lines: Sequence[str]) -> tuple[float, float] | None:
    """The longitude and the latitude in the first line, if it has them."""
    found = re.match(r"\W*([0-9.]+)([NS])\W+([0-9.]+)([EW])", lines[0].upper())
    if not found or not (is_number(found[1]) and is_number(found[3])):
        return None
    return float(found[3]) * (-1 if found[4] == "W" else 1), float(found[1]) * (-1 if found[2] == "S" else 1)


def _lenient(table: Table, name: str) -> np.ndarray:
    """A field that only stacks use. Research files hold placeholders there, which make an hour missing for stacks."""
    numeric = set(filter(is_number, set(table.cells(name))))
    cells = [cell if cell in numeric else "" for cell in table.cells(name)]
    return replace(table, columns={name: cells}).numbers(name, np.nan)


def _stamps(table: Table, previous: int | None) -> list[Stamp]:
    columns = []
    for name, low, high in zip(_FIELDS, (0, 1, 1, 0, 0), _LATEST, strict=False):
        values = table.numbers(name)
        wrong = (values != np.round(values)) | (values < low) | (values > high)
        table.refuse(wrong, name, f"is out of range. Give a whole number from {low} to {high}.")
        columns.append(values)
    stop_if_faulty()
    stamps = []
    for row, (year, month, day, day_of_year, hour) in enumerate(np.array(columns, int).T.tolist()):
        try:
            previous = full_year(year, previous)
            stamps.append(Stamp(datetime(previous, month, day) + timedelta(hours=hour), year, day_of_year, hour))
        except ValueError:
            report(table.fault(row, "day", f"month {month} of that year has no day {day}. Mend the date."))
    stop_if_faulty()
    return stamps
