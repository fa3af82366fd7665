"""Several scenarios of sources at the same receptors, and the change between them."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxplume.execution.driver import Runner
from jaxplume.execution.workload import MEMORY
from jaxplume.io.errors import InputError, listing_warnings, quoted, spelled, warn
from jaxplume.io.results.fields import Field, scenario_fields
from jaxplume.io.results.joining import joined_attributes
from jaxplume.io.results.layout import (
    MICROGRAMS,
    Layout,
    Variable,
    at_receptors,
    described,
    names,
    time_labels,
    usable_hours,
)
from jaxplume.io.results.result import Average, Result
from jaxplume.io.site.carried import column_of
from jaxplume.io.site.joining import joined
from jaxplume.io.text.in_memory import TableLike
from jaxplume.job.job import Job
from jaxplume.job.value_checks import check_records
from jaxplume.members.draws import Draws, member_labels
from jaxplume.members.sampling import Sampler
from jaxplume.members.variation import Table, quantities
from jaxplume.physics.model import Model
from jaxplume.physics.site import Receptors, Sources
from jaxplume.physics.weather import Weather
from jaxplume.plots import PICTURES
from jaxplume.reporting.catalogue import DAY_HOURS
from jaxplume.reporting.report import Choice, Report
from jaxplume.reporting.totals import Chemistry, ReceptorColumn
from jaxplume.study.delivery import Delivery, Out, Output, Scheduler, delivery_of
from jaxplume.study.ensemble import over_members
from jaxplume.study.member_rows import member_rows
from jaxplume.study.pollutants import Pollutants, for_each_pollutant
from jaxplume.study.request import InversionLike, Request, levels_and_limits
from jaxplume.study.run import computed
from jaxplume.study.run_outputs import GIS_KINDS, Layer, gis_output

if TYPE_CHECKING:
    import xarray

_KINDS = (".nc", ".csv", ".parquet", *PICTURES, ".html", *GIS_KINDS)
_AXES = ("scenario", "receptor")
_RANGE = (0.05, 0.5, 0.95)
_OWN = ("background", "local_background", "no2", "time_factors", "local_time")
"""The arguments that a scenario may have besides its sources."""


@for_each_pollutant
def compare(
    scenarios: Mapping[str, Sources | Mapping[str, Any]],
    receptors: Receptors,
    met: Weather,
    *,
    of: str | None = None,
    weight: ReceptorColumn | None = None,
    thresholds: Sequence[float] = (),
    samples: TableLike | None = None,
    vary: Mapping[str, str] | None = None,
    members: int | None = None,
    sampler: Sampler = "random",
    seed: int = 0,
    uncertainty: str | None = None,
    site_effect: bool = False,
    statistics: bool = False,
    quantiles: Sequence[float] = (),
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
    """What `run` reports for each scenario, and its change. The other arguments are those of `run` and `ensemble`.

    Args:
        scenarios: The sources of each, by its name. All are compared with the first. In place of its sources, a
            scenario may have a mapping with `sources`, and with its own `background`, `local_background`, `no2`,
            `time_factors` or `local_time`. An hour that one scenario's background lacks is left out of all.
        of: The variable whose change is wanted, as for `ensemble`.
        weight: A weight for each receptor, such as its population, as an array or as the name of its column.
        thresholds: Limits for that variable. Maps show them, and `weight_above` sums the weights beyond each.
        quantiles: The levels of `change_quantile`. By default they are 0.05, 0.5 and 0.95.

    Returns:
        A Dataset with each variable of `run` under a first axis `scenario`, each group's `share` of the sources' mean,
        and `change(scenario, receptor)`. A `weight` adds `weighted_mean(scenario)`. Members are the same in all
        scenarios, and add `member_change(member, scenario, receptor)` and `change_quantile`.

    Raises:
        InputError: If there are fewer than two scenarios, or they mix roads and points.
    """
    request = Request.among(locals())
    sources, own = _apart(scenarios)
    tables = [arguments.get(name) for arguments in own for name in ("time_factors", "background")]
    delivery = delivery_of(out, _KINDS, scheduler, progress, samples, time_factors, background, inversion, *tables)
    every = joined([f"the scenario {quoted(name)}" for name in scenarios], sources)
    draws = Draws(samples, vary or {}, members, sampler, seed, uncertainty, site_effect)
    request = replace(request, draws_from_inversion=draws.varies_inversion)
    with listing_warnings() as warnings:
        request = replace(request, model=draws.model_for(model))
        requests = [replace(request, **arguments) for arguments in own]
        of_all = _reports(requests, any(own), requests[0].checked(every, receptors, met, delivery), delivery)
        report = of_all[0]
        notes = dict.fromkeys(note for each in of_all for note in each.job.summary.notes)
        job = replace(report.job, summary=replace(report.job.summary, notes=tuple(notes)))
        whole: Average = "window" if average == "window" else "period"
        choice = report.chosen(of, whole)
        levels, limits = levels_and_limits(quantiles if len(quantiles) else _RANGE, thresholds, memory)
        weights = None if weight is None else column_of(job.receptors, weight, spelled("--weight"), gap=0.0)
        if weights is not None and not weights.any():
            raise InputError(f"{spelled('--weight')}: all weights are 0. Choose another column.")
        table, origin = draws.table(report) if draws or statistics or len(quantiles) else (None, {})
        passes = [1]
        if table is not None:
            if any(own):
                _warn_of_replaced(table.columns, report)
            passes.append(len(next(iter(table.columns.values()))))
            delivery.require_room(4 * len(scenarios) * len(job.receptors) * passes[1])
        edges = np.cumsum([0, *map(len, sources)])
        reports = [each.of_sources(slice(*ends)) for each, ends in zip(of_all, pairwise(edges), strict=True)]

        def compute(runner: Runner) -> _Layouts:
            runner = runner.in_stages([count * len(each) for count in passes for each in sources])
            runs = [_run(each, list(dict.fromkeys([average, whole])), job.groups, runner) for each in reports]
            values = np.array([_chosen(run[whole], choice, report) for run in runs])
            more = {"scenario": names("scenario", list(scenarios), "name of the scenario")} | report.catalogue.labels
            more["group"] = names("group", job.groups, "source group")
            more |= _changes(np.array([run[whole]["concentration"].values for run in runs]), values, choice.field)
            if len(limits):
                more["threshold"] = described(("threshold",), limits, "limit", choice.field.unit)
            if weights is not None:
                more |= _weighted(values, weights, limits, choice.field)
            if table is not None:
                by_scenario = [_of_members(each, table.columns, choice, whole, memory, runner) for each in reports]
                drawn = np.stack(by_scenario, axis=1)
                more |= member_labels(table) | _over_members(drawn, levels, limits, weights, statistics, choice.field)
            about = job.attributes("A comparison of scenarios") | origin | runner.attributes
            about |= joined_attributes({name: each.attributes for name, each in zip(scenarios, reports, strict=True)})
            about |= {"of": choice.field.name, "average": average}

            def layout(span: Average) -> Layout:
                variables = _stacked([run[span] for run in runs], report, span) | more
                return Layout(about, at_receptors(job.receptors, variables))

            return _Layouts(layout(average), layout(whole))

        def output(path: Path) -> Output:
            kind = path.suffix.lower()
            if kind in GIS_KINDS:
                return gis_output(job, path, lambda both: Layer(scenario_fields(both.whole), both.whole.attributes))
            if kind in (*PICTURES, ".html"):
                from jaxplume.plots.comparison import Comparison

                def draw(draft: Path, both: _Layouts) -> None:
                    shown = Comparison(job, [each.job.sources for each in reports], both.whole, choice.field)
                    shown.write(draft, kind, delivery.inputs, warnings)

                return Output(path, draw)
            write_table = delivery.table_writer(path, wide)
            return Output(path, lambda draft, both: write_table and write_table(draft, both.asked))

        return delivery.deliver(job, list(map(output, delivery.paths)), compute, lambda both: both.asked)


class _Layouts(NamedTuple):
    """Tables have the means that the user has `asked` for, and maps those of the `whole` period or window."""

    asked: Layout
    whole: Layout


def _apart(scenarios: Mapping[str, Sources | Mapping[str, Any]]) -> tuple[list[Sources], list[dict[str, Any]]]:
    """Each scenario's sources, and the other arguments that are its own."""
    is_named = isinstance(scenarios, Mapping) and all(name and isinstance(name, str) for name in scenarios)
    if not is_named or len(scenarios) < 2:
        raise InputError("Give two scenarios or more, each with a name.")
    own: list[dict[str, Any]] = [
        {**each} if isinstance(each, Mapping) else {"sources": each} for each in scenarios.values()
    ]
    for name, arguments in zip(scenarios, own, strict=True):
        if "sources" not in arguments or {*arguments} - {"sources", *_OWN}:
            raise InputError(f"The scenario {quoted(name)} needs sources, and may have only: {', '.join(_OWN)}.")
        check_records(sources=arguments["sources"])
    return [arguments.pop("sources") for arguments in own], own


