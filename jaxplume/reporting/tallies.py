"""Means, percentiles, ranked hours and days, and counts over limits, as pure functions of the hours.

Each is a tally, which takes the hours in blocks of any size and keeps only what can still matter. Its result has rows,
and a row is one reported value at each receptor.
"""

from dataclasses import KW_ONLY
from typing import Self, TypeAlias

import numpy as np

from jaxplume.reporting.arrays import added, divided, highest, namespace, raised
from jaxplume.runtime.pytree import AnyArray, Pytree, static

BY_GROUP = "by group"
EMITTED = "emitted"
PARTS = ("total", "from the sources", "from the background")

Series: TypeAlias = str | int
"""What is tallied: the sources' concentration `BY_GROUP`, its sum as it is `EMITTED`, or one of the total's `PARTS`.

A number is a deck's group, as AERMOD reports it.
"""

Sums: TypeAlias = tuple[AnyArray, ...]


class Tally(Pytree):
    """It remembers some `Sums` of one `series`. Checkpoints keep those, so their names and shapes must stay.

    Attributes:
        name: That of its result beside a checkpoint.
    """

    _: KW_ONLY
    name: str = static(default="")
    series: Series = static(default=PARTS[0])

    @property
    def keys(self) -> tuple[str, ...]:
        """The names of its sums in a checkpoint."""
        raise NotImplementedError

    @property
    def sizes(self) -> list[int]:
        """How many rows of each kind its result has."""
        raise NotImplementedError

    @property
    def numbers(self) -> int:
        """How many it holds for each receptor."""
        raise NotImplementedError

    def start(self, shape: tuple[int, ...]) -> Sums:
        """The sums before any hour. The `shape` is that of one hour's values, whose first axis is the receptor."""
        raise NotImplementedError

    def add(self, sums: Sums, hours: AnyArray, values: AnyArray) -> Sums:
        """The `sums`, which are used up, with the `values` of further `hours`. An unusable hour's values are 0."""
        raise NotImplementedError

    def finish(self, sums: Sums) -> AnyArray:
        """The result, with the axes (row, receptor)."""
        raise NotImplementedError

    def at(self, receptors: slice) -> Self:
        """The tally for some of the receptors."""
        return self

    def of(self, hours: AnyArray, values: AnyArray) -> AnyArray:
        """The result for all `hours` at once."""
        return self.finish(self.add(self.start(values.shape[1:]), hours, values))


class Means(Tally):
    """A row for each period. For one period, a single row of values may hold the sum of the hours.

    Attributes:
        owner: The period of each hour, or -1 if it has none. With a `window`, it is the hour's number since 1970.
        divisor: That of each period's sum, and with a `window` of each receptor's. Where it is 0 there is no mean.
        window: Each receptor's first hour, and the one after its last.
        is_hourly: Whether each hour is a period, so that a run can write its values as they come.
    """

    owner: AnyArray
    divisor: AnyArray
    window: AnyArray | None = None
    is_hourly: bool = static(default=False)

    @property
    def keys(self) -> tuple[str, ...]:
        return (self.name,)

    @property
    def sizes(self) -> list[int]:
        return [len(self.divisor)]

    @property
    def numbers(self) -> int:
        return 1 if self.is_hourly else len(self.divisor)

    def start(self, shape: tuple[int, ...]) -> Sums:
        return (namespace(self).zeros((len(self.divisor), *shape)),)

    def add(self, sums: Sums, hours: AnyArray, values: AnyArray) -> Sums:
        if self.window is None:
            return (added(sums[0], self.owner[hours], values),)
        hour = self.owner[hours][:, None]
        inside = (hour >= self.window[0]) & (hour < self.window[1])
        counted = namespace(self, values).where(inside.T, values.T, 0).T
        return (sums[0] + counted.sum(axis=0, dtype=float),)

    def finish(self, sums: Sums) -> AnyArray:
        return divided(sums[0], self.divisor.T)

    def at(self, receptors: slice) -> Self:
        if self.window is None:
            return self
        return self.replace(divisor=self.divisor[:, receptors], window=self.window[:, receptors])


