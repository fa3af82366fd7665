"""The clocks on which the times of tables are read.

All times inside the program end their period, and are on standard time, which has no jump in spring or autumn.
"""

import re
from collections import Counter
from collections.abc import Hashable, Sequence
from contextlib import suppress
from contextvars import ContextVar
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo

import numpy as np

from jaxplume.io.errors import InputError, counted, note, quoted, spelled, warn
from jaxplume.io.text.choosing import cure_for_repeat
from jaxplume.io.text.columns import bracketed
from jaxplume.io.text.table import Table
from jaxplume.physics.stamps import Clock
from jaxplume.physics.weather import Weather

keeping_repeats = ContextVar("keeping_repeats", default=False)
"""Whether rows of the weather with the same time all count, as the trials of a tracer study do."""

_ABBREVIATED = {
    **{"EST": -5, "EDT": -4, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7},
    **{"BST": 1, "CET": 1, "MEZ": 1, "CEST": 2, "MESZ": 2, "EET": 2, "JST": 9, "KST": 9, "AEST": 10, "NZST": 12},
}
"""The offsets from UTC [hours] of the abbreviations that commonly mean one zone alone."""

HOUR = timedelta(hours=1)
_SECOND = timedelta(seconds=1)
_OFFSET = re.compile(r"(?:UTC|GMT)?(?:([+-])([0-9]{1,2})(?::?([0-5][0-9]))?)?", re.IGNORECASE)


def zone_of(name: str) -> tzinfo:
    """The zone with a name such as Europe/Berlin, or an offset such as UTC-5."""
    if name and (fixed := _OFFSET.fullmatch(name)) and int(fixed[2] or 0) <= 14:
        return timezone(
            timedelta(hours=int(fixed[2] or 0), minutes=int(fixed[3] or 0)) * (-1 if fixed[1] == "-" else 1)
        )
    try:
        return ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        raise InputError(f"{quoted(name)} is no time zone. Give one such as Europe/Berlin, UTC or UTC-5.") from None


def offset_name(hours: float) -> str:
    """The name of an offset of so many `hours`, such as UTC-03:30."""
    return str(timezone(timedelta(minutes=round(60 * hours))))


def settled(clock: Clock, year: int) -> Clock:
    """The `clock` with the offset of its zone's standard time in that `year`."""
    if clock.offset is not None:
        return clock
    offsets = (datetime(year, month, 15, tzinfo=zone_of(clock.zone)).utcoffset() for month in (1, 7))
    return Clock(clock.zone, min(offset or timedelta() for offset in offsets) / HOUR)


def zone_in(headings: Sequence[str], standard: float | None) -> tzinfo | None:
    """The zone that a heading such as "Date (UTC)", "time_gmt" or "Zeit [Europe/Berlin]" states.

    LST is local `standard` time, whose offset [hours] may be unknown.
    """
    for heading in headings:
        if found := re.search(r"(?<![a-z])(UTC|GMT)( ?[+-][0-9:]+)?(?![a-z])", heading, re.IGNORECASE):
            return zone_of(found[0].replace(" ", ""))
        stated = bracketed(heading) or heading.rpartition(" ")[2]
        if (offset := (_ABBREVIATED | {"LST": standard}).get(stated)) is not None:
            note(f"Times in {stated} are taken as {offset_name(offset)} all year.")
            return timezone(offset * HOUR)
        if re.fullmatch(r"[A-Z][a-z]+/[\w/]+|[+-][0-9:]+", stated):
            with suppress(InputError):  # It may be a format, or two words.
                return zone_of(stated)
        if re.fullmatch("[A-Z]{2,3}T", stated) and stated != "LST" and bracketed(heading):
            warn(f"The zone {stated} in a header is not known, and is not used. State it like (UTC-6).")
    return None


def on_standard_time(
    table: Table, column: str, times: list[datetime], clock: Clock | None, keys: Sequence[object], sets_clock: bool
) -> tuple[list[datetime], Clock | None]:
    """The `times` of a table's rows on the standard time of the weather's `clock`. Also that clock.

    Rows with different `keys`, such as monitors' names, may share a time. Only the weather `sets_clock`.
    """
    if times[0].tzinfo is not None and clock is None:
        if not sets_clock:
            cure = f"Give {spelled('--time-zone')}."
            raise table.fault(0, column, f"this has an offset from UTC, and the weather's is unknown. {cure}")
        least = min(time.utcoffset() or timedelta() for time in times)
        clock = Clock(str(timezone(least)), least / HOUR)
    if clock is None:
        return times, None
    clock = settled(clock, times[0].year)
    if (zone := times[0].tzinfo) is None or isinstance(zone, ZoneInfo):
        written = [time.replace(tzinfo=None) for time in times]
        times = _instants(table, column, written, zone or zone_of(clock.zone), keys)
    return [time.astimezone(UTC).replace(tzinfo=None) + HOUR * (clock.offset or 0) for time in times], clock


def _instants(table: Table, column: str, times: list[datetime], zone: tzinfo, keys: Sequence[object]) -> list[datetime]:
    """The `times` of a `zone` in UTC. The hour that comes twice in autumn is taken in the file's order."""
    counts = Counter(zip(times, keys, strict=True))
    seen = Counter[object]()
    found = list[datetime]()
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


def first_repeat(keys: Sequence[Hashable]) -> tuple[int, int]:
    """The first two rows with the same one of the `keys`, of which some must repeat."""
    first_row = dict[Hashable, int]()
    return next((first_row[key], row) for row, key in enumerate(keys) if first_row.setdefault(key, row) != row)


def once_each(table: Table, met: Weather) -> np.ndarray:
    """The rows of a `table` of weather, without those that repeat another in their time and all their values."""
    first_row = dict[datetime, int]()
    firsts = np.array([first_row.setdefault(stamp.end, row) for row, stamp in enumerate(met.stamps or ())])
    repeats = np.flatnonzero(firsts != np.arange(len(firsts)))
    if keeping_repeats.get() or not len(repeats):
        return np.arange(len(firsts))
    values = np.column_stack(list(met.leaves().values()))
    agree = np.isclose(values, values[firsts], rtol=0, atol=0, equal_nan=True).all(axis=1)
    if not agree.all():
        row = int(agree.argmin())
        cure = cure_for_repeat(table, firsts[row], row) or (
            f" Remove one, or give {spelled('--time-zone')} if the clocks change here."
            f" If each row is a trial of its own, give {spelled('--keep-repeats', '`keep_repeats=True`')}."
        )
        raise table.fault(row, None, f"this repeats the time of {table.label(firsts[row])} with other values.{cure}")
    fault = f"this repeats {table.label(firsts[repeats[0]])}, and counts once"
    warn(f"{table.where(repeats[0])}: {fault}. The file has {counted(len(repeats), 'such row')}.")
    return np.unique(firsts)
