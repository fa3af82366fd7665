"""The one door for all tables: from a file's own headings to our columns, with what is said of their units."""

import re
from bisect import bisect_left
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import NamedTuple, TypeAlias

from jaxplume.io.cells import cells_in, cells_of, is_gap, values_of, words_in
from jaxplume.io.errors import InputError, PathLike, attempt, counted, note, place, quoted, warn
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
from jaxplume.io.text.quantities import EMISSION_COLUMNS, TEXT_COLUMNS, TIME_COLUMNS, fits, is_concentration
from jaxplume.io.text.statements import flag_column, flagged, in_heading, in_titles, unit_column, without_status
from jaxplume.io.text.table import Stated, Table
from jaxplume.io.text.units import parse_unit

LoadedColumns: TypeAlias = tuple[Sequence[int], Mapping[int, Sequence[str]]]
"""The rows' lines, and the cells of some columns by their positions."""

_SIGNED = (
    *("barrier_offset", "barrier2_offset", "cutting_offset"),
    *("elevation", "exit_temperature", "temperature", "obukhov_length", "heat_flux", "latitude", "longitude", "shear"),
    *("temperature_gradient_east", "temperature_gradient_north", "wind_east", "wind_north", "inverse_obukhov_length"),
)
_OF_UNITS = re.compile("unit|uom|einheit|eenheid|unidad|zone|tz")
_LOGGER_WORDS = {"", "avg", "smp", "wvc", "tot", "max", "min", "std"}
"""Campbell's loggers say in a further row how each column was sampled."""


class Sheet(NamedTuple):
    """A table as its file has it. Only the columns that are used get loaded, so no other can fail.

    Attributes:
        line: The line of the `headings`, or None for a GIS layer.
        semicolons: Whether fields are separated by those, which suggests decimal commas.
        longest_name: The format cuts headings to this length.
        quiet: Whether to keep silent about columns that are not used.
        titles: The lines above the header.
    """

    path: PathLike
    line: int | None
    headings: Sequence[str]
    load: Callable[[Collection[int]], LoadedColumns]
    semicolons: bool = False
    longest_name: int | None = None
    quiet: bool = False
    titles: Sequence[str] = ()

    @property
    def names(self) -> list[str]:
        """The headings, as `plain_name` spells them."""
        return [plain_name(heading) for heading in self.headings]

    @property
    def where(self) -> str:
        """The place of the header, for a message."""
        return place(self.path, self.line)


def table_of(sheet: Sheet, required: Sequence[str], optional: Sequence[str], reading: ReadOptions) -> Table:
    """The `sheet`'s columns under our names. `reading` may rename columns, and give values for whole ones."""
    renamed = own_columns(sheet.path, reading)
    used = _matched(sheet, [*required, *optional], renamed, reading.values)
    _require(sheet, [name for name in required if name not in reading.values], used)
    replaced = {name: index for name in reading.values for index in _found(sheet, name) if index not in used.values()}
    taken = used | replaced
    others = [index for index, heading in enumerate(sheet.headings) if heading and index not in taken.values()]
    filters = _filters(sheet)
    lines, cells = sheet.load({*used.values(), *filters})
    beside = _columns_beside(sheet, used, others, lines)
    columns = {name: cells[index] for name, index in used.items()}
    rows_of_units = _rows_of_units(columns) if sheet.line else 0
    units = {
        name: _stated(sheet, name, index, renamed.get(name), cells[index][0] if rows_of_units else "", beside)
        for name, index in used.items()
    }
    table = Table(
        sheet.path,
        lines,
        columns,
        mark=mark_of(columns, sheet.semicolons),
        headings={name: sheet.headings[index] for name, index in taken.items()},
        is_layer=not sheet.line,
        units=units,
        titles=sheet.titles,
        unused=partial(_unused_columns, sheet, others),
        chosen_by={sheet.headings[index]: cell for index, cell in filters.items()},
    )
    rows = _chosen_rows(sheet, range(rows_of_units, len(lines)), cells)
    for name, index in beside.flags.items():
        if index not in filters:
            _empty_flagged(table, name, sheet.headings[index], beside.cells[index], rows)
    return with_values(table if len(rows) == len(table) else table.take(rows), reading.values)


