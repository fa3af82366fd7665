"""The one door for all tables: from a file's own headings to our columns, with what is said of their units."""

import re
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from itertools import chain
from typing import NamedTuple, TypeAlias

from jaxplume.io.errors import InputError, PathLike, place, quoted, warn
from jaxplume.io.text.columns import (
    WITH_UNIT,
    ReadOptions,
    TableFile,
    bracketed,
    cure_for,
    listing,
    own_columns,
    plain_name,
)
from jaxplume.io.text.numbers import DecimalMark, decimal_mark, is_number, parse_number, points_may_group
from jaxplume.io.text.quantities import MICROGRAMS, QUANTITIES, TEXT_COLUMNS, conversion
from jaxplume.io.text.table import GAPS, Stated, Table
from jaxplume.io.text.units import parse_unit

Cells: TypeAlias = tuple[Sequence[int], Mapping[int, Sequence[str]]]
"""The rows' lines, and the cells of some columns by their positions."""

_SIGNED = (
    *("barrier_offset", "barrier2_offset", "cutting_offset"),
    *("elevation", "exit_temperature", "temperature", "obukhov_length", "heat_flux", "latitude", "longitude", "shear"),
    *("temperature_gradient_east", "temperature_gradient_north", "wind_east", "wind_north", "inverse_obukhov_length"),
)
_UNIT_COLUMN = re.compile(
    r"(\w+_)?(unit[s\xe9\xe0]?|uom|einheit|eenheid|unidad)(_?of_?measure(ment)?|_name)?(\.[0-9]+)?"
)
_ZONE_COLUMNS = ("timezone", "time_zone", "tz")
_LOGGER_WORDS = {"", "avg", "smp", "wvc", "tot", "max", "min", "std"}
"""Campbell's loggers say in a further row how each column was sampled."""


class Sheet(NamedTuple):
    """A table as its file has it. Only the columns that are used get loaded, so no other can fail.

    Attributes:
        line: That of the `headings`, or None for a GIS layer.
        semicolons: Whether fields are separated by those, which suggests decimal commas.
        longest_name: The format cuts headings to this length.
        quiet: Whether to keep silent about columns that are not used.
    """

    path: PathLike
    line: int | None
    headings: Sequence[str]
    load: Callable[[Collection[int]], Cells]
    semicolons: bool = False
    longest_name: int | None = None
    quiet: bool = False


def table_of(sheet: Sheet, required: Sequence[str], optional: Sequence[str], reading: ReadOptions) -> Table:
    """The `sheet`'s columns under our names. `reading` may rename columns, and give values for whole ones."""
    where, theirs = place(sheet.path, sheet.line), own_columns(sheet.path, reading)
    used = _matched(sheet, [*required, *optional], theirs, reading.values)
    if lacking := [name for name in required if name not in used and name not in reading.values]:
        fault = f"the {'header' if sheet.line else 'layer'} lacks {', '.join(lacking)}"
        raise InputError(f"{where}: {fault}. {cure_for(lacking[0])} It has {listing(sheet.headings)}.")
    wanted = sheet.path.rows or {} if isinstance(sheet.path, TableFile) else {}
    filters, beside = {position_of(sheet, name): cell for name, cell in wanted.items()}, _unit_columns(sheet, used)
    loaded = {*used.values(), *beside.values(), *filters}
    unused = [cell for index, cell in enumerate(sheet.headings) if cell and index not in loaded]
    if unused and not sheet.quiet:
        warn(f"{where}: these columns are not used: {listing(unused)}.")
    lines, cells = sheet.load(loaded)
    skipped = _rows_of_units({name: cells[index][:2] for name, index in used.items()}) if sheet.line else 0
    units = {}
    for name, index in used.items():
        heading, option = sheet.headings[index], theirs.get(name, sheet.headings[index])
        said = (bracketed(heading) or _in_name(heading, name), cells[index][0].strip("[] ") if skipped else None)
        own = cells[beside[name]] if name in beside else None
        if own and name.startswith("emission") and not _holds_units(own):
            own = None  # Such as the units of a power station.
        stated = tuple(text for text in said if text and text.lower() not in GAPS)
        stated = tuple(filter(parse_unit, stated)) if name in ("factor", "traffic", "traffic_heavy") else stated
        units[name] = Stated(None if option == heading else bracketed(option), stated, own)
    columns = {name: cells[index] for name, index in used.items()}
    headings = {name: sheet.headings[index] for name, index in used.items()}
    table = Table(sheet.path, lines, columns, _mark(columns, sheet.semicolons), headings, not sheet.line, units)
    if skipped or filters:
        rows = range(skipped, len(lines))
        for index, cell in filters.items():
            there = list(dict.fromkeys(cells[index][row] for row in rows))
            if not (rows := [row for row in rows if cells[index][row].lower() == str(cell).lower()]):  # type: ignore[assignment]
                raise InputError(f"{where}: no row has {quoted(str(cell))} there. Choose from {listing(there)}.")
        if not rows:
            raise InputError(f"{where}: no rows follow the header. Add at least one.")
        table = table.take(rows)
    return with_values(table, reading.values)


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


