"""Ensembles of all that a run reports."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from jaxplume.execution.accumulator import MEAN, ROWS
from jaxplume.execution.driver import Runner, drive
from jaxplume.execution.workload import MEMORY, Workload
from jaxplume.io.results.disk_array import Readable
from jaxplume.io.results.layout import Layout, Variable, at_receptors, described, names, time_labels, usable_hours
from jaxplume.io.results.result import Average
from jaxplume.io.text.in_memory import TableLike
from jaxplume.members.draws import Draws, member_labels
from jaxplume.members.members import Members
from jaxplume.members.sampling import Sampler
from jaxplume.members.variation import quantities
from jaxplume.physics.model import Model
from jaxplume.physics.site import Receptors, Sources
from jaxplume.physics.weather import Weather
from jaxplume.plots import PICTURES
from jaxplume.reporting.catalogue import DAY_HOURS, Entry
from jaxplume.reporting.report import Choice
from jaxplume.reporting.totals import Chemistry, ReceptorColumn
from jaxplume.study.delivery import Out, Scheduler, delivery_of
from jaxplume.study.pollutants import Pollutants, for_each_pollutant
from jaxplume.study.request import InversionLike, Request, levels_and_limits

if TYPE_CHECKING:
    import xarray
    from matplotlib.figure import Figure

_KINDS = (".nc", ".csv", ".parquet", ".zarr", *PICTURES)

_VALUES_AT_ONCE = 2**22
"""So many are read from the members' rows at a time, which bounds the memory."""


@for_each_pollutant
def ensemble(
    sources: Sources,
    receptors: Receptors,
    met: Weather,
    *,
    samples: TableLike | None = None,
    vary: Mapping[str, str] | None = None,
    members: int | None = None,
    sampler: Sampler = "random",
    seed: int = 0,
    uncertainty: str | None = None,
    site_effect: bool = False,
    of: str | None = None,
    statistics: bool = False,
    quantiles: Sequence[float] = (),
    thresholds: Sequence[float] = (),
    memory: float = MEMORY,
    model: Model | None = None,
    method: str = "fast",
    time_factors: TableLike | None = None,
    local_time: str | None = None,
    average: Average = "period",
    capture: float = 0.0,
    person: str | None = None,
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
    out: Out = None,
    wide: bool = False,
    scheduler: Scheduler = None,
    progress: bool = True,
) -> "xarray.Dataset":
    """What `run` reports, for each member of an ensemble. The other arguments are those of `run`.

    Args:
        samples: A table with a row for each member and a column for each quantity. It may also be the path of a
            `fit.json`, from whose uncertainty the constants are drawn.
        vary: A distribution for each quantity to draw, such as `{"wind_speed_factor": "lognormal:1:1.2"}`.
        members: The number of members to draw. With an `inversion`, they also draw its factors, background and
            constants from its uncertainty.
        sampler: How to draw them: "random" or "sobol".
        seed: The seed of the draws.
        uncertainty: Which uncertainty of a fit to use: "nuts", "bootstrap" or "sandwich". By default it is the first
            of these that the fit has. With "none", all members keep the estimates of an `inversion`.
        site_effect: Whether each member also draws a `site_factor` on all that the sources add, from the scatter
            between sites of a fit with site effects.
        of: The variable that the statistics are of, such as "no2_percentile". If it has several rows, add the label
            of one, as in "no2_percentile_99.8". By default it is the period mean of NO2, or else of the total.
        statistics: Whether to add its `mean` and its `spread` over the members.
        quantiles: Levels from 0 to 1, at which to add its quantiles, under its name with `_quantile`.
        thresholds: Values of it, for each of which to add `exceedance_probability`.
        memory: The memory for one batch of members [megabytes]. At the default, a GPU takes an eighth of its own.

    Returns:
        A Dataset with `concentration(member, receptor)` [micrograms/m3] from all groups, `sample(member, quantity)`,
        and each total and extreme of `run` with a first axis `member`. Means over hours or days have `time` next.

    Raises:
        InputError: If a member has an impossible value. That is checked before any work.
    """
    request = Request.among(locals())
    delivery = delivery_of(out, _KINDS, scheduler, progress, samples, time_factors, background, inversion)
    draws = Draws(samples, vary or {}, members, sampler, seed, uncertainty, site_effect)
    request = replace(request, draws_from_inversion=draws.varies_inversion)
    report = replace(request, model=draws.model_for(model)).report(sources, receptors, met, delivery)
    job = report.job
    choice = report.chosen(of, average)
    entries = report.entries(average)
    levels, limits = levels_and_limits(quantiles, thresholds, memory)
    if members is not None:
        delivery.require_room(members * len(job.receptors) * sum(e.variable.values.size for e in entries.values()))
    table, origin = draws.table(report)
    has_picture = any(path.suffix.lower() in PICTURES for path in delivery.paths)
    has_statistics = of or statistics or len(levels) or len(limits) or has_picture
    arrays: dict[str, Readable] = {}

    def compute(runner: Runner) -> Layout:
        is_period = average == "period"
        work = Workload(job, report.of_all_groups(average), Members(quantities(report), table.columns), memory)
        # An ensemble of the period's means keeps the fingerprint that it had in the first release.
        choices = "ensemble", *work.members.tables, *report.choices, *(() if is_period else (average, None))
        arrays.update(drive(work, runner, *choices, mean_apart=is_period))
        variables = {name: _of_members(arrays, entry) for name, entry in entries.items()}
        if not is_period:
            variables |= time_labels(report.periods(average)) | {"hours_used": usable_hours(report.periods(average))}
        variables |= member_labels(table) | report.catalogue.labels
        about = job.attributes(f"An ensemble of {average} means") | origin | report.attributes
        if has_statistics:
            variables |= _statistics(arrays, choice, levels, limits)
            about["of"] = choice.field.name
        variables = at_receptors(job.receptors, variables)
        if table.labels:
            variables["label"] = names("member", table.labels, "name of the member")
            variables["concentration"].attributes["coordinates"] += " label"
        return Layout(about | runner.attributes, variables)

    def draw(layout: Layout) -> "Figure":
        from jaxplume.plots.studies import ensemble_figure

        return ensemble_figure(layout, choice.field, job, lambda: np.hstack(list(_chosen_blocks(arrays, choice))))

    return delivery.deliver(job, delivery.table_outputs(draw, wide), compute)


