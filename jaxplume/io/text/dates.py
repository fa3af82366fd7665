"""A column of dates and times, in the spellings that spreadsheets use."""

import re
from collections.abc import Sequence
from datetime import UTC, datetime, timedelta

from jaxplume.io.errors import quoted, report, stop_if_faulty
from jaxplume.io.text.table import Table

MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_SPELLED = re.compile(
    r"(?P<first>\w+)(?P<mark>[-/. ]) ?(?P<second>\w+)[-/., ]+(?P<third>[0-9]+)"
    r"(,?[ T]+(?P<hour>[0-9]{1,2})[:h](?P<minute>[0-9]{2})(:(?P<seconds>[0-9]{2}))? ?(?P<half>[AP]M)?(?:Uhr)?)?",
    re.IGNORECASE,
)
_COMPACT = re.compile(r"(19[0-9]{2}|2[01][0-9]{2})([01][0-9])([0-3][0-9])[ :]?([0-9]{2}):?([0-9]{2})?:?([0-9]{2})?")
_SERIAL = re.compile(r"[2-7][0-9]{4}([.,][0-9]+)?")
_CURE = "Write times like 2021-07-01 13:00."


def full_year(year: int, previous: int | None = None) -> int:
    """Two digits mean 1950 to 2049, unless they follow on from the year of the `previous` row."""
    if year >= 100:
        return year
    if previous is not None and (year - previous) % 100 < 2:
        return previous + (year - previous) % 100
    return year + (1900 if year >= 50 else 2000)


def from_serials(cells: Sequence[str]) -> Sequence[str]:
    """A column of Excel's serial dates, such as 45292.5, as text to the nearest minute. Any other stays as it is."""
    if not all(map(_SERIAL.fullmatch, cells)):
        return cells
    days = [float(cell.replace(",", ".")) for cell in cells]
    form = "%Y-%m-%d %H:%M" if any(day % 1 for day in days) else "%Y-%m-%d"
    return [f"{datetime(1899, 12, 30) + timedelta(minutes=round(1440 * day)):{form}}" for day in days]


def read_times(table: Table, column: str) -> list[datetime]:
    """The column's times. Either all of them state an offset from UTC, or none."""
    times, day_first = list[datetime](), _day_first(table, column)
    for row, cell in enumerate(table.text(column)):
        try:
            times.append(_parse(cell, day_first, times[-1].year if times else None))
            if not 1800 < times[-1].year < 9000:
                raise ValueError(cell)
        except (ValueError, OverflowError):
            report(table.fault(row, column, f"{quoted(cell)} is no date and time. {_CURE}"))
    stop_if_faulty()
    for row in (row for row, time in enumerate(times) if (time.tzinfo is None) != (times[0].tzinfo is None)):
        raise table.fault(row, column, "only some times have an offset from UTC. Give all one, or none.")
    return times


def _day_first(table: Table, column: str) -> bool:
    """Whether 01/02/2024 is in February, as a day above 12 shows. With points, the day always is first."""
    doubtful = None
    for row, cell in enumerate(table.cells(column)):
        parts = _SPELLED.fullmatch(cell)
        if parts and parts["mark"] != "." and len(parts["first"]) < 3 and parts["second"].isdecimal():
            first, second = int(parts["first"]) if parts["first"].isdecimal() else 0, int(parts["second"])
            if len(parts["third"]) < 4:
                raise table.fault(row, column, f"in {quoted(cell)}, any number could be the year. {_CURE}")
            if max(first, second) > 12:
                return first > 12
            if first != second and doubtful is None:
                doubtful = row
    if doubtful is not None:
        cell = quoted(table.cells(column)[doubtful])
        raise table.fault(doubtful, column, f"in {cell}, the day could be first or the month. {_CURE}")
    return True


def _parse(cell: str, day_first: bool, previous: int | None) -> datetime:
    if cell.endswith((" UTC", " GMT")):
        return _parse(cell[:-4].removesuffix("Z").rstrip(), day_first, previous).replace(tzinfo=UTC)
    if compact := _COMPACT.fullmatch(cell):
        cell = "{}-{}-{} {}:{}:{}".format(*compact.groups("00"))
    elif cell.isdecimal() and len(cell) in (9, 10):
        return datetime.fromtimestamp(int(cell), UTC)
    parts = _SPELLED.fullmatch(cell)
    if parts is None:
        if re.search(r"[ T][0-9]{2}(:[0-9]{2})?[.,][0-9]", cell):  # Python would take these for parts of a second.
            raise ValueError(cell)
        closes_day = re.search(r"[ T]24:00", cell)
        time = datetime.fromisoformat(cell.replace("24:00", "00:00", 1) if closes_day else cell)
        return (time + timedelta(days=bool(closes_day), seconds=0.5)).replace(microsecond=0)
    first, second, third = parts["first"], parts["second"], parts["third"]
    if len(first) == 4 and first.isdecimal():
        year, month, day = first, second, third
    elif first.isalpha() or not (day_first or parts["mark"] == "." or second.isalpha()):
        month, day, year = first, second, third
    else:
        day, month, year = first, second, third
    hour, minute, seconds = (int(parts[name] or 0) for name in ("hour", "minute", "seconds"))
    if parts["half"]:
        hour = hour % 12 + 12 * (parts["half"].upper() == "PM")
    if (hour, minute, seconds) > (24, 0, 0) or max(minute, seconds) > 59:
        raise ValueError(cell)
    number = MONTHS.index(month[:3].lower()) + 1 if month.isalpha() else int(month)
    date = datetime(full_year(int(year), previous), number, int(day))
    return date + timedelta(hours=hour, minutes=minute, seconds=seconds)


def clock_times(table: Table, column: str) -> list[str]:
    """A column of times of day as hours and minutes, from forms such as 9, 0930, 9.30 and 9:30."""
    cells = [cell.replace(",", ".") for cell in table.cells(column)]
    fractions = {cell.partition(".")[2] for cell in cells if re.fullmatch(r"[0-9]{1,4}\.[0-9]+", cell)}
    minutes = {fraction for fraction in fractions if int(fraction)}
    doubtful = bool(minutes) and (minutes == {"50"} or not all(re.fullmatch("[0-5][05]", each) for each in minutes))
    wholes = [re.fullmatch(r"([0-9]{1,4})(?:\.([0-9]+))?", cell) for cell in cells]
    with_minutes = any(each and int(each[1]) > 24 for each in wholes) or any(
        len(each[1]) > 2 for each in wholes if each
    )
    for row, each in enumerate(wholes):
        if each and doubtful and each[2] in minutes:
            raise table.fault(
                row, column, f"{quoted(cells[row])} could be in hours or in minutes. Write it like 13:30."
            )
        if each:
            hour, minute = divmod(int(each[1]), 100) if with_minutes else (int(each[1]), int(each[2] or 0))
            cells[row] = f"{hour:02}:{minute:02}"
    return [f"0{cell}" if cell[1:2] == ":" else cell for cell in cells]
