"""Which hours go into which mean."""

from datetime import timedelta

import numpy as np

from jaxplume.io.clocks import period_length
from jaxplume.io.errors import InputError
from jaxplume.io.result import Average, Periods
from jaxplume.physics.stamps import Stamp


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
        step = period_length(ends)
        return Periods(average, used, (min(stamps),), [(ends[0] - step, ends[-1])]), owner
    if average != "day":
        raise InputError(f"average is {average!r}. Choose from hour, day and period.")
    if stamps is None:
        raise InputError("Daily means need times, and this weather has none. Read it with read_met().")
    days, first, owner = np.unique(np.array([s.day for s in stamps]), return_index=True, return_inverse=True)
    bounds = [(day, day + timedelta(days=1)) for day in days]
    return Periods(average, np.bincount(owner, good).astype(int), tuple(stamps[i] for i in first), bounds), owner