class Extremes(Tally):
    """Percentiles, ranks and counts of the hours that are `good`, which are all usable ones or those of a year.

    Attributes:
        day: The day to which each hour belongs.
        day_hours: The usable hours of each day, or 0 if they are too few.
        depths, day_depths: For each percentile of the hours and of the days, its rank from the highest.
        kept: So many of the highest hours hold all percentiles and ranks.
    """

    good: AnyArray
    day: AnyArray
    day_hours: AnyArray
    hour_limits: AnyArray
    day_limits: AnyArray
    depths: AnyArray
    ranks: tuple[int, ...] = static()
    kept: int = static()
    day_depths: AnyArray | tuple[()] = ()

    @property
    def keys(self) -> tuple[str, ...]:
        ending = self.name.removeprefix(".extremes")
        return tuple(key + ending for key in ("highest", "highest_hours", "hours_over", "day_sums"))

    @property
    def sizes(self) -> list[int]:
        """They are percentiles, hours and days with when they were, hours and days over, and percentiles of days."""
        over = len(self.hour_limits), len(self.day_limits)
        return [len(self.depths), *[len(self.ranks)] * 4, *over, len(self.day_depths)]

    @property
    def numbers(self) -> int:
        return 4 * self.kept + len(self.day_hours) + sum(self.sizes)

    def start(self, shape: tuple[int, ...]) -> Sums:
        top = np.zeros((*shape, 0), np.float32)
        over = np.zeros((len(self.hour_limits), *shape))
        return top, top.astype(np.int32), over, namespace(self).zeros((len(self.day_hours), *shape))

    def add(self, sums: Sums, hours: AnyArray, values: AnyArray) -> Sums:
        xp = namespace(self, values)
        top, when, over, days = sums
        good = self.good[hours][:, None]
        ranked = xp.where(good, values, -np.inf)
        over = over + (ranked > self.hour_limits[:, None, None]).sum(axis=1)
        if len(days):
            days = added(days, self.day[hours], xp.where(good, values, 0))
        if self.kept:
            top = xp.hstack([top, ranked.T])
            when = xp.hstack([when, xp.broadcast_to(hours.astype(np.int32), ranked.T.shape)])
        if top.shape[1] > 2 * self.kept:
            top, when = highest(top, when, self.kept)
        return top, when, over, days

    def finish(self, sums: Sums) -> AnyArray:
        """A percentile is the lowest value that this share of the hours does not pass."""
        xp = namespace(self, sums)
        top, when, over, days = sums
        days = xp.where(self.day_hours[:, None] > 0, divided(days, self.day_hours), -np.inf)
        rows = []
        if self.kept:
            top, when = highest(top, when, self.kept)
            rows.append(top.T[self.depths - 1])
        if self.ranks:
            rows += _ranked(top, when, self.ranks)
            rows += _ranked(days.T, np.arange(len(days)), self.ranks)
        rows += [over, (days > self.day_limits[:, None, None]).sum(axis=1)]
        if len(self.day_depths):
            chosen = xp.sort(days, axis=0)[-xp.asarray(self.day_depths)]
            rows.append(xp.where(chosen > -np.inf, chosen, np.nan))
        return xp.vstack(rows)


class DesignValues(Tally):
    """For the US standards, each year's days are ranked, and each rank is averaged over the years.

    Attributes:
        day: The day to which each hour belongs.
        divisor: That of each day's sum.
        years: The first day of each, and the one after its last.
    """

    day: AnyArray
    divisor: AnyArray
    ranks: tuple[int, ...] = static()
    years: tuple[tuple[int, int], ...] = static()

    @property
    def keys(self) -> tuple[str, ...]:
        ending = self.name.removeprefix(".design")
        return tuple(key + ending for key in ("design_sums", "design_peaks", "design_hours"))

    @property
    def sizes(self) -> list[int]:
        """They are the design values, each year's, and when those were: of the days' means, and then of their peaks."""
        return [len(self.ranks), *[len(self.years) * len(self.ranks)] * 2] * 2

    @property
    def numbers(self) -> int:
        return 3 * len(self.divisor) + sum(self.sizes)

    def start(self, shape: tuple[int, ...]) -> Sums:
        return tuple(namespace(self).zeros((len(self.divisor), *shape)) for _ in self.keys)

    def add(self, sums: Sums, hours: AnyArray, values: AnyArray) -> Sums:
        days, peaks, when = sums
        return added(days, self.day[hours], values), *raised(peaks, when, self.day[hours], values, hours)

    def finish(self, sums: Sums) -> AnyArray:
        days, peaks, when = sums
        years = [slice(*ends) for ends in self.years]
        rows = []
        for values, times in ((divided(days, self.divisor), np.arange(len(days))), (peaks, when)):
            tops, dates = zip(*(_ranked(values[year].T, times[year].T, self.ranks) for year in years), strict=True)
            rows += [sum(tops) / len(tops), *tops, *dates]
        return namespace(self, sums).vstack(rows)


def _ranked(values: AnyArray, times: AnyArray, ranks: tuple[int, ...]) -> list[AnyArray]:
    """The rows of these `ranks` among each receptor's `values`, and those of their `times`.

    Both are NaN for a rank that there are too few values for. One of minus infinity does not count.
    """
    top, when = highest(values, times, max(ranks))
    places = np.minimum(ranks, top.shape[1]) - 1
    exists = (places + 1 == ranks) & (top[:, places] > -np.inf)
    return [namespace(top).where(exists, found[:, places], np.nan).T for found in (top, when)]
