"""Several scenarios of sources at the same receptors, and the change between them."""

from collections.abc import Mapping, Sequence
from itertools import pairwise
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxplume.execution.driver import Runner
from jaxplume.io.errors import InputError, listing_warnings, quoted, spelled
from jaxplume.io.results.fields import Field, scenario_fields
from jaxplume.io.results.layout import Layout, Variable, at_receptors, described, names, time_labels, usable_hours
from jaxplume.io.results.result import Average, Result
from jaxplume.io.site.carried import column_of
from jaxplume.io.site.joining import joined
from jaxplume.io.text.in_memory import TableLike
from jaxplume.job.job import checked_job
from jaxplume.job.value_checks import check_inputs
from jaxplume.members.accumulator import member_values
from jaxplume.members.draws import Draws, member_labels
from jaxplume.members.sampling import Sampler
from jaxplume.members.variation import Table, quantities
from jaxplume.members.workload import MEMORY, MemberWorkload
from jaxplume.physics.model import Model
from jaxplume.physics.site import Receptors, Sources
from jaxplume.physics.weather import Weather
from jaxplume.reporting.extremes import DAY_HOURS, ExtremeOptions
from jaxplume.reporting.report import Choice, Report
from jaxplume.reporting.totals import Chemistry
from jaxplume.study.delivery import Out, Output, delivery_of
from jaxplume.study.request import levels_and_limits, report_of
from jaxplume.study.run import computed
from jaxplume.study.run_outputs import GIS_KINDS, gis_writer

if TYPE_CHECKING:
    import xarray

_RANGE = (0.05, 0.5, 0.95)


