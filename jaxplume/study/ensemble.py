"""Ensembles of all that a run reports."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxplume.execution.driver import Runner, drive
from jaxplume.io.results.layout import Layout, Variable, at_receptors, described, names, time_labels, usable_hours
from jaxplume.io.results.result import Average
from jaxplume.io.text.in_memory import TableLike
from jaxplume.job.job import checked_job
from jaxplume.members.accumulator import MemberAccumulator
from jaxplume.members.draws import Draws, member_labels
from jaxplume.members.sampling import Sampler
from jaxplume.members.workload import MEMORY, MemberWorkload
from jaxplume.physics.model import Model
from jaxplume.physics.site import Receptors, Sources
from jaxplume.physics.weather import Weather
from jaxplume.reporting.catalogue import Entry
from jaxplume.reporting.extremes import DAY_HOURS, ExtremeOptions
from jaxplume.reporting.report import Choice
from jaxplume.reporting.totals import Chemistry
from jaxplume.study.delivery import Out, delivery_of
from jaxplume.study.request import levels_and_limits, report_of

if TYPE_CHECKING:
    import xarray

_VALUES_AT_ONCE = 2**22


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
    out: Out = None,
    wide: bool = False,
    scheduler: Any = None,
    progress: bool = True,
) -> "xarray.Dataset":
    """What `run` reports, for each member of an ensemble. The other arguments are those of `run`.

    Args:
        samples: A table with a row for each member and a column for each quantity. It may also be the path of a
            `fit.json`, from whose uncertainty the constants are drawn.
        vary: A distribution for each quantity to draw, such as `{"wind_speed_factor": "lognormal:1:1.2"}`.
        members: The number of members to draw.
        sampler: How to draw them: "random" or "sobol".
        seed: The seed of the draws.
        uncertainty: Which uncertainty of a fit to use: "nuts", "bootstrap" or "sandwich". By default it is the first
            of these that the fit has.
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
    kinds = (".nc", ".csv", ".parquet", ".zarr", ".png")
    delivery = delivery_of(out, kinds, scheduler, progress, samples, time_factors, background, inversion)
    draws = Draws(samples, vary or {}, members, sampler, seed, uncertainty, site_effect)
    job = checked_job(draws.model_for(model), sources, receptors, met, method, delivery.names).in_time(
        time_factors, local_time
    )
    wanted = ExtremeOptions(percentiles, ranks, hour_limits, day_limits, day_hours, [*design_ranks] or None)
    report = report_of(job, delivery, background, no2, wanted, inversion, local_background, pollutant)
    report.require(average, capture)
    job, choice, entries = report.job, report.chosen(of, average), report.entries(average)
    levels, limits = levels_and_limits(quantiles, thresholds, memory)
    if members is not None:
        delivery.require_room(members * len(job.receptors) * sum(e.variable.values.size for e in entries.values()))
    table, origin = draws.table(report)
    drawn_too = any(path.suffix.lower() == ".png" for path in delivery.paths)
    summarised = of or statistics or len(levels) or len(limits) or drawn_too

    def compute(runner: Runner) -> Layout:
        work = MemberWorkload(report, table.columns, average=average, memory=memory)
        drive(work, stored := MemberAccumulator(work, average == "period"), runner, "ensemble", *work.choices)
        variables = {name: _of_members(stored, entry) for name, entry in entries.items()}
        if average != "period":
            periods = report.averaging(average)[0]
            variables |= time_labels(periods) | {"hours_used": usable_hours(periods)}
        variables |= member_labels(table) | report.catalogue.labels
        variables |= _statistics(stored, choice, levels, limits) if summarised else {}
        variables = at_receptors(job.receptors, variables)
        if table.labels:
            variables["label"] = names("member", table.labels, "name of the member")
            variables["concentration"].attributes["coordinates"] += " label"
        more = origin | report.attributes | ({"of": choice.field.name} if summarised else {})
        return Layout(job.attributes(f"An ensemble of {average} means") | more | runner.attributes, variables)

    def draw(path: Path, layout: Layout) -> None:
        from jaxplume.plots.studies import write_ensemble_maps

        write_ensemble_maps(path, layout, choice.field, job)

    return delivery.deliver(job, delivery.table_outputs(draw, wide), compute)


class _Rows:
    """One entry of all members' `values`, read a few members at a time."""

    def __init__(self, values: Any, entry: Entry) -> None:
        self._values, self._entry, (axes, self._rows, _) = values, entry, entry.variable
        self._receptors = slice(None if "receptor" in axes else 1)
        self.shape = (values.shape[0], *self._rows.shape, *values.shape[1:2] * ("receptor" in axes))
        self.dtype = entry.decoded(np.zeros(1, values.dtype)).dtype

    def __getitem__(self, members: slice) -> np.ndarray:
        rows, step = np.arange(self.shape[0])[members], max(_VALUES_AT_ONCE // int(np.prod(self._values.shape[1:])), 1)
        parts = [
            self._values[some, self._receptors][..., self._rows]
            for some in np.split(rows, range(step, len(rows), step))
        ]
        return self._entry.decoded(np.moveaxis(np.concatenate(parts), 1, -1)).reshape(len(rows), *self.shape[1:])


def _of_members(stored: MemberAccumulator, entry: Entry) -> Variable:
    axes, rows, attributes = entry.variable
    return Variable(("member", *axes), _Rows(stored.values, entry) if rows.any() else stored.first, attributes)


def _statistics(
    stored: MemberAccumulator, choice: Choice, levels: np.ndarray, limits: np.ndarray
) -> dict[str, Variable]:
    values, parts = stored.first if stored.values is None else stored.values, []
    (count, receptors, *rows), unit = values.shape, choice.field.unit
    for start in range(0, receptors, step := max(_VALUES_AT_ONCE // (count * int(np.prod(rows))), 1)):
        block = np.atleast_3d(values[:, start : start + step])[..., choice.row].astype(float)
        spread = block.std(axis=0, ddof=1) if count > 1 else np.full(block.shape[1], np.nan)
        above = np.array([(block > limit).mean(axis=0) for limit in limits]).reshape(-1, block.shape[1])
        above[:, np.isnan(block).any(axis=0)] = np.nan
        parts.append((block.mean(axis=0), spread, np.quantile(block, levels, axis=0), above))
    mean, spread, quantiles, above = (np.concatenate(part, axis=-1) for part in zip(*parts, strict=True))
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
