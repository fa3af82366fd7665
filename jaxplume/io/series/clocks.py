"""The clocks on which the times of tables are read.

All times inside the program end their period, and are on standard time, which has no jump in spring or autumn.
"""

import re
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo

from jaxplume.io.errors import InputError, counted, note, quoted, spelled, warn
from jaxplume.io.text.columns import bracketed
from jaxplume.io.text.table import Table
from jaxplume.physics.stamps import Clock, Stamp

_ABBREVIATED = {
    **{"EST": -5, "EDT": -4, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7},
    **{"BST": 1, "CET": 1, "MEZ": 1, "CEST": 2, "MESZ": 2, "EET": 2, "JST": 9, "KST": 9, "AEST": 10, "NZST": 12},
}
HOUR, _SECOND = timedelta(hours=1), timedelta(seconds=1)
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


def offset_name(hours: float) -> str:
    """Such as UTC-03:30."""
    return str(timezone(timedelta(minutes=round(60 * hours))))


def settled(clock: Clock, year: int) -> Clock:
    """With the offset of its zone's standard time in that `year`."""
    if clock.offset is not None:
        return clock
    offsets = (datetime(year, month, 15, tzinfo=zone_of(clock.zone)).utcoffset() for month in (1, 7))
    return Clock(clock.zone, min(offset or timedelta() for offset in offsets) / HOUR)


def zone_in(headings: Sequence[str], standard: float | None) -> tzinfo | None:
    """That which a heading such as "Date (UTC)", "time_gmt" or "Zeit [Europe/Berlin]" states.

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
        own = [time.replace(tzinfo=None) for time in times]
        times = _instants(table, column, own, zone or zone_of(clock.zone), keys)
    return [time.astimezone(UTC).replace(tzinfo=None) + HOUR * (clock.offset or 0) for time in times], clock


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
