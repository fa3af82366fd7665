"""The period of each row of a series, and the hours that it covers."""

import re
from calendar import monthrange
from collections import Counter, defaultdict
from collections.abc import Collection, Hashable, Sequence
from dataclasses import replace
from datetime import datetime, timedelta, tzinfo
from functools import lru_cache
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from jaxplume.io.cells import words_in
from jaxplume.io.errors import InputError, PathLike, counted, note, place, quoted, spelled, warn
from jaxplume.io.series.clocks import HOUR, first_repeat, on_standard_time, settled, zone_in
from jaxplume.io.text.choosing import cure_for_repeat
from jaxplume.io.text.columns import ReadOptions, listing, naming, table_kind
from jaxplume.io.text.dates import MONTHS, clock_times, from_serials, full_year, read_times
from jaxplume.io.text.delimited import sheet_of
from jaxplume.io.text.quantities import TIME_COLUMNS
from jaxplume.io.text.sheets import Sheet, table_of
from jaxplume.io.text.table import Stated, Table
from jaxplume.physics.stamps import Clock, hour_end

_DAY = timedelta(days=1)
_DATE_PARTS = ("year", "month", "day", "day_of_year", "minute")
_USUAL = {*(HOUR * hours for hours in (2, 3, 4, 6, 8, 12, 24)), 7 * _DAY}
_LONGEST = 3660 * _DAY
"""A period of over ten years can only be a mistyped date."""

_STEADY_WEATHER = 6 * HOUR
"""Reports of weather that lie farther apart are samples, unless they are the means of days."""

_CLOCK = re.compile(r"[0-9]{2}:[0-9]{2}.{0,16}")
_YEAR_OR_MONTH = re.compile(r"(?P<year>19[0-9]{2}|2[01][0-9]{2})(\.0|[-/](?P<month>[0-9]{2}))?")
_MONTH = re.compile("[0-9]{4}-[0-9]{2}")
_MONTH_NUMBERS = {word: number for number, name in enumerate(MONTHS, 1) for word in (name, str(number))}
_MIDNIGHT = re.compile(r"[ T]00:00(:00)?$")

Length = timedelta | int
"""The length of a period. A whole number counts months."""

RowsByHours = dict[tuple[Any, tuple[datetime, ...]], list[int]]
"""The rows of each series, by its key, in each run of hours, by their ends."""


class RowPeriods(NamedTuple):
    """For each row, when its period ends and how long it is, on the standard time of the `clock`."""

    ends: list[datetime]
    lengths: list[timedelta]
    clock: Clock | None

    def hours(self, row: int) -> tuple[datetime, ...]:
        """The ends of the hours that a row belongs to."""
        return _hours_until(hour_end(self.ends[row]), max(round(self.lengths[row] / HOUR), 1))


@lru_cache(64)
def _hours_until(last: datetime, count: int) -> tuple[datetime, ...]:
    return tuple(last - back * HOUR for back in reversed(range(count)))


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
    """A table with `time`, `time_start` or, if each row is a day, `date`. The date may stand apart, or in parts."""
    parts = [name for name in _DATE_PARTS if name not in required]
    table = table_of(sheet, required, (*TIME_COLUMNS, *optional, *parts), reading)
    if timeless and not has_times(table):
        return table
    serials = {name: from_serials(table.cells(name)) for name in TIME_COLUMNS if name in table}
    table = replace(table, columns=table.columns | serials)
    if table_kind.get() != "met":
        table = _with_months_as_days(table)
    if "time" not in table and "time_start" not in table and not ("date" in table and _are_days(table.cells("date"))):
        raise InputError(
            f"{sheet.where}: the header lacks time. Call the column time if it ends each period, or "
            f"time_start if it starts it, or say so as in {naming('time_start', 'YOURS')}. "
            f"It has {listing(sheet.headings)}."
        )
    _require_same_edge(table)
    return table


