"""Measured concentrations [micrograms/m3]: the readings of monitors, and the background."""

from collections.abc import Mapping, Sequence
from datetime import datetime
from typing import NamedTuple

import numpy as np

from jaxplume.io.errors import InputError, PathLike, note, place, quoted, spelled
from jaxplume.io.series.periods import TIME_COLUMNS, at_hours, has_times, mean_of, rows_by_hours, series_table
from jaxplume.io.text.in_memory import TableLike, as_file, hourly_array, is_table
from jaxplume.io.text.lines import read_lines
from jaxplume.physics.stamps import Clock

_MONITORS = ("name", "concentration")


class Readings(NamedTuple):
    """For each one, the ends of its `hours`, its receptor's row, and its concentration or NaN for a gap.

    Means over the whole period have no `hours`.
    """

    hours: list[tuple[datetime, ...]] | None
    receptor: np.ndarray
    concentration: np.ndarray


def read_monitors(path: PathLike, receptors: Sequence[str], clock: Clock | None) -> Readings:
    """Each name must be that of exactly one of the `receptors`. Rows that are shorter than an hour are averaged."""
    table = series_table(path, read_lines(path, _MONITORS), _MONITORS, timeless=True)
    names, values = table.text("name"), table.measured("concentration")
    rows = {name: [row for row, own in enumerate(receptors) if own == name] for name in dict.fromkeys(names)}
    for name in (name for name, found in rows.items() if len(found) != 1):
        fault = f"{len(rows[name]) or 'no'} receptors are called {quoted(name)}"
        raise table.fault(
            names.index(name), "name", f"{fault}. Give each monitor one row among the receptors, with this name."
        )
    if not has_times(table):
        for row in (row for row, name in enumerate(names) if names.index(name) < row):
            given = spelled("--monitor-column time=YOURS", "the `columns` of a TableFile")
            cure = f"With no column time, each row is a mean over the whole period. Give one, or name yours by {given}."
            raise table.fault(row, "name", f"this repeats the name of {table.label(names.index(names[row]))}. {cure}")
        note(f"{place(path)} has no times, so each reading is a mean over the whole period.")
        return Readings(None, np.array([rows[name][0] for name in names]), values)
    found = rows_by_hours(table, clock, names)
    places = np.array([rows[name][0] for name, _ in found])
    return Readings([hours for _, hours in found], places, mean_of(values, found.values()))


def read_background(
    given: TableLike, species: Sequence[str], ends: Sequence[datetime] | None, count: int, clock: Clock | None
) -> dict[str, np.ndarray]:
    """Each of the `species`: from a table in the hours with these `ends`, or else for `count` rows. NaN is a gap."""
    if not is_table(given) or (isinstance(given, Mapping) and not {*given} & {*TIME_COLUMNS}):
        values = given if isinstance(given, Mapping) else {species[0]: given}
        if {*values} != {*species}:
            form = (
                spelled("nox=NUMBER,no2=NUMBER,ozone=NUMBER", "a mapping with each")
                if len(species) > 1
                else "one number"
            )
            raise InputError(f"This job needs a background of {', '.join(species)}. Give {form} in ug/m3, or a table.")
        found = {name: hourly_array(values[name], "background", count) for name in species}
        impossible = any(((each < 0) | (each >= 1e20)).any() or np.isnan(each).all() for each in found.values())
        if impossible or np.any(found.get("no2", 0) > found.get("nox", np.inf)):
            raise InputError("Give a background of 0 or more, with no more NO2 than NOx.")
        return found
    given = as_file(given, "background", species[0])
    if ends is None:
        raise InputError(f"{place(given)}: an hourly background needs weather with times. Read it with read_met().")
    table = series_table(given, read_lines(given, species), species)
    columns, rows = {name: table.measured(name) for name in species}, rows_by_hours(table, clock)
    return {name: at_hours(column, rows, ends) for name, column in columns.items()}
