"""A whole job, from records to labelled results."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxplume.io.background import Background
from jaxplume.io.errors import InputError, PathLike
from jaxplume.io.layout import MICROGRAMS, described, run_layout
from jaxplume.io.netcdf import to_dataset
from jaxplume.io.result import Average, Result
from jaxplume.physics.model import Model
from jaxplume.physics.site import Receptors, Sources
from jaxplume.physics.weather import Weather
from jaxplume.study.driver import Runner, drive
from jaxplume.study.extremes import DAY_HOURS, Extremes, Wanted
from jaxplume.study.hours import HourWork
from jaxplume.study.job import Job, checked_job
from jaxplume.study.keeping import Keeper, State
from jaxplume.study.means import Means
from jaxplume.study.periods import periods_of
from jaxplume.study.totals import Chemistry, Total

if TYPE_CHECKING:
    import xarray

_MOST_SUMS = 32
"""With more profiles of time factors, their sums take longer than the hours."""


def run(
    sources: Sources,
    receptors: Receptors,
    met: Weather,
    *,
    model: Model | None = None,
    method: str = "fast",
    average: Average = "hour",
    time_factors: PathLike | None = None,
    local_time: str | None = None,
    background: Background | None = None,
    no2: Chemistry | None = None,
    percentiles: Sequence[float] = (),
    ranks: Sequence[int] = (),
    hour_limits: Sequence[float] = (),
    day_limits: Sequence[float] = (),
    day_hours: int = DAY_HOURS,
    progress: bool = True,
) -> "xarray.Dataset":
    """Concentrations for a job of any size, computed in blocks of bounded memory.

    Args:
        sources: Roads or points.
        receptors: Where to compute.
        met: The weather. Calm and missing hours are NaN, and are left out of means.
        model: With its constants. By default `NearSurface()`.
        method: "fast", "exact", or for roads "horst-venkatram" or "briant".
        average: "hour", "day" or "period".
        time_factors: A table of factors on the emissions: by hour, weekday and month, or an hourly series.
        local_time: The time zone of those hours of the day, if it is not the weather's.
        background: [micrograms/m3]: a number or an hourly table. For `Photostationary`, a table or a mapping
            with "nox", "no2" and "ozone".
        no2: `Arm2()` or `Photostationary(primary_share)`, to convert each hour's NOx.
        percentiles: Of the total's hours, such as 99.8.
        ranks: Which of the highest hours and days to find, such as 1 and 19.
        hour_limits: Count the hours above each of these [micrograms/m3].
        day_limits: Count the days above each of these [micrograms/m3].
        day_hours: A day with fewer usable hours is neither ranked nor counted.
        progress: Whether to show a bar.

    Returns:
        `concentration(time, receptor, group)` [micrograms/m3] from the sources, and `hours_used(time)`. With a
        background or `no2`, also `total` or `no2`, and its parts `_sources` and `_background`. The attributes hold
        the constants, the method, and the counts of usable, calm and missing hours.

    Raises:
        InputError: If a value is impossible, or no hour is usable.
    """
    job = checked_job(model, sources, receptors, met, method).in_time(time_factors, local_time)
    job, total = with_total(job, background, no2)
    wanted = Wanted(percentiles, ranks, hour_limits, day_limits, day_hours)
    return to_dataset(run_layout(computed(job, [average], Runner(progress=progress), total, wanted)[average]))


def with_total(job: Job, background: Background | None, no2: Chemistry | None) -> tuple[Job, Total | None]:
    """Hours that lack what the total needs become missing."""
    if background is None and no2 is None:
        return job, None
    total = Total(job, background, no2)
    return job.without(total.gaps), total


def computed(
    job: Job, averages: Sequence[Average], runner: Runner, total: Total | None = None, wanted: Wanted | None = None
) -> dict[Average, Result]:
    """A result for each of the `averages`, from one pass over the hours. A Zarr store holds the first."""
    tally = _RunTally(job, averages, total, Extremes(job, wanted) if wanted else None)
    summed = list(averages) == ["period"] and not wanted and (total is None or total.linear)
    summed = summed and job.profiles()[0].shape[1] <= _MOST_SUMS
    work = HourWork(job, summed, in_order=runner.keeper.in_order and averages[0] == "hour")
    choices = [*([total.attributes, total.columns] if total else []), *([wanted] if wanted else [])]
    drive(work, tally, runner, "run", averages, *choices)
    return {average: tally.result(average) for average in averages}


class _RunTally:
    def __init__(self, job: Job, averages: Sequence[Average], total: Total | None, extremes: Extremes | None) -> None:
        self._job, self._total, self._extremes = job, total, extremes
        sizes = {"concentration": {"receptor": len(job.receptors), "group": len(job.sources.groups)}}
        if total is not None:
            sizes |= {name: {"receptor": len(job.receptors)} for name in (total.name, f"{total.name}_sources")}
        self._means: dict[tuple[Average, str], Means] = {}
        for average in averages:
            periods = periods_of(average, job.stamps, job.good)
            for name, own in sizes.items():
                self._means[average, name] = Means(
                    name if average == averages[0] else f".{name}_{average}", *periods, own
                )
        self._parts: list[Any] = [*self._means.values(), *([extremes] if extremes else [])]
        self.numbers = sum(part.numbers for part in self._parts)

    def open(self, keeper: Keeper) -> None:
        for part in self._parts:
            part.open(keeper)

    def fresh(self, receptors: slice) -> State:
        return {name: values for part in self._parts for name, values in part.fresh(receptors).items()}

    def add(self, state: State, receptors: slice, rows: np.ndarray, values: np.ndarray) -> None:
        wrong = ~np.isfinite(values).all(axis=(1, 2))
        if wrong.any():
            which = f"hour number {rows[wrong].min() + 1}" if len(values) == len(rows) else "some hour"
            raise InputError(
                f"{self._job.names.met}: {which} gives no finite concentration. Look for an extreme value in the "
                "weather, in the emissions or in the constants."
            )
        found, total = {"concentration": values}, self._total
        whole = values.sum(axis=2) if total or self._extremes else values
        if total is not None:
            sources, whole = whole, total.of(rows, whole)
            found[total.name] = whole
            found[f"{total.name}_sources"] = (
                sources if total.linear else np.maximum(whole - total.background[rows, None], 0)
            )
        for (_, name), means in self._means.items():
            means.add(state, receptors, rows, found[name])
        if self._extremes:
            self._extremes.add(state, rows, whole)

    def end(self, state: State, receptors: slice) -> None:
        for part in self._parts:
            part.end(state, receptors)

    def result(self, average: Average) -> Result:
        job, total, main = self._job, self._total, self._means[average, "concentration"]
        more, attributes = {}, dict[str, Any]()
        if total is not None:
            for name, meaning in ((total.name, total.meaning), (f"{total.name}_sources", "part of the sources")):
                more[name] = described(("time", "receptor"), self._means[average, name].values, meaning, MICROGRAMS)
            background = main.of_series(np.where(job.good, total.background, 0))
            more[f"{total.name}_background"] = described(("time",), background, "part of the background", MICROGRAMS)
            attributes |= total.attributes
        if self._extremes:
            more |= self._extremes.variables("total" if total is None else total.name)
            attributes |= self._extremes.attributes
        attributes = job.attributes("Concentrations near the ground") | {"average": average} | attributes
        return Result(main.periods, job.receptors, job.sources.groups, job.model, attributes, main.values, more)
