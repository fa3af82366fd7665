"""From each receptor's `start` and `end` to the hours of its own mean."""

import re
from functools import cache
from typing import NamedTuple

import numpy as np

from jaxplume.io.errors import InputError, quoted, spelled, warn
from jaxplume.io.series.clocks import zone_of
from jaxplume.io.site.carried import named_column
from jaxplume.physics.site import Receptors
from jaxplume.physics.stamps import HOUR, Clock

_DATE = re.compile(r"[0-9]{4}(-[0-9]{2}){0,2}")
_TIME = re.compile(
    r"(?P<hour>[01][0-9]|2[0-3]|24(?![0-9:]*[1-9]))"
    r"(?::(?P<minute>[0-5][0-9])(?::(?P<second>[0-5][0-9])[.0-9]*)?)?"
    r"(?P<offset>Z|[+-][0-9]{2}:?[0-9]{2})?"
)
_SECOND = np.timedelta64(1, "s")


class _Edges(NamedTuple):
    """The starts or the ends of all windows.

    Attributes:
        times: As they are written, except that the end of a date is the midnight after it.
        offsets: From UTC [s], or NaN where none is written.
        are_dates: Whether the column has no time of day.
    """

    times: np.ndarray
    offsets: np.ndarray
    are_dates: bool


def windows_of(receptors: Receptors, clock: Clock | None, option: str) -> np.ndarray:
    """Each one's first hour and the one after its last, with the axes (start or end, receptor).

    Whole days are those of the weather's standard time. Times of day are on the `clock` of the user's tables, and
    each hour that they touch counts.
    """
    starts = _edges(receptors, "start", option)
    ends = _edges(receptors, "end", option)
    if ends.are_dates and not starts.are_dates:
        warn(
            f"{option}: the starts have times of day, and the ends have none. So each window runs to the end of its "
            "last date. Give the ends times too, and write midnight as 24:00 of the day before."
        )
    times = np.array([starts.times, ends.times])
    offsets = np.array([starts.offsets, ends.offsets])
    is_timed = (times != times.astype("M8[D]")).any(axis=0) | np.isfinite(offsets).any(axis=0)
    if is_timed.any():
        times[:, is_timed] = _on_standard_time(times[:, is_timed], offsets[:, is_timed], clock, option)
    if (is_empty := times[0] >= times[1]).any():
        index = is_empty.argmax()
        start, end = (named_column(receptors, name, option)[index] for name in ("start", "end"))
        fault = f"receptor number {index + 1} starts on {start} and ends on {end}"
        raise InputError(f"{option}: {fault}. Give each an end that comes after its start.")
    return np.array([times[0], times[1] + (HOUR - _SECOND)]).astype("M8[h]")


def _edges(receptors: Receptors, name: str, option: str) -> _Edges:
    """A year or a month stands for all of it. A column in which all times are 00:00 holds dates."""
    column = named_column(receptors, name, option)
    distinct, index = np.unique(column, return_inverse=True) if column.dtype.kind == "M" else (column, slice(None))
    parsed = []
    read_date = cache(_days_of)
    read_time = cache(_time_of)
    for text in map(str.strip, distinct.astype(str).tolist()):
        try:
            parsed.append(read_date(text[:10]) + read_time(text[10:]))
        except ValueError:
            faulty = np.argmax(np.arange(len(distinct))[index] == len(parsed))
            fault = f"the {name} of receptor number {faulty + 1} is {quoted(text)}"
            cure = "Give dates such as 2021-07-01, or times such as 2021-07-01 08:00."
            raise InputError(f"{option}: {fault}. {cure}") from None
    first_day, day_after, seconds, offsets = np.array(parsed)[index].T
    are_dates = not (seconds > 0).any()
    is_date = are_dates | np.isnan(seconds)
    days = np.where(is_date & (name == "end"), day_after, first_day)
    times = (86400 * days + np.nan_to_num(seconds)).astype(int).astype("M8[s]")
    return _Edges(times, np.where(is_date, np.nan, offsets), are_dates)


def _days_of(text: str) -> tuple[float, ...]:
    """The first day of a year, a month or a day, and the one after its last. They count from 1970."""
    if not _DATE.fullmatch(text):
        raise ValueError(text)
    start = np.datetime64(text)
    end = start + np.array(1, f"m8[{np.datetime_data(start.dtype)[0]}]")
    return tuple(np.array([start, end], "M8[D]").astype(int).tolist())


def _time_of(text: str) -> tuple[float, ...]:
    """The time of day and the offset from UTC [s] in what follows a date. Each is NaN if it is not written."""
    if not text:
        return np.nan, np.nan
    if text[0] not in " T" or not (found := _TIME.fullmatch(text[1:])):
        raise ValueError(text)
    hour, minute, second = (int(found[part] or 0) for part in ("hour", "minute", "second"))
    return 3600 * hour + 60 * minute + second, _seconds_of(found["offset"])


def _seconds_of(offset: str | None) -> float:
    if not offset:
        return np.nan
    if offset == "Z":
        return 0.0
    return int(f"{offset[0]}1") * (3600 * int(offset[1:3]) + 60 * int(offset[-2:]))


def _on_standard_time(times: np.ndarray, offsets: np.ndarray, clock: Clock | None, option: str) -> np.ndarray:
    """An hour that comes twice in autumn is taken as the first."""
    if clock is None:
        if np.isfinite(offsets).any():
            fault = "start or end has an offset from UTC, and the weather's is unknown"
            raise InputError(f"{option}: {fault}. Give {spelled('--time-zone')}.")
        return times
    zone = zone_of(clock.zone)
    hours, index = np.unique(times.astype("M8[h]").ravel(), return_inverse=True)
    local = np.array([zone.utcoffset(hour) for hour in hours.tolist()], "m8[s]") / _SECOND
    offsets = np.where(np.isnan(offsets), local[index].reshape(times.shape), offsets)
    return times + np.round(3600 * (clock.offset or 0) - offsets).astype(int) * _SECOND