def _require(sheet: Sheet, required: Sequence[str], used: Collection[str]) -> None:
    if lacking := [name for name in required if name not in used]:
        fault = f"the {'header' if sheet.line else 'layer'} lacks {', '.join(lacking)}"
        raise InputError(f"{sheet.where}: {fault}. {cure_for(lacking[0])} It has {listing(sheet.headings)}.")


class _Beside(NamedTuple):
    """The positions of the columns that hold the `units` or the `flags` of ours, and the `cells` at those."""

    units: dict[str, int]
    flags: dict[str, int]
    cells: Mapping[int, Sequence[str]]


def _columns_beside(sheet: Sheet, used: Mapping[str, int], others: Sequence[int], lines: Sequence[int]) -> _Beside:
    """Those of the `others` that describe the `used` ones. A warning lists the rest.

    Only concentrations and emissions know such a column by its cells. A layer's are too costly to load for that.
    """
    names = sheet.names
    by_cells = sheet.line and any(is_concentration(name) or name in EMISSION_COLUMNS for name in used)
    cells = readable(sheet, [index for index in others if by_cells or _OF_UNITS.search(names[index])], lines)
    beside = _Beside({}, {}, cells)
    for name, index in used.items():
        if (units := unit_column(names, cells, index, name)) is not None:
            beside.units[name] = units
        if is_concentration(name) and (flags := flag_column(names, cells, index)) is not None:
            beside.flags[name] = flags
    serving = {*_filters(sheet), *beside.units.values(), *beside.flags.values()}
    idle = [sheet.headings[index] for index in others if names[index] and index not in serving]
    if idle and not sheet.quiet:
        warn(f"{sheet.where}: these columns are not used: {listing(idle)}.")
    return beside


def readable(sheet: Sheet, positions: Sequence[int], lines: Sequence[int] | None = None) -> dict[int, Sequence[str]]:
    """The columns at some `positions`, perhaps only on some `lines`. One that cannot be read is left out."""
    loaded = attempt(partial(sheet.load, positions)) if positions else ((), {})
    if isinstance(loaded, InputError):
        singly = [readable(sheet, [index], lines) for index in positions if len(positions) > 1]
        return {index: cells for column in singly for index, cells in column.items()}
    all_lines, columns = loaded
    if lines is None or lines == all_lines or not columns:
        return {index: columns[index] for index in positions}
    rows = [bisect_left(all_lines, line) for line in lines]
    return {index: cells_in(columns[index], rows) for index in positions}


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
    """Those of the `rows` whose `cells` are the ones that the user has asked for."""
    if not rows:
        raise InputError(f"{sheet.where}: no rows follow the header. Add at least one.")
    for index, cell in _filters(sheet).items():
        rows = rows_with(cells[index], cell, rows, sheet.where)
    return rows


def _unused_columns(
    sheet: Sheet, others: Sequence[int], pattern: re.Pattern[str], lines: Sequence[int]
) -> dict[str, Sequence[str]]:
    matching = [index for index in others if pattern.fullmatch(plain_name(sheet.headings[index]))]
    return {sheet.headings[index]: cells for index, cells in readable(sheet, matching, lines).items()}


def _stated(sheet: Sheet, column: str, index: int, option: str | None, below: str, beside: _Beside) -> Stated:
    """The unit in the heading, in the user's `option` for it, in the cell `below` it, and in a column `beside` it."""
    heading = sheet.headings[index]
    said = [text for text in (*in_heading(heading, column), below.strip("[] ")) if not is_gap(text)]
    cells = [*map(without_status, beside.cells[beside.units[column]])] if column in beside.units else None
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
    cells = list(values_of(table.cells(column)))
    if invalid := [row for row in rows if is_flagged[row] and not is_gap(cells[row])]:
        fault = f"{quoted(heading)} marks this as not valid, so it is a gap"
        warn(f"{table.where(invalid[0], column)}: {fault}. The column has {counted(len(invalid), 'such reading')}.")
        for row in invalid:
            cells[row] = ""
        table.columns[column] = cells_of(cells)


