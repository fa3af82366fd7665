"""Which periods of the weather make up each hour. Most weather has one for each, and shorter periods are averaged."""

from collections.abc import Sequence
from datetime import datetime, timedelta
from typing import NamedTuple

import numpy as np

from jaxplume.physics.stamps import Stamp, hour_end


class Hours(NamedTuple):
    """An hour has its usable periods, or if it has none, one period that shows why.

    Attributes:
        periods: Their indices in the weather, hour after hour.
        counts: How many each hour has.
        stamps: Each hour's, if the weather has times.
    """

    periods: np.ndarray
    counts: np.ndarray
    stamps: tuple[Stamp, ...] | None

    @classmethod
    def of(cls, stamps: Sequence[Stamp] | None, usable: np.ndarray, calm: np.ndarray) -> "Hours":
        """Weather that is all on the hour stays as it is, with any repeats."""
        if stamps is None or not any(stamp.end.minute or stamp.end.second for stamp in stamps):
            return cls(np.arange(len(usable)), np.ones(len(usable), int), None if stamps is None else tuple(stamps))
        by_end: dict[datetime, list[int]] = {}
        for period, stamp in enumerate(stamps):
            by_end.setdefault(hour_end(stamp.end), []).append(period)
        kept = [
            [period for period in periods if usable[period]] or [min(periods, key=calm.__getitem__)]
            for periods in by_end.values()
        ]
        return cls(np.concatenate(kept), np.array([*map(len, kept)]), tuple(map(Stamp.ending, by_end)))

    @property
    def first(self) -> np.ndarray:
        """One period for each hour."""
        return self.periods[np.cumsum(self.counts) - self.counts]

    @property
    def absent(self) -> int:
        """How many hours between the first and the last have no period."""
        ends = {stamp.end for stamp in self.stamps or ()}
        return (max(ends) - min(ends)) // timedelta(hours=1) + 1 - len(ends) if ends else 0

    def within(self, hours: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The periods of these `hours`, and the hour of each."""
        counts = self.counts[hours]
        hour = np.repeat(hours, counts)
        from_its_end = np.arange(len(hour)) - np.repeat(np.cumsum(counts), counts)
        return self.periods[np.cumsum(self.counts)[hour] + from_its_end], hour

    def mean(self, values: np.ndarray) -> np.ndarray:
        """Each hour's mean of `values` whose first axis is the weather's period."""
        return averaged(np.asarray(values)[self.periods], self.counts)


def averaged(values: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """The means of runs of so many `values`."""
    if len(values) == len(counts):
        return values
    return (np.add.reduceat(values, np.cumsum(counts) - counts).T / counts.astype(values.dtype)).T
