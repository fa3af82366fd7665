"""Tables with a row for each period, and the clock on which their times are read.

All times inside the program end their period, and are on standard time, which has no jump in spring or autumn.
"""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from itertools import pairwise
from typing import Any
from zoneinfo import ZoneInfo

from jaxplume.io.errors import InputError, PathLike, counted, place, quoted, spelled, warn
from jaxplume.io.text.columns import WITH_UNIT
from jaxplume.io.text.dates import read_times
from jaxplume.io.text.delimited import read_table
from jaxplume.io.text.table import Table
from jaxplume.physics.stamps import Clock, Stamp

TIME_COLUMNS = ("time", "time_start", "date")
_HOUR, _SECOND = timedelta(hours=1), timedelta(seconds=1)
_OFFSET = re.compile(r"(?:UTC|GMT)?(?:([+-])([0-9]{1,2})(?::?([0-5][0-9]))?)?", re.IGNORECASE)


def zone_of(name: str) -> tzinfo:
    """From a name such as Europe/Berlin, or an offset such as UTC-5."""
    if name and (fixed := _OFFSET.fullmatch(name)) and int(fixed[2] or 0) <= 14:
        return timezone(
            timedelta(hours=int(fixed[2] or 0), minutes=int(fixed[3] or 0)) * (-1 if fixed[1] == "-" else 1)
        )
    try:
        return ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        raise InputError(f"{quoted(name)} is no time zone. Give one such as Europe/Berlin, UTC or UTC-5.") from None


def settled(clock: Clock, year: int) -> Clock:
    """With the offset of its zone's standard time in that `year`."""
    if clock.offset is not None:
        return clock
    offsets = (datetime(year, month, 15, tzinfo=zone_of(clock.zone)).utcoffset() for month in (1, 7))
    return Clock(clock.zone, min(offset or timedelta() for offset in offsets) / _HOUR)


def period_length(ends: Sequence[datetime]) -> timedelta:
    """An hour, or the least step between the `ends` if that is shorter."""
    return min([_HOUR, *(later - earlier for earlier, later in pairwise(sorted(set(ends))))])


def hourly_table(
    path: PathLike, lines: Sequence[str], required: Sequence[str], optional: Sequence[str], **more: Any
) -> Table:
    """`read_table`, with either `time` or `time_start`, to which a column `date` may add the day."""
    table = read_table(path, lines, required, (*TIME_COLUMNS, *optional), **more)
    if "time" not in table and "time_start" not in table:
        raise InputError(
            f"{place(path)}: the header lacks time. "
            "Call the column time if it ends each period, or time_start if it starts it."
        )
    return table


def period_ends(
    table: Table, clock: Clock | None, keys: Sequence[object] | None = None, sets_clock: bool = False
) -> tuple[list[datetime], Clock | None]:
    """Of a `hourly_table`'s rows, on the standard time of the weather's `clock`. Also that clock.

    Rows with different `keys`, such as monitors' names, may share a time. Only the weather `sets_clock`.
    """
    column = "time" if "time" in table else "time_start"
    if "date" in table:
        hours = [f"{cell}:00" if cell.isdecimal() else cell for cell in table.cells(column)]
        dated = [
            time if len(time) > 15 else f"{day} {time}" for day, time in zip(table.cells("date"), hours, strict=True)
        ]
        table = replace(table, columns=table.columns | {column: dated})
    times, stated = read_times(table, column), WITH_UNIT.fullmatch(table.headings.get(column, ""))
    if stated and stated[2] and _OFFSET.fullmatch(stated[2]):  # Such as "time (UTC)".
        times = [time.replace(tzinfo=time.tzinfo or zone_of(stated[2])) for time in times]
    if times[0].tzinfo is not None and clock is None:
        if not sets_clock:
            cure = f"Give {spelled('--time-zone')}."
            raise table.fault(0, column, f"this has an offset from UTC, and the weather's is unknown. {cure}")
        least = min(time.utcoffset() or timedelta() for time in times)
        clock = Clock(str(timezone(least)), least / _HOUR)
    if clock is not None:
        clock = settled(clock, times[0].year)
        if times[0].tzinfo is None:
            times = _instants(table, column, times, zone_of(clock.zone), keys or [None] * len(times))
        times = [time.astimezone(UTC).replace(tzinfo=None) + _HOUR * (clock.offset or 0) for time in times]
    length = timedelta() if column == "time" else period_length(times)
    return [time + length for time in times], clock


def _instants(table: Table, column: str, times: list[datetime], zone: tzinfo, keys: Sequence[object]) -> list[datetime]:
    """The hour that comes twice in autumn is taken in the file's order."""
    counts, seen, found = Counter(zip(times, keys, strict=True)), Counter[object](), list[datetime]()
    labels: dict[object, datetime] = {}
    for row, (time, key) in enumerate(zip(times, keys, strict=True)):
        instant = time.replace(tzinfo=zone).astimezone(UTC)
        if counts[time, key] > 1:
            both = {
                (time - lag).replace(tzinfo=zone, fold=fold).astimezone(UTC) + lag
                for fold in (0, 1)
                for lag in (0 * _SECOND, _SECOND)
            }
            instant = sorted(both)[min(seen[time, key], len(both) - 1)]
            seen[time, key] += 1
        if labels.setdefault((instant, key), time) != time:
            fault = f"clocks in {zone} skip an hour here, and this file does not"
            raise table.fault(row, column, f"{fault}. Give a fixed offset as the time zone, such as UTC+1.")
        found.append(instant)
    return found


def stamps_from(table: Table, stamps: Sequence[Stamp]) -> tuple[Stamp, ...]:
    """The rows' times, with a warning if any is repeated."""
    first_row: dict[object, int] = {}
    repeats = [row for row, stamp in enumerate(stamps) if first_row.setdefault(stamp.end, row) != row]
    if repeats:
        earlier = table.label(first_row[stamps[repeats[0]].end])
        warn(
            f"{table.where(repeats[0])}: this repeats the time of {earlier}. "
            f"The file has {counted(len(repeats), 'repeated hour')}; all are kept, and count in means."
        )
    return tuple(stamps)


def rows_by_time(table: Table, clock: Clock | None, keys: Sequence[object] | None = None) -> dict[Any, int]:
    """The row of each end of a period and its key, which is None if there are no `keys`. No two may share both."""
    rows: dict[Any, int] = {}
    for row, pair in enumerate(zip(period_ends(table, clock, keys)[0], keys or [None] * len(table), strict=True)):
        if rows.setdefault(pair, row) != row:
            what, cure = "time and name" if keys else "time", f"Remove one, or give {spelled('--time-zone')}."
            raise table.fault(row, None, f"this repeats the {what} of {table.label(rows[pair])}. {cure}")
    return rows