class _EntryValues:
    """One `entry` among the `rows` of all members, which is read a few members at a time."""

    def __init__(self, rows: Readable, entry: Entry) -> None:
        self._rows = rows
        self._entry = entry
        has_receptors = "receptor" in entry.variable.axes
        self._receptors = slice(None if has_receptors else 1)
        self.shape = (rows.shape[0], *entry.variable.values.shape, *(rows.shape[1:2] if has_receptors else ()))
        self.dtype = entry.decoded(np.zeros(1, rows.dtype)).dtype

    def __getitem__(self, members: slice) -> np.ndarray:
        indices = np.arange(self.shape[0])[members]
        step = max(_VALUES_AT_ONCE // math.prod(self._rows.shape[1:]), 1)
        parts = [
            self._rows[some, self._receptors][..., self._entry.variable.values]
            for some in np.split(indices, range(step, len(indices), step))
        ]
        return self._entry.decoded(np.moveaxis(np.concatenate(parts), 1, -1)).reshape(len(indices), *self.shape[1:])


def _of_members(arrays: Mapping[str, Readable], entry: Entry) -> Variable:
    axes, rows, attributes = entry.variable
    return Variable(("member", *axes), _EntryValues(arrays[ROWS], entry) if rows.any() else arrays[MEAN], attributes)


def _chosen_blocks(arrays: Mapping[str, Readable], choice: Choice) -> Iterable[np.ndarray]:
    """The chosen row of all members, with the axes (member, receptor), for a few receptors at a time."""
    rows = arrays[ROWS if ROWS in arrays else MEAN]
    count, receptors, *others = rows.shape
    step = max(_VALUES_AT_ONCE // (count * math.prod(others)), 1)
    starts = range(0, receptors, step)
    blocks = (np.atleast_3d(rows[:, start : start + step])[..., choice.row].astype(float) for start in starts)
    if choice.people is None:
        return blocks
    return [np.asarray(choice.people.mean(np.hstack(list(blocks))))]  # A person's addresses may be in any block.


def _statistics(
    arrays: Mapping[str, Readable], choice: Choice, levels: np.ndarray, limits: np.ndarray
) -> dict[str, Variable]:
    """Those of the chosen row over the members."""
    parts = [over_members(block, levels, limits) for block in _chosen_blocks(arrays, choice)]
    mean, spread, quantiles, above = (np.concatenate(part, axis=-1) for part in zip(*parts, strict=True))
    unit = choice.field.unit
    variables = {
        "mean": described(("receptor",), mean, "mean over the members", unit),
        "spread": described(("receptor",), spread, "standard deviation over the members", unit),
    }
    if len(levels):
        variables["quantile"] = described(("quantile",), levels, "share of the members below")
        variables[f"{choice.variable}_quantile"] = described(("quantile", "receptor"), quantiles, "quantile", unit)
    if len(limits):
        variables["threshold"] = described(("threshold",), limits, "threshold", unit)
        variables["exceedance_probability"] = described(("threshold", "receptor"), above, "share of the members above")
    return variables


def over_members(values: np.ndarray, levels: np.ndarray, limits: np.ndarray) -> tuple[np.ndarray, ...]:
    """Along the first axis: the mean, the standard deviation, the quantiles, and the share above each limit."""
    mean = values.mean(axis=0)
    spread = values.std(axis=0, ddof=1) if len(values) > 1 else np.nan * mean
    above = np.reshape([(values > limit).mean(axis=0) for limit in limits], (-1, *mean.shape))
    return mean, spread, np.quantile(values, levels, axis=0), np.where(np.isnan(mean), np.nan, above)
