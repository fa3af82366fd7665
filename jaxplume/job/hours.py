"""Which rows of the weather make up each hour. Most weather has one for each, and shorter periods are averaged."""

from collections.abc import Sequence
from datetime import timedelta
from typing import Any, NamedTuple

import numpy as np

from jaxplume.physics.stamps import Stamp, hour_end


class Hours(NamedTuple):
    """An hour has its usable rows, or if it has none, one row that shows why.

    Attributes:
        rows: Those of the weather, hour after hour.
        counts: How many each hour has.
        stamps: Each hour's, if the weather has times.
    """

    rows: np.ndarray
    counts: np.ndarray
    stamps: tuple[Stamp, ...] | None

    @classmethod
    def of(cls, stamps: Sequence[Stamp] | None, usable: np.ndarray, calm: np.ndarray) -> "Hours":
        """Weather that is all on the hour stays as it is, with any repeats."""
        if stamps is None or not any(stamp.end.minute or stamp.end.second for stamp in stamps):
            return cls(np.arange(len(usable)), np.ones(len(usable), int), None if stamps is None else tuple(stamps))
        found: dict[Any, list[int]] = {}
        for row, stamp in enumerate(stamps):
            found.setdefault(hour_end(stamp.end), []).append(row)
        kept = [[row for row in rows if usable[row]] or [min(rows, key=calm.__getitem__)] for rows in found.values()]
        return cls(np.concatenate(kept), np.array([len(rows) for rows in kept]), tuple(map(Stamp.ending, found)))

    @property
    def first(self) -> np.ndarray:
        """One row for each hour."""
        return self.rows[np.cumsum(self.counts) - self.counts]

    @property
    def absent(self) -> int:
        """How many hours between the first and the last have no row."""
        ends = {stamp.end for stamp in self.stamps or ()}
        return (max(ends) - min(ends)) // timedelta(hours=1) + 1 - len(ends) if ends else 0

    def within(self, hours: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The rows of these `hours`, and the hour of each."""
        counts, owner = self.counts[hours], np.repeat(hours, self.counts[hours])
        place = np.arange(len(owner)) - np.repeat(np.cumsum(counts), counts)
        return self.rows[np.cumsum(self.counts)[owner] + place], owner

    def mean(self, values: np.ndarray) -> np.ndarray:
        """From a first axis of the weather's rows to one of hours."""
        return averaged(np.asarray(values)[self.rows], self.counts)


def averaged(values: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """The means of runs of so many `values`."""
    if len(values) == len(counts):
        return values
    return (np.add.reduceat(values, np.cumsum(counts) - counts).T / counts.astype(values.dtype)).T
