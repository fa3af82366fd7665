"""The period of each row of a series, and the hours that it covers."""

import re
from collections import Counter, defaultdict
from collections.abc import Collection, Hashable, Sequence
from dataclasses import replace
from datetime import datetime, timedelta
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from jaxplume.io.errors import InputError, PathLike, counted, note, place, quoted, spelled, warn
from jaxplume.io.series.clocks import HOUR, on_standard_time, settled, zone_in
from jaxplume.io.text.columns import ReadOptions, listing
from jaxplume.io.text.dates import clock_times, full_year, read_times
from jaxplume.io.text.delimited import sheet_of
from jaxplume.io.text.sheets import Sheet, table_of
from jaxplume.io.text.table import Stated, Table
from jaxplume.physics.stamps import Clock, hour_end

TIME_COLUMNS = ("time", "time_start", "date")
_DAY = timedelta(days=1)
_DATE_PARTS = ("year", "month", "day", "day_of_year", "minute")
_USUAL = {*(HOUR * hours for hours in (2, 3, 4, 6, 8, 12, 24)), 7 * _DAY}
_STEADY_WEATHER = 6 * HOUR
"""Reports of weather that lie farther apart are samples, unless they are the means of days."""
_CLOCK = re.compile(r"[0-9]{2}:[0-9]{2}.{0,16}")
_MIDNIGHT = re.compile(r"[ T]00:00(:00)?$")

Length = timedelta | int
"""A whole number counts months."""


class Periods(NamedTuple):
    """For each row, when its period ends and how long it is, on the standard time of the `clock`."""

    ends: list[datetime]
    lengths: list[timedelta]
    clock: Clock | None

    def hours(self, row: int) -> list[datetime]:
        """The ends of the hours that a row belongs to."""
        last = hour_end(self.ends[row])
        return [last - back * HOUR for back in reversed(range(max(round(self.lengths[row] / HOUR), 1)))]


def series_table(
    path: PathLike, lines: Sequence[str], required: Sequence[str], optional: Sequence[str] = (), timeless: bool = False
) -> Table:
    """A table with the time of each row, or if it may be `timeless`, with no part of a time at all."""
    sheet = sheet_of(path, lines, [*required, *optional, *TIME_COLUMNS], ReadOptions())
    return timed_table(sheet, required, optional, timeless=timeless)


def has_times(table: Table) -> bool:
    """Whether it has any column of a time or a date."""
    return any(name in table for name in (*TIME_COLUMNS, *_DATE_PARTS))


def timed_table(
    sheet: Sheet,
    required: Sequence[str],
    optional: Sequence[str],
    reading: ReadOptions = ReadOptions(),
    timeless: bool = False,
) -> Table:
    """With `time` or `time_start`, or a `date` alone if each row is a day. The date may stand apart, or in parts."""
    parts = [name for name in _DATE_PARTS if name not in required]
    table = table_of(sheet, required, (*TIME_COLUMNS, *optional, *parts), reading)
    if timeless and not has_times(table):
        return table
    if "time" not in table and "time_start" not in table and not ("date" in table and _are_days(table.cells("date"))):
        kind = "met" if "wind_speed" in optional else "monitor" if timeless else "background"
        given = spelled(f"--{kind}-column time_start=YOURS", "`columns`")
        raise InputError(
            f"{place(sheet.path, sheet.line)}: the header lacks time. Call the column time if it ends each period, or "
            f"time_start if it starts it, or say so with an option such as {given}. It has {listing(sheet.headings)}."
        )
    return table


