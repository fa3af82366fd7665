"""The receptors' further columns, which results carry along. A fault in one stops only a job that uses it."""

import re
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import date, datetime, time, timedelta
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from jaxplume.io.cells import cells_in, values_of, words_in
from jaxplume.io.errors import InputError, attempt, counted, place, quoted, warn
from jaxplume.io.text.columns import listing, plain_name
from jaxplume.io.text.dates import read_times
from jaxplume.io.text.numbers import LARGEST
from jaxplume.io.text.sheets import Sheet, mark_of, position_of, readable
from jaxplume.io.text.table import Table
from jaxplume.physics.site import Columns, Receptors

DATES = ("start", "end")
_LIKE_OURS = re.compile(r"z|h|z_.*|.*(height|elev|alt|hill).*")
_CODE = re.compile(r"^(0[0-9]|[0-9]{16,}$|\+)", re.MULTILINE)
"""A cell that starts so is a name, though it looks like a number."""

_LONG_CODE = 1e15
"""A float cannot hold every digit of a number from this size on."""

_WITH_TIME = re.compile(r"[0-9]{4}-[0-9]{2}-[0-9]{2}[ T][0-9]{2}:[0-9]{2}(?::[0-9]{2})?")


def carried(sheet: Sheet, table: Table, taken: Collection[str], renamed: Mapping[str, str]) -> Columns | None:
    """All columns that the `table` has not used and that are not `taken`. `renamed` has the headings of the dates."""
    headings = {
        index: heading
        for index, heading in enumerate(sheet.headings)
        if heading and heading not in table.headings.values() and plain_name(heading) not in taken
    }
    if doubtful := [heading for heading in headings.values() if _LIKE_OURS.fullmatch(plain_name(heading))]:
        warn(f"{sheet.where}: these columns are not used: {listing(doubtful)}.")
    dates = {index: name for index, name in enumerate(sheet.names) if name in DATES and name not in renamed}
    dates |= {position_of(sheet, heading): name for name, heading in renamed.items()}
    columns = readable(sheet, list(headings), table.lines)
    values = dict[str, np.ndarray]()
    faults = dict[str, str]()
    for index, heading in headings.items():
        if index not in columns:
            warn(f"{place(sheet.path)}: the column {quoted(heading)} cannot be read, and is left out.")
            continue
        name = dates.get(index, heading)
        if name in values:
            name = f"{name}_{index + 1}"
        cells = columns[index]
        mark = mark_of({"": cells}, sheet.semicolons)
        column = replace(table, columns={name: cells}, mark=mark, headings={name: heading}, units={})
        found = attempt(partial(_dates if name in DATES else _numbers, column, name))
        if isinstance(found, InputError):
            values[name] = np.array(list(cells), object)
            faults[name] = str(found)
            continue
        values[name] = found
        if name not in DATES and len(wrong := np.flatnonzero(~(found >= 0))):
            faults[name] = str(attempt(partial(column.take(wrong[:1]).amounts, name)))
    return Columns(values, faults) if values else None


def _numbers(table: Table, name: str) -> np.ndarray:
    """A column's numbers, with NaN for gaps. Whole ones are integers."""
    numbers = table.as_written(name, np.nan)
    are_whole = numbers % 1 == 0
    cells = table.cells(name)
    if _CODE.search("\n".join([*words_in(cells), *cells_in(cells, np.flatnonzero(numbers >= _LONG_CODE))])):
        raise table.fault(0, name, "this column holds codes. Give plain numbers.")
    return numbers.astype(np.int64) if np.all(are_whole & (np.abs(numbers) < 2**53)) else numbers


