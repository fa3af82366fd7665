"""AERMOD's rules for which hours form a mean, and what divides their sum. They follow the US guideline on models."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from jaxplume.io.aermod.settings import LONG, Period
from jaxplume.io.errors import InputError
from jaxplume.job.job import Job
from jaxplume.physics.stamps import Calendar
from jaxplume.reporting.extremes import DesignValues
from jaxplume.reporting.means import Averaging

_LEAST_SHARE = 0.75


def blocks_of(job: Job, period: Period) -> tuple[Averaging, np.ndarray]:
    """With the number of each block's last hour. The hours after those belong to one more block, which has no mean.

    With n hours read, of which m are usable, the divisor is max(m, 0.75 n rounded up). PERIOD and ANNUAL take m.
    """
    if job.stamps is None:
        raise InputError("AERMOD's means and design values need weather with times. Read it with read_met().")
    calendar = Calendar.of(job.stamps)
    if period == "PERIOD":
        last = np.array([len(job.good) - 1])
    elif period == "ANNUAL":
        last = _ends_of_years(job, calendar.starts)
    elif period == "MONTH":
        last = np.flatnonzero(calendar.starts.astype("M8[M]") != (calendar.starts + 1).astype("M8[M]"))
    else:
        last = np.flatnonzero(calendar.hour % period == 0)
    owner = np.searchsorted(last, np.arange(len(job.good)))
    used, read = (np.bincount(owner, weights, len(last) + 1)[:-1] for weights in (job.good, None))
    if period in LONG and not used.all():
        raise InputError(f"{job.names.met}: year {used.argmin() + 1} has no usable hour. Check the weather.")
    divisor = used if period in LONG else np.maximum(used, np.ceil(_LEAST_SHARE * read))
    return Averaging(owner, np.append(divisor, 0)), last


def _ends_of_years(job: Job, starts: np.ndarray) -> np.ndarray:
    """Years count from the first hour."""
    month = starts[0].astype("M8[M]")
    ends = month + 12 * np.arange(1, 2 + (starts[-1] - starts[0]).astype(int) // 8760) + (starts[0] - month)
    ends = ends[ends <= starts[-1] + 1]
    if not len(ends) or (np.diff(starts).astype(int) <= 0).any():
        cure = (
            "Give a year or more in order. Or ask for plain ranks and PERIOD, in a deck with H1H after POLLUTID's name."
        )
        raise InputError(f"{job.names.met}: ANNUAL and design values need whole years. {cure}")
    return np.searchsorted(starts, ends) - 1


def design_values(job: Job, ranks: Sequence[int], tag: str = "") -> DesignValues:
    """A day belongs to the year in which it ends."""
    days, last = blocks_of(job, 24)
    years = tuple(pairwise([0, *np.searchsorted(last, blocks_of(job, "ANNUAL")[1], "right").tolist()]))
    if max(ranks) > (shortest := min(stop - start for start, stop in years)):
        raise InputError(f"A design value ranks the days of a year. Give ranks from 1 to {shortest}.")
    return DesignValues(days.owner, days.divisor, ranks=tuple(ranks), years=years, tag=tag)
