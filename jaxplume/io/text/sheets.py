"""The one door for all tables: from a file's own headings to our columns, with what is said of their units."""

import re
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import NamedTuple, TypeAlias

from jaxplume.io.errors import InputError, PathLike, counted, gathering, note, place, quoted, warn
from jaxplume.io.text.choosing import rows_with
from jaxplume.io.text.columns import (
    WITH_UNIT,
    ReadOptions,
    bracketed,
    cure_for,
    listing,
    own_columns,
    plain_name,
    unbracketed,
    wanted_rows,
)
from jaxplume.io.text.numbers import DecimalMark, decimal_mark, is_number, parse_number, points_may_group
from jaxplume.io.text.quantities import TEXT_COLUMNS, TIME_COLUMNS, fits, is_concentration
from jaxplume.io.text.statements import flag_column, flagged, in_heading, in_titles, unit_column, without_status
from jaxplume.io.text.table import GAPS, NumberCells, Stated, Table
from jaxplume.io.text.units import parse_unit

Cells: TypeAlias = tuple[Sequence[int], Mapping[int, Sequence[str]]]
"""The rows' lines, and the cells of some columns by their positions."""

_SIGNED = (
    *("barrier_offset", "barrier2_offset", "cutting_offset"),
    *("elevation", "exit_temperature", "temperature", "obukhov_length", "heat_flux", "latitude", "longitude", "shear"),
    *("temperature_gradient_east", "temperature_gradient_north", "wind_east", "wind_north", "inverse_obukhov_length"),
)
_OF_UNITS = re.compile(r".*(unit|uom|einheit|eenheid|unidad).*")
_LOGGER_WORDS = {"", "avg", "smp", "wvc", "tot", "max", "min", "std"}
"""Campbell's loggers say in a further row how each column was sampled."""


class Sheet(NamedTuple):
    """A table as its file has it. Only the columns that are used get loaded, so no other can fail.

    Attributes:
        line: That of the `headings`, or None for a GIS layer.
        semicolons: Whether fields are separated by those, which suggests decimal commas.
        longest_name: The format cuts headings to this length.
        quiet: Whether to keep silent about columns that are not used.
        titles: The lines above the header.
    """

    path: PathLike
    line: int | None
    headings: Sequence[str]
    load: Callable[[Collection[int]], Cells]
    semicolons: bool = False
    longest_name: int | None = None
    quiet: bool = False
    titles: Sequence[str] = ()


def table_of(sheet: Sheet, required: Sequence[str], optional: Sequence[str], reading: ReadOptions) -> Table:
    """The `sheet`'s columns under our names. `reading` may rename columns, and give values for whole ones."""
    where, theirs = place(sheet.path, sheet.line), own_columns(sheet.path, reading)
    used = _matched(sheet, [*required, *optional], theirs, reading.values)
    if lacking := [name for name in required if name not in used and name not in reading.values]:
        fault = f"the {'header' if sheet.line else 'layer'} lacks {', '.join(lacking)}"
        raise InputError(f"{where}: {fault}. {cure_for(lacking[0])} It has {listing(sheet.headings)}.")
    replaced = {name: index for name in reading.values for index in _found(sheet, name) if index not in used.values()}
    for name, index in replaced.items() if reading.warns_of_values else ():
        value = reading.values[name]
        warn(
            f"{where}: the column {quoted(sheet.headings[index])} is replaced by {value}, which is given for all rows."
        )
    filters = _filters(sheet)
    # Only a layer's columns can be costly or unreadable. Any other's may describe ours.
    names = [plain_name(heading) for heading in sheet.headings]
    others = [index for index, name in enumerate(names) if name and index not in {*used.values(), *replaced.values()}]
    lines, cells = sheet.load({*used.values(), *filters})
    unused: Mapping[int, Sequence[str]] = {}
    with gathering([]):
        unused = sheet.load([index for index in others if sheet.line or _OF_UNITS.match(names[index])])[1]
    cells = {**unused, **cells}
    beside = {name: unit_column(names, unused, index, name) for name, index in used.items()}
    flags = {name: flag_column(names, unused, index) for name, index in used.items() if is_concentration(name)}
    idle = [sheet.headings[index] for index in others if index not in {*filters, *beside.values(), *flags.values()}]
    if idle and not sheet.quiet:
        warn(f"{where}: these columns are not used: {listing(idle)}.")
    skipped = _rows_of_units({name: cells[index][:2] for name, index in used.items()}) if sheet.line else 0
    columns = {name: cells[index] for name, index in used.items()}
    units = {}
    for name, index in used.items():
        below = columns[name][0] if skipped else ""
        in_rows = None if (position := beside[name]) is None else cells[position]
        units[name] = _stated(sheet, name, index, theirs.get(name), below, in_rows)
    table = Table(
        sheet.path,
        lines,
        columns,
        _mark(columns, sheet.semicolons),
        {name: sheet.headings[index] for name, index in (used | replaced).items()},
        not sheet.line,
        units,
        sheet.titles,
        partial(_unused_columns, sheet, others),
        {sheet.headings[index]: cell for index, cell in filters.items()},
    )
    rows = _chosen_rows(sheet, range(skipped, len(lines)), cells)
    for name, position in flags.items():
        if position is not None and position not in filters:
            _empty_flagged(table, name, sheet.headings[position], cells[position], rows)
    return with_values(table if len(rows) == len(table) else table.take(rows), reading.values)


