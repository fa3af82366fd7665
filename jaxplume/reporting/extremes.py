"""Percentiles, ranked hours and days, and counts over limits. Only the hours that can still matter are kept."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from jaxplume.execution.storage import State, Storage
from jaxplume.io.errors import InputError, counted, spelled, warn
from jaxplume.io.results.layout import MICROGRAMS, Variable, described, moments
from jaxplume.job.job import Job
from jaxplume.reporting.means import periods_of

DAY_HOURS = 18


@dataclass(frozen=True)
class ExtremeOptions:
    """The keywords of `run` that ask for these."""

    stored_as = "Wanted"
    percentiles: Sequence[float] = ()
    ranks: Sequence[int] = ()
    hour_limits: Sequence[float] = ()
    day_limits: Sequence[float] = ()
    day_hours: int = DAY_HOURS

    def __bool__(self) -> bool:
        return any(map(len, (self.percentiles, self.ranks, self.hour_limits, self.day_limits)))


class Extremes:
    """Of one total in all hours, or in those of one calendar `year`, for one block of receptors at a time.

    Attributes:
        numbers: How many the state holds for each receptor.
    """

    def __init__(self, job: Job, wanted: ExtremeOptions, year: int | None = None) -> None:
        lists = (wanted.percentiles, wanted.ranks, wanted.hour_limits, wanted.day_limits)
        self._levels, ranks, self._hour_limits, self._day_limits = (np.unique(np.array(each, float)) for each in lists)
        self._job, self._ranks, self._tag = (
            job,
            np.nan_to_num(ranks).clip(0, 2**30).astype(int),
            f"_{year}" * bool(year),
        )
        self.good = job.good if year is None else job.good & (years_of(job) == year)
        used = int(self.good.sum())
        if not all(0 < level <= 100 for level in self._levels) or any(0 < level < 1 for level in self._levels):
            raise InputError("Give percentiles from 1 to 100, such as 99.8.")
        if not all(1 <= rank <= job.summary.used and rank % 1 == 0 for rank in ranks):
            raise InputError(f"Give ranks as whole numbers from 1 to the {counted(job.summary.used, 'usable hour')}.")
        if not np.isfinite([*self._hour_limits, *self._day_limits]).all():
            raise InputError("Give limits as finite numbers, in ug/m3.")
        # The nearest rank: the lowest value that this share of the hours does not pass.
        self._depths = np.array([used + 1 - math.ceil(round(level * used / 100, 6)) for level in self._levels], int)
        self._kept = max([0, *self._depths, *self._ranks])
        self._days, self.attributes = 0, dict[str, int]()
        if len(ranks) or len(self._day_limits):
            self._periods, self._owner = periods_of("day", job.stamps, self.good)
            self._days, self._whole = len(self._periods), self._periods.hours_used >= max(wanted.day_hours, 1)
            self.attributes = {"day_hours": wanted.day_hours, "days_counted": int(self._whole.sum())}
            if (short := int(np.sum(~self._whole))) and year is None:
                warn(
                    f"Ranked days and days over a limit leave out {counted(short, 'day')} with fewer than "
                    f"{wanted.day_hours} usable hours. {spelled('--day-hours')} sets that number."
                )
        self._sizes = [len(self._levels), *[len(ranks)] * 4, len(self._hour_limits), len(self._day_limits)]
        self.numbers = 4 * self._kept + self._days + sum(self._sizes)

    def open(self, storage: Storage) -> None:
        shape = sum(self._sizes), len(self._job.receptors)
        self._values = storage.array(f".extremes{self._tag}", ("row", "receptor"), shape)

    def fresh(self, receptors: slice) -> State:
        count = receptors.stop - receptors.start
        state = {
            "highest": np.zeros((count, 0), np.float32),
            "highest_hours": np.zeros((count, 0), np.int32),
            "hours_over": np.zeros((len(self._hour_limits), count)),
            "day_sums": np.zeros((self._days, count)),
        }
        return {name + self._tag: values for name, values in state.items()}

    def add(self, state: State, hours: np.ndarray, values: np.ndarray) -> None:
        """`values` have the axes (hour, receptor)."""
        hours, values = (
            (hours, values) if self.good[hours].all() else (hours[self.good[hours]], values[self.good[hours]])
        )
        for counts, limit in zip(state[f"hours_over{self._tag}"], self._hour_limits, strict=True):
            counts += (values > limit).sum(axis=0)
        for day, row in zip(self._owner[hours] if self._days else (), values, strict=False):
            state[f"day_sums{self._tag}"][day] += row
        if self._kept:
            highest = np.hstack([state[f"highest{self._tag}"], values.T])
            when = np.hstack(
                [state[f"highest_hours{self._tag}"], np.broadcast_to(hours.astype(np.int32), values.T.shape)]
            )
            if highest.shape[1] > 2 * self._kept:
                chosen = np.argpartition(highest, -self._kept, axis=1)[:, -self._kept :]
                highest, when = (np.take_along_axis(each, chosen, axis=1) for each in (highest, when))
            state[f"highest{self._tag}"], state[f"highest_hours{self._tag}"] = highest, when

    def end(self, state: State, receptors: slice) -> None:
        order = np.argsort(-state[f"highest{self._tag}"], axis=1)
        highest, when = (
            np.take_along_axis(state[name + self._tag], order, axis=1).T for name in ("highest", "highest_hours")
        )
        rows = [highest[self._depths - 1], self._ranked(highest), self._ranked(when)]
        days = np.zeros((0, len(order)))
        if self._days:
            days = state[f"day_sums{self._tag}"][self._whole] / self._periods.hours_used[self._whole, None]
            order = np.argsort(-days, axis=0)
            rows += map(self._ranked, (np.take_along_axis(days, order, axis=0), np.flatnonzero(self._whole)[order]))
        rows += [state[f"hours_over{self._tag}"], (days > self._day_limits[:, None, None]).sum(axis=1)]
        self._values[:, receptors] = np.vstack(rows)

    def _ranked(self, falling: np.ndarray) -> np.ndarray:
        """NaN for a rank that there are too few for."""
        return np.vstack([falling, np.full(falling.shape[1], np.nan)])[np.minimum(self._ranks - 1, len(falling))]

    def variables(self, name: str) -> dict[str, Variable]:
        """For a result, in which the total is called `name`."""
        levels, hours, hour_rows, days, day_rows, *counts = np.split(self._values[:], np.cumsum(self._sizes)[:-1])
        found = {}
        if len(levels):
            found["percentile"] = described(("percentile",), self._levels, "share of the usable hours", "percent")
            found[f"{name}_percentile"] = described(
                ("percentile", "receptor"), levels, "percentile {} of the hours", MICROGRAMS
            )
        if len(hours):
            found["rank"] = described(("rank",), self._ranks.astype("i4"), "rank, from the highest")
            spans = (
                ("hour", hours, hour_rows, self._job.ends, "end"),
                ("day", days, day_rows, self._periods.times, "start"),
            )
            for span, values, rows, times, edge in spans:
                seconds, units = moments(times or ())
                seconds = np.append(seconds, np.nan)[np.nan_to_num(rows, nan=-1).astype(int)]
                found[f"{name}_highest_{span}"] = described(
                    ("rank", "receptor"), values, f"highest {span} number {{}}", MICROGRAMS
                )
                found[f"{name}_highest_{span}_time"] = described(
                    ("rank", "receptor"), seconds, f"{edge} of that {span}", **units
                )
        for span, limits, values in zip(("hour", "day"), (self._hour_limits, self._day_limits), counts, strict=True):
            if len(limits):
                found[f"{span}_limit"] = described((f"{span}_limit",), limits, f"limit for one {span}", MICROGRAMS)
                found[f"{name}_{span}s_over"] = described(
                    (f"{span}_limit", "receptor"), values.astype("i4"), f"{span}s over {{}} ug/m3"
                )
        return {key: _with_axis_named(variable) for key, variable in found.items()}


def years_of(job: Job) -> np.ndarray:
    """Each hour's calendar year, or 0 if the weather has no times. Midnight closes the year before."""
    return np.array([stamp.day.year for stamp in job.stamps]) if job.stamps else np.zeros(len(job.good), int)


def _with_axis_named(variable: Variable) -> Variable:
    """A long name stands for all rows, and says in brackets which coordinate tells them apart."""
    long_name = variable.attributes["long_name"].format(f"[{variable.axes[0]}]")
    return variable._replace(attributes=variable.attributes | {"long_name": long_name})
