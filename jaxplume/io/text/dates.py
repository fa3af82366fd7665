"""A column of dates and times, in the spellings that spreadsheets use.

Our own part is the order of day and month, the century, and 24:00. The libraries read the rest.
"""

import re
from collections.abc import Sequence
from datetime import UTC, date, datetime, time, timedelta, timezone
from functools import lru_cache

from jaxplume.io.cells import cells_of, text_of, to_the_second, values_of, words_in
from jaxplume.io.errors import quoted, report, stop_if_faulty
from jaxplume.io.text.table import Table

MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_SPELLED = re.compile(
    r"(?P<first>\w+)(?P<mark>[-/. ]) ?(?P<second>\w+)[-/., ]+(?P<third>[0-9]+)"
    r"(,?[ T]+(?P<clock>[0-9]{1,2}[:h][0-9]{2}(:[0-9]{2}(\.[0-9]+)?)?( ?[AP]M)?"
    r"( ?\+[0-9:]{4,5}| -[0-9]{4})?)( ?Uhr)?)?",
    re.IGNORECASE,
)
_COMPACT = re.compile(r"(19[0-9]{2}|2[01][0-9]{2})([01][0-9])([0-3][0-9])[ :]?([0-9]{2}):?([0-9]{2})?:?([0-9]{2})?")
_END_OF_DAY = re.compile(r"(?<=[ T])24[:h]00(?!:(?!00))")
_DECIMAL_CLOCK = re.compile(r"[ T][0-9]{2}(:[0-9]{2})?[.,][0-9]")
"""Decimals of an hour or a minute, which Python would take for those of a second."""

_SERIAL = re.compile(r"[2-7][0-9]{4}([.,][0-9]+)?")
_SERIAL_ZERO = datetime(1899, 12, 30)
_CURE = "Write times like 2021-07-01 13:00."


def full_year(year: int, previous: int | None = None) -> int:
    """Two digits mean 1950 to 2049, unless they follow on from the year of the `previous` row."""
    if year >= 100:
        return year
    if previous is not None and (year - previous) % 100 < 2:
        return previous + (year - previous) % 100
    return year + (1900 if year >= 50 else 2000)


def from_serials(cells: Sequence[str]) -> Sequence[str]:
    """A column of Excel's serial dates, such as 45292.5, as times to the nearest minute. Any other stays as it is."""
    if not all(map(_SERIAL.fullmatch, cells)):
        return cells
    days = [float(cell.replace(",", ".")) for cell in cells]
    times = [_SERIAL_ZERO + timedelta(minutes=round(1440 * day)) for day in days]
    return cells_of(times if any(day % 1 for day in days) else [each.date() for each in times])


def read_times(table: Table, column: str) -> list[datetime]:
    """The column's times. Either all of them state an offset from UTC, or none."""
    times = list[datetime]()
    day_first = _day_first(table, column)
    for row, value in enumerate(values_of(table.cells(column))):
        try:
            times.append(_time_of(value, day_first, times[-1].year if times else None))
        except (ValueError, OverflowError):
            cell = text_of(value)
            fault = f"{quoted(cell)} is no date and time. {_CURE}" if cell else "the cell is empty. Fill it in."
            report(table.fault(row, column, fault))
    stop_if_faulty()
    for row, each in enumerate(times):
        if (each.tzinfo is None) != (times[0].tzinfo is None):
            raise table.fault(row, column, "only some times have an offset from UTC. Give all one, or none.")
    if times[0].tzinfo and _are_spans(times):
        fault = f"{quoted(table.cells(column)[0])} seems to end in a second time of day, and not in an offset from UTC"
        raise table.fault(0, column, f"{fault}. Keep only the end of each period.")
    return times


def _are_spans(times: Sequence[datetime]) -> bool:
    """Whether periods such as 08:00-09:00 have passed for times with offsets, which then grow with the time of day."""
    offsets = [each.utcoffset() or timedelta() for each in times]
    ends = {(each + offset).time() for each, offset in zip(times, offsets, strict=True)}
    return len(set(offsets)) > 2 and len(ends) == 1


def _day_first(table: Table, column: str) -> bool:
    """Whether 01/02/2024 is in February, as a day above 12 shows. With points, the day always is first."""
    cells = table.cells(column)
    doubtful = None
    for cell in words_in(cells):
        parts = None if cell[:4].isdecimal() else _SPELLED.fullmatch(cell)
        if not parts or parts["mark"] == "." or not (parts["first"] + parts["second"]).isdecimal():
            continue
        if len(parts["third"]) < 4:
            raise table.fault(cells.index(cell), column, f"in {quoted(cell)}, any number could be the year. {_CURE}")
        first = int(parts["first"])
        second = int(parts["second"])
        if max(first, second) > 12:
            return first > 12
        if first != second:
            doubtful = doubtful or cell
    if doubtful:
        fault = f"in {quoted(doubtful)}, the day could be first or the month"
        raise table.fault(cells.index(doubtful), column, f"{fault}. {_CURE}")
    return True


