"""Which hours go into which period, and what divides each period's sum."""

from datetime import timedelta
from typing import get_args

import numpy as np

from jaxplume.io.errors import InputError, counted, spelled, warn
from jaxplume.io.results.result import Average, Periods
from jaxplume.job.job import Job
from jaxplume.physics.stamps import Calendar, Stamp
from jaxplume.reporting.tallies import Means
from jaxplume.reporting.windows import windows_of

_HOUR = timedelta(hours=1)
_UNITS = {"day": "D", "month": "M", "year": "Y"}


def periods_of(average: Average, stamps: tuple[Stamp, ...] | None, good: np.ndarray) -> tuple[Periods, np.ndarray]:
    """The periods, and the one to which each hour belongs. `good` says which hours are usable.

    Hours keep their order. Longer periods come in the calendar's, and the hour that ends at midnight closes its day.
    """
    if average not in get_args(Average):
        raise InputError(f"average is {average!r}. Choose from: {', '.join(get_args(Average))}.")
    if average == "hour":
        return Periods(average, good.astype(int), stamps), np.arange(len(good))
    used = np.array([good.sum()])
    owner = np.zeros(len(good), int)
    if stamps is None:
        if average == "period":
            return Periods(average, used, None), owner
        raise InputError(f"Means over each {average} need times, and this weather has none. Read it with read_met().")
    if average not in _UNITS:
        first = min(stamps)
        return Periods(average, used, (first,), [(first.end - _HOUR, max(stamps).end)]), owner
    unit = _UNITS[average]
    days = np.array([stamp.day for stamp in stamps], f"M8[{unit}]")
    starts, firsts, owner = np.unique(days, return_index=True, return_inverse=True)
    ends = starts + np.array(1, f"m8[{unit}]")
    bounds = list(zip(starts.astype("M8[s]").tolist(), ends.astype("M8[s]").tolist(), strict=True))
    return Periods(average, np.bincount(owner, good).astype(int), tuple(stamps[i] for i in firsts), bounds), owner


def stubs(hours: np.ndarray, average: Average) -> np.ndarray:
    """Which of some days, months or years the weather only touches, if it has so many `hours` in each.

    A download that starts at 00:00 has one hour of the year before, and a time zone can shift more hours there.
    """
    return hours < min(12 if average == "day" else 24, hours.sum() / 10)


def means_of(job: Job, average: Average, capture: float | None = None) -> tuple[Periods, Means]:
    """The periods and their tally. A mean needs the share `capture` of the hours that its period has in the calendar.

    The `capture` is None for means that the user has not asked for.
    """
    periods, owner = periods_of(average, job.stamps, job.good)
    flag = spelled("--capture")
    if capture and (average == "hour" or not 0 < capture <= 1):
        raise InputError(f"{flag} is a share from 0 to 1, such as 0.75, and applies to means of several hours.")
    if capture == 0 and average in _UNITS:
        _warn_of_stubs(periods, np.bincount(owner))
    window = None
    lengths = np.array([(end - start) / _HOUR for start, end in periods.bounds or ()] or len(owner))
    if average == "window":
        owner = Calendar.of(job.stamps or ()).starts.astype(np.int32)
        window = _windows(job, owner)
        lengths = window[1] - window[0]
        used = np.diff(np.searchsorted(np.sort(owner[job.good]), window), axis=0)
        periods = Periods(average, used, periods.stamps, periods.bounds)
    short = periods.hours_used < np.round((capture or 0) * lengths, 6)
    if short.any():
        if average == "period":
            share = (periods.hours_used / lengths).item()
            raise InputError(f"Only {share:.1%} of the period's hours are usable. Give a lower {flag}.")
        least = f"{100 * (capture or 0):g} %"
        warn(f"{short.sum():,} of {short.size:,} means have less than {least} of their hours, and are empty.")
    return periods, Means(owner, np.where(short, 0, periods.hours_used), window, is_hourly=average == "hour")


def _windows(job: Job, hours: np.ndarray) -> np.ndarray:
    """Each receptor's first hour and the one after its last. Like the weather's `hours`, they count from 1970."""
    window = windows_of(job.receptors, job.met.clock, spelled("--average window", '`average="window"`'))
    window = window.astype(np.int32)
    if beyond := int(np.sum((window[0] < hours.min()) | (window[1] > hours.max() + 1))):
        cure = f"Their means are of the hours that there are, and {spelled('--capture')} can require a share of all."
        warn(f"The weather does not cover the whole window of {counted(beyond, 'receptor')}. {cure}")
    return window


def _warn_of_stubs(periods: Periods, hours: np.ndarray) -> None:
    is_stub = stubs(hours, periods.average) & (periods.hours_used > 0)
    for index in sorted({0, len(hours) - 1}):
        if is_stub[index]:
            warn(
                f"The weather has only {counted(hours[index], 'hour')} of the {periods.average} that starts on "
                f"{(periods.times or [])[index]:%Y-%m-%d}. To leave such a mean empty, give "
                f"{spelled('--capture')} 0.75."
            )
