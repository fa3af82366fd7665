"""Which hours go into which period, and the mean of each."""

from datetime import timedelta
from typing import Any, get_args

import numpy as np

from jaxplume.execution.storage import State, Storage
from jaxplume.io.errors import InputError, counted, spelled, warn
from jaxplume.io.results.result import Average, Periods
from jaxplume.job.job import Job
from jaxplume.physics.stamps import Calendar, Stamp
from jaxplume.reporting.arrays import added, divided, namespace
from jaxplume.reporting.windows import windows_of
from jaxplume.runtime.pytree import Numbers, Pytree

_UNITS: dict[str, Any] = {"day": "D", "month": "M", "year": "Y"}


def periods_of(average: Average, stamps: tuple[Stamp, ...] | None, good: np.ndarray) -> tuple[Periods, np.ndarray]:
    """The periods, and the one to which each hour belongs. `good` says which hours are usable.

    Hours keep their order. Longer periods come in the calendar's, and the hour that ends at midnight closes its day.
    """
    if average not in get_args(Average):
        raise InputError(f"average is {average!r}. Choose from: {', '.join(get_args(Average))}.")
    if average == "hour":
        return Periods(average, good.astype(int), stamps), np.arange(len(good))
    if stamps is None and average != "period":
        raise InputError(f"Means over each {average} need times, and this weather has none. Read it with read_met().")
    if average not in _UNITS or stamps is None:
        used, owner = np.array([good.sum()]), np.zeros(len(good), int)
        if stamps is None:
            return Periods(average, used, None), owner
        ends = sorted({stamp.end for stamp in stamps})
        return Periods(average, used, (min(stamps),), [(ends[0] - timedelta(hours=1), ends[-1])]), owner
    spans = np.array([stamp.day for stamp in stamps], f"datetime64[{_UNITS[average]}]")
    starts, first, owner = np.unique(spans, return_index=True, return_inverse=True)
    ends = starts + np.timedelta64(1, _UNITS[average])
    bounds = list(zip(*(own.astype("datetime64[s]").tolist() for own in (starts, ends)), strict=True))
    return Periods(average, np.bincount(owner, good).astype(int), tuple(stamps[i] for i in first), bounds), owner


def stubs(rows: np.ndarray, average: Average) -> np.ndarray:
    """Which of some days, months or years the weather only touches, if it has so many `rows` in each.

    A download that starts at 00:00 has one hour of the year before, and a time zone can shift more hours there.
    """
    return rows < min(12 if average == "day" else 24, rows.sum() / 10)


class Averaging(Pytree):
    """From hours to their means, as a pure function.

    Attributes:
        owner: The period of each hour, or with a `window` its own number since 1970.
        divisor: For each period, and with a `window` for each receptor. Where it is 0 there is no mean.
        window: Each receptor's first hour, and the one after its last.
    """

    owner: Numbers
    divisor: Numbers
    window: Numbers = None

    def at(self, receptors: Any) -> "Averaging":
        """For some of the receptors."""
        return (
            self
            if self.window is None
            else Averaging(self.owner, self.divisor[:, receptors], self.window[:, receptors])
        )

    def add(self, sums: Numbers, hours: Numbers, values: Numbers) -> Numbers:
        """`sums`, which are used up, with further `hours`. The second axis of their `values` is the receptor."""
        if self.window is None:
            return added(sums, self.owner[hours], values)
        hour = self.owner[hours][:, None]
        inside = (hour >= self.window[0]) & (hour < self.window[1])
        return sums + namespace(self, values).where(inside.T, values.T, 0).T.sum(axis=0, dtype=sums.dtype)

    def finish(self, sums: Numbers) -> Numbers:
        """The means."""
        return divided(sums, self.divisor.T)


