"""From the options that ask for extremes to their tallies, and to the variables that the tallies' rows become."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jaxplume.io.errors import InputError, counted, spelled, warn
from jaxplume.io.results.layout import MICROGRAMS, Variable, described, moments
from jaxplume.job.job import Job
from jaxplume.physics.stamps import Calendar
from jaxplume.reporting.blocks import design_values
from jaxplume.reporting.means import periods_of, stubs
from jaxplume.reporting.people import People
from jaxplume.reporting.tallies import Extremes, Means, Tally

DAY_HOURS = 18
"""A day needs so many usable hours to be ranked or counted, which are three quarters of it."""

_BY_YEAR = "Limits apply to a calendar year, so use the variables that end in _by_year. The others pool all years."


@dataclass(frozen=True)
class ExtremeOptions:
    """The keywords of `run` that ask for extremes."""

    stored_as = "Wanted"
    percentiles: Sequence[float] = ()
    ranks: Sequence[int] = ()
    hour_limits: Sequence[float] = ()
    day_limits: Sequence[float] = ()
    day_hours: int = DAY_HOURS
    design_ranks: Sequence[int] | None = None
    day_percentiles: Sequence[float] | None = None

    def __bool__(self) -> bool:
        lists = self.percentiles, self.ranks, self.hour_limits, self.day_limits
        return any(map(len, lists)) or bool(self.design_ranks or self.day_percentiles)


class Entry(NamedTuple):
    """A variable that is made of the rows of tallies.

    Attributes:
        variable: Its values are the numbers of those rows.
        seconds: If the rows hold the numbers of hours or days, this has the time of each.
        people: If it is each person's mean of those rows, this says who lives where.
    """

    variable: Variable
    seconds: np.ndarray | None = None
    people: People | None = None

    def decoded(self, values: np.ndarray) -> np.ndarray:
        """The `values` of its rows, as a result has them."""
        if self.people is not None:
            return np.asarray(self.people.mean(values))
        if self.seconds is not None:
            return np.append(self.seconds, np.nan)[np.nan_to_num(values, nan=-1).astype(int)]
        return values.astype("i4") if self.variable.attributes["units"] == "1" else values

    def after(self, rows: int) -> "Entry":
        """The entry with so many other `rows` before its own."""
        return self._replace(variable=self.variable._replace(values=self.variable.values + rows))


class Catalogue:
    """The extremes that are `wanted` of a total with this `name`.

    Attributes:
        entries: They go by their names in a result. Their rows are those of all `tallies`, one after another.
        labels: The variables that are the same at all receptors.
        attributes, notes: What a result and its summary say of them.
        choices: What decides the numbers, besides the job and what is wanted.
    """

    def __init__(self, job: Job, wanted: ExtremeOptions, name: str) -> None:
        self.tallies: list[Tally] = []
        self.entries: dict[str, Entry] = {}
        self.labels: dict[str, Variable] = {}
        self.attributes: dict[str, Any] = {}
        self.notes: list[str] = []
        self.choices: list[object] = []
        if not wanted:
            return
        self._job = job
        self._name = name
        self._day_hours = wanted.day_hours
        checked = _checked(wanted, int(job.good.sum()))
        self._levels, self._day_levels, self._ranks, self._hour_limits, self._day_limits = checked
        pooled = self._extremes(np.ones_like(job.good), ".extremes")
        self._add_pooled(pooled)
        self._comment_on(pooled)
        if job.stamps is not None:
            self._add_years()
        if wanted.design_ranks:
            self._add_design(np.unique(np.array(wanted.design_ranks, float)))

    @property
    def row_count(self) -> int:
        """That of all tallies."""
        return sum(sum(tally.sizes) for tally in self.tallies)

    def _extremes(self, among: np.ndarray, name: str) -> Extremes:
        """The tally of the usable hours `among` some. Its shapes do not depend on which of them are usable."""
        good = self._job.good & among
        day = np.zeros(len(good), int)
        day_hours = np.zeros(0, int)
        if len(self._ranks) or len(self._day_limits) or len(self._day_levels):
            days, day = periods_of("day", self._job.stamps, good)
            day_hours = days.hours_used * (days.hours_used >= self._day_hours)
        ranks = tuple(map(int, self._ranks))
        return Extremes(
            good,
            day,
            day_hours,
            self._hour_limits,
            self._day_limits,
            _depths(self._levels, good.sum()),
            day_depths=_depths(self._day_levels, np.count_nonzero(day_hours)),
            ranks=ranks,
            kept=max((0, *ranks, *_depths(self._levels, among.sum()).tolist())),
            name=name,
        )

    def _comment_on(self, tally: Extremes) -> None:
        if len(tally.depths):  # Percentile 99.8 of a year is its 18th-highest hour, though often quoted for the 19th.
            pairs = (f"{depth:,} for {level:g}" for level, depth in zip(self._levels, tally.depths, strict=True))
            self.notes.append(
                f"Among the {counted(int(tally.good.sum()), 'usable hour')}, a percentile's rank from the highest is "
                f"{', '.join(pairs)}. A limit that may be exceeded in 18 hours is tested by rank 19, which "
                f"{spelled('--ranks')} gives."
            )
        days = int(np.count_nonzero(tally.day_hours))
        if len(tally.day_depths):
            pairs = (
                f"{depth:,} for {level:g}" for level, depth in zip(self._day_levels, tally.day_depths, strict=True)
            )
            self.notes.append(
                f"Among the {counted(days, 'day')} with enough hours, a percentile's rank from the highest is "
                f"{', '.join(pairs)}."
            )
        if len(tally.day_hours):
            self.attributes = {"day_hours": self._day_hours, "days_counted": days}
        if short := len(tally.day_hours) - days:
            warn(
                f"Ranked days and days over a limit leave out {counted(short, 'day')} with fewer than "
                f"{self._day_hours} usable hours. {spelled('--day-hours')} sets that number."
            )

    def _enter(
        self, key: str, axis: str, rows: np.ndarray, meaning: str, seconds: np.ndarray | None = None, **units: str
    ) -> None:
        """The `meaning` may have braces for the label on the `axis`."""
        variable = described((axis, "receptor"), rows, meaning.format(f"[{axis}]"), **{"units": MICROGRAMS} | units)
        self.entries[f"{self._name}_{key}"] = Entry(variable, seconds)

    def _add_pooled(self, tally: Extremes) -> None:
        self.tallies.append(tally)
        by_kind = np.split(np.arange(self.row_count), np.cumsum(tally.sizes)[:-1])
        levels, *ranked, hours_over, days_over, day_levels = by_kind
        if len(levels):
            self.labels["percentile"] = described(("percentile",), self._levels, "share of the usable hours", "percent")
            self._enter("percentile", "percentile", levels, "percentile {} of the hours")
        if len(day_levels):
            axis = "day_percentile"
            self.labels[axis] = described((axis,), self._day_levels, "share of the days that count", "percent")
            self._enter(axis, axis, day_levels, "percentile {} of the daily means")
        if tally.ranks:
            self.labels["rank"] = described(("rank",), self._ranks.astype("i4"), "rank, from the highest")
            starts = periods_of("day", self._job.stamps, self._job.good)[0].times
            for span, times, edge, first in (("hour", self._job.ends, "end", 0), ("day", starts, "start", 2)):
                seconds, units = moments(times or ())
                self._enter(f"highest_{span}", "rank", ranked[first], f"highest {span} number {{}}")
                when = ranked[first + 1]
                self._enter(f"highest_{span}_time", "rank", when, f"{edge} of that {span}", seconds, **units)
        for span, limits, rows in (("hour", self._hour_limits, hours_over), ("day", self._day_limits, days_over)):
            if len(limits):
                axis = f"{span}_limit"
                self.labels[axis] = described((axis,), limits, f"limit for one {span}", MICROGRAMS)
                self._enter(f"{span}s_over", axis, rows, f"{span}s over {{}} ug/m3", units="1")

    def _add_years(self) -> None:
        """Limits apply to a calendar year, so weather of several also gets the mean and the extremes of each."""
        year_of_hour = Calendar.of(self._job.stamps or ()).starts.astype("M8[Y]").astype(int) + 1970
        years, hours = np.unique(year_of_hour, return_counts=True)
        good = self._job.good & ~np.isin(year_of_hour, years[stubs(hours, "year")])
        if (good != self._job.good).any():
            self.choices.append(good)
        years, used = np.unique(year_of_hour[good], return_counts=True)
        if len(years) < 2:
            return
        self.notes.append(_BY_YEAR)
        self.labels["year"] = described(("year",), years.astype("i4"), "calendar year", None)
        meaning = "number of usable hours in the year"
        self.labels["hours_used_by_year"] = described(("year",), used.astype("i4"), meaning)
        pooled = dict(self.entries)
        numbers = np.arange(len(years))
        first_rows = self.row_count * (numbers[:, None] + 1)
        self.tallies += [self._extremes(year_of_hour == year, f".extremes_{year}") for year in years]
        self._enter("by_year", "year", self.row_count + numbers, "mean in {}")
        self.tallies.append(Means(np.where(good, np.searchsorted(years, year_of_hour), -1), used, name=".years"))
        for key, ((axes, rows, attributes), seconds, _) in pooled.items():
            attributes = attributes | {"long_name": f"{attributes['long_name']} in [year]"}
            self.entries[f"{key}_by_year"] = Entry(Variable(("year", *axes), first_rows + rows, attributes), seconds)

    def _add_design(self, ranks: np.ndarray) -> None:
        if not all(rank >= 1 and rank % 1 == 0 for rank in ranks):
            raise InputError("Give the ranks of design values as whole numbers, such as 8.")
        rows = self.row_count + np.arange(len(ranks))
        tally = design_values(self._job, [*map(int, ranks)])
        self.tallies.append(tally)
        first_hour = (self._job.stamps or ())[0]
        if self._job.hours.absent or (first_hour.day_of_year, first_hour.hour) != (1, 1):
            # Stores from release 2 have other days and years for such weather, and must not match.
            self.choices += [tally.divisor, tally.years]
        self.labels["design_rank"] = described(("design_rank",), ranks.astype("i4"), "rank among a year's days")
        meaning = "of rank {}, averaged over the years"
        self._enter("design_day", "design_rank", rows, f"daily mean {meaning}")
        self._enter("design_hour", "design_rank", rows + sum(tally.sizes[:3]), f"daily highest hour {meaning}")


def _depths(levels: np.ndarray, count: int | np.integer) -> np.ndarray:
    """Each percentile's rank from the highest, among so many values."""
    return np.array([count + 1 - math.ceil(round(level * count / 100, 6)) for level in levels], int)


def _checked(wanted: ExtremeOptions, hours: int) -> list[np.ndarray]:
    """The percentiles of hours and of days, the ranks and the two kinds of limit, each in order."""
    lists = (wanted.percentiles, wanted.day_percentiles or (), wanted.ranks, wanted.hour_limits, wanted.day_limits)
    found = [np.unique(np.array(each, float)) for each in lists]
    levels, day_levels, ranks, *limits = found
    if not all(1 <= level <= 100 for level in (*levels, *day_levels)):
        raise InputError("Give percentiles from 1 to 100, such as 99.79.")
    if not all(1 <= rank <= hours and rank % 1 == 0 for rank in ranks):
        raise InputError(f"Give ranks as whole numbers from 1 to the {counted(hours, 'usable hour')}.")
    if not np.isfinite(np.concatenate(limits)).all():
        raise InputError("Give limits as finite numbers, in ug/m3.")
    return found
