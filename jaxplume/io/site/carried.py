"""The receptors' further columns, which results carry along. A fault in one stops only a job that uses it."""

import re
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import datetime, time, timedelta
from functools import partial
from typing import Any

import numpy as np

from jaxplume.io.errors import InputError, counted, gathering, place, quoted, warn
from jaxplume.io.text.columns import listing, plain_name
from jaxplume.io.text.dates import read_times
from jaxplume.io.text.numbers import decimal_mark, is_number, points_may_group
from jaxplume.io.text.sheets import Sheet, position_of
from jaxplume.io.text.table import GAPS, Table
from jaxplume.physics.site import Columns, Receptors

DATES = ("start", "end")
_LIKE_OURS = re.compile(r"z|h|z_.*|.*(height|elev|alt|hill).*")
_CODE = re.compile(r"^(0[0-9]|[0-9]{16,}$|\+)", re.MULTILINE)
"""A cell that starts so is a name, though it looks like a number."""

_WITH_TIME = re.compile(r"[0-9]{4}-[0-9]{2}-[0-9]{2}[ T][0-9]{2}:[0-9]{2}(?::[0-9]{2})?")


def carried(sheet: Sheet, table: Table, taken: Collection[str], renamed: Mapping[str, str]) -> Columns | None:
    """All columns that the `table` has not used and that are not `taken`. `renamed` has the headings of the dates."""
    dated = {position_of(sheet, heading): name for name, heading in renamed.items()}
    values, faults, used = dict[str, np.ndarray](), dict[str, str](), set(table.headings.values())
    chosen = [i for i, own in enumerate(sheet.headings) if own and own not in used and plain_name(own) not in taken]
    if doubtful := [own for index in chosen if _LIKE_OURS.fullmatch(plain_name(own := sheet.headings[index]))]:
        warn(f"{place(sheet.path, sheet.line)}: these columns are not used: {listing(doubtful)}.")
    together = _attempt(partial(sheet.load, chosen))[0] if chosen else None
    for index in chosen:
        heading = sheet.headings[index]
        loaded = together or _attempt(partial(sheet.load, [index]))[0]
        if loaded is None:
            warn(f"{place(sheet.path)}: the column {quoted(heading)} cannot be read, and is left out.")
            continue
        name = dated.get(index, plain_name(heading) if plain_name(heading) in {*DATES} - {*renamed} else heading)
        name = f"{name}_{index + 1}" if name in values else name
        cells = list(loaded[1][index])
        if not np.array_equal(loaded[0], table.lines):
            cells = [cells[row] for row in np.searchsorted(loaded[0], table.lines).tolist()]
        mark = decimal_mark(cells, sheet.semicolons)
        mark = "?" if mark == "." and sheet.semicolons and points_may_group(cells) else mark
        column = replace(table, columns={name: cells}, mark=mark, headings={name: heading}, units={})
        values[name], fault = _typed(column, name)
        faults |= {name: fault} if fault else {}
    return Columns(values, faults) if values else None


def _typed(table: Table, name: str) -> tuple[np.ndarray, str | None]:
    """Dates or numbers if all cells are such, and else text. The second says why a job could not use them."""
    cells = table.cells(name)
    text = np.array(cells, object)
    if name in DATES:
        dates, fault = _attempt(partial(_dates, table, name))
        return text if fault else dates, fault
    if (word := _first_word(cells)) is not None:
        return text, _attempt(partial(table.take([word]).as_written, name))[1] or f"{table.where(word)}: no number."
    numbers, unread = _attempt(partial(table.as_written, name, np.nan))
    if unread or _CODE.search("\n".join(cells)):
        return text, unread or f"{table.where(0, name)}: this column holds codes. Give plain numbers."
    wrong = np.flatnonzero(~(numbers >= 0))
    fault = _attempt(partial(table.take(wrong[:1]).amounts, name))[1] if len(wrong) else None
    return numbers.astype(np.int64) if np.all((numbers % 1 == 0) & (np.abs(numbers) < 2**53)) else numbers, fault


def _first_word(cells: Sequence[str]) -> int | None:
    """The first row that is neither a number nor a gap."""
    with suppress(ValueError):
        if np.isfinite(np.array(cells, float)).all() and "_" not in "".join(cells):
            return None
    words = (cell for cell in dict.fromkeys(cells) if not is_number(cell) and cell.lower() not in GAPS)
    return next(map(cells.index, words), None)


def _dates(table: Table, name: str) -> np.ndarray:
    """NumPy's days, or ISO text if any cell has a time of day. A cohort repeats its dates, so each is read once."""
    cells = table.cells(name)
    with suppress(ValueError):
        if all(map(_WITH_TIME.fullmatch, cells)):
            days = (moments := np.array(cells, "datetime64[s]")).astype("datetime64[D]")
            return days if (moments == days).all() else np.array(cells, object)
    first_rows = dict[str, int]()
    rows = [first_rows.setdefault(cell, row) for row, cell in enumerate(cells)]
    times = read_times(table.take([*first_rows.values()]), name)
    texts = [*map(_iso_text, first_rows, times)]
    if all(text[11:16] in ("", "00:00") for text in texts):
        distinct = np.array([text[:10] for text in texts], "datetime64[D]")
    else:
        distinct = np.array(texts, object)
    return distinct[np.searchsorted([*first_rows.values()], rows)]


def _iso_text(cell: str, moment: datetime) -> str:
    """It keeps apart a whole day, its first midnight and its last."""
    if moment.time() != time.min:
        return str(moment)
    if re.search(r"[ T]24[:h]00|^[0-9]{8}[ T]?24", cell):
        return str(moment - timedelta(days=1)).replace(" 00:", " 24:")
    return str(moment) if re.search(r"[0-9][:h][0-9]|[0-9]{9}", cell) else str(moment.date())


def _attempt(read: Callable[[], Any]) -> tuple[Any, str | None]:
    found, faults = None, list[str]()
    with gathering(faults):
        found = read()
    return (None, faults[0]) if faults else (found, None)


def joined_columns(records: Sequence[Receptors]) -> Columns | None:
    """A record that lacks a column has gaps in it."""
    every, values = [record.columns or Columns({}) for record in records], {}
    for name in dict.fromkeys(name for own in every for name in own):
        kinds = {own[name].dtype.kind for own in every if name in own}
        gap: Any = np.nan if kinds <= {*"if"} else np.datetime64("NaT", "D") if kinds == {"M"} else ""
        parts = [own.get(name, np.full(len(record), gap)) for own, record in zip(every, records, strict=True)]
        values[name] = np.concatenate(
            [own.astype(str).astype(object) for own in parts] if isinstance(gap, str) else parts
        )
    return (
        Columns(values, {name: fault for own in every[::-1] for name, fault in own.faults.items()}) if values else None
    )


def column_of(receptors: Receptors, given: Any, option: str, gap: float | None = None) -> np.ndarray:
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
    for row in np.flatnonzero(~((values >= 0) & (values < 1e30)))[:1]:
        raise InputError(f"{option}: receptor number {row + 1} has {values[row]}. Give each a number of 0 or more.")
    return values


def named_column(receptors: Receptors, name: str, option: str) -> np.ndarray:
    """The column that an `option` needs. Any fault in it is raised now."""
    columns = receptors.columns or Columns({})
    found = [own for own in columns if own == name] or [own for own in columns if plain_name(own) == plain_name(name)]
    if not found:
        raise InputError(f"{option}: the receptors have no column {quoted(name)}. They have {listing(list(columns))}.")
    if found[0] in columns.faults:
        raise InputError(columns.faults[found[0]])
    return columns[found[0]]
