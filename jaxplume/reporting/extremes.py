"""Percentiles, ranked hours and days, counts over limits and means by year, as pure functions of the hours.

Each is a tally, which takes the hours in blocks of any size. Only the hours that can still matter are kept.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from jaxplume.reporting.arrays import added, divided, highest, namespace, raised
from jaxplume.runtime.pytree import Numbers, Pytree, static

DAY_HOURS = 18

Sums = dict[str, Numbers]
"""What a tally remembers. Checkpoints keep it, so its names and shapes must stay."""


@dataclass(frozen=True)
class ExtremeOptions:
    """The keywords of `run` that ask for these."""

    stored_as = "Wanted"
    percentiles: Sequence[float] = ()
    ranks: Sequence[int] = ()
    hour_limits: Sequence[float] = ()
    day_limits: Sequence[float] = ()
    day_hours: int = DAY_HOURS
    design_ranks: Sequence[int] | None = None

    def __bool__(self) -> bool:
        return any(map(len, (self.percentiles, self.ranks, self.hour_limits, self.day_limits, self.design_ranks or ())))


class Extremes(Pytree):
    """Of the hours that are `good`, which are all usable ones or those of a year.

    Attributes:
        day: To which each hour belongs.
        day_hours: The usable hours of each day, or 0 if they are too few.
        depths: For each percentile, its rank from the highest.
        counts: Of the good hours, and of the days with enough of them.
        tag: Ends the names of what it remembers.
    """

    good: Numbers
    day: Numbers
    day_hours: Numbers
    hour_limits: Numbers
    day_limits: Numbers
    depths: tuple[int, ...] = static()
    ranks: tuple[int, ...] = static()
    counts: tuple[int, int] = static()
    tag: str = static()

    @property
    def stored(self) -> str:
        """The name of its results beside a checkpoint."""
        return f".extremes{self.tag}"

    @property
    def sizes(self) -> list[int]:
        """Of its rows: percentiles, hours and when they were, days and when they were, hours over, and days over."""
        return [len(self.depths), *[len(self.ranks)] * 4, len(self.hour_limits), len(self.day_limits)]

    @property
    def numbers(self) -> int:
        """How many it holds for each receptor."""
        return 4 * self._kept + len(self.day_hours) + sum(self.sizes)

    @property
    def _kept(self) -> int:
        return min(max((0, *self.depths, *self.ranks)), self.counts[0])

    def start(self, receptors: int) -> Sums:
        """Before any hour."""
        sums = {
            "highest": np.zeros((receptors, 0), np.float32),
            "highest_hours": np.zeros((receptors, 0), np.int32),
            "hours_over": np.zeros((len(self.hour_limits), receptors)),
            "day_sums": np.zeros((len(self.day_hours), receptors)),
        }
        return {name + self.tag: values for name, values in sums.items()}

    def add(self, sums: Sums, hours: Numbers, values: Numbers) -> Sums:
        """With further `hours`, whose `values` have the axes (hour, receptor)."""
        xp, good, found = namespace(self, values), self.good[hours][:, None], {}
        top, when, over, days = self._remembered(sums)
        ranked = xp.where(good, values, -np.inf)
        found["hours_over"] = over + (ranked > self.hour_limits[:, None, None]).sum(axis=1)
        if len(days):
            found["day_sums"] = added(days, self.day[hours], xp.where(good, values, 0))
        if self._kept:
            top = xp.hstack([top, ranked.T])
            when = xp.hstack([when, xp.broadcast_to(hours.astype(np.int32), ranked.T.shape)])
            if top.shape[1] > 2 * self._kept:
                top, places = highest(top, self._kept, when)
                when = xp.take_along_axis(when, places, 1)
            found |= {"highest": top, "highest_hours": when}
        return sums | {name + self.tag: own for name, own in found.items()}

    def finish(self, sums: Sums) -> Numbers:
        """Its rows. A percentile is the lowest value that this share of the hours does not pass."""
        xp, (top, when, over, days) = namespace(self, sums), self._remembered(sums)
        days, rows = xp.where(self.day_hours[:, None] > 0, divided(days, self.day_hours.clip(1)), -np.inf), []
        if self._kept:
            top, places = highest(top, self._kept, when)
            rows.append(top.T[np.array(self.depths, int) - 1])
        if self.ranks:
            rows += map(self._ranked, (top, xp.take_along_axis(when, places, 1)))
            rows += map(self._ranked, highest(days.T, min(max(self.ranks), self.counts[1])))
        return xp.vstack([*rows, over, (days > self.day_limits[:, None, None]).sum(axis=1)])

    def _remembered(self, sums: Sums) -> list[Numbers]:
        return [sums[name + self.tag] for name in ("highest", "highest_hours", "hours_over", "day_sums")]

    def _ranked(self, falling: Numbers) -> Numbers:
        """NaN for a rank that there are too few for."""
        rows = namespace(falling).vstack([falling.T, np.full(len(falling), np.nan)])
        return rows[np.minimum(np.array(self.ranks) - 1, falling.shape[1])]


class YearMeans(Pytree):
    """As `Extremes`, with a row for each year.

    Attributes:
        year: The number of each hour's, or -1 for an hour that is left out.
        used: How many usable hours each has.
    """

    year: Numbers
    used: Numbers

    stored = ".years"

    @property
    def sizes(self) -> list[int]:
        return [len(self.used)]

    @property
    def numbers(self) -> int:
        return len(self.used)

    def start(self, receptors: int) -> Sums:
        return {"year_sums": np.zeros((len(self.used), receptors))}

    def add(self, sums: Sums, hours: Numbers, values: Numbers) -> Sums:
        year = self.year[hours]
        return sums | {"year_sums": added(sums["year_sums"], year.clip(0), values * (year >= 0)[:, None])}

    def finish(self, sums: Sums) -> Numbers:
        return divided(sums["year_sums"], self.used)


class DesignValues(Pytree):
    """As `Extremes`, for the US standards: each year's days are ranked, and each rank is averaged over the years.

    Attributes:
        divisor: Of each day's sum.
        years: The first day of each, and the one after its last.
    """

    day: Numbers
    divisor: Numbers
    ranks: tuple[int, ...] = static()
    years: tuple[tuple[int, int], ...] = static()
    tag: str = static()

    @property
    def stored(self) -> str:
        return f".design{self.tag}"

    @property
    def sizes(self) -> list[int]:
        """For the days' means, and then their highest hours: the design values, each year's, and when those were."""
        return [len(self.ranks), *[len(self.years) * len(self.ranks)] * 2] * 2

    @property
    def numbers(self) -> int:
        return 3 * len(self.divisor) + sum(self.sizes)

    def start(self, receptors: int) -> Sums:
        return {name: np.zeros((len(self.divisor), receptors)) for name in self._names}

    @property
    def _names(self) -> list[str]:
        return [f"design_{name}{self.tag}" for name in ("sums", "peaks", "hours")]

    def add(self, sums: Sums, hours: Numbers, values: Numbers) -> Sums:
        days, peaks, when = (sums[name] for name in self._names)
        found = added(days, self.day[hours], values), *raised(peaks, when, self.day[hours], values, hours)
        return sums | dict(zip(self._names, found, strict=True))

    def finish(self, sums: Sums) -> Numbers:
        xp, (days, peaks, when), rows = namespace(self, sums), (sums[name] for name in self._names), []
        numbers = np.broadcast_to(np.arange(len(days))[:, None], days.shape)
        for values, times in ((divided(days, self.divisor), numbers), (peaks, when)):
            top, dates = [], []
            for year in (slice(*ends) for ends in self.years):
                found, places = (own[:, np.array(self.ranks) - 1] for own in highest(values[year].T, max(self.ranks)))
                top.append(found.T)
                dates.append(xp.take_along_axis(times[year].T, places, 1).T)
            rows += [sum(top) / len(top), *top, *dates]
        return xp.vstack(rows)


Tally = Extremes | YearMeans | DesignValues