def _reports(requests: Sequence[Request], differ: bool, job: Job, delivery: Delivery) -> list[Report]:
    """Each scenario's report, of a `job` with the sources of all. They have the same hours and the same variables."""
    if not differ:
        return [requests[0].report_of(job, delivery)] * len(requests)
    reports = [request.report_of(job, delivery) for request in requests]
    good = np.array([report.job.good for report in reports])
    if (good != good[0]).any():
        job = job.without({"background": job.good & ~good.all(axis=0)})
        reports = [request.report_of(job, delivery) for request in requests]
    kinds = {(type(each.no2), each.local_background is None) for each in requests}
    if len(kinds) > 1 or len({report.total is None for report in reports}) > 1:
        options = f"{spelled('--background')}, {spelled('--local-background')}"
        raise InputError(
            f"The scenarios must report the same variables. Give {options} and one method of {spelled('--no2')} "
            "for all of them or for none."
        )
    return reports


def _warn_of_replaced(table: Table, report: Report) -> None:
    """A member's own background or share of NO2 is the same in all scenarios."""
    for name, quantity in quantities(report).items():
        if name in table and name == quantity.parameter and quantity.kind in ("background", "chemistry"):
            warn(f"The members' {name} replaces each scenario's own. To keep their difference, vary {name}_factor.")


