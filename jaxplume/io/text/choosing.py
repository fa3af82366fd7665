"""Choosing a table's rows by the cells of a column, and refusing a table in which several series would pass for one."""

import re
from collections.abc import Sequence

from jaxplume.io.cells import is_gap
from jaxplume.io.errors import InputError, place, quoted
from jaxplume.io.text.columns import choosing, listing, plain_name
from jaxplume.io.text.numbers import is_number
from jaxplume.io.text.quantities import pollutant_in
from jaxplume.io.text.table import Table

ALL = "all"
MEAN = "mean"
"""In place of a cell, these take all rows. With `MEAN`, each emission is divided by the count of the cells."""

POLLUTANTS = re.compile(
    r"(air_?)?(pollutant|parameter|polluant|schadstoff|komponente|contaminante|inquinante)_?(name|code|id)?"
)
PLACES = re.compile(r"((nom|code)_)?(station|stn|site|location|sampling_?point)_?(name|code|id|num\w*)?")
INTERVALS = re.compile(r"(.*_)?(interval|begin|time|date|hour|month|year|period|scenario)_?(begin|start|id|name)?")


def rows_with(cells: Sequence[str], wanted: str, rows: Sequence[int], where: str) -> list[int]:
    """Those of the `rows` whose cell is the `wanted` one, in any letter case and any spelling of a number."""

    def key(cell: str) -> str | float:
        return float(cell) if re.fullmatch(r"-?(0|[1-9][0-9]{0,14})([.][0-9]+)?", cell) else cell.lower()

    there = dict.fromkeys(cells[row] for row in rows)
    chosen = {cell for cell in there if key(cell) == key(wanted)}
    if not chosen and wanted.lower() not in (ALL, MEAN):
        raise InputError(f"{where}: no row has {quoted(wanted)} there. Choose from {listing(list(there))}.")
    return [row for row in rows if cells[row] in chosen or not chosen]


def stated_pollutant(table: Table) -> str | None:
    """The pollutant that a column of the `table` names. A table that names several is refused."""
    columns = table.others(POLLUTANTS)
    _require_one_kind(table, "pollutants", columns)
    named = {pollutant_in(cell) for cells in columns.values() for cell in _kinds(cells)} - {None}
    return named.pop() if len(named) == 1 else None


def require_one_place(table: Table) -> None:
    """Refuse the rows of several stations or sites."""
    _require_one_kind(table, "stations or sites", table.others(PLACES))


def _require_one_kind(table: Table, what: str, columns: dict[str, Sequence[str]]) -> None:
    for heading, cells in columns.items():
        if len(_kinds(cells)) > 1 and heading not in table.chosen_by:
            raise several(table, what, heading, cells)


def require_no_layers(table: Table, first: int, second: int) -> None:
    """Refuse sources that are given once for each pollutant or interval, as two rows in the same place show."""
    for heading, cells in telling_apart(table, first, second).items():
        if all(pollutant_in(cell) and len(cell) < 20 for cell in _kinds(cells)):
            raise several(table, "pollutants", heading, cells)
        if INTERVALS.fullmatch(plain_name(heading)):
            mean = f" For their mean, give {choosing(heading, MEAN)}."
            raise InputError(f"{several(table, 'intervals or scenarios', heading, cells)}{mean}")


def telling_apart(table: Table, first: int, second: int) -> dict[str, Sequence[str]]:
    """The unused columns in which two rows differ. Those with the fewest kinds of cell come first."""
    found = {
        heading: cells
        for heading, cells in table.others().items()
        if cells[first] != cells[second] and heading not in table.chosen_by
    }
    return dict(sorted(found.items(), key=lambda column: len(_kinds(column[1]))))


def cure_for_repeat(table: Table, first: int, second: int) -> str:
    """A sentence on choosing between two rows of the same time, if a column tells them apart."""
    for heading, cells in telling_apart(table, first, second).items():
        if len(_kinds(cells)) <= len(table) / 2 or not is_number(cells[first]):
            return f" They differ in {quoted(heading)}, so choose one series with {choosing(heading, cells[first])}."
    return ""


def several(table: Table, what: str, heading: str, cells: Sequence[str]) -> InputError:
    """The error for rows of several series."""
    kinds = _kinds(cells)
    return InputError(
        f"{place(table.path)}: the rows are of several {what}, as the column {quoted(heading)} shows with "
        f"{listing(kinds[:12])}. Choose one with {choosing(heading, kinds[0])}, or take them together with "
        f"{choosing(heading, ALL)}."
    )


def _kinds(cells: Sequence[str]) -> list[str]:
    """The distinct `cells`, in any letter case, that are no gaps."""
    return list({cell.lower(): cell for cell in dict.fromkeys(cells) if not is_gap(cell)}.values())
