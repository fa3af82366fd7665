"""From blocks of hours to the means of each period."""

import numpy as np

from jaxplume.io.result import Periods
from jaxplume.study.keeping import Keeper, State


class Means:
    """One array of a result, whose axes are time, receptor and perhaps group. A period with no usable hour is NaN."""

    def __init__(self, name: str, periods: Periods, owner: np.ndarray, sizes: dict[str, int]) -> None:
        """`owner` is each hour's period, and `sizes` are those of the axes after time."""
        self._name, self.periods, self._owner, self._sizes = name, periods, owner, sizes
        self._hourly = periods.average == "hour"
        self.numbers = 1 if self._hourly else len(periods)

    def open(self, keeper: Keeper) -> None:
        self.values = keeper.array(self._name, ("time", *self._sizes), (len(self.periods), *self._sizes.values()))

    def fresh(self, receptors: slice) -> State:
        shape = (len(self.periods), receptors.stop - receptors.start, *list(self._sizes.values())[1:])
        return {} if self._hourly else {self._name: np.zeros(shape)}

    def add(self, state: State, receptors: slice, rows: np.ndarray, values: np.ndarray) -> None:
        """For the mean of the whole period, one row of `values` may hold the sum of the hours."""
        if self._hourly:
            self.values[rows, receptors] = values
        else:
            for period, row in zip(self._owner[rows], values, strict=False):
                state[self._name][period] += row

    def of_series(self, values: np.ndarray) -> np.ndarray:
        """The means of one number for each hour, which is 0 in those that are not usable."""
        used = self.periods.hours_used
        return np.bincount(self._owner, values, len(used)) / np.where(used, used, np.nan)

    def end(self, state: State, receptors: slice) -> None:
        used = self.periods.hours_used
        if not self._hourly:
            self.values[:, receptors] = (state[self._name].T / np.where(used, used, np.nan)).T
        elif not used.all():
            self.values[np.flatnonzero(used == 0), receptors] = np.nan
