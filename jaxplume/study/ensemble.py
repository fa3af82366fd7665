"""Ensembles of period means."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from jaxplume.io.constants import load_model
from jaxplume.io.errors import InputError, PathLike, place
from jaxplume.io.fit_uncertainty import read_doubt
from jaxplume.io.layout import MICROGRAMS, Layout, Variable, at_receptors, described, names, numbered
from jaxplume.io.netcdf import to_dataset
from jaxplume.io.samples import Samples, read_samples
from jaxplume.physics.catalogue import family_name
from jaxplume.physics.model import Model
from jaxplume.physics.site import Receptors, Sources
from jaxplume.physics.weather import Weather
from jaxplume.study.driver import Runner, drive
from jaxplume.study.job import Job, checked_job
from jaxplume.study.members import MEMORY, MemberTally, MemberWork
from jaxplume.study.sampling import Sampler, distribution, drawn
from jaxplume.study.variation import check_members, quantities, require_known

if TYPE_CHECKING:
    import xarray

_VALUES_AT_ONCE = 2**22


@dataclass(frozen=True)
class Ensemble:
    """The choices of `ensemble`."""

    samples: PathLike | Mapping[str, ArrayLike] | None = None
    vary: Mapping[str, str] = field(default_factory=dict)
    members: int | None = None
    sampler: Sampler = "random"
    seed: int = 0
    uncertainty: str | None = None
    statistics: bool = False
    quantiles: Sequence[float] = ()
    thresholds: Sequence[float] = ()
    memory: float = MEMORY


def ensemble(
    sources: Sources,
    receptors: Receptors,
    met: Weather,
    *,
    samples: PathLike | Mapping[str, ArrayLike] | None = None,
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
    progress: bool = True,
) -> "xarray.Dataset":
    """The period mean of each member of an ensemble. The other arguments are those of `run`.

    Args:
        samples: The members: a column for each quantity, in a mapping, a DataFrame or a CSV file.
            Or a `fit.json`, from whose uncertainty the constants are drawn.
        vary: Distributions by quantity, such as `{"wind_speed_factor": "lognormal:1:1.2"}`.
        members: How many to draw.
        sampler: "random" or "sobol".
        seed: Of the draws.
        uncertainty: Which of a fit's to use: "nuts", "bootstrap" or "sandwich". By default, the first that it has.
        statistics: Whether to add the `mean` and `spread` over the members.
        quantiles: Levels from 0 to 1, for `concentration_quantile`.
        thresholds: [micrograms/m3], for `exceedance_probability`.
        memory: For one batch of members [megabytes].

    Returns:
        `concentration(member, receptor)` [micrograms/m3] from all groups, and `sample(member, quantity)`.

    Raises:
        InputError: Before any work, if a member has an impossible value.
    """
    choices = Ensemble(
        samples, vary or {}, members, sampler, seed, uncertainty, statistics, quantiles, thresholds, memory
    )
    if model is None and is_fit(samples):
        model = load_model(str(samples))
    job = checked_job(model, sources, receptors, met, method)
    return to_dataset(ensemble_layout(job, choices, Runner(progress=progress)))


def is_fit(samples: object) -> bool:
    """Whether the samples are to come from a `fit.json`."""
    return isinstance(samples, str | os.PathLike) and Path(samples).suffix.lower() == ".json"


def ensemble_layout(job: Job, choices: Ensemble, runner: Runner) -> Layout:
    """Check the members, compute them, and label them."""
    if not all(0 <= level <= 1 for level in choices.quantiles) or not np.isfinite(choices.thresholds).all():
        raise InputError("Give quantiles from 0 to 1, such as 0.95, and thresholds as finite numbers.")
    if not choices.memory > 0:
        raise InputError(f"The memory is {choices.memory}. Give megabytes, such as {MEMORY:g}.")
    (columns, places, labels), origin = _members(job, choices)
    check_members(job, columns, lambda row: f"{places[row]} (member {row})" if places else f"Member {row}")
    work = MemberWork(job, columns, memory=choices.memory)
    drive(work, tally := MemberTally(work), runner, "ensemble", columns)
    variables = {
        "concentration": described(("member", "receptor"), tally.values, "period mean from all groups", MICROGRAMS),
        "sample": described(("member", "quantity"), np.stack(list(columns.values()), axis=1), "value in the member"),
        "member": numbered("member", len(work.order), "row of the member"),
        "quantity": names("quantity", list(columns), "what is varied"),
        **_statistics(tally.values, choices),
    }
    variables = at_receptors(job.receptors, variables)
    if labels:
        variables["label"] = names("member", labels, "name of the member")
        variables["concentration"].attributes["coordinates"] += " label"
    return Layout(job.attributes("An ensemble of period means") | origin, variables)


def _members(job: Job, choices: Ensemble) -> tuple[Samples, dict[str, Any]]:
    """With attributes that say how they were drawn."""
    known, samples, from_fit = quantities(job), choices.samples, is_fit(choices.samples)
    if choices.uncertainty and not from_fit:
        raise InputError("--uncertainty chooses within a fit. Add --samples fit.json.")
    if samples is not None and not from_fit:
        if choices.vary or choices.members is not None:
            raise InputError("A table of samples gives all members. Leave out --vary and --members, or the table.")
        return read_samples(samples, known) if isinstance(samples, str | os.PathLike) else _given(samples, known), {}
    if choices.members is None or not (choices.vary or from_fit):
        raise InputError(
            "Say which members: give --samples FILE.csv, or --members N with --vary or --samples fit.json."
        )
    for name in choices.vary:
        require_known(name, known, "--vary")
    vary, fit = {name: distribution(name, text) for name, text in choices.vary.items()}, None
    origin: dict[str, Any] = {"sampler": choices.sampler, "seed": choices.seed}
    origin["distributions"] = " ".join(f"{name}={text}" for name, text in choices.vary.items()) or "none"
    if from_fit:
        fit = load_model(path := str(samples), model=family_name(job.model)), read_doubt(path, choices.uncertainty)
        if twice := [name for name in fit[1].free if name in vary]:
            raise InputError(f"{place(path)} varies {twice[0]} already. Leave it out of --vary.")
        origin["fit_uncertainty"] = fit[1].method
    return Samples(drawn(vary, fit, choices.members, choices.sampler, choices.seed)), origin


def _given(samples: Mapping[str, ArrayLike], known: Mapping[str, Any]) -> Samples:
    for name in samples:
        require_known(str(name), known, "samples")
    columns = {name: np.asarray(samples[name], float) for name in samples}
    shapes = {column.shape for column in columns.values()}
    if len(shapes) != 1 or len(shape := shapes.pop()) != 1 or not shape[0]:
        raise InputError("samples: give at least one column, and in each column one number for each member.")
    return Samples(columns)


def _statistics(values: Any, choices: Ensemble) -> dict[str, Variable]:
    levels, limits = np.unique(np.array(choices.quantiles, float)), np.unique(np.array(choices.thresholds, float))
    if not (choices.statistics or len(levels) or len(limits)):
        return {}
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
