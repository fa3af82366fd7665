"""The receptors' further columns, which results carry along. A fault in one stops only a job that uses it."""

import re
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from jaxplume.io.errors import InputError, gathering, place, quoted, warn
from jaxplume.io.text.columns import listing, plain_name
from jaxplume.io.text.dates import read_times
from jaxplume.io.text.numbers import decimal_mark, is_number, points_may_group
from jaxplume.io.text.sheets import Sheet, position_of
from jaxplume.io.text.table import GAPS, Table
from jaxplume.physics.site import Columns, Receptors

DATES = ("start", "end")
_LIKE_OURS = re.compile(r"z|h|z_.*|.*(height|elev|alt|hill).*")
_CODE = re.compile(r"0[0-9].*|[0-9]{16,}|\+.*")
"""Such a cell is a name, though it looks like a number."""


def carried(sheet: Sheet, table: Table, taken: Collection[str], renamed: Mapping[str, str]) -> Columns | None:
    """All columns that the `table` has not used and that are not `taken`. `renamed` has the headings of the dates."""
    dated = {position_of(sheet, heading): name for name, heading in renamed.items()}
    values, faults, used = dict[str, np.ndarray](), dict[str, str](), set(table.headings.values())
    chosen = [i for i, own in enumerate(sheet.headings) if own and own not in used and plain_name(own) not in taken]
    if doubtful := [own for index in chosen if _LIKE_OURS.fullmatch(plain_name(own := sheet.headings[index]))]:
        warn(f"{place(sheet.path, sheet.line)}: these columns are not used: {listing(doubtful)}.")
    for index in chosen:
        heading, loaded = sheet.headings[index], list[Any]()
        with gathering(lost := list[str]()):
            loaded += sheet.load([index])
        if lost:
            warn(f"{place(sheet.path)}: the column {quoted(heading)} cannot be read, and is left out.")
            continue
        name = dated.get(index, plain_name(heading) if plain_name(heading) in {*DATES} - {*renamed} else heading)
        name = f"{name}_{index + 1}" if name in values else name
        cells = np.array(loaded[1][index], object)[np.searchsorted(loaded[0], table.lines)].tolist()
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
        times, fault = _attempt(lambda: read_times(table, name))
        return text if fault else np.array([time.date() for time in times], "datetime64[D]"), fault
    word = next((row for row, cell in enumerate(cells) if not is_number(cell) and cell.lower() not in GAPS), None)
    if word is not None:
        return text, _attempt(partial(table.take([word]).as_written, name))[1] or f"{table.where(word)}: no number."
    numbers, unread = _attempt(partial(table.as_written, name, np.nan))
    if unread or any(map(_CODE.fullmatch, cells)):
        return text, unread or f"{table.where(0, name)}: this column holds codes. Give plain numbers."
    wrong = np.flatnonzero(~(numbers >= 0))
    fault = _attempt(partial(table.take(wrong[:1]).amounts, name))[1] if len(wrong) else None
    return numbers.astype(np.int64) if np.all((numbers % 1 == 0) & (np.abs(numbers) < 2**53)) else numbers, fault


def _attempt(read: Callable[[], Any]) -> tuple[Any, str | None]:
    found, faults = None, list[str]()
    with gathering(faults):
        found = read()
    return found, faults[0] if faults else None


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
    values = _named(receptors, given, option) if isinstance(given, str) else given
    try:
        values = np.array(np.broadcast_to(np.asarray(values, float), len(receptors)))
    except (ValueError, TypeError):
        raise InputError(f"{option}: give a number for each of the {len(receptors):,} receptors.") from None
    values = values if gap is None or not isinstance(given, str) else np.where(np.isnan(values), gap, values)
    for row in np.flatnonzero(~((values >= 0) & (values < 1e30)))[:1]:
        raise InputError(f"{option}: receptor number {row + 1} has {values[row]}. Give each a number of 0 or more.")
    return values


def windows_of(receptors: Receptors, option: str) -> np.ndarray:
    """Each one's first and last day, with the axes (start or end, receptor)."""
    try:
        days = np.array([_named(receptors, name, option) for name in DATES]).astype("datetime64[D]")
    except InputError:
        raise
    except (ValueError, TypeError):
        raise InputError(f"{option}: give start and end as dates, such as 2021-07-01.") from None
    for row in np.flatnonzero(~(days[0] <= days[1]))[:1]:
        fault = f"receptor number {row + 1} starts on {days[0, row]} and ends on {days[1, row]}"
        raise InputError(f"{option}: {fault}. Give each a start, and an end that is no earlier.")
    return days


def _named(receptors: Receptors, name: str, option: str) -> np.ndarray:
    columns = receptors.columns or Columns({})
    found = [own for own in columns if own == name] or [own for own in columns if plain_name(own) == plain_name(name)]
    if not found:
        raise InputError(f"{option}: the receptors have no column {quoted(name)}. They have {listing(list(columns))}.")
    if found[0] in columns.faults:
        raise InputError(columns.faults[found[0]])
    return columns[found[0]]
