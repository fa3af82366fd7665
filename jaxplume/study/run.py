"""A whole job, from records to labelled results."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxplume.execution.driver import Runner, drive
from jaxplume.execution.hours import MOST_SUMS, HourWorkload
from jaxplume.io.aermod.deck import Deck, orders_of
from jaxplume.io.errors import listing_warnings
from jaxplume.io.results.layout import MICROGRAMS, Layout, described, run_layout
from jaxplume.io.results.result import Average, Result
from jaxplume.io.text.in_memory import TableLike
from jaxplume.job.job import Job, checked_job
from jaxplume.physics.model import Model
from jaxplume.physics.site import Receptors, Sources
from jaxplume.physics.weather import Weather
from jaxplume.reporting.accumulator import WHOLE, SeriesAccumulator
from jaxplume.reporting.extremes import DAY_HOURS, ExtremeOptions
from jaxplume.reporting.means import Means
from jaxplume.reporting.report import Report
from jaxplume.reporting.totals import Chemistry
from jaxplume.study.deck_outputs import DeckOutputs
from jaxplume.study.delivery import Out, delivery_of
from jaxplume.study.request import levels_and_limits, report_of
from jaxplume.study.run_outputs import run_outputs

if TYPE_CHECKING:
    import xarray

_KINDS = (".nc", ".csv", ".parquet", ".zarr", ".gpkg", ".tif", ".tiff", ".png", ".html")


def run(
    sources: Sources,
    receptors: Receptors,
    met: Weather,
    *,
    model: Model | None = None,
    method: str = "fast",
    average: Average = "hour",
    capture: float = 0.0,
    time_factors: TableLike | None = None,
    local_time: str | None = None,
    background: TableLike | None = None,
    local_background: Any = None,
    no2: Chemistry | None = None,
    percentiles: Sequence[float] = (),
    ranks: Sequence[int] = (),
    hour_limits: Sequence[float] = (),
    day_limits: Sequence[float] = (),
    day_hours: int = DAY_HOURS,
    design_ranks: Sequence[int] = (),
    inversion: Any = None,
    pollutant: str | None = None,
    thresholds: Sequence[float] = (),
    out: Out | Deck = None,
    wide: bool = False,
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
        average: The time over which to take means: "hour", "day", "month", "year" or "period". Or "window", which
            runs from each receptor's own `start` to its `end`. Both dates count, and either may have a time of day.
        capture: A mean is NaN unless at least this share of its hours in the calendar is usable.
        time_factors: Factors on the emissions. Give a table by hour, weekday and month, or an hourly table. Or give a
            factor for each row of the weather, as an array with the axes (time) or (time, group), or as a mapping
            from groups to arrays.
        local_time: The time zone of the factors' hours of the day, if it is not the weather's.
        background: The background [micrograms/m3], as a number, an array with one for each row of the weather, or
            a table. A `TableFile` names a download's own columns. `Photostationary` needs a table or a
            mapping with "nox", "no2" and "ozone".
        local_background: Each receptor's mean background [micrograms/m3], as an array or as the name of its column.
            A `background` is scaled to it, and so gives only the course in time.
        no2: `Arm2()` or `Photostationary(primary_share)` converts each hour's NOx to NO2.
        percentiles: The percentiles of the hours to report, such as 99.79 for a year's 19th-highest.
        ranks: The ranks of the highest hours and days to report, such as 1 and 19.
        hour_limits: The hours above each of these concentrations [micrograms/m3] are counted.
        day_limits: The days above each of these concentrations [micrograms/m3] are counted.
        day_hours: A day with fewer usable hours than this is neither ranked nor counted.
        design_ranks: The ranks of US design values, such as 8. Each whole year's days are ranked by their mean, whose
            sum is divided by at least 18, and by their highest hour. Each rank is then averaged over the years.
        inversion: A result of `invert`, or the path of its file. Its factors multiply the emissions, its constants
            replace the model's, and its background serves unless you give one.
        pollutant: The name of what the sources emit, such as "PM2.5", for files and titles.
        thresholds: Limits for the period's mean, which maps show as contours.
        out: One or several files to write, as for `jaxplume run --out`. A job that is interrupted then resumes when
            it is called again. The result is read as it is needed from a `.zarr` or `.nc` among them. A `Deck`
            writes the files that it asks for, and the Dataset is then empty.
        wide: Whether a CSV file has a row for each receptor and time and a column for each variable, as Parquet has.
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
    if isinstance(out, Deck):
        out = replace(delivery_of(None, (), scheduler, progress, *out.files, time_factors, background), control=out)
    delivery = delivery_of(out, _KINDS, scheduler, progress, time_factors, background, inversion)
    with listing_warnings() as warnings:
        job = checked_job(model, sources, receptors, met, method, delivery.names).in_time(time_factors, local_time)
        wanted = ExtremeOptions(percentiles, ranks, hour_limits, day_limits, day_hours, [*design_ranks] or None)
        report = report_of(job, delivery, background, no2, wanted, inversion, local_background, pollutant)
        report.require(average, capture)
        if isinstance(delivery.control, Deck) and not delivery.paths:
            files, about = DeckOutputs(report, orders_of(delivery.control)), report.job.attributes("AERMOD's files")
            return delivery.deliver(report.job, files.outputs(), files.compute, lambda _: Layout(about, {}))
        limits = levels_and_limits((), thresholds)[1].tolist()
        outputs, averages = run_outputs(report.job, delivery, average, wide, limits, warnings)
        compute = partial(computed, report, averages)
        return delivery.deliver(report.job, outputs, compute, lambda results: run_layout(results[averages[0]]))


def computed(report: Report, averages: Sequence[Average], runner: Runner) -> dict[Average, Result]:
    """A result for each of the `averages`, from one pass over the hours. A Zarr store holds the first."""
    job, means = report.job, {average: _means(report, average, average == averages[0]) for average in averages}
    pairs = [pair for own in means.values() for pair in own.items()]
    accumulator = SeriesAccumulator(report, pairs, [(WHOLE, tally) for tally in report.catalogue.tallies])
    summed = all(map(report.is_linear, averages)) and job.profiles()[0].shape[1] <= MOST_SUMS
    work = HourWorkload(job, summed)
    drive(work, accumulator, runner, "run", averages, *report.choices)
    rows = np.vstack([each[:] for each in accumulator.rows] or [0])
    return {average: _result(report, average, own, rows, runner) for average, own in means.items()}


def _groups(job: Job) -> tuple[str, ...]:
    return tuple(own.name for own in job.sources.overlays) if job.sources.overlays else job.groups


def _means(report: Report, average: Average, shown: bool) -> dict[str, Means]:
    places, periods = {"receptor": len(report.job.receptors)}, report.averaging(average)
    parts = list(report.total.meanings if report.total else ())[: 2 + report.has_own_backgrounds(average)]
    sizes = {"concentration": places | {"group": len(_groups(report.job))}} | dict.fromkeys(parts, places)
    return {name: Means(name if shown else f".{name}_{average}", *periods, own) for name, own in sizes.items()}


def _result(report: Report, average: Average, means: dict[str, Means], rows: np.ndarray, runner: Runner) -> Result:
    job, total, catalogue, main, more = report.job, report.total, report.catalogue, means["concentration"], {}
    if total is not None:
        for name, meaning in total.meanings.items():
            if name in means:
                more[name] = described(("time", "receptor"), means[name].values, meaning, MICROGRAMS)
            else:
                background = np.where(job.good, total.parts(np.zeros((len(job.good), 1)))[2][:, 0], 0)
                more[name] = described(("time",), main.of_series(background), meaning, MICROGRAMS)
    more |= catalogue.labels
    for name, entry in catalogue.entries.items():
        more[name] = entry.variable._replace(values=entry.decoded(rows[entry.variable.values]))
    attributes = job.attributes("Concentrations near the ground") | {"average": average} | report.attributes
    attributes |= runner.attributes
    return Result(main.periods, job.receptors, _groups(job), job.model, attributes, main.values, more)