def _unit_columns(sheet: Sheet, used: Mapping[str, int]) -> dict[str, int]:
    """One that is named after a column belongs to it. A plain one serves the concentrations or the emission.

    If there are several plain ones, each column has the next one on its right. The unit of a time is its zone.
    """
    names, found = [plain_name(cell) for cell in sheet.headings], {}
    matches = {index: _UNIT_COLUMN.fullmatch(name) for index, name in enumerate(names) if index not in used.values()}
    plain = [index for index, match in matches.items() if match and (not match[1] or match[1][:-1] not in names)]
    for name, index in used.items():
        own = [at for at, other in enumerate(names) if other.removesuffix("s") == f"{names[index]}_unit"]
        if name in ("emission", "emission_factor") or (name in QUANTITIES and QUANTITIES[name].unit == MICROGRAMS):
            own += [at for at in plain if at > index] or plain
        if name in ("time", "time_start"):
            own += [at for at, other in enumerate(names) if other in _ZONE_COLUMNS]
        if own:
            found[name] = own[0]
    return found


def _holds_units(cells: Sequence[str]) -> bool:
    return any("/" in cell or (len(cell) > 1 and not is_number(cell) and parse_unit(cell)) for cell in set(cells))


def _in_name(heading: str, column: str) -> str | None:
    """The unit at the end of a name such as height_ft, if it fits the `column`."""
    word = re.split(r"[\s_]", heading)[-1]
    unit = parse_unit(word) if word != heading and len(word) > 1 and word.isalpha() else None
    if unit and column in QUANTITIES and (conversion(unit, column, [heading]) or word.lower().startswith("pp")):
        return word
    return None


def _rows_of_units(first: Mapping[str, Sequence[str]]) -> int:
    """How many of the `first` rows of our columns describe them, and hold no data."""
    cells = [own[0] for name, own in first.items() if name not in TEXT_COLUMNS]
    words = [cell for cell in cells if not is_number(cell) and cell.lower() not in GAPS]
    timed = any(re.search("[0-9]{2}", own[0]) for name, own in first.items() if name in ("time", "time_start", "date"))
    if timed or any(is_number(cell) and cell != "1" for cell in cells):
        return 0
    if not any(parse_unit(word) or word.startswith("[") for word in words):
        return 0
    return 1 + all(len(own) > 1 and own[1].lower() in _LOGGER_WORDS for own in first.values())


def _mark(columns: Mapping[str, Sequence[str]], semicolons: bool) -> DecimalMark:
    numeric = list(chain.from_iterable(cells for name, cells in columns.items() if name not in TEXT_COLUMNS))
    mark = decimal_mark(numeric, semicolons)
    counts = any("." in cell for cell in columns.get("traffic", ()))
    return "?" if mark == "." and (semicolons or counts) and points_may_group(numeric) else mark


def with_values(table: Table, values: Mapping[str, str | float]) -> Table:
    """`table` with a further column for each of the `values`. A unit may follow a number in brackets."""
    columns, units = dict(table.columns), dict(table.units)
    for name, value in values.items():
        text = str(value)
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