def read_periods(
    table: Table, clock: Clock | None, keys: Sequence[Hashable] | None = None, weather: bool = False
) -> Periods:
    """Rows with different `keys`, such as monitors' names, are series of their own. The `weather` may set the clock."""
    column, keys = next(name for name in TIME_COLUMNS if name in table), keys or [None] * len(table)
    times, days = _times(table, column, clock)
    own, days = [time.replace(tzinfo=None) for time in times], days and (len(table) > 1 or not weather)
    if days and len({*zip(own, keys, strict=True)}) < len(own):
        cure = "If another column has the hours, call that time if they end their periods, or else time_start."
        raise table.fault(0, column, f"these are dates with no time of day, and some repeat. {cure}")
    instants, clock = on_standard_time(table, column, times, clock, keys, weather)
    instants, starting = own if days else instants, days or column != "time"
    ends, lengths, series = list(instants), [HOUR] * len(table), defaultdict(list)
    for row, key in enumerate(keys):
        series[key].append(row)
    if "time" in table and "time_start" in table and not table.cells("time_start")[0].isdecimal():
        first = [time.replace(tzinfo=None) for time in _times(table, "time_start", clock)[0]]
        lengths = [end - start + _DAY * (days or end < start) for start, end in zip(first, own, strict=True)]
        table.refuse([not timedelta() <= each < 3660 * _DAY for each in lengths], "time", "does not follow its start.")
        # An hour across a change of the clocks looks like two.
        usual = Counter(lengths).most_common(1)[0][0]
        lengths = [usual if usual <= HOUR or not timedelta() <= each < 3660 * _DAY else each for each in lengths]
        return Periods([end + _DAY * days for end in ends], lengths, clock)
    for rows in series.values():
        length, edges = _length([own[row] for row in rows], days, weather), {own[row]: instants[row] for row in rows}
        for row in rows:
            if isinstance(length, timedelta) and length <= HOUR:
                ends[row], lengths[row] = instants[row] + length * starting, length
            else:
                edge = _moved(own[row], length, 1 if starting else -1)
                other = edges.get(edge, instants[row] + (edge - own[row]))
                ends[row], lengths[row] = max(other, instants[row]), abs(other - instants[row])
        if length != HOUR:
            whose = "the weather" if weather else place(table.path)
            what = f"{'starts' if starting else 'ends'} {_in_words(length)}"
            how = "averaged to hours" if isinstance(length, timedelta) and length < HOUR else "held through their hours"
            note(f"Each time of {whose} {what}, and these periods are {how}.")
    return Periods(ends, lengths, clock)


def rows_by_hours(
    table: Table, clock: Clock | None, keys: Sequence[Hashable] | None = None
) -> dict[tuple[Any, tuple[datetime, ...]], list[int]]:
    """The rows of each key and run of hours. Only rows that are shorter than an hour share one."""
    periods, first = read_periods(table, clock, keys), dict[Any, int]()
    found = defaultdict[Any, list[int]](list)
    for row, (end, key) in enumerate(zip(periods.ends, keys or [None] * len(table), strict=True)):
        if first.setdefault((end, key), row) != row:
            choice = spelled("--background-rows or --monitor-rows", "the `rows` of a TableFile")
            cure = f"Remove one, give {spelled('--time-zone')}, or choose one site and pollutant with {choice}."
            what = "time and name" if keys else "time"
            raise table.fault(row, None, f"this repeats the {what} of {table.label(first[end, key])}. {cure}")
        found[key, tuple(periods.hours(row))].append(row)
    thin = [rows for rows in found.values() if sum((periods.lengths[row] for row in rows), timedelta()) < 0.75 * HOUR]
    if thin:
        fault = f"rows cover less than three quarters of {counted(len(thin), 'hour')}"
        warn(f"{table.where(thin[0][0])}: {fault}. Each such hour has the mean of its rows.")
    return dict(found)


def mean_of(values: np.ndarray, groups: Collection[Sequence[int]]) -> np.ndarray:
    """For each group of rows, the mean of the `values` that are no gaps, or NaN."""
    owner = np.repeat(np.arange(len(groups)), [len(rows) for rows in groups])
    picked = values[[row for rows in groups for row in rows]]
    counts = np.bincount(owner, picked == picked, len(groups))
    return np.bincount(owner, np.nan_to_num(picked), len(groups)) / np.where(counts, counts, np.nan)


def at_hours(
    values: np.ndarray,
    rows: dict[tuple[Any, tuple[datetime, ...]], list[int]],
    ends: Sequence[datetime],
    key: Any = None,
) -> np.ndarray:
    """One `key`'s series in the hours with these `ends`, from `rows_by_hours`. An hour with no value is NaN."""
    found = defaultdict[datetime, list[int]](list)
    for (own, hours), some in rows.items():
        for hour in hours if own == key else ():
            found[hour] += some
    return mean_of(values, [found.get(end, []) for end in ends])


