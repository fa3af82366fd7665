"""From the options that ask for extremes to their tallies, and to the variables that the tallies' rows become."""

import math
from typing import Any, NamedTuple

import numpy as np

from jaxplume.io.errors import InputError, counted, spelled, warn
from jaxplume.io.results.layout import MICROGRAMS, Variable, described, moments
from jaxplume.job.job import Job
from jaxplume.physics.stamps import Calendar
from jaxplume.reporting.blocks import design_values
from jaxplume.reporting.extremes import ExtremeOptions, Extremes, Tally, YearMeans
from jaxplume.reporting.means import periods_of, stubs

_BY_YEAR = "Limits apply to a calendar year, so use the variables that end in _by_year. The others pool all years."


class Entry(NamedTuple):
    """A variable that is made of rows of reported values. Each row has a number for each receptor.

    Attributes:
        variable: Its values are the numbers of those rows.
        seconds: For a time, that of each hour or day that a row can name.
    """

    variable: Variable
    seconds: np.ndarray | None = None

    def decoded(self, values: np.ndarray) -> np.ndarray:
        """As a result has them."""
        if self.seconds is not None:
            return np.append(self.seconds, np.nan)[np.nan_to_num(values, nan=-1).astype(int)]
        return values.astype("i4") if self.variable.attributes["units"] == "1" else values

    def after(self, rows: int) -> "Entry":
        """With so many other rows before its own."""
        return self._replace(variable=self.variable._replace(values=self.variable.values + rows))