def chosen_rows(sheet: Sheet) -> tuple[Sequence[int], Sequence[int]]:
    """The positions of the rows that the user has chosen, and the lines of all."""
    lines, cells = sheet.load(_filters(sheet))
    return _chosen_rows(sheet, range(len(lines)), cells), lines


def _filters(sheet: Sheet) -> dict[int, str]:
    """For the position of each column by which rows are chosen, the cell that they must have."""
    wanted = wanted_rows(sheet.path)
    if not _found(sheet, "sheet"):
        wanted.pop("sheet", None)
    return {position_of(sheet, heading): cell for heading, cell in wanted.items()}


def _chosen_rows(sheet: Sheet, rows: Sequence[int], cells: Mapping[int, Sequence[str]]) -> Sequence[int]:
    if not rows:
        raise InputError(f"{place(sheet.path, sheet.line)}: no rows follow the header. Add at least one.")
    for index, cell in _filters(sheet).items():
        rows = rows_with(cells[index], cell, rows, place(sheet.path, sheet.line))
    return rows


def _unused_columns(sheet: Sheet, others: Sequence[int], pattern: re.Pattern[str]) -> dict[str, dict[int, str]]:
    """Those that cannot be read are left out."""
    found = {}
    for index in others:
        if pattern.fullmatch(plain_name(sheet.headings[index])):
            with gathering([]):
                lines, cells = sheet.load([index])
                found[sheet.headings[index]] = dict(zip(lines, cells[index], strict=True))
    return found


def _stated(
    sheet: Sheet, column: str, index: int, option: str | None, below: str, cells: Sequence[str] | None
) -> Stated:
    """From the heading, the user's `option` for it, the cell `below` it in a row of units, and a column of `cells`."""
    heading = sheet.headings[index]
    said = [text for text in (*in_heading(heading, column), below.strip("[] ")) if text.lower() not in GAPS]
    cells = cells and [without_status(cell) for cell in cells]
    option_unit = None if option in (None, heading) else bracketed(option or "")
    # Brackets may hold a remark, or be a part of the name. That shows if the unit is stated elsewhere.
    is_remark = cells or any(fits(text, column) for text in said) or column in ("factor", "traffic", "traffic_heavy")
    if is_remark and column not in TIME_COLUMNS:
        said = [text for text in said if parse_unit(text)]
    if option_unit and unbracketed(option or "") == heading:
        said = [text for text in said if fits(text, column)]
    if not (cells or any(map(parse_unit, said))):
        titled = in_titles(sheet.titles, column)
        if titled and (len(titled) == 1 or not option_unit):
            note(f"The titles of {place(sheet.path)} state {titled[0]}.")
            said += titled
    return Stated(option_unit, tuple(said), cells)


def _empty_flagged(table: Table, column: str, heading: str, flags: Sequence[str], rows: Sequence[int]) -> None:
    """Turn the readings in some `rows` into gaps, where their `flags` say that they are not valid."""
    is_flagged = flagged(plain_name(heading), flags, table.titles)
    cells = list(table.cells(column))
    if invalid := [row for row in rows if is_flagged[row] and cells[row].lower() not in GAPS]:
        fault = f"{quoted(heading)} marks this as not valid, so it is a gap"
        warn(f"{table.where(invalid[0], column)}: {fault}. The column has {counted(len(invalid), 'such reading')}.")
        for row in invalid:
            cells[row] = ""
        table.columns[column] = cells