def _matched(sheet: Sheet, ours: Sequence[str], theirs: Mapping[str, str], values: Collection[str]) -> dict[str, int]:
    """For each of our columns that the sheet has, its position. One that is taken for another is not also itself."""
    for name in (*theirs, *values):
        if name not in ours:
            raise InputError(
                f"{sheet.where}: {quoted(name)} is none of our columns here. Choose from: {', '.join(ours)}."
            )
        if name in theirs and name in values:
            raise InputError(f"{sheet.where}: {name} is given both as a column and as a value. Remove one.")
    used = {name: position_of(sheet, heading) for name, heading in theirs.items()}
    times = {used.get("time"), used.get("time_start")}
    for name in (name for name in ours if name not in values and name not in used and _found(sheet, name)):
        if (index := position_of(sheet, name)) not in times:
            used[name] = index
    return {name: used[name] for name in ours if name in used}


def _found(sheet: Sheet, heading: str) -> list[int]:
    """The positions of the columns that could be meant by a `heading`. The closest spelling wins."""
    names = sheet.names
    plain = plain_name(heading)
    return (
        [index for index, cell in enumerate(sheet.headings) if cell == heading]
        or [index for index, cell in enumerate(sheet.headings) if cell == unbracketed(heading) and bracketed(cell)]
        or [index for index, name in enumerate(names) if name == plain]
        or [index for index, name in enumerate(names) if name == plain[: sheet.longest_name]]
    )


def position_of(sheet: Sheet, heading: str) -> int:
    """The position of the one column with this `heading`."""
    found = _found(sheet, heading)
    if len(found) > 1:
        raise InputError(f"{sheet.where}: the column {heading} appears twice. Remove or rename one.")
    if not found:
        raise InputError(
            f"{sheet.where}: there is no column {quoted(heading)}. The file has {listing(sheet.headings)}."
        )
    return found[0]


def _rows_of_units(columns: Mapping[str, Sequence[str]]) -> int:
    """How many of the first rows describe our `columns`, and hold no data."""
    first = [cells[0] for name, cells in columns.items() if name not in TEXT_COLUMNS]
    has_time = any(re.search("[0-9]{2}", cells[0]) for name, cells in columns.items() if name in TIME_COLUMNS)
    if has_time or any(is_number(cell) and cell != "1" for cell in first):
        return 0
    words = [cell for cell in first if not is_number(cell) and not is_gap(cell)]
    if not any(parse_unit(word) or word.startswith("[") for word in words):
        return 0
    is_from_logger = all(len(cells) > 1 and cells[1].lower() in _LOGGER_WORDS for cells in columns.values())
    return 2 if is_from_logger else 1


def mark_of(columns: Mapping[str, Sequence[str]], semicolons: bool) -> DecimalMark:
    """The decimal mark of the numbers that these `columns` have as text."""
    numeric = list(chain.from_iterable(words_in(cells) for name, cells in columns.items() if name not in TEXT_COLUMNS))
    mark = decimal_mark(numeric, semicolons)
    has_dotted_counts = any("." in cell for cell in words_in(columns.get("traffic", ())))
    return "?" if mark == "." and (semicolons or has_dotted_counts) and points_may_group(numeric) else mark


def with_values(table: Table, values: Mapping[str, str | float]) -> Table:
    """The `table` with a further column for each of the `values`. A unit may follow a number in brackets."""
    columns = dict(table.columns)
    units = dict(table.units)
    for name, value in values.items():
        text = str(value)
        if name in table or name in table.headings:
            heading = quoted(table.headings.get(name, name))
            warn(f"{place(table.path)}: the column {heading} is replaced by {text}, which is given for all rows.")
        if name in ("group", "name", "stability_class"):
            columns[name] = [text] * len(table)
            continue
        if with_unit := WITH_UNIT.fullmatch(text):
            text = with_unit[1]
            units[name] = Stated(with_unit[2])
        try:
            number = parse_number(text)
        except ValueError as error:
            raise InputError(f"The value of {name}, {quoted(text)}, {error}.") from None
        if number < 0 and name not in _SIGNED:
            raise InputError(f"The value of {name} is {text}. Give 0 or more.")
        columns[name] = cells_of([number] * len(table))
    return replace(table, columns=columns, units=units)