class Catalogue:
    """What is `wanted` of a total with this `name`.

    Attributes:
        entries: By their names in a result. Their rows are those of all `tallies`, one after another.
        labels: The variables that are the same at all receptors.
        attributes, notes: For a result, and for its summary.
        choices: What decides the numbers, besides the job and what is wanted.
    """

    def __init__(self, job: Job, wanted: ExtremeOptions, name: str) -> None:
        self.tallies, self.entries, self.labels = list[Tally](), dict[str, Entry](), dict[str, Variable]()
        self.attributes, self.notes = dict[str, Any](), list[str]()
        self.choices = list[Any]()
        if not wanted:
            return
        self._job, self._day_hours = job, wanted.day_hours
        self._levels, self._ranks, *self._limits = _checked(wanted, job.summary.used)
        self.tallies.append(whole := self._extremes(job.good, ""))
        self._describe(whole, name)
        if whole.depths:
            self._note_ranks(whole)
        if len(whole.day_hours):
            self.attributes = {"day_hours": wanted.day_hours, "days_counted": whole.counts[1]}
        if short := len(whole.day_hours) - whole.counts[1]:
            warn(
                f"Ranked days and days over a limit leave out {counted(short, 'day')} with fewer than "
                f"{wanted.day_hours} usable hours. {spelled('--day-hours')} sets that number."
            )
        self._add_years(name, sum(whole.sizes))
        if wanted.design_ranks:
            self._add_design(name, np.unique(np.array(wanted.design_ranks, float)))

    def _extremes(self, good: np.ndarray, tag: str) -> Extremes:
        used, day, hours = int(good.sum()), np.zeros(len(good), int), np.zeros(0, int)
        if len(self._ranks) or len(self._limits[1]):
            days, day = periods_of("day", self._job.stamps, good)
            hours = days.hours_used * (days.hours_used >= self._day_hours)
        depths = tuple(used + 1 - math.ceil(round(level * used / 100, 6)) for level in self._levels)
        ranks, counts = tuple(map(int, self._ranks)), (used, int(np.count_nonzero(hours)))
        hourly, daily = self._limits
        return Extremes(good, day, hours, hourly, daily, depths=depths, ranks=ranks, counts=counts, tag=tag)

    def _note_ranks(self, tally: Extremes) -> None:
        """Percentile 99.8 of a year is its 18th-highest hour, though it is often quoted for the 19th."""
        pairs = ", ".join(f"{depth:,} for {level:g}" for level, depth in zip(self._levels, tally.depths, strict=True))
        self.notes.append(
            f"Among the {counted(tally.counts[0], 'usable hour')}, a percentile's rank from the highest is {pairs}. "
            f"A limit that may be exceeded in 18 hours is tested by rank 19, which {spelled('--ranks')} gives."
        )

    def _describe(self, tally: Extremes, name: str) -> None:
        levels, *ranked, hours_over, days_over = np.split(np.arange(sum(tally.sizes)), np.cumsum(tally.sizes)[:-1])

        def enter(key: str, axis: str, rows: np.ndarray, meaning: str, seconds: Any = None, **units: Any) -> None:
            variable = described((axis, "receptor"), rows, meaning.format(f"[{axis}]"), **units)
            self.entries[f"{name}_{key}"] = Entry(variable, seconds)

        if len(levels):
            self.labels["percentile"] = described(("percentile",), self._levels, "share of the usable hours", "percent")
            enter("percentile", "percentile", levels, "percentile {} of the hours", units=MICROGRAMS)
        if tally.ranks:
            self.labels["rank"] = described(("rank",), self._ranks.astype("i4"), "rank, from the highest")
            starts = periods_of("day", self._job.stamps, self._job.good)[0].times
            for span, times, edge, first in (("hour", self._job.ends, "end", 0), ("day", starts, "start", 2)):
                seconds, units = moments(times or ())
                enter(f"highest_{span}", "rank", ranked[first], f"highest {span} number {{}}", units=MICROGRAMS)
                enter(f"highest_{span}_time", "rank", ranked[first + 1], f"{edge} of that {span}", seconds, **units)
        for span, limits, rows in zip(("hour", "day"), self._limits, (hours_over, days_over), strict=True):
            if len(limits):
                axis = f"{span}_limit"
                self.labels[axis] = described((axis,), limits, f"limit for one {span}", MICROGRAMS)
                enter(f"{span}s_over", axis, rows, f"{span}s over {{}} ug/m3")

    def _add_years(self, name: str, size: int) -> None:
        """Limits apply to a calendar year, so weather of several also gets the mean and the extremes of each."""
        if self._job.stamps is None:
            return
        each = Calendar.of(self._job.stamps).starts.astype("M8[Y]").astype(int) + 1970
        years, rows = np.unique(each, return_counts=True)
        good = self._job.good & ~np.isin(each, years[stubs(rows, "year")])
        if (good != self._job.good).any():
            self.choices.append(good)
        years, used = np.unique(each[good], return_counts=True)
        if len(years) < 2:
            return
        self.notes.append(_BY_YEAR)
        self.tallies += [self._extremes(good & (each == year), f"_{year}") for year in years]
        self.tallies.append(YearMeans(np.where(good, np.searchsorted(years, each), -1), used))
        self.labels["year"] = described(("year",), years.astype("i4"), "calendar year", None)
        self.labels["hours_used_by_year"] = described(
            ("year",), used.astype("i4"), "number of usable hours in the year"
        )
        pooled, number = dict(self.entries), np.arange(len(years))
        means = described(("year", "receptor"), size * (len(years) + 1) + number, "mean in [year]", MICROGRAMS)
        self.entries[f"{name}_by_year"] = Entry(means)
        for key, ((axes, rows, attributes), seconds) in pooled.items():
            attributes = attributes | {"long_name": f"{attributes['long_name']} in [year]"}
            variable = Variable(("year", *axes), rows + size * (number[:, None] + 1), attributes)
            self.entries[f"{key}_by_year"] = Entry(variable, seconds)

    def _add_design(self, name: str, ranks: np.ndarray) -> None:
        if not all(rank >= 1 and rank % 1 == 0 for rank in ranks):
            raise InputError("Give the ranks of design values as whole numbers, such as 8.")
        first = sum(sum(tally.sizes) for tally in self.tallies)
        self.tallies.append(tally := design_values(self._job, [*map(int, ranks)]))
        first_hour = (self._job.stamps or ())[0]
        if self._job.hours.absent or (first_hour.day_of_year, first_hour.hour) != (1, 1):
            # Stores from release 2 have other days and years for such weather, and must not match.
            self.choices += [tally.divisor, tally.years]
        self.labels["design_rank"] = described(("design_rank",), ranks.astype("i4"), "rank among a year's days")
        for span, start, what in (("day", 0, "mean"), ("hour", sum(tally.sizes[:3]), "highest hour")):
            meaning = f"daily {what} of rank [design_rank], averaged over the years"
            rows = first + start + np.arange(len(ranks))
            self.entries[f"{name}_design_{span}"] = Entry(
                described(("design_rank", "receptor"), rows, meaning, MICROGRAMS)
            )


def _checked(wanted: ExtremeOptions, hours: int) -> list[np.ndarray]:
    lists = (wanted.percentiles, wanted.ranks, wanted.hour_limits, wanted.day_limits)
    levels, ranks, *limits = found = [np.unique(np.array(each, float)) for each in lists]
    if not all(1 <= level <= 100 for level in levels):
        raise InputError("Give percentiles from 1 to 100, such as 99.79.")
    if not all(1 <= rank <= hours and rank % 1 == 0 for rank in ranks):
        raise InputError(f"Give ranks as whole numbers from 1 to the {counted(hours, 'usable hour')}.")
    if not np.isfinite(np.concatenate(limits)).all():
        raise InputError("Give limits as finite numbers, in ug/m3.")
    return found