def _time_of(value: object, day_first: bool, previous_year: int | None) -> datetime:
    """The time in one cell. A typed one keeps its offset from UTC, and loses the name of its zone."""
    if isinstance(value, datetime):
        offset = value.utcoffset()
        found = datetime.combine(value, value.time(), None if offset is None else timezone(offset))
    elif isinstance(value, date):
        found = datetime.combine(value, time.min)
    else:
        found = _parsed(text_of(value), day_first, previous_year)
    if not 1800 < found.year < 9000:
        raise ValueError(value)
    return to_the_second(found)


def _parsed(cell: str, day_first: bool, previous_year: int | None) -> datetime:
    if cell.endswith((" UTC", " GMT")):
        return _parsed(cell[:-4].removesuffix("Z").rstrip(), day_first, previous_year).replace(tzinfo=UTC)
    if compact := _COMPACT.fullmatch(cell):
        cell = "{}-{}-{} {}:{}:{}".format(*compact.groups("00"))
    elif cell.isdecimal() and len(cell) in (9, 10):
        return datetime.fromtimestamp(int(cell), UTC)
    cell, days_later = _END_OF_DAY.subn("00:00", cell, count=1)
    if parts := _SPELLED.fullmatch(cell):
        day = _day(*_year_first(parts, day_first, previous_year))
        found = datetime.combine(day, _clock(parts["clock"] or "00:00"))
    elif _DECIMAL_CLOCK.search(cell):
        raise ValueError(cell)
    else:
        found = datetime.fromisoformat(cell)
    return found + timedelta(days_later)


def _year_first(parts: re.Match[str], day_first: bool, previous_year: int | None) -> tuple[int, str, str]:
    """The year, the month and the day of a date that is `_SPELLED`."""
    first, mark, second, third = parts.group("first", "mark", "second", "third")
    if len(first) == 4 and first.isdecimal():
        return int(first), second, third
    year = full_year(int(third), previous_year)
    if first.isalpha() or not (day_first or mark == "." or second.isalpha()):
        return year, first, second
    return year, second, first


@lru_cache(2**16)
def _day(year: int, month: str, day: str) -> date:
    """Only the names of months need pandas, which takes half a second to import."""
    if month.isdecimal():
        return date(year, int(month), int(day))
    import pandas as pd

    return pd.to_datetime(f"{year} {month[:3]} {day}", format="%Y %b %d").date()


@lru_cache(2**16)
def _clock(text: str) -> time:
    """A time of day with any offset from UTC. Only forms beyond ISO 8601 need pandas."""
    try:
        return time.fromisoformat(text.zfill(5))
    except ValueError:
        import pandas as pd

        text = re.sub("^(1[3-9]|2[0-3])(.*?) ?pm", r"\1\2", text.lower().replace("h", ":"))  # As in 13:00 PM.
        return pd.Timestamp(f"2000-01-01 {text}").to_pydatetime(warn=False).timetz()


def clock_times(table: Table, column: str) -> list[str]:
    """A column of times of day as hours and minutes, from forms such as 9, 0930, 9.30 and 9:30."""
    cells = [cell.replace(",", ".") for cell in table.cells(column)]
    matches = (re.fullmatch(r"([0-9]{1,4})(?:\.([0-9]+))?", cell) for cell in cells)
    numbers = {row: match.groups("0") for row, match in enumerate(matches) if match}
    decimals = {decimal for _, decimal in numbers.values() if int(decimal)}
    are_minutes = decimals != {"50"} and all(re.fullmatch("[0-5][05]", decimal) for decimal in decimals)
    is_compact = any(int(whole) > 24 or len(whole) > 2 for whole, _ in numbers.values())
    for row, (whole, decimal) in numbers.items():
        if decimal in decimals and not are_minutes:
            fault = f"{quoted(cells[row])} could be in hours or in minutes"
            raise table.fault(row, column, f"{fault}. Write it like 13:30.")
        hour, minute = divmod(int(whole), 100) if is_compact else (int(whole), int(decimal))
        cells[row] = f"{hour:02}:{minute:02}"
    return [f"0{cell}" if cell[1:2] == ":" else cell for cell in cells]