def averaging_of(job: Job, average: Average, capture: float | None = None) -> tuple[Periods, Averaging]:
    """A mean needs this share of all the hours that its period has in the calendar.

    The `capture` is None for means that the user has not asked for.
    """
    is_asked = capture is not None
    capture = capture or 0.0
    (periods, owner), window, flag = periods_of(average, job.stamps, job.good), None, spelled("--capture")
    if not 0 <= capture <= 1 or (capture and average == "hour"):
        raise InputError(f"{flag} is a share from 0 to 1, such as 0.75, and applies to means of several hours.")
    used, hours = (
        periods.hours_used,
        np.array([(b - a) / timedelta(hours=1) for a, b in periods.bounds or ()] or len(owner)),
    )
    if average == "window":
        owner = Calendar.of(job.stamps or ()).starts.astype(np.int32)
        option = spelled("--average window", '`average="window"`')
        window = windows_of(job.receptors, job.met.clock, option).astype(np.int32)
        used = np.diff(np.searchsorted(np.sort(owner[job.good]), window), axis=0)
        hours = window[1] - window[0]
        periods = Periods(average, used, periods.stamps, periods.bounds)
        if beyond := np.count_nonzero((window[0] < owner.min()) | (window[1] > owner.max() + 1)):
            cure = f"Their means are of the hours that there are, and {flag} can require a share of all."
            warn(f"The weather does not cover the whole window of {counted(int(beyond), 'receptor')}. {cure}")
    if average in _UNITS and is_asked and not capture:
        _warn_of_stubs(periods, np.bincount(owner))
    short = used < np.round(capture * hours, 6)
    if average == "period" and short.any():
        raise InputError(
            f"Only {float(np.min(used / hours)):.1%} of the period's hours are usable. Give a lower {flag}."
        )
    if short.any():
        warn(
            f"{short.sum():,} of {short.size:,} means have less than {100 * capture:g} % of their hours, and are empty."
        )
    return periods, Averaging(owner, np.where(short, 0, used), window)


def _warn_of_stubs(periods: Periods, rows: np.ndarray) -> None:
    is_stub = stubs(rows, periods.average) & (periods.hours_used > 0)
    for index in (index for index in sorted({0, len(rows) - 1}) if is_stub[index]):
        warn(
            f"The weather has only {counted(rows[index], 'hour')} of the {periods.average} that starts on "
            f"{(periods.times or [])[index]:%Y-%m-%d}. To leave such a mean empty, give {spelled('--capture')} 0.75."
        )


class Means:
    """One array of a result, whose axes are time, receptor and perhaps group. A period with no mean is NaN."""

    def __init__(self, name: str, periods: Periods, averaging: Averaging, sizes: dict[str, int]) -> None:
        """`sizes` are those of the axes after time."""
        self._name, self.periods, self._averaging, self._sizes = name, periods, averaging, sizes
        self._hourly = periods.average == "hour"
        self.numbers = 1 if self._hourly else len(periods)

    def open(self, storage: Storage) -> None:
        self.values = storage.array(self._name, ("time", *self._sizes), (len(self.periods), *self._sizes.values()))

    def fresh(self, receptors: slice) -> State:
        shape = (len(self.periods), receptors.stop - receptors.start, *list(self._sizes.values())[1:])
        return {} if self._hourly else {self._name: np.zeros(shape)}

    def add(self, state: State, receptors: slice, rows: np.ndarray, values: np.ndarray) -> None:
        """For the mean of the whole period, one row of `values` may hold the sum of the hours."""
        if self._hourly:
            self.values[rows, receptors] = values
        else:
            state[self._name] = self._averaging.at(receptors).add(state[self._name], rows, values)

    def of_series(self, values: np.ndarray) -> np.ndarray:
        """The means of one number for each hour, which is 0 in those that are not usable."""
        return self._averaging.finish(np.bincount(self._averaging.owner, values, len(self.periods)))

    def end(self, state: State, receptors: slice) -> None:
        used = self.periods.hours_used
        if not self._hourly:
            self.values[:, receptors] = self._averaging.at(receptors).finish(state[self._name])
        elif not used.all():
            self.values[np.flatnonzero(used == 0), receptors] = np.nan