def _run(
    report: Report, averages: Sequence[Average], groups: Sequence[str], runner: Runner
) -> dict[Average, dict[str, Variable]]:
    """One scenario's variables. They are read at once, since a stage's files close when the next begins."""
    results = computed(report, averages, runner.next_stage())
    return {average: _reported(result, groups) for average, result in results.items()}


def _reported(result: Result, groups: Sequence[str]) -> dict[str, Variable]:
    """A group that the scenario lacks adds nothing. A single period has no axis."""
    present = result.values[:]
    every = np.repeat(0 * present[..., :1], len(groups), axis=2)
    every[..., [groups.index(group) for group in result.groups]] = present
    found = {"concentration": described(("time", "receptor", "group"), every, "mass concentration in air", MICROGRAMS)}
    found |= {name: variable._replace(values=variable.values[:]) for name, variable in result.more.items()}
    if result.periods.average in ("period", "window"):
        for name, (axes, values, attributes) in found.items():
            if axes[0] == "time":
                found[name] = Variable(axes[1:], np.asarray(values[0]), attributes)
    return found


def _stacked(runs: list[dict[str, Variable]], report: Report, average: Average) -> dict[str, Variable]:
    """The variables of all `runs`, under a first axis `scenario`."""
    found = {
        name: Variable(("scenario", *axes), np.array([run[name].values for run in runs]), attributes)
        for name, (axes, _, attributes) in runs[0].items()
        if name not in report.catalogue.labels
    }
    used = usable_hours(report.periods(average))
    if average == "window":
        found["hours_used"] = used._replace(axes=("receptor",), values=used.values[0])
    elif average != "period":
        found |= time_labels(report.periods(average)) | {"hours_used": used}
    return found


