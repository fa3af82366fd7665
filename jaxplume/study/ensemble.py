"""Ensembles of period means."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxplume.execution.driver import Runner, drive
from jaxplume.io.errors import InputError, place, spelled
from jaxplume.io.models.constants import load_model
from jaxplume.io.models.fit_uncertainty import read_fit_uncertainty
from jaxplume.io.models.samples import Samples, read_samples, require_known
from jaxplume.io.results.layout import MICROGRAMS, Layout, Variable, at_receptors, described, names, numbered
from jaxplume.io.text.in_memory import TableLike
from jaxplume.job.job import Job, checked_job
from jaxplume.physics.model import Model
from jaxplume.physics.site import Receptors, Sources
from jaxplume.physics.weather import Weather
from jaxplume.study.delivery import Out, delivery_of
from jaxplume.study.members import MEMORY, MemberAccumulator, MemberWorkload
from jaxplume.study.sampling import Sampler, distribution, drawn
from jaxplume.study.variation import check_members, quantities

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
    statistics: bool = False,
    quantiles: Sequence[float] = (),
    thresholds: Sequence[float] = (),
    memory: float = MEMORY,
    model: Model | None = None,
    method: str = "fast",
    time_factors: TableLike | None = None,
    local_time: str | None = None,
    out: Out = None,
    scheduler: Any = None,
    progress: bool = True,
) -> "xarray.Dataset":
    """The period mean of each member of an ensemble. The other arguments are those of `run`.

    Args:
        samples: A table with a row for each member and a column for each quantity. It may also be the path of a
            `fit.json`, from whose uncertainty the constants are drawn.
        vary: A distribution for each quantity to draw, such as `{"wind_speed_factor": "lognormal:1:1.2"}`.
        members: The number of members to draw.
        sampler: How to draw them: "random" or "sobol".
        seed: The seed of the draws.
        uncertainty: Which uncertainty of a fit to use: "nuts", "bootstrap" or "sandwich". By default it is the first
            of these that the fit has.
        statistics: Whether to add the `mean` and the `spread` over the members.
        quantiles: Levels from 0 to 1, at which to add `concentration_quantile`.
        thresholds: Concentrations [micrograms/m3], for each of which to add `exceedance_probability`.
        memory: The memory for one batch of members [megabytes].

    Returns:
        A Dataset with `concentration(member, receptor)` [micrograms/m3] from all groups, and with
        `sample(member, quantity)`.

    Raises:
        InputError: If a member has an impossible value. That is checked before any work.
    """
    delivery = delivery_of(out, (".nc", ".csv", ".zarr", ".png"), scheduler, progress, samples, time_factors)
    model = load_model(str(samples)) if model is None and _is_fit(samples) else model
    job = checked_job(model, sources, receptors, met, method, delivery.names).in_time(time_factors, local_time)
    if not all(0 <= level <= 1 for level in quantiles) or not np.isfinite(thresholds).all():
        raise InputError("Give quantiles from 0 to 1, such as 0.95, and thresholds as finite numbers.")
    if not memory > 0:
        raise InputError(f"The memory is {memory}. Give megabytes, such as {MEMORY:g}.")
    if members is not None:
        delivery.require_room(members * len(job.receptors))
    table, origin = _members(job, samples, vary or {}, members, sampler, seed, uncertainty)
    places = table.places
    check_members(job, table.columns, lambda row: f"{places[row]} (member {row})" if places else f"Member {row}")
    levels, limits = np.unique(np.array(quantiles, float)), np.unique(np.array(thresholds, float))
    summarised = statistics or len(levels) or len(limits) or any(p.suffix.lower() == ".png" for p in delivery.paths)

    def compute(runner: Runner) -> Layout:
        work = MemberWorkload(job, table.columns, memory=memory)
        drive(work, accumulator := MemberAccumulator(work), runner, "ensemble", table.columns)
        more = _statistics(accumulator.values, levels, limits) if summarised else {}
        variables = _labelled(job, table, accumulator.values, more)
        return Layout(job.attributes("An ensemble of period means") | origin, variables)

    def draw(path: Path, layout: Layout) -> None:
        from jaxplume.plots.studies import write_ensemble_maps

        write_ensemble_maps(path, layout, job.sources, job.receptors)

    return delivery.deliver(job, delivery.table_outputs(draw), compute)


def _is_fit(samples: object) -> bool:
    return isinstance(samples, str | os.PathLike) and Path(samples).suffix.lower() == ".json"


def _labelled(job: Job, table: Samples, values: Any, statistics: dict[str, Variable]) -> dict[str, Variable]:
    columns, _, labels = table
    variables = {
        "concentration": described(("member", "receptor"), values, "period mean from all groups", MICROGRAMS),
        "sample": described(("member", "quantity"), np.stack(list(columns.values()), axis=1), "value in the member"),
        "member": numbered("member", values.shape[0], "row of the member"),
        "quantity": names("quantity", list(columns), "what is varied"),
        **statistics,
    }
    variables = at_receptors(job.receptors, variables)
    if labels:
        variables["label"] = names("member", labels, "name of the member")
        variables["concentration"].attributes["coordinates"] += " label"
    return variables


def _members(
    job: Job, samples: Any, vary: Mapping[str, str], count: int | None, sampler: Sampler, seed: int, method: str | None
) -> tuple[Samples, dict[str, Any]]:
    """With attributes that say how they were drawn. The `method` is that of a fit's uncertainty."""
    known, from_fit = quantities(job), _is_fit(samples)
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
        require_known(name, known, varying)
    spreads, fit = {name: distribution(name, text) for name, text in vary.items()}, None
    origin: dict[str, Any] = {"sampler": sampler, "seed": seed}
    origin["distributions"] = " ".join(f"{name}={text}" for name, text in vary.items()) or "none"
    if from_fit:
        fit = load_model(samples, model=job.model), read_fit_uncertainty(samples, method)
        if twice := [name for name in fit[1].free if name in vary]:
            raise InputError(f"{place(samples)} varies {twice[0]} already. Leave it out of {varying}.")
        origin["fit_uncertainty"] = fit[1].method
    return Samples(drawn(spreads, fit, count, sampler, seed)), origin


def _statistics(values: Any, levels: np.ndarray, limits: np.ndarray) -> dict[str, Variable]:
    (count, receptors), parts = values.shape, []
    for start in range(0, receptors, step := max(_VALUES_AT_ONCE // count, 1)):
        block = np.asarray(values[:, start : start + step], float)
        spread = block.std(axis=0, ddof=1) if count > 1 else np.full(block.shape[1], np.nan)
        above = np.array([(block > limit).mean(axis=0) for limit in limits]).reshape(-1, block.shape[1])
        parts.append((block.mean(axis=0), spread, np.quantile(block, levels, axis=0), above))
    mean, spread, quantiles, above = (np.concatenate(part, axis=-1) for part in zip(*parts, strict=True))
    variables = {
        "mean": described(("receptor",), mean, "mean over the members", MICROGRAMS),
        "spread": described(("receptor",), spread, "standard deviation over the members", MICROGRAMS),
    }
    if len(levels):
        variables["quantile"] = described(("quantile",), levels, "share of the members below")
        variables["concentration_quantile"] = described(("quantile", "receptor"), quantiles, "quantile", MICROGRAMS)
    if len(limits):
        variables["threshold"] = described(("threshold",), limits, "threshold", MICROGRAMS)
        variables["exceedance_probability"] = described(("threshold", "receptor"), above, "share of the members above")
    return variables