def _dates(table: Table, name: str) -> np.ndarray:
    """NumPy's days, or ISO text if any cell has a time of day. A cohort repeats its dates, so each is read once."""
    first_rows = dict[object, int]()
    values = values_of(table.cells(name))
    keys = values if set(map(type, values)) <= {str, date} else table.cells(name)
    rows = [first_rows.setdefault(key, row) for row, key in enumerate(keys)]
    distinct = table.take([*first_rows.values()])
    texts = _iso_texts(distinct, name, [*map(str, first_rows)])
    if all(text[11:16] in ("", "00:00") for text in texts):
        found = np.array([text[:10] for text in texts], "datetime64[D]")
    else:
        found = np.array(texts, object)
    return found[np.searchsorted([*first_rows.values()], rows)]


def _iso_texts(table: Table, name: str, cells: list[str]) -> list[str]:
    """The `cells` in ISO 8601. Those that are in it already are only checked, which NumPy does quickly."""
    with suppress(ValueError):
        if all(map(_WITH_TIME.fullmatch, cells)):
            np.array(cells, "datetime64[s]")
            return cells
    return [*map(_iso_text, cells, read_times(table, name))]


def _iso_text(cell: str, moment: datetime) -> str:
    """A `moment` as text that keeps apart a whole day, its first midnight and its last."""
    if moment.time() != time.min:
        return str(moment)
    if re.search(r"[ T]24[:h]00|^[0-9]{8}[ T]?24", cell):
        return str(moment - timedelta(days=1)).replace(" 00:", " 24:")
    return str(moment) if re.search(r"[0-9][:h][0-9]|[0-9]{9}", cell) else str(moment.date())


def joined_columns(records: Sequence[Receptors]) -> Columns | None:
    """The columns of several `records` as one. A record that lacks a column has gaps in it."""
    every = [record.columns or Columns({}) for record in records]
    values = {}
    for name in dict.fromkeys(name for columns in every for name in columns):
        kinds = {columns[name].dtype.kind for columns in every if name in columns}
        gap: float | np.datetime64 | str = ""
        if kinds <= {"i", "f"}:
            gap = np.nan
        elif kinds == {"M"}:
            gap = np.datetime64("NaT", "D")
        parts = [columns.get(name, np.full(len(record), gap)) for columns, record in zip(every, records, strict=True)]
        if isinstance(gap, str):
            parts = [part.astype(str).astype(object) for part in parts]
        values[name] = np.concatenate(parts)
    faults = {name: fault for columns in reversed(every) for name, fault in columns.faults.items()}
    return Columns(values, faults) if values else None


def column_of(receptors: Receptors, given: str | ArrayLike, option: str, gap: float | None = None) -> np.ndarray:
    """An amount for each receptor, from the name of a column or from an array. `gap` serves where a file had none."""
    values = named_column(receptors, given, option) if isinstance(given, str) else given
    try:
        values = np.array(np.broadcast_to(np.asarray(values, float), len(receptors)))
    except (ValueError, TypeError):
        raise InputError(f"{option}: give a number for each of the {len(receptors):,} receptors.") from None
    values = values if gap is None or not isinstance(given, str) else np.where(np.isnan(values), gap, values)
    if isinstance(given, str) and len(lacking := np.flatnonzero(np.isnan(values))):
        raise InputError(
            f"{option}: the column {quoted(given)} has no value at {counted(len(lacking), 'receptor')} of "
            f"{len(values):,}. Those of a grid, or of a file without it, have none. Run them apart, without {option}."
        )
    if (wrong := ~((values >= 0) & (values < LARGEST))).any():
        row = wrong.argmax()
        raise InputError(f"{option}: receptor number {row + 1} has {values[row]}. Give each a number of 0 or more.")
    return values


def named_column(receptors: Receptors, name: str, option: str) -> np.ndarray:
    """The column that an `option` needs. Any fault in it is raised now."""
    columns = receptors.columns or Columns({})
    found = [name] if name in columns else [other for other in columns if plain_name(other) == plain_name(name)]
    if not found:
        raise InputError(f"{option}: the receptors have no column {quoted(name)}. They have {listing(list(columns))}.")
    if found[0] in columns.faults:
        raise InputError(columns.faults[found[0]])
    return columns[found[0]]
