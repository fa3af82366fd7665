"""Which hours go into which period, and the mean of each."""

from datetime import timedelta

import numpy as np

from jaxplume.execution.storage import State, Storage
from jaxplume.io.errors import InputError
from jaxplume.io.results.result import Average, Periods
from jaxplume.physics.stamps import Stamp
from jaxplume.reporting.arrays import added, divided


def periods_of(average: Average, stamps: tuple[Stamp, ...] | None, good: np.ndarray) -> tuple[Periods, np.ndarray]:
    """The periods, and the one to which each hour belongs. `good` says which hours are usable.

    Hours keep their order. Days come in the calendar's, and the hour that ends at midnight closes its day.
    """
    if average == "hour":
        return Periods(average, good.astype(int), stamps), np.arange(len(good))
    if average == "period":
        used, owner = np.array([good.sum()]), np.zeros(len(good), int)
        if stamps is None:
            return Periods(average, used, None), owner
        ends = sorted({stamp.end for stamp in stamps})
        return Periods(average, used, (min(stamps),), [(ends[0] - timedelta(hours=1), ends[-1])]), owner
    if average != "day":
        raise InputError(f"average is {average!r}. Choose from hour, day and period.")
    if stamps is None:
        raise InputError("Daily means need times, and this weather has none. Read it with read_met().")
    days, first, owner = np.unique(np.array([s.day for s in stamps]), return_index=True, return_inverse=True)
    bounds = [(day, day + timedelta(days=1)) for day in days]
    return Periods(average, np.bincount(owner, good).astype(int), tuple(stamps[i] for i in first), bounds), owner


class Means:
    """One array of a result, whose axes are time, receptor and perhaps group. A period with no usable hour is NaN."""

    def __init__(self, name: str, periods: Periods, owner: np.ndarray, sizes: dict[str, int]) -> None:
        """`owner` is each hour's period, and `sizes` are those of the axes after time."""
        self._name, self.periods, self._owner, self._sizes = name, periods, owner, sizes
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
            state[self._name] = added(state[self._name], self._owner[rows], values)

    def of_series(self, values: np.ndarray) -> np.ndarray:
        """The means of one number for each hour, which is 0 in those that are not usable."""
        return divided(np.bincount(self._owner, values, len(self.periods)), self.periods.hours_used)

    def end(self, state: State, receptors: slice) -> None:
        used = self.periods.hours_used
        if not self._hourly:
            self.values[:, receptors] = divided(state[self._name], used)
        elif not used.all():
            self.values[np.flatnonzero(used == 0), receptors] = np.nan