def _chosen(reported: dict[str, Variable], choice: Choice, report: Report) -> np.ndarray:
    """The chosen row among one scenario's variables."""
    values = reported[choice.variable].values
    if choice.people is not None:
        return values
    if choice.variable == "concentration":
        values = values.sum(axis=1)
    rows = report.entries("period")[choice.variable].variable.values
    return np.broadcast_to(values[rows == choice.row][0] if rows.ndim else values, len(report.job.receptors))


def _changes(by_group: np.ndarray, values: np.ndarray, of: Field) -> dict[str, Variable]:
    whole = by_group.sum(axis=2, keepdims=True)
    shares = by_group / np.where(whole > 0, whole, np.nan)
    return {
        "share": described((*_AXES, "group"), shares, "share of the sources' mean"),
        "compared": described(_AXES, values, f"the value that is compared, {of.name}", of.unit),
        "change": described(_AXES, values - values[0], f"change of {of.name} against the first scenario", of.unit),
    }


def _mean(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The weighted mean over the receptors that have a value."""
    known = np.isfinite(values) @ weights
    return np.nan_to_num(values) @ weights / np.where(known > 0, known, np.nan)


def _weighted(values: np.ndarray, weights: np.ndarray, limits: np.ndarray, of: Field) -> dict[str, Variable]:
    found = {
        "weight": described(("receptor",), weights, "weight of the receptor"),
        "weighted_mean": described(("scenario",), _mean(values, weights), f"weighted mean of {of.name}", of.unit),
    }
    if len(limits):
        above = (values[:, None] > limits[:, None]) @ weights
        found["weight_above"] = described(("scenario", "threshold"), above, "sum of the weights above the limit")
    return found


def _of_members(
    report: Report, table: Table, choice: Choice, average: Average, memory: float, runner: Runner
) -> np.ndarray:
    """The chosen row of one scenario for each member. The scenario may lack some groups that the `table` varies."""
    known = quantities(report)
    unchanged = {"emission_factor": np.ones(len(next(iter(table.values()))))}
    varied = {name: column for name, column in table.items() if name in known} or unchanged
    rows = member_rows(report, runner, varied, row=choice.row, average=average, memory=memory)
    values = rows[0, ..., 1]
    return np.asarray(values if choice.people is None else choice.people.mean(values), np.float32)


def _over_members(
    values: np.ndarray, levels: np.ndarray, limits: np.ndarray, weights: np.ndarray | None, moments: bool, of: Field
) -> dict[str, Variable]:
    change = values - values[:, :1]
    mean, spread, quantiles, _ = over_members(change, levels, limits[:0])
    found = {
        "member_change": described(("member", *_AXES), change, f"change of {of.name} in each member", of.unit),
        "quantile": described(("quantile",), levels, "share of the members below"),
        "change_quantile": described(("quantile", *_AXES), quantiles, "quantile [quantile] of the change", of.unit),
    }
    if moments:
        found["change_mean"] = described(_AXES, mean, "mean of the change over the members", of.unit)
        found["change_spread"] = described(_AXES, spread, "standard deviation of the change", of.unit)
    if len(limits):
        *_, above = over_members(values, levels[:0], limits)
        meaning = "share of the members above [threshold]"
        found["exceedance_probability"] = described(("threshold", *_AXES), above, meaning)
    if weights is not None:
        found["member_weighted_change"] = described(("member", "scenario"), _mean(change, weights), "its mean", of.unit)
    return found