def _times(table: Table, column: str, clock: Clock | None) -> tuple[list[datetime], bool]:
    """As the file has them, with any zone that its header states. Also whether they are whole days."""
    cells = table.cells(column)
    dates = _dates(table) if column != "date" and ("date" in table or min(map(len, cells)) < 10) else None
    if dates is not None:
        minutes = table.cells("minute") if all(map(str.isdecimal, cells)) else [""] * len(table)
        cells = [f"{cell}:{minute:0>2}" if minute else cell for cell, minute in zip(cells, minutes, strict=True)]
        cells = clock_times(replace(table, columns={column: cells}), column)
        cells = [
            f"{_MIDNIGHT.sub('', day)} {time}" if _CLOCK.fullmatch(time) else time
            for day, time in zip(dates, cells, strict=True)
        ]
    cells = [f"{cell}-01" if re.fullmatch("[0-9]{4}-[0-9]{2}", cell) else cell for cell in cells]
    times = read_times(replace(table, columns={column: cells}), column)
    said = [(table.headings.get(name, ""), table.units.get(name, Stated())) for name in (column, "date")]
    headings = [text for name, unit in said for text in (f"({unit.option})", name, *map("({})".format, unit.header))]
    if days := _are_days(cells):
        return times, days
    standard, own = clock and settled(clock, times[0].year).offset, said[0][1].cells or [""] * len(times)
    zones = {cell: zone_in([*headings, f"({cell})"], standard) for cell in set(own)}
    times = [time.replace(tzinfo=time.tzinfo or zones[cell]) for time, cell in zip(times, own, strict=True)]
    if len({time.tzinfo is None for time in times}) > 1:
        raise table.fault(0, column, "only some rows have a zone that is known. Give all one, such as UTC+1.")
    # A logger's clock may stamp the hour a few seconds late.
    late = [time.replace(second=0) if not time.minute and time.second < 30 else time for time in times]
    return late if len(set(late)) == len(set(times)) else times, days


def _dates(table: Table) -> Sequence[str] | None:
    if "date" in table or "year" not in table or not ("day_of_year" in table or ("month" in table and "day" in table)):
        return table.columns.get("date")
    dates = []
    years, months, days = (table.as_written(name, 1.0) for name in ("year", "month", "day"))
    extra = table.as_written("day_of_year") - 1 if "day" not in table else np.zeros(len(table))
    for row, (*parts, later) in enumerate(zip(years, months, days, extra, strict=True)):
        try:
            if any(part % 1 for part in (*parts, later)) or not 0 <= later < 366 or not table.cells("year")[row]:
                raise ValueError(parts)
            date = datetime(full_year(int(parts[0])), *map(int, parts[1:]))  # type: ignore[arg-type]
            dates.append(f"{date + later * _DAY:%Y-%m-%d}")
        except (ValueError, OverflowError):
            raise table.fault(
                row, "year", f"{quoted(table.cells('year')[row])} and the day make no date. Mend them."
            ) from None
    return dates


def _are_days(cells: Sequence[str]) -> bool:
    return not any(
        ":" in cell or re.search(r"[0-9]{9}|[0-9]{8} |[0-9]T[0-9]|-[0-9]{2} [0-9]|[0-9]h[0-9]", cell) for cell in cells
    )


def _length(times: Sequence[datetime], days: bool, weather: bool) -> Length:
    """The commonest step. One above an hour must be a usual one and the least, or the rows are hours with gaps."""
    times = sorted(set(times))
    steps = Counter(later - earlier for earlier, later in pairwise(times))
    midnights = all(time.time() == datetime.min.time() for time in times)
    if steps and midnights and all(time.day == 1 for time in times):
        return 12 if all(time.month == 1 for time in times) else 1
    step = min(steps, key=lambda each: (-steps[each], each), default=HOUR)
    if step < 0.75 * HOUR:
        return step
    regular = step in _USUAL and step == min(steps) and (steps[step] > 1 or (midnights and step == _DAY))
    if regular and (not weather or step <= _STEADY_WEATHER or (midnights and step == _DAY)):
        return step
    return _DAY if days else HOUR


def _moved(time: datetime, length: Length, way: int) -> datetime:
    if isinstance(length, timedelta):
        return time + way * length
    year, month = divmod(12 * time.year + time.month - 1 + way * length, 12)
    return time.replace(year, month + 1)


def _in_words(length: Length) -> str:
    if isinstance(length, int):
        return counted(length, "month")
    return f"{length / HOUR:g} hours" if length > HOUR else f"{length.total_seconds() / 60:g} minutes"
