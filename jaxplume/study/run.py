"""A whole job, from records to labelled results."""

from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxplume.execution.driver import Runner, drive
from jaxplume.execution.hours import HourWorkload
from jaxplume.execution.storage import State, Storage
from jaxplume.io.errors import InputError, listing_warnings
from jaxplume.io.results.layout import MICROGRAMS, described, run_layout
from jaxplume.io.results.result import Average, Result
from jaxplume.io.text.in_memory import TableLike
from jaxplume.job.job import Job, checked_job
from jaxplume.physics.model import Model
from jaxplume.physics.site import Receptors, Sources
from jaxplume.physics.weather import Weather
from jaxplume.reporting.extremes import DAY_HOURS, ExtremeOptions, Extremes
from jaxplume.reporting.means import Means, periods_of
from jaxplume.reporting.totals import Chemistry, Total, with_total
from jaxplume.reporting.years import NOTE, Years, usable_years
from jaxplume.study.delivery import Out, delivery_of
from jaxplume.study.run_outputs import run_outputs

if TYPE_CHECKING:
    import xarray

_KINDS = (".nc", ".csv", ".zarr", ".gpkg", ".tif", ".tiff", ".png", ".html")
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
    time_factors: TableLike | None = None,
    local_time: str | None = None,
    background: TableLike | None = None,
    no2: Chemistry | None = None,
    percentiles: Sequence[float] = (),
    ranks: Sequence[int] = (),
    hour_limits: Sequence[float] = (),
    day_limits: Sequence[float] = (),
    day_hours: int = DAY_HOURS,
    out: Out = None,
    scheduler: Any = None,
    progress: bool = True,
) -> "xarray.Dataset":
    """Concentrations for a job of any size, computed in blocks of bounded memory.

    Args:
        sources: The roads, points or stacks.
        receptors: The places at which to compute.
        met: The weather. Calm and missing hours are NaN, and are left out of means.
        model: The model, with its constants. By default it is `NearSurface()`.
        method: "fast" or "exact". Roads also take "horst-venkatram" and "briant".
        average: The time over which to take means: "hour", "day" or "period".
        time_factors: Factors on the emissions. Give a table by hour, weekday and month, or an hourly table. Or give a
            factor for each row of the weather, as an array with the axes (time) or (time, group), or as a mapping
            from groups to arrays.
        local_time: The time zone of the factors' hours of the day, if it is not the weather's.
        background: The background [micrograms/m3], as a number, an array with one for each row of the weather, or
            a table. A `TableFile` names a download's own columns. `Photostationary` needs a table or a
            mapping with "nox", "no2" and "ozone".
        no2: `Arm2()` or `Photostationary(primary_share)` converts each hour's NOx to NO2.
        percentiles: The percentiles of the hours to report, such as 99.8.
        ranks: The ranks of the highest hours and days to report, such as 1 and 19.
        hour_limits: The hours above each of these concentrations [micrograms/m3] are counted.
        day_limits: The days above each of these concentrations [micrograms/m3] are counted.
        day_hours: A day with fewer usable hours than this is neither ranked nor counted.
        out: One or several files to write, as for `jaxplume run --out`. A job that is interrupted then resumes when
            it is called again. The result is read as it is needed from a `.zarr` or `.nc` among them.
        scheduler: A Dask client, or the address of a scheduler, on whose workers to compute.
        progress: Whether to show a progress bar.

    Returns:
        A Dataset with `concentration(time, receptor, group)` [micrograms/m3] from the sources, and `hours_used(time)`.
        A background or `no2` adds `total` or `no2`, with its parts `_sources` and `_background`. The attributes hold
        the constants, the method, and the counts of usable, calm and missing hours, and `notes` says what was assumed.
        With several calendar years, each percentile, rank and count has a twin that ends in `_by_year`.

    Raises:
        InputError: If a value is impossible, or no hour is usable.
    """
    delivery = delivery_of(out, _KINDS, scheduler, progress, time_factors, background)
    with listing_warnings() as warnings:
        job = checked_job(model, sources, receptors, met, method, delivery.names).in_time(time_factors, local_time)
        job, total = with_total(job, background, no2)
        if total is not None and "solar_radiation" in total.attributes:
            delivery.runner.say(f"The solar radiation is {total.attributes['solar_radiation']}.")
        wanted = ExtremeOptions(percentiles, ranks, hour_limits, day_limits, day_hours)
        job = job.noting([NOTE] * (bool(wanted) and len(usable_years(job)) > 1))
        outputs, averages = run_outputs(job, delivery, average, warnings)
        compute = partial(computed, job, averages, total=total, wanted=wanted)
        return delivery.deliver(job, outputs, compute, lambda results: run_layout(results[averages[0]]))


def computed(
    job: Job,
    averages: Sequence[Average],
    runner: Runner,
    total: Total | None = None,
    wanted: ExtremeOptions | None = None,
) -> dict[Average, Result]:
    """A result for each of the `averages`, from one pass over the hours. A Zarr store holds the first."""
    accumulator = _RunAccumulator(job, averages, total, wanted)
    summed = list(averages) == ["period"] and not wanted and (total is None or total.linear)
    summed = summed and job.profiles()[0].shape[1] <= _MOST_SUMS
    work = HourWorkload(job, summed, in_order=runner.storage.in_order and averages[0] == "hour")
    choices = [*([total.attributes, total.columns] if total else []), *([wanted] if wanted else [])]
    drive(work, accumulator, runner, "run", averages, *choices)
    return {average: accumulator.result(average) for average in averages}


class _RunAccumulator:
    def __init__(
        self, job: Job, averages: Sequence[Average], total: Total | None, wanted: ExtremeOptions | None
    ) -> None:
        self._job, self._total = job, total
        self._extremes: list[Any] = [Extremes(job, wanted)] if wanted else []
        self._extremes += [Years(job, wanted)] if wanted and len(usable_years(job)) > 1 else []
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
        self._parts: list[Any] = [*self._means.values(), *self._extremes]
        self.numbers = sum(part.numbers for part in self._parts)

    def open(self, storage: Storage) -> None:
        for part in self._parts:
            part.open(storage)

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
        for part in self._extremes:
            part.add(state, rows, whole)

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
        for part in self._extremes:
            more |= part.variables("total" if total is None else total.name)
        attributes |= self._extremes[0].attributes if self._extremes else {}
        attributes = job.attributes("Concentrations near the ground") | {"average": average} | attributes
        return Result(main.periods, job.receptors, job.sources.groups, job.model, attributes, main.values, more)
