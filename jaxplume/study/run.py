"""A whole job, from records to labelled results."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from jaxplume.execution.driver import Runner, drive
from jaxplume.execution.workload import Workload
from jaxplume.io.aermod.deck import Deck, orders_of
from jaxplume.io.errors import InputError, listing_warnings
from jaxplume.io.results.disk_array import Readable
from jaxplume.io.results.layout import MICROGRAMS, PERSON, Layout, Variable, described, run_layout
from jaxplume.io.results.result import Average, Result
from jaxplume.io.text.in_memory import TableLike
from jaxplume.physics.model import Model
from jaxplume.physics.site import Receptors, Sources
from jaxplume.physics.weather import Weather
from jaxplume.plots import PICTURES
from jaxplume.reporting.catalogue import DAY_HOURS
from jaxplume.reporting.report import Report
from jaxplume.reporting.tallies import BY_GROUP, PARTS, Tally
from jaxplume.reporting.totals import Chemistry, ReceptorColumn
from jaxplume.study.deck_outputs import DeckOutputs
from jaxplume.study.delivery import Out, Scheduler, delivery_of
from jaxplume.study.pollutants import Pollutants, for_each_pollutant
from jaxplume.study.request import InversionLike, Request, levels_and_limits
from jaxplume.study.run_outputs import run_outputs

if TYPE_CHECKING:
    import xarray

_KINDS = (".nc", ".csv", ".parquet", ".zarr", ".gpkg", ".tif", ".tiff", *PICTURES, ".html")


@for_each_pollutant
def run(
    sources: Sources,
    receptors: Receptors,
    met: Weather,
    *,
    model: Model | None = None,
    method: str = "fast",
    average: Average = "hour",
    capture: float = 0.0,
    person: str | None = None,
    time_factors: TableLike | None = None,
    local_time: str | None = None,
    background: TableLike | None = None,
    local_background: ReceptorColumn | None = None,
    no2: Chemistry | None = None,
    percentiles: Sequence[float] = (),
    ranks: Sequence[int] = (),
    hour_limits: Sequence[float] = (),
    day_limits: Sequence[float] = (),
    day_hours: int = DAY_HOURS,
    design_ranks: Sequence[int] = (),
    day_percentiles: Sequence[float] = (),
    inversion: InversionLike = None,
    pollutant: Pollutants = None,
    thresholds: Sequence[float] = (),
    out: Out | Deck = None,
    wide: bool = False,
    scheduler: Scheduler = None,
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
        person: With windows, the receptors' column that says who lives there. Each address then also has its person's
            mean over all of them, weighted by usable hours, as `person_concentration` and `person_total` or
            `person_no2`.
        time_factors: Factors on the emissions. Give a table by hour, weekday and month, or an hourly table. Or give a
            factor for each row of the weather, as an array with the axes (time) or (time, group), or as a mapping
            from groups to arrays.
        local_time: The time zone of the factors' hours of the day, if it is not the weather's.
        background: The background [micrograms/m3], as a number, an array with one for each row of the weather, or
            a table. A `TableFile` names a download's own columns. `Photostationary` needs a table or a
            mapping with "nox", "no2" and "ozone", and `Dutch` one with "no2" and "ozone".
        local_background: Each receptor's mean background [micrograms/m3], as an array or as the name of its column.
            A `background` is scaled to it, and so gives only the course in time.
        no2: `Arm2()` or `Photostationary(primary_share)` converts each hour's NOx to NO2, and
            `Dutch(primary_share)` the annual mean.
        percentiles: The percentiles of the hours to report, such as 99.79 for a year's 19th-highest.
        ranks: The ranks of the highest hours and days to report, such as 1 and 19.
        hour_limits: The hours above each of these concentrations [micrograms/m3] are counted.
        day_limits: The days above each of these concentrations [micrograms/m3] are counted.
        day_hours: A day with fewer usable hours than this is neither ranked nor counted.
        design_ranks: The ranks of US design values, such as 8. Each whole year's days are ranked by their mean, whose
            sum is divided by at least 18, and by their highest hour. Each rank is then averaged over the years.
        day_percentiles: The percentiles of the daily means to report, such as 90.4 for a year's 36th-highest.
        inversion: A result of `invert`, or the path of its file. Its factors multiply the emissions, its constants
            replace the model's, and its background serves unless you give one.
        pollutant: The name of what the sources emit, such as "PM2.5", for files and titles. For several, give a
            mapping from each name to the arguments that are its own, such as `sources`, `no2` and `background`. The
            result then has a last axis `pollutant`.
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
    request = Request.among(locals())
    if isinstance(out, Deck):
        out = replace(delivery_of(None, (), scheduler, progress, *out.files, time_factors, background), control=out)
    delivery = delivery_of(out, _KINDS, scheduler, progress, time_factors, background, inversion)
    with listing_warnings() as warnings:
        report = request.report(sources, receptors, met, delivery)
        if isinstance(delivery.control, Deck) and not delivery.paths:
            if report.total and report.total.is_of_means:
                raise InputError("A deck's files need NO2 in each hour. For the Dutch formula, name another output.")
            files = DeckOutputs(report, orders_of(delivery.control))
            empty = Layout(report.job.attributes("AERMOD's files"), {})
            return delivery.deliver(report.job, files.outputs(), files.compute, lambda _: empty)
        limits = levels_and_limits((), thresholds)[1].tolist()
        outputs, averages = run_outputs(report.job, delivery, average, wide, limits, warnings)
        compute = partial(computed, report, averages)
        return delivery.deliver(report.job, outputs, compute, lambda results: run_layout(results[averages[0]]))


def computed(report: Report, averages: Sequence[Average], runner: Runner) -> dict[Average, Result]:
    """A result for each of the `averages`, from one pass over the hours. A Zarr store holds the first."""
    means = {average: _means(report, average, is_hidden=average != averages[0]) for average in averages}
    tallies = [tally for each in means.values() for tally in each.values()] + report.catalogue.tallies
    reduction = report.by_group(tallies, is_period=set(averages) == {"period"})
    arrays = drive(Workload(report.job, reduction), runner, "run", averages, *report.choices)
    catalogue = report.catalogue
    rows = np.vstack([arrays[tally.name][:] for tally in catalogue.tallies] or [np.zeros(0)])
    extremes = catalogue.labels | {
        name: entry.variable._replace(values=entry.decoded(rows[entry.variable.values]))
        for name, entry in catalogue.entries.items()
    }

    def result(average: Average) -> Result:
        job = report.job
        values = {name: arrays[tally.name] for name, tally in means[average].items()}
        groups = tuple(overlay.name for overlay in job.sources.overlays or ()) or job.groups
        about = job.attributes("Concentrations near the ground") | {"average": average}
        about |= report.attributes | runner.attributes
        more = _totals(report, average, values) | _of_people(report, average, values) | extremes
        return Result(report.periods(average), job.receptors, groups, job.model, about, values["concentration"], more)

    return {average: result(average) for average in averages}


def _means(report: Report, average: Average, is_hidden: bool) -> dict[str, Tally]:
    """The tallies by the names of their variables. A background that is the same at all receptors needs none."""
    series = (BY_GROUP, *PARTS) if report.has_own_backgrounds(average) else (BY_GROUP, *PARTS[:2])
    return {
        name: report.means(average).replace(name=f".{name}_{average}" if is_hidden else name, series=each)
        for name, each in zip(report.meanings, series, strict=False)
    }


def _of_people(report: Report, average: Average, values: Mapping[str, Readable]) -> dict[str, Variable]:
    """Each person's means. Groups that do not add up have only that of their total."""
    found = {}
    for name, entry in report.entries(average).items() if report.people else ():
        if entry.people is not None:
            means = values[name.removeprefix(PERSON)][:]
            if means.ndim == 2 or report.job.adds_up:
                found[name] = entry.variable._replace(values=entry.decoded(np.atleast_3d(means).sum(axis=2)))
    return found


def _totals(report: Report, average: Average, values: Mapping[str, Readable]) -> dict[str, Variable]:
    """The means of the total and of its parts."""
    if report.total is None:
        return {}
    found = {}
    for name, meaning in report.total.meanings.items():
        if name in values:
            found[name] = described(("time", "receptor"), values[name], meaning, MICROGRAMS)
        else:
            hours = np.flatnonzero(report.job.good)
            background = report.total.at(hours).parts(np.zeros((len(hours), 1)))[2]
            found[name] = described(("time",), report.means(average).of(hours, background)[:, 0], meaning, MICROGRAMS)
    return found