def compare(
    scenarios: Mapping[str, Sources],
    receptors: Receptors,
    met: Weather,
    *,
    of: str | None = None,
    weight: Any = None,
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
    """What `run` reports for each scenario, and its change. The other arguments are those of `run` and `ensemble`.

    Args:
        scenarios: The sources of each, by its name. All are compared with the first.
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
    kinds = (".nc", ".csv", ".parquet", ".png", ".html", *GIS_KINDS)
    delivery = delivery_of(out, kinds, scheduler, progress, samples, time_factors, background, inversion)
    if (
        not isinstance(scenarios, Mapping)
        or len(scenarios) < 2
        or not all(own and isinstance(own, str) for own in scenarios)
    ):
        raise InputError("Give two scenarios or more, each with a name.")
    draws = Draws(samples, vary or {}, members, sampler, seed, uncertainty, site_effect)
    with listing_warnings() as warnings:
        model = draws.model_for(model)
        for sources in scenarios.values():
            check_inputs(model, sources, receptors, met)
        every = joined([f"the scenario {quoted(name)}" for name in scenarios], list(scenarios.values()))
        job = checked_job(model, every, receptors, met, method, delivery.names).in_time(time_factors, local_time)
        wanted = ExtremeOptions(percentiles, ranks, hour_limits, day_limits, day_hours, [*design_ranks] or None)
        report = report_of(job, delivery, background, no2, wanted, inversion, local_background, pollutant)
        report.require(average, capture)
        whole: Average = "window" if average == "window" else "period"
        job, choice = report.job, report.chosen(of, whole)
        levels, limits = levels_and_limits(quantiles if len(quantiles) else _RANGE, thresholds, memory)
        weights = None if weight is None else column_of(job.receptors, weight, spelled("--weight"), gap=0.0)
        if weights is not None and not weights.any():
            raise InputError(f"{spelled('--weight')}: all weights are 0. Choose another column.")
        table, origin = draws.table(report) if draws or statistics or len(quantiles) else (None, {})
        if table is not None:
            delivery.require_room(4 * len(scenarios) * len(job.receptors) * len(next(iter(table.columns.values()))))
        edges = np.cumsum([0, *map(len, scenarios.values())])
        reports = [report.of_sources(slice(*ends)) for ends in pairwise(edges)]

        def compute(runner: Runner) -> tuple[Layout, Layout]:
            passes = [1] if table is None else [1, len(next(iter(table.columns.values())))]
            runner = runner.in_stages([count * len(own) for count in passes for own in scenarios.values()])
            averages = list(dict.fromkeys([average, whole]))
            # A stage's files close when the next begins, so each is read at once.
            runs = [
                {
                    name: _reported(own, job.groups)
                    for name, own in computed(each, averages, runner.next_stage()).items()
                }
                for each in reports
            ]
            values = np.array([_chosen(own[whole], choice, report) for own in runs])
            more = {"scenario": names("scenario", list(scenarios), "name of the scenario")} | report.catalogue.labels
            more["group"] = names("group", job.groups, "source group")
            more |= _changes(np.array([own[whole]["concentration"].values for own in runs]), values, choice.field)
            more |= {"threshold": described(("threshold",), limits, "limit", choice.field.unit)} if len(limits) else {}
            more |= {} if weights is None else _weighted(values, weights, limits, choice.field)
            if table is not None:
                drawn = np.stack([_of_members(own, table.columns, choice, whole, memory, runner) for own in reports], 1)
                more |= member_labels(table) | _over_members(drawn, levels, limits, weights, statistics, choice.field)
            about = job.attributes("A comparison of scenarios") | origin | report.attributes | runner.attributes
            about |= {"of": choice.field.name, "average": average}
            first, last = (
                Layout(about, at_receptors(job.receptors, _stacked([own[name] for own in runs], report, name) | more))
                for name in (average, whole)
            )
            return first, last

        def writer(path: Path) -> Any:
            if path.suffix.lower() in GIS_KINDS:
                write = gis_writer(job, path)
                return lambda draft, both: write(draft, scenario_fields(both[1]), job.receptors, both[1].attributes)
            if path.suffix.lower() in (".png", ".html"):
                from jaxplume.plots.comparison import Comparison

                def draw(draft: Path, both: tuple[Layout, Layout]) -> None:
                    shown = Comparison(job, [own.job.sources for own in reports], both[1], choice.field)
                    shown.write(draft, path.suffix.lower(), delivery.inputs, delivery.options, warnings)

                return draw
            write_table = delivery.table_writer(path, wide)
            return lambda draft, both: write_table and write_table(draft, both[0])

        outputs = [Output(path, writer(path)) for path in delivery.paths]
        return delivery.deliver(job, outputs, compute, lambda both: both[0])


def _reported(result: Result, groups: Sequence[str]) -> dict[str, Variable]:
    """A group that the scenario lacks adds nothing. A single period has no axis."""
    own = result.values[:]
    every = np.repeat(0 * own[..., :1], len(groups), axis=2)
    every[..., [groups.index(group) for group in result.groups]] = own
    found = {"concentration": described(("time", "receptor", "group"), every, "mass concentration in air", "ug m-3")}
    found |= {name: each._replace(values=each.values[:]) for name, each in result.more.items()}
    single = result.periods.average in ("period", "window")
    return {
        name: Variable(axes[1:], np.asarray(values[0]), about)
        if single and axes[0] == "time"
        else Variable(axes, values, about)
        for name, (axes, values, about) in found.items()
    }


def _stacked(runs: list[dict[str, Variable]], report: Report, average: Average) -> dict[str, Variable]:
    periods = report.averaging(average)[0]
    found = {
        name: Variable(("scenario", *axes), np.array([own[name].values for own in runs]), attributes)
        for name, (axes, _, attributes) in runs[0].items()
        if name not in report.catalogue.labels
    }
    if average == "window":
        found["hours_used"] = (used := usable_hours(periods))._replace(axes=("receptor",), values=used.values[0])
    elif average != "period":
        found |= time_labels(periods) | {"hours_used": usable_hours(periods)}
    return found


def _chosen(reported: dict[str, Variable], choice: Choice, report: Report) -> np.ndarray:
    values, rows = reported[choice.variable].values, report.entries("period")[choice.variable].variable.values
    values = values.sum(axis=1) if choice.variable == "concentration" else values
    return np.broadcast_to(values[rows == choice.row][0] if rows.ndim else values, len(report.job.receptors))


def _changes(by_group: np.ndarray, values: np.ndarray, of: Field) -> dict[str, Variable]:
    whole, axes = by_group.sum(axis=2, keepdims=True), ("scenario", "receptor")
    return {
        "share": described(
            (*axes, "group"), by_group / np.where(whole > 0, whole, np.nan), "share of the sources' mean"
        ),
        "compared": described(axes, values, f"the value that is compared, {of.name}", of.unit),
        "change": described(axes, values - values[0], f"change of {of.name} against the first scenario", of.unit),
    }


def _mean(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Over the receptors that have a value."""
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
    """A change is small beside its two values, so each member takes all of its hours."""
    known, ones = quantities(report), np.ones(len(next(iter(table.values()))))
    own = {name: column for name, column in table.items() if name in known} or {"emission_factor": ones}
    work = MemberWorkload(report, own, average=average, picked=(0, choice.row), memory=memory)
    return member_values(work, runner)[0, ..., 1].astype(np.float32)


def _over_members(
    values: np.ndarray, levels: np.ndarray, limits: np.ndarray, weights: np.ndarray | None, moments: bool, of: Field
) -> dict[str, Variable]:
    change, axes = values - values[:, :1], ("scenario", "receptor")
    found = {
        "member_change": described(("member", *axes), change, f"change of {of.name} in each member", of.unit),
        "quantile": described(("quantile",), levels, "share of the members below"),
        "change_quantile": described(
            ("quantile", *axes), np.quantile(change, levels, axis=0), "quantile [quantile] of the change", of.unit
        ),
    }
    if moments:
        spread = change.std(axis=0, ddof=1) if len(change) > 1 else np.nan * change[0]
        found["change_mean"] = described(axes, change.mean(axis=0), "mean of the change over the members", of.unit)
        found["change_spread"] = described(axes, spread, "standard deviation of the change", of.unit)
    if len(limits):
        above = np.array([(values > limit).mean(axis=0) for limit in limits]) + 0 * values[0]
        found["exceedance_probability"] = described(
            ("threshold", *axes), above, "share of the members above [threshold]"
        )
    if weights is not None:
        found["member_weighted_change"] = described(("member", "scenario"), _mean(change, weights), "its mean", of.unit)
    return found