def _with_months_as_days(table: Table) -> Table:
    """The `table` with the first and the last day of each year or month that it names."""
    timed = [name for name in TIME_COLUMNS if name in table]
    if "day" in table or "day_of_year" in table or len(timed) > 1 or not (timed or "year" in table):
        return table
    column = timed[0] if timed else "year"
    if timed and not all(map(_YEAR_OR_MONTH.fullmatch, table.cells(column))):
        return table
    spans = map(_YEAR_OR_MONTH.fullmatch, table.cells(column))
    firsts = []
    lasts = []
    for row, (span, cell) in enumerate(zip(spans, table.cells("month"), strict=True)):
        word = (span and span["month"]) or cell.removesuffix(".0")
        month = _MONTH_NUMBERS.get(word[:3].lower().lstrip("0"))
        if not span or (word and not month):
            fault = "month" if span and cell else column
            raise table.fault(row, fault, f"{quoted(table.cells(fault)[row])} is no year or month. Write 2023, or 7.")
        year = int(span["year"])
        last = month or 12
        firsts.append(f"{year}-{month or 1:02}-01")
        lasts.append(f"{year}-{last:02}-{monthrange(year, last)[1]}")
    others = {name: cells for name, cells in table.columns.items() if name not in (*TIME_COLUMNS, *_DATE_PARTS)}
    return replace(table, columns=others | {"time_start": firsts, "time": lasts})


def _require_same_edge(table: Table) -> None:
    """Refuse times that are taken to end their hours if the titles say that they start them, or the reverse."""
    stated = re.search(r"(?i)\bhour[ -](ending|beginning|starting)", " ".join(table.titles))
    if not stated or ("time" in table) == ("time_start" in table):
        return
    right = "time" if stated[1].lower() == "ending" else "time_start"
    if right not in table:
        heading = table.headings["time_start" if right == "time" else "time"]
        raise InputError(f"{place(table.path)}: its titles say {quoted(stated[0])}. Give {naming(right, heading)}.")


def read_periods(
    table: Table, clock: Clock | None, keys: Sequence[Hashable] | None = None, weather: bool = False
) -> RowPeriods:
    """Each row's period. Rows with different `keys` are series of their own. Only the `weather` may set the clock."""
    column = next(name for name in TIME_COLUMNS if name in table)
    keys = keys or [None] * len(table)
    times, days = _times(table, column, clock)
    days = days and (len(table) > 1 or not weather)
    written = [time.replace(tzinfo=None) for time in times]
    if days and len(set(keyed := [*zip(written, keys, strict=True)])) < len(written):
        cure = "If another column has the hours, call that time if they end their periods, or else time_start."
        cure += cure_for_repeat(table, *first_repeat(keyed))
        raise table.fault(0, column, f"these are dates with no time of day, and some repeat. {cure}")
    instants, clock = on_standard_time(table, column, times, clock, keys, weather)
    if days:
        instants = written
    if "time" in table and "time_start" in table and not table.cells("time_start")[0].isdecimal():
        ends = [end + _DAY for end in instants] if days else instants
        return RowPeriods(ends, _stated_lengths(table, written, days, clock), clock)
    periods = RowPeriods(list(instants), [HOUR] * len(table), clock)
    starting = days or column != "time"
    series = defaultdict(list)
    for row, key in enumerate(keys):
        series[key].append(row)
    for rows in series.values():
        length = _length([written[row] for row in rows], days, weather)
        edges = {written[row]: instants[row] for row in rows}
        for row in rows:
            if isinstance(length, timedelta) and length <= HOUR:
                other_edge = instants[row] + (length if starting else -length)
            else:
                edge = _moved(written[row], length, 1 if starting else -1)
                other_edge = edges.get(edge, instants[row] + (edge - written[row]))
            periods.ends[row] = max(other_edge, instants[row])
            periods.lengths[row] = abs(other_edge - instants[row])
        if length != HOUR:
            whose = "the weather" if weather else place(table.path)
            what = f"{'starts' if starting else 'ends'} {_in_words(length)}"
            how = "averaged to hours" if isinstance(length, timedelta) and length < HOUR else "held through their hours"
            note(f"Each time of {whose} {what}, and these periods are {how}.")
    return periods


def _stated_lengths(table: Table, ends: Sequence[datetime], days: bool, clock: Clock | None) -> list[timedelta]:
    """The lengths of periods whose start is given too. A last day counts whole, and an end may pass midnight."""
    starts = [time.replace(tzinfo=None) for time in _times(table, "time_start", clock)[0]]
    lengths = [
        end - start + _DAY if days or end < start else end - start for start, end in zip(starts, ends, strict=True)
    ]
    wrong = [not timedelta() <= length < _LONGEST for length in lengths]
    table.refuse(wrong, "time", "does not follow its start.")
    # An hour across a change of the clocks looks like two.
    usual = Counter(lengths).most_common(1)[0][0]
    return [usual if usual <= HOUR or is_wrong else length for length, is_wrong in zip(lengths, wrong, strict=True)]


