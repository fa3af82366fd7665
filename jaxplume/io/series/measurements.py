"""Measured concentrations [micrograms/m3]: the readings of monitors, and the background."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import datetime
from typing import NamedTuple

import numpy as np

from jaxplume.io.errors import InputError, PathLike, note, place, quoted, setting, spelled
from jaxplume.io.series.clocks import first_repeat
from jaxplume.io.series.periods import at_hours, has_times, mean_of, rows_by_hours, series_table
from jaxplume.io.text.choosing import cure_for_repeat, require_one_place, stated_pollutant
from jaxplume.io.text.columns import naming, table_kind
from jaxplume.io.text.in_memory import TableLike, as_file, hourly_array, is_table
from jaxplume.io.text.lines import read_lines
from jaxplume.io.text.quantities import TIME_COLUMNS, pollutant_in, pollutants_in
from jaxplume.io.text.table import Table
from jaxplume.physics.stamps import Clock

_MONITORS = ("name", "concentration")


class Readings(NamedTuple):
    """For each reading, the ends of its `hours`, its receptor's row, and its concentration or NaN for a gap.

    Means over the whole period have no `hours`.
    """

    hours: list[tuple[datetime, ...]] | None
    receptor: np.ndarray
    concentration: np.ndarray


@setting(table_kind, "monitor")
def read_monitors(
    path: PathLike, receptors: Sequence[str], clock: Clock | None, pollutant: str | None = None
) -> Readings:
    """The readings, in which each name is that of exactly one of the `receptors`. Rows within an hour are averaged.

    A file that names its pollutant must name this `pollutant`, if that is known.
    """
    table = series_table(path, read_lines(path, _MONITORS), _MONITORS, timeless=True)
    names = table.text("name")
    values = _concentrations(table, "concentration", pollutant)
    matches_of = {
        name: [row for row, receptor in enumerate(receptors) if receptor == name] for name in dict.fromkeys(names)
    }
    for name, matches in matches_of.items():
        if len(matches) != 1:
            fault = f"{len(matches) or 'no'} receptors are called {quoted(name)}"
            cure = "Give each monitor one row among the receptors, with this name."
            raise table.fault(names.index(name), "name", f"{fault}. {cure}")
    if not has_times(table):
        if len(matches_of) < len(names):
            earlier, row = first_repeat(names)
            given = naming("time", "YOURS")
            cure = f"With no column time, each row is a mean over the whole period. Give one, or name yours by {given}."
            cure += cure_for_repeat(table, earlier, row)
            raise table.fault(row, "name", f"this repeats the name of {table.label(earlier)}. {cure}")
        note(f"{place(path)} has no times, so each reading is a mean over the whole period.")
        return Readings(None, np.array([matches_of[name][0] for name in names]), values)
    found = rows_by_hours(table, clock, names)
    places = np.array([matches_of[name][0] for name, _ in found])
    return Readings([hours for _, hours in found], places, mean_of(values, found.values()))


def read_background(
    given: TableLike,
    species: Sequence[str],
    ends: Sequence[datetime] | None,
    count: int,
    clock: Clock | None,
    pollutant: str | None = None,
) -> dict[str, np.ndarray]:
    """Each of the `species`: from a table in the hours with these `ends`, or else for `count` rows. NaN is a gap.

    The species "concentration" is that of the job's `pollutant`, if it has one.
    """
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
    with setting(table_kind, "background"):
        table = series_table(given, read_lines(given, species), species)
        columns = {
            name: _concentrations(table, name, pollutant if name == "concentration" else name) for name in species
        }
        require_one_place(table)
        rows = rows_by_hours(table, clock)
    return {name: at_hours(column, rows, ends) for name, column in columns.items()}


def _concentrations(table: Table, column: str, pollutant: str | None) -> np.ndarray:
    """A `column` of readings. Any pollutant that the file names for it must be this `pollutant`, if known."""
    in_rows = stated_pollutant(table)
    wanted = pollutant_in(pollutant or "")
    # A heading may also name a place, such as Denver CO.
    in_heading = pollutants_in(table.headings[column])
    stated = in_rows or (wanted if wanted in in_heading else next(iter(in_heading), None))
    if stated and wanted and stated != wanted:
        fault = f"these are readings of {stated.upper()}, and the job needs {wanted.upper()}"
        raise InputError(f"{place(table.path, column=table.headings[column])}: {fault}. Give readings of that.")
    unit = table.units[column]._replace(pollutant=stated or wanted or "")
    return replace(table, units={column: unit}).measured(column)