def _matched(sheet: Sheet, ours: Sequence[str], theirs: Mapping[str, str], values: Collection[str]) -> dict[str, int]:
    """For each of our columns that the sheet has, its position. One that is taken for another is not also itself."""
    where = place(sheet.path, sheet.line)
    for name in (*theirs, *values):
        if name not in ours:
            raise InputError(f"{where}: {quoted(name)} is none of our columns here. Choose from: {', '.join(ours)}.")
        if name in theirs and name in values:
            raise InputError(f"{where}: {name} is given both as a column and as a value. Remove one.")
    used = {name: position_of(sheet, heading) for name, heading in theirs.items()}
    times = {used.get("time"), used.get("time_start")}
    for name in (name for name in ours if name not in values and name not in used and _found(sheet, name)):
        if (index := position_of(sheet, name)) not in times:
            used[name] = index
    return {name: used[name] for name in ours if name in used}


def _found(sheet: Sheet, heading: str) -> list[int]:
    names, plain = [plain_name(cell) for cell in sheet.headings], plain_name(heading)
    return (
        [index for index, cell in enumerate(sheet.headings) if cell == heading]
        or [index for index, cell in enumerate(sheet.headings) if cell == unbracketed(heading) and bracketed(cell)]
        or [index for index, name in enumerate(names) if name == plain]
        or [index for index, name in enumerate(names) if name == plain[: sheet.longest_name]]
    )


def position_of(sheet: Sheet, heading: str) -> int:
    """Of the one column with this `heading`."""
    where, found = place(sheet.path, sheet.line), _found(sheet, heading)
    if len(found) > 1:
        raise InputError(f"{where}: the column {heading} appears twice. Remove or rename one.")
    if not found:
        raise InputError(f"{where}: there is no column {quoted(heading)}. The file has {listing(sheet.headings)}.")
    return found[0]


def _rows_of_units(first: Mapping[str, Sequence[str]]) -> int:
    """How many of the `first` rows of our columns describe them, and hold no data."""
    cells = [own[0] for name, own in first.items() if name not in TEXT_COLUMNS]
    words = [cell for cell in cells if not is_number(cell) and cell.lower() not in GAPS]
    timed = any(re.search("[0-9]{2}", own[0]) for name, own in first.items() if name in TIME_COLUMNS)
    if timed or any(is_number(cell) and cell != "1" for cell in cells):
        return 0
    if not any(parse_unit(word) or word.startswith("[") for word in words):
        return 0
    return 1 + all(len(own) > 1 and own[1].lower() in _LOGGER_WORDS for own in first.values())


def _mark(columns: Mapping[str, Sequence[str]], semicolons: bool) -> DecimalMark:
    columns = {name: cells for name, cells in columns.items() if not isinstance(cells, NumberCells)}
    numeric = list(chain.from_iterable(cells for name, cells in columns.items() if name not in TEXT_COLUMNS))
    mark = decimal_mark(numeric, semicolons)
    counts = any("." in cell for cell in columns.get("traffic", ()))
    return "?" if mark == "." and (semicolons or counts) and points_may_group(numeric) else mark


def with_values(table: Table, values: Mapping[str, str | float]) -> Table:
    """`table` with a further column for each of the `values`. A unit may follow a number in brackets."""
    columns, units = dict(table.columns), dict(table.units)
    for name, value in values.items():
        text = str(value)
        if name in table:
            warn(f"{place(table.path)}: the file's {name} is replaced by {text}, which is given for all rows.")
        if name not in ("group", "name", "stability_class"):
            if with_unit := WITH_UNIT.fullmatch(text):
                text, units[name] = with_unit[1], Stated(with_unit[2])
            try:
                number = parse_number(text)
            except ValueError as error:
                raise InputError(f"The value of {name}, {quoted(text)}, {error}.") from None
            if number < 0 and name not in _SIGNED:
                raise InputError(f"The value of {name} is {text}. Give 0 or more.")
            # A fourth decimal keeps it from looking like thousands.
            text = re.sub(r"\.[0-9]{3}$", r"\g<0>0", repr(number)).replace(".", "," if table.mark == "," else ".")
        columns[name] = [text] * len(table)
    return replace(table, columns=columns, units=units)
