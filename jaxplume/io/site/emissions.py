"""Emissions in g/s, g/m/s or g/m2/s, from a column of them or from traffic."""

import re
from dataclasses import replace
from typing import Literal, TypeAlias

import numpy as np

from jaxplume.io.errors import InputError, place, quoted, spelled, warn
from jaxplume.io.text.choosing import MEAN, stated_pollutant
from jaxplume.io.text.columns import ReadOptions
from jaxplume.io.text.quantities import pollutant_in, pollutants_in
from jaxplume.io.text.table import Stated, Table
from jaxplume.io.text.units import Unit, unit_called

Span: TypeAlias = Literal["hour", "day", "year"]
Shape: TypeAlias = Literal["points", "lines", "polygons"]
_GAP_CODES = (9999, 99999, 999999)


def emission_columns(reading: ReadOptions) -> tuple[str, ...]:
    """The names of the columns from which the emission follows."""
    if reading.traffic_per not in (None, "hour", "day", "year"):
        raise InputError(f"The traffic is counted per {quoted(str(reading.traffic_per))}. Choose hour, day or year.")
    if {*reading.columns, *reading.values} & {"traffic", "emission_factor"}:
        require_span(reading)
    split = {None: (), "rest": ("traffic_heavy",)}.get(reading.vehicles, ("heavy_share",))
    return ("emission",) if reading.traffic_per is None else ("traffic", *split, "emission_factor")


def require_span(reading: ReadOptions) -> None:
    """Refuse traffic if the user has not said over what time it is counted."""
    if reading.traffic_per is None:
        raise InputError(f"Say over what time traffic is counted: give {spelled('--traffic-per')} hour, day or year.")


def rows_with_emission(table: Table, reading: ReadOptions) -> np.ndarray:
    """All rows, or with `skip_empty` those that have a number for their emission."""
    kept = np.ones(len(table), bool)
    for column in emission_columns(reading):
        empty = table.gaps(column)
        if not reading.skip_empty:
            cure = f"Fill it in, or leave all such rows out with {spelled('--skip-empty', '`skip_empty=True`')}."
            table.refuse(empty, column, f"is no number. {cure}")
        kept &= ~empty
    if not kept.any() and reading.skip_empty:
        raise InputError(f"{place(table.path)}: no row has a value in {column}. Choose another column.")
    if not kept.all() and reading.skip_empty:
        left_out = f"this has no number, and is left out. That goes for {np.sum(~kept):,} of {len(kept):,} sources."
        warn(f"{table.where(int(kept.argmin()))}: {left_out}")
    return np.flatnonzero(kept if reading.skip_empty else np.ones(len(table)))


def emissions(table: Table, reading: ReadOptions, shape: Shape) -> tuple[np.ndarray, np.ndarray | bool]:
    """The emissions, and whether each is in g/m/s or g/m2/s. Otherwise it is in g/s, for all of its row or feature.

    Only our own column of a text file needs no unit, unless it is of polygons.
    """
    columns = emission_columns(reading)
    where = place(table.path)
    last = emission_columns(reading)[-1]
    amount = np.prod([replace(table, units={}).amounts(name) for name in {columns[0], last}], axis=0)
    if len(rows := np.flatnonzero(np.isin(table.as_written(columns[0]), _GAP_CODES))):
        warn(f"{table.where(rows[0], columns[0])}: this may be a code for a gap. If so, leave such cells empty.")
    amount = amount / _count_of_intervals(table)
    if not amount.any():
        warn(f"{where}: every emission is 0. Check the column {' and the column '.join(columns)}.")
    per = unit_called(f"1/{reading.traffic_per}" if reading.traffic_per else "1")
    examples = {"points": "g/s or kg/h", "lines": "g/m/s or g/km/h", "polygons": "g/m2/s or kg/h"}
    for_a_vehicle = "g/km" if shape == "lines" else "g"
    cure = f"Give {spelled('--emission-unit')}, such as {for_a_vehicle if reading.traffic_per else examples[shape]}."

    def find(unit: Unit | None, text: str) -> tuple[float, bool]:
        rate = unit and unit.times(per)
        along = bool(rate and rate.powers == unit_called("g/m2/s" if shape == "polygons" else "g/m/s").powers)
        if along and shape == "points":
            raise ValueError(
                f"these sources are points, and {quoted(text)} needs lines. Join the counts to their roads in a GIS, "
                "or give each link's ends as x1, y1, x2 and y2."
            )
        if not rate or not (along or rate.powers == unit_called("g/s").powers):
            whose = " for one vehicle" if reading.traffic_per else ""
            raise ValueError(f"{quoted(text)} is no unit of emission{whose}. {cure}")
        return rate.scale, along

    if reading.traffic_per:
        amount *= _traffic_scale(table, reading.traffic_per) * _part_of_traffic(table, reading)
    said = table.units.get(last, Stated())
    if reading.emission_unit:
        said = Stated(reading.emission_unit, (*filter(None, [said.option]), *said.header), said.cells)
    found = replace(table, units={last: said}).by_unit(last, find)
    if found is None:
        if reading.traffic_per or table.is_layer or "emission" in (*reading.columns, *reading.values):
            raise InputError(f"{where}: the {last} has no unit. {cure}")
        if shape == "polygons":
            raise InputError(f"{where}: the emission may be that of a square metre or of a whole area. {cure}")
        return amount, shape == "lines"
    return amount * found[0], found[1] > 0


