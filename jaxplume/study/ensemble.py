"""Ensembles of all that a run reports."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxplume.execution.driver import Runner, drive
from jaxplume.io.errors import InputError, place, spelled
from jaxplume.io.models.constants import load_model
from jaxplume.io.models.fit_uncertainty import read_doubt, read_fit_uncertainty
from jaxplume.io.models.samples import Samples, read_samples
from jaxplume.io.results.layout import Layout, Variable, at_receptors, described, names, numbered, time_labels
from jaxplume.io.results.result import Average
from jaxplume.io.text.in_memory import TableLike
from jaxplume.job.job import checked_job
from jaxplume.members.accumulator import MemberAccumulator
from jaxplume.members.sampling import Sampler, distribution, drawn
from jaxplume.members.variation import SITE_EFFECT, check_members, quantities, require_variable
from jaxplume.members.workload import MEMORY, MemberWorkload
from jaxplume.physics.model import Model
from jaxplume.physics.site import Receptors, Sources
from jaxplume.physics.weather import Weather
from jaxplume.reporting.catalogue import Entry
from jaxplume.reporting.extremes import DAY_HOURS, ExtremeOptions
from jaxplume.reporting.means import periods_of
from jaxplume.reporting.report import Choice, Report
from jaxplume.reporting.totals import Chemistry
from jaxplume.study.delivery import Out, delivery_of
from jaxplume.study.request import report_of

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
    background: TableLike | None = None,
    no2: Chemistry | None = None,
    percentiles: Sequence[float] = (),
    ranks: Sequence[int] = (),
    hour_limits: Sequence[float] = (),
    day_limits: Sequence[float] = (),
    day_hours: int = DAY_HOURS,
    inversion: Any = None,
    out: Out = None,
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
    kinds = (".nc", ".csv", ".zarr", ".png")
    delivery = delivery_of(out, kinds, scheduler, progress, samples, time_factors, background, inversion)
    if _is_fit(samples):
        fitted = load_model(str(samples), model=model)
        model = fitted if model is None else model.having(fitted.leaves()).replace(**fitted.options())
    vary = {**(vary or {}), **(_site_factor(samples, vary or {}) if site_effect else {})}
    model = (model or load_model()).having(name.removesuffix("_factor") for name in vary)
    job = checked_job(model, sources, receptors, met, method, delivery.names).in_time(time_factors, local_time)
    wanted = ExtremeOptions(percentiles, ranks, hour_limits, day_limits, day_hours)
    report = report_of(job, delivery, background, no2, wanted, inversion)
    job, choice, entries = report.job, report.chosen(of), report.entries(average)
    if not all(0 <= level <= 1 for level in quantiles) or not np.isfinite(thresholds).all():
        raise InputError("Give quantiles from 0 to 1, such as 0.95, and thresholds as finite numbers.")
    if not memory > 0:
        raise InputError(f"The memory is {memory}. Give megabytes, such as {MEMORY:g}.")
    if members is not None:
        delivery.require_room(members * len(job.receptors) * sum(e.variable.values.size for e in entries.values()))
    table, origin = _members(report, samples, vary, members, sampler, seed, uncertainty)
    places = table.places
    check_members(report, table.columns, lambda row: f"{places[row]} (member {row})" if places else f"Member {row}")
    levels, limits = np.unique(np.array(quantiles, float)), np.unique(np.array(thresholds, float))
    drawn_too = any(path.suffix.lower() == ".png" for path in delivery.paths)
    summarised = of or statistics or len(levels) or len(limits) or drawn_too

    def compute(runner: Runner) -> Layout:
        work = MemberWorkload(report, table.columns, average=average, memory=memory)
        drive(work, stored := MemberAccumulator(work, average == "period"), runner, "ensemble", *work.choices)
        variables = {name: _of_members(stored, entry) for name, entry in entries.items()}
        if average != "period":
            periods = periods_of(average, job.stamps, job.good)[0]
            variables |= time_labels(periods)
            variables["hours_used"] = described(("time",), periods.hours_used.astype("i4"), "number of usable hours")
        variables |= _labels(table) | report.catalogue.labels
        variables |= _statistics(stored, choice, levels, limits) if summarised else {}
        variables = at_receptors(job.receptors, variables)
        if table.labels:
            variables["label"] = names("member", table.labels, "name of the member")
            variables["concentration"].attributes["coordinates"] += " label"
        more = origin | report.attributes | ({"of": choice.field.name} if summarised else {})
        return Layout(job.attributes(f"An ensemble of {average} means") | more, variables)

    def draw(path: Path, layout: Layout) -> None:
        from jaxplume.plots.studies import write_ensemble_maps

        write_ensemble_maps(path, layout, choice.field, job.sources, job.receptors)

    return delivery.deliver(job, delivery.table_outputs(draw), compute)


def _is_fit(samples: object) -> bool:
    return isinstance(samples, str | os.PathLike) and Path(samples).suffix.lower() == ".json"


def _site_factor(samples: Any, vary: Mapping[str, str]) -> dict[str, str]:
    flag = spelled("--site-effect")
    if not (_is_fit(samples) and (doubt := read_doubt(samples)) and doubt.scatter.site):
        raise InputError(f"{flag} needs a fit.json as {spelled('--samples')}. Calibrate it with site effects.")
    if SITE_EFFECT in vary:
        raise InputError(f"{flag} varies {SITE_EFFECT} already. Leave it out of {spelled('--vary')}.")
    return {SITE_EFFECT: f"lognormal:1:{np.exp(doubt.scatter.site):.6g}"}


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


def _labels(table: Samples) -> dict[str, Variable]:
    values = np.stack(list(table.columns.values()), axis=1)
    return {
        "sample": described(("member", "quantity"), values, "value in the member"),
        "member": numbered("member", len(values), "row of the member"),
        "quantity": names("quantity", list(table.columns), "what is varied"),
    }


def _members(
    report: Report,
    samples: Any,
    vary: Mapping[str, str],
    count: int | None,
    sampler: Sampler,
    seed: int,
    method: str | None,
) -> tuple[Samples, dict[str, Any]]:
    """With attributes that say how they were drawn. The `method` is that of a fit's uncertainty."""
    known, from_fit = quantities(report), _is_fit(samples)
    table, varying, members = spelled("--samples"), spelled("--vary"), spelled("--members")
    if method and not from_fit:
        raise InputError(f"{spelled('--uncertainty')} chooses within a fit. Give a fit.json as {table}.")
    if samples is not None and not from_fit:
        if vary or count is not None:
            raise InputError(f"A table of samples gives all members. Leave out {varying} and {members}, or the table.")
        return read_samples(samples, known), {}
    if count is None or not (vary or from_fit):
        raise InputError(f"Say which members: give a table as {table}, or give {members} with {varying} or a fit.json.")
    for name in vary:
        require_variable(name, known, varying)
    spreads, fit = {name: distribution(name, text) for name, text in vary.items()}, None
    origin: dict[str, Any] = {"sampler": sampler, "seed": seed}
    origin["distributions"] = " ".join(f"{name}={text}" for name, text in vary.items()) or "none"
    if from_fit:
        fit = load_model(samples, model=report.job.model), read_fit_uncertainty(samples, method)
        if twice := [name for name in fit[1].free if name in vary]:
            raise InputError(f"{place(samples)} varies {twice[0]} already. Leave it out of {varying}.")
        origin["fit_uncertainty"] = fit[1].method
    return Samples(drawn(spreads, fit, count, sampler, seed)), origin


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
