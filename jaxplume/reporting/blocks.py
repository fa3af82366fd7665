"""The US rules for which hours form a mean or a year, and what divides their sum.

A deck's files count the hours that were read, as AERMOD does. Our own design values go by the calendar.
"""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from jaxplume.io.aermod.settings import LONG, Period
from jaxplume.io.errors import InputError, counted, spelled, warn
from jaxplume.job.job import Job
from jaxplume.physics.stamps import DAY, HOUR, Calendar
from jaxplume.reporting.tallies import DesignValues, Means
from jaxplume.runtime.pytree import AnyArray

_LEAST_SHARE = 0.75
"""Of its hours, so many divide a short mean at least. Of its days, a year needs so many."""

_YEAR = np.timedelta64(12, "M")


def blocks_of(job: Job, period: Period) -> tuple[Means, np.ndarray]:
    """The blocks' means, and each block's last hour. The hours after those form one more block, which has no mean.

    With n hours read, of which m are usable, the divisor is max(m, 0.75 n rounded up). PERIOD and ANNUAL take m.
    """
    calendar = _calendar_of(job)
    if period == "PERIOD":
        last = np.array([len(job.good) - 1])
    elif period == "ANNUAL":
        last = _ends_of_years(job, calendar.starts)
    elif period == "MONTH":
        last = np.flatnonzero(calendar.starts.astype("M8[M]") != (calendar.starts + HOUR).astype("M8[M]"))
    else:
        last = np.flatnonzero(calendar.hour % period == 0)
    owner = np.searchsorted(last, np.arange(len(job.good)))
    used = np.bincount(owner, job.good, len(last))[: len(last)]
    read = np.diff(last, prepend=-1)
    if period in LONG and not used.all():
        raise InputError(f"{job.names.met}: year {used.argmin() + 1} has no usable hour. Check the weather.")
    divisor = used if period in LONG else np.maximum(used, np.ceil(_LEAST_SHARE * read))
    return Means(owner, np.append(divisor, 0)), last


def _calendar_of(job: Job) -> Calendar:
    if job.stamps is None:
        raise InputError("AERMOD's means and design values need weather with times. Read it with read_met().")
    return Calendar.of(job.stamps)


def _anniversaries(first: np.datetime64, latest: np.datetime64) -> np.ndarray:
    """The `first` time, and the same date in each year up to the `latest` time."""
    month = first.astype("M8[M]")
    count = (latest.astype("M8[M]") - month) // _YEAR + 1
    times = month + _YEAR * np.arange(count) + (first - month)
    return times[times <= latest]


def _ends_of_years(job: Job, starts: np.ndarray) -> np.ndarray:
    """The last hour of each whole year, where years count from the first hour."""
    ends = _anniversaries(starts[0], starts[-1] + HOUR)[1:]
    if not len(ends) or (np.diff(starts).astype(int) <= 0).any():
        cure = (
            "Give a year or more in order. Or ask for plain ranks and PERIOD, in a deck with H1H after POLLUTID's name."
        )
        raise InputError(f"{job.names.met}: ANNUAL and design values need whole years. {cure}")
    return np.searchsorted(starts, ends) - 1


def aermod_design_values(job: Job, ranks: Sequence[int]) -> DesignValues:
    """The design values of a deck's files. A day belongs to the year in which it ends."""
    days, last = blocks_of(job, 24)
    years = pairwise([0, *np.searchsorted(last, blocks_of(job, "ANNUAL")[1], "right").tolist()])
    return _ranked(days.owner, days.divisor, ranks, tuple(years))


def design_values(job: Job, ranks: Sequence[int]) -> DesignValues:
    """The design values of our own results. A day runs from midnight to midnight, and an absent hour is missing."""
    starts = _calendar_of(job).starts
    first_day = starts.min().astype("M8[D]")
    day = (starts - first_day) // DAY
    used = np.bincount(day, job.good, (starts.max() + HOUR - first_day) // DAY + 1)
    new_year = (starts.min() + DAY).astype("M8[Y]")
    new_year += np.timedelta64(int(new_year < starts.min() - DAY), "Y")
    nearest_midnight = (starts.min() + 12 * HOUR).astype("M8[D]")
    # Calendar years come first, so they win unless years from the weather's start are more.
    years = max((_whole_years(start, starts, used) for start in (new_year.astype("M8[D]"), nearest_midnight)), key=len)
    if not years:
        raise InputError(
            f"{job.names.met}: design values need whole years, with usable hours on 75 % of their days. This weather "
            f"runs from {first_day} to {starts.max().astype('M8[D]')}, and has them on "
            f"{counted(int(np.sum(used > 0)), 'day')}. Give more, or ask for {spelled('--ranks')} instead."
        )
    left_out = int(used.sum() - sum(used[start:stop].sum() for start, stop in years))
    if left_out > 2 * 24:  # A time zone can leave part of a day at each end.
        starting = ", ".join(str(first_day + start * DAY) for start, _ in years)
        warn(
            f"Design values are of the whole years that start on {starting}. "
            f"They leave out {counted(left_out, 'usable hour')} of other years."
        )
    return _ranked(day, np.maximum(used, _LEAST_SHARE * 24), ranks, years)


def _whole_years(first: np.datetime64, starts: np.ndarray, used: np.ndarray) -> tuple[tuple[int, int], ...]:
    """The years from this `first` day on, as slices of the days, which each have so many `used` hours.

    A download is often shifted by its time zone, so the weather may end up to a day before a year does.
    """
    edges = _anniversaries(first, starts.max() + HOUR + DAY)
    days = (edges - starts.min().astype("M8[D]")) // DAY
    years = []
    for start, stop in pairwise(days.tolist()):
        year = max(start, 0), min(stop, len(used))
        if np.count_nonzero(used[slice(*year)]) >= _LEAST_SHARE * (stop - start):
            years.append(year)
    return tuple(years)


def _ranked(day: AnyArray, divisor: AnyArray, ranks: Sequence[int], years: tuple[tuple[int, int], ...]) -> DesignValues:
    if max(ranks) > (shortest := min(stop - start for start, stop in years)):
        raise InputError(f"A design value ranks the days of a year. Give ranks from 1 to {shortest}.")
    return DesignValues(day, divisor, ranks=tuple(ranks), years=years, name=".design")
