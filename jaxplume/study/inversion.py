"""Which emissions explain the monitors."""

from datetime import datetime
from itertools import combinations, compress
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxplume.execution.driver import Runner
from jaxplume.io.errors import InputError, PathLike, counted, noting, place, quoted, warn
from jaxplume.io.results.layout import MICROGRAMS, Layout, described, names
from jaxplume.io.series.measurements import read_monitors
from jaxplume.io.text.in_memory import TableLike, as_file
from jaxplume.job.hours import averaged
from jaxplume.job.job import Job, checked_job
from jaxplume.physics.model import Model
from jaxplume.physics.site import Receptors, Sources
from jaxplume.physics.weather import Weather
from jaxplume.study.delivery import Out, delivery_of
from jaxplume.study.regression import LEVEL, Estimate, regress
from jaxplume.study.run import computed

if TYPE_CHECKING:
    import xarray

_ENOUGH_DAYS = 7
_ALIKE = 0.95
_UNSEEN = 1e-9
"""A group that never adds this share of the largest reading is not seen."""


def invert(
    sources: Sources,
    receptors: Receptors,
    met: Weather,
    monitors: TableLike,
    *,
    model: Model | None = None,
    method: str = "fast",
    time_factors: TableLike | None = None,
    local_time: str | None = None,
    out: Out = None,
    scheduler: Any = None,
    progress: bool = True,
) -> "xarray.Dataset":
    """A factor on each group's emissions, and a constant background, from the readings of monitors.

    The other arguments are those of `run`.

    Args:
        monitors: A table with the columns `time`, `name` and `concentration`. Each name is that of a receptor.
            A reading that is longer than an hour is compared with the mean of its usable hours.

    Returns:
        A Dataset with `factor(group)` and `background`, the `_lower` and `_upper` ends of their 90 % intervals, and
        `determined(group)`. Groups that cannot be told apart also get an `InputWarning`.

    Raises:
        InputError: If the readings are faulty or too few.
    """
    delivery = delivery_of(out, (".nc", ".csv"), scheduler, progress, monitors, time_factors)
    job = checked_job(model, sources, receptors, met, method, delivery.names).in_time(time_factors, local_time)
    table = as_file(monitors, "monitors")
    return delivery.deliver(job, delivery.table_outputs(), lambda _: _estimated(job, table, delivery.runner))


def _estimated(job: Job, monitors: PathLike, runner: Runner) -> Layout:
    """Only the receptors that have readings are computed."""
    if job.receptors.name is None or job.stamps is None:
        raise InputError(
            f"{job.names.receptors}: monitors are found by name and time. Give the receptors a column name."
        )
    with noting() as notes:
        readings = read_monitors(monitors, job.receptors.name, job.met.clock)
    job, groups, where, hours = job.noting(notes), job.sources.groups, place(monitors), dict[datetime, int]()
    stamps, wanted = job.stamps or (), {end for ends in readings.hours for end in ends}
    for row, stamp in enumerate(stamps):
        if hours.setdefault(stamp.end, row) != row and stamp.end in wanted:
            raise InputError(f"{job.names.met}: two hours end at {stamp.end}, so a reading fits both. Remove one.")
    present = [np.array([hours[end] for end in ends if end in hours], int) for ends in readings.hours]
    spans, gap = [own[job.good[own]] for own in present], np.isnan(readings.concentration)
    has_weather, hour = np.array([len(own) > 0 for own in present]), np.array([[*own, -1][0] for own in spans])
    used = ~gap & (hour >= 0)
    counts = {
        "readings_used": int(used.sum()),
        "readings_empty": int(gap.sum()),
        "readings_without_weather": int(np.sum(~gap & ~has_weather)),
        "readings_in_unusable_hours": int(np.sum(~gap & has_weather & ~used)),
    }
    account = "{:,} readings used, {:,} empty, {:,} at times that the weather lacks, {:,} in calm or missing hours"
    runner.say(account := account.format(*counts.values()))
    if used.sum() < len(groups) + 3 or len(set(hour[used])) < 3:
        raise InputError(
            f"{where}: too few readings. {account}. Give more, at the times at which the weather's hours end."
        )
    rows, monitor = np.unique(readings.receptor[used], return_inverse=True)
    hourly, lengths = computed(job.at(rows), ["hour"], runner)["hour"].values, np.array(list(map(len, spans)))[used]
    picked = hourly[np.concatenate(list(compress(spans, used))), np.repeat(monitor, lengths)]
    modelled = averaged(picked.astype(float), lengths)
    observed, day = readings.concentration[used], np.array([stamps[row].day.toordinal() for row in hour[used]])
    by_day = len(set(day)) >= _ENOUGH_DAYS
    if not by_day:
        warn(f"{where}: with {counted(len(set(day)), 'day')} of readings, the intervals take each hour as independent.")

    seen = np.r_[modelled.max(axis=0) > _UNSEEN * np.abs(observed).max(), True]
    design = np.c_[modelled, np.ones(len(observed))][:, seen]
    estimate = regress(design, observed, day if by_day else hour[used])
    value, lower, upper = (np.full(len(seen), unknown) for unknown in (np.nan, 0.0, np.inf))
    value[seen], lower[seen], upper[seen] = estimate[:3]
    labels = [*(f"group {quoted(group)}" for group in groups), "the background"]
    determined = seen.copy()
    determined[seen] = _told_apart(estimate, [label for label, kept in zip(labels, seen, strict=True) if kept], where)
    for label in np.array(labels)[~seen]:
        warn(f"{where}: {label} never reaches a monitor, so it has no factor.")

    variables = {"group": names("group", groups, "source group")}
    for ending, values, meaning in (
        ("", value, ""),
        ("_lower", lower, "lower end of "),
        ("_upper", upper, "upper end of "),
    ):
        variables[f"factor{ending}"] = described(("group",), values[:-1], f"{meaning}the factor on the emissions")
        variables[f"background{ending}"] = described((), np.array(values[-1]), f"{meaning}the background", MICROGRAMS)
    variables["determined"] = described(("group",), determined[:-1].astype("i1"), "1 if told apart from the others")
    error = float(np.sqrt(np.mean((observed - design @ estimate.value) ** 2)))
    variables["rms_error"] = described((), np.array(error), "root mean square error of the fit", MICROGRAMS)
    more = {"level": LEVEL, "independent": "days" if by_day else "hours", **counts}
    return Layout(job.attributes("Emissions estimated from monitors") | more, variables)


def _told_apart(estimate: Estimate, labels: list[str], where: str) -> np.ndarray:
    """Warns of those that are not: their errors go together, and an interval is as wide as half its estimate.

    Several groups can also mimic one, with no two of them alike.
    """
    wide = estimate.upper - estimate.lower > estimate.value / 2
    apart = np.ones(len(labels), bool)
    for first, second in combinations(range(len(labels)), 2):
        if abs(estimate.correlation[first, second]) > _ALIKE and (wide[first] or wide[second]):
            apart[[first, second]] = False
            warn(
                f"{where}: {labels[first]} and {labels[second]} cannot be told apart; only their sum is known. "
                "Merge groups that lie together, or add a monitor between them."
            )
    for index in np.flatnonzero(apart & wide & (estimate.inflation > 1 / (1 - _ALIKE**2))):
        apart[index] = False
        warn(f"{where}: {labels[index]} cannot be told apart from a mix of the others. Merge groups, or add monitors.")
    return apart
