"""Measured concentrations [micrograms/m3]: the readings of monitors, and the background."""

from collections.abc import Mapping, Sequence
from datetime import datetime
from typing import NamedTuple

import numpy as np

from jaxplume.io.errors import InputError, PathLike, place, quoted, spelled
from jaxplume.io.series.clocks import TIME_COLUMNS, hourly_table, rows_by_time
from jaxplume.io.text.delimited import MICROGRAM_UNITS
from jaxplume.io.text.in_memory import TableLike, as_file, hourly_array, is_table
from jaxplume.io.text.lines import read_lines
from jaxplume.io.text.table import Table
from jaxplume.physics.stamps import Clock


class Readings(NamedTuple):
    """For each row, its time, its receptor's row, and its concentration [micrograms/m3] or NaN for a gap."""

    time: list[datetime]
    receptor: np.ndarray
    concentration: np.ndarray


def read_monitors(path: PathLike, receptors: Sequence[str], clock: Clock | None) -> Readings:
    """Each name must be that of exactly one of the `receptors`."""
    table = hourly_table(
        path, read_lines(path), ("name", "concentration"), (), units={"concentration": MICROGRAM_UNITS}
    )
    names, values = table.text("name"), measured(table, "concentration")
    rows = {name: [row for row, own in enumerate(receptors) if own == name] for name in dict.fromkeys(names)}
    for name in (name for name, found in rows.items() if len(found) != 1):
        fault = f"{len(rows[name]) or 'no'} receptors are called {quoted(name)}"
        raise table.fault(
            names.index(name), "name", f"{fault}. Give each monitor one row among the receptors, with this name."
        )
    times = [time for time, _ in rows_by_time(table, clock, names)]
    return Readings(times, np.array([rows[name][0] for name in names]), values)


def measured(table: Table, column: str) -> np.ndarray:
    """Concentrations, with NaN for gaps. Instruments read a little below zero in clean air."""
    values = table.numbers(column, gap=np.nan)
    table.refuse((values < -5) | (values == 9999), column, "looks like a code for a gap. Leave the cell empty.")
    return values


def read_background(
    given: TableLike, species: Sequence[str], ends: Sequence[datetime] | None, count: int, clock: Clock | None
) -> dict[str, np.ndarray]:
    """Each of the `species` in `count` periods with these `ends`, from numbers, arrays or a table. NaN is a gap."""
    if not is_table(given) or (isinstance(given, Mapping) and not {*given} & {*TIME_COLUMNS}):
        values = given if isinstance(given, Mapping) else {species[0]: given}
        if {*values} != {*species}:
            form = (
                spelled("nox=NUMBER,no2=NUMBER,ozone=NUMBER", "a mapping with each")
                if len(species) > 1
                else "one number"
            )
            raise InputError(f"This job needs a background of {', '.join(species)}. Give {form} in ug/m3, or a table.")
        found = {name: hourly_array(values[name], "background", max(count, 1)) for name in species}
        impossible = any(((each < 0) | (each >= 1e20)).any() or np.isnan(each).all() for each in found.values())
        if impossible or np.any(found.get("no2", 0) > found.get("nox", np.inf)):
            raise InputError("Give a background of 0 or more, with no more NO2 than NOx.")
        return found
    given = as_file(given, "background", species[0])
    if ends is None:
        raise InputError(f"{place(given)}: an hourly background needs weather with times. Read it with read_met().")
    table = hourly_table(given, read_lines(given), species, (), units=dict.fromkeys(species, MICROGRAM_UNITS))
    columns, rows = {name: np.append(measured(table, name), np.nan) for name in species}, rows_by_time(table, clock)
    picked = [rows.get((end, None), -1) for end in ends]
    return {name: column[picked] for name, column in columns.items()}