def emitted_pollutant(table: Table) -> str | None:
    """The pollutant that a column of the `table` names, or else the heading of its emissions."""
    in_heading = pollutants_in(table.headings.get("emission") or table.headings.get("emission_factor", ""))
    return stated_pollutant(table) or (in_heading[0] if len(in_heading) == 1 else None)


def require_pollutant(stated: str | None, given: str | None, makes_no2: bool) -> None:
    """Refuse sources whose file has `stated` another pollutant than the job's. NO2 is made from NOx, counted as NO2."""
    if stated is None:
        return
    fault = f"The sources' file gives emissions of {stated.upper()}"
    if makes_no2 and stated not in ("nox", "no2"):
        raise InputError(f"{fault}, and {spelled('--no2')} needs those of NOx. Give those, or leave it out.")
    if not makes_no2 and pollutant_in(given or "") not in (None, stated):
        option = spelled("--pollutant")
        raise InputError(f"{fault}, and {option} is {given}. Give emissions of that, or mend {option}.")


def _count_of_intervals(table: Table) -> int:
    """How many intervals or scenarios the user has asked to average, by choosing the rows `MEAN`."""
    count = 1
    for heading, wanted in table.chosen_by.items():
        cells = table.others().get(heading) if wanted.lower() == MEAN else None
        if cells and MEAN not in map(str.lower, cells):
            count *= len(set(cells))
    return count


def _part_of_traffic(table: Table, reading: ReadOptions) -> np.ndarray | float:
    """The share of each row's traffic that belongs to the class of `vehicles` that is being read."""
    if reading.vehicles is None:
        return 1.0
    if reading.vehicles == "rest":
        bare = replace(table, units={})
        span = reading.traffic_per or ""
        whole, heavy = (bare.amounts(name) * _traffic_scale(table, span, name) for name in ("traffic", "traffic_heavy"))
        table.refuse(heavy > whole, "traffic_heavy", "is more than all traffic. Mend one, or give traffic_light.")
        return 1 - heavy / np.where(whole > 0, whole, 1)
    share = table.amounts("heavy_share")
    table.refuse(share > 1, "heavy_share", "is above 1. Give a share, or state the unit, as in 'heavy_share [%]'.")
    return share if reading.vehicles == "heavy" else 1 - share


def _traffic_scale(table: Table, span: str, column: str = "traffic") -> np.ndarray | float:
    """The factor of a unit such as 1000 veh/day, which may scale the count but may not name another `span`."""

    def find(unit: Unit | None, text: str) -> tuple[float, float]:
        for scale in (1, 10, 100, 1000):
            if unit and any(unit.equals(unit_called(f"{scale}{per}")) for per in ("", f"/{span}")):
                return scale, 0
        raise ValueError(f"the traffic is in {quoted(text)}, and {spelled('--traffic-per')} is {span}. Mend one.")

    if span != "day" and re.fullmatch(r"(?i)aadt|aadf|adt|dtv", heading := table.headings.get("traffic", "")):
        warn(f"{place(table.path)}: {heading} usually counts a day, and {spelled('--traffic-per')} is {span}.")
    found = table.by_unit(column, find)
    return 1.0 if found is None else found[0]