def rows_by_hours(table: Table, clock: Clock | None, keys: Sequence[Hashable] | None = None) -> RowsByHours:
    """The rows of each key and run of hours. Only rows that are shorter than an hour share one."""
    periods = read_periods(table, clock, keys)
    first = dict[Hashable, int]()
    found = defaultdict(list)
    for row, (end, key) in enumerate(zip(periods.ends, keys or [None] * len(table), strict=True)):
        if first.setdefault((end, key), row) != row:
            cure = cure_for_repeat(table, first[end, key], row) or f" Remove one, or give {spelled('--time-zone')}."
            what = "time and name" if keys else "time"
            raise table.fault(row, None, f"this repeats the {what} of {table.label(first[end, key])}.{cure}")
        found[key, periods.hours(row)].append(row)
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


def at_hours(values: np.ndarray, rows: RowsByHours, ends: Sequence[datetime], key: Hashable = None) -> np.ndarray:
    """One `key`'s series in the hours with these `ends`, from `rows_by_hours`. An hour with no value is NaN."""
    found = defaultdict[datetime, list[int]](list)
    for (series, hours), some in rows.items():
        for hour in hours if series == key else ():
            found[hour] += some
    return mean_of(values, [found.get(end, []) for end in ends])


def _times(table: Table, column: str, clock: Clock | None) -> tuple[list[datetime], bool]:
    """The times as the file has them, with any zone that its header states, and whether they are whole days."""
    cells = _with_dates(table, column)
    times = read_times(replace(table, columns={column: cells}), column)
    if days := _are_days(cells):
        return times, days
    stated = table.units.get(column, Stated()).cells or [""] * len(times)
    zones = {cell: _stated_zone(table, column, cell, clock, times[0]) for cell in set(stated)}
    times = [time.replace(tzinfo=time.tzinfo or zones[cell]) for time, cell in zip(times, stated, strict=True)]
    if len({time.tzinfo is None for time in times}) > 1:
        raise table.fault(0, column, "only some rows have a zone that is known. Give all one, such as UTC+1.")
    # A logger's clock may stamp the hour a few seconds late.
    late = [time.replace(second=0) if not time.minute and time.second < 30 else time for time in times]
    return late if len(set(late)) == len(set(times)) else times, days


def _with_dates(table: Table, column: str) -> Sequence[str]:
    """The `column`'s cells, with any date that stands apart from its time of day. A month becomes its first day."""
    cells = table.cells(column)
    has_parts = "year" in table and min(map(len, cells)) < 10
    dates = _dates(table) if column != "date" and ("date" in table or has_parts) else None
    if dates is None:
        return [f"{cell}-01" if _MONTH.fullmatch(cell) else cell for cell in cells] if words_in(cells) else cells
    if "minute" in table and all(map(str.isdecimal, cells)):
        pairs = zip(cells, table.cells("minute"), strict=True)
        cells = [f"{hour}:{minute:0>2}" if minute else hour for hour, minute in pairs]
    clocks = clock_times(replace(table, columns={column: cells}), column)
    return [
        f"{_MIDNIGHT.sub('', day)} {clock}" if _CLOCK.fullmatch(clock) else clock
        for day, clock in zip(dates, clocks, strict=True)
    ]


def _stated_zone(table: Table, column: str, cell: str, clock: Clock | None, time: datetime) -> tzinfo | None:
    """The zone of an option, or else of the header or of a row's `cell`. They may not disagree at this `time`."""
    standard = clock and settled(clock, time.year).offset
    said = {name: table.units.get(name, Stated()) for name in (column, "date")}
    headings = [table.headings.get(name, "") for name in said]
    remarks = [f"({text})" for unit in said.values() for text in unit.header]
    stated = zone_in([*headings, *remarks, f"({cell})"], standard)
    asked = zone_in([f"({unit.option})" for unit in said.values()], standard)
    if stated and asked and stated.utcoffset(time) != asked.utcoffset(time):
        raise table.fault(0, column, f"the file's times are in {stated}, and an option says {asked}. Mend one.")
    return asked or stated


def _dates(table: Table) -> Sequence[str] | None:
    """Each row's date, from a column of dates or from those of its parts."""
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
            year = quoted(table.cells("year")[row])
            raise table.fault(row, "year", f"{year} and the day make no date. Mend them.") from None
    return dates


def _are_days(cells: Sequence[str]) -> bool:
    """Whether none of the `cells` has a time of day."""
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
