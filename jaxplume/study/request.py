"""From the options that all studies share to a checked job and what it is to report."""

import inspect
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import TYPE_CHECKING, Any, Self, TypeAlias

import numpy as np

from jaxplume.io.errors import InputError, PathLike, quoted, spelled, warn
from jaxplume.io.results.inversion_file import Inversion, read_inversion
from jaxplume.io.results.joining import plain_pollutant
from jaxplume.io.results.result import Average
from jaxplume.io.site.emissions import require_pollutant
from jaxplume.io.text.in_memory import TableLike
from jaxplume.job.job import Job, checked_job
from jaxplume.job.model_checks import InputNames
from jaxplume.members.fitted import with_traces
from jaxplume.physics.model import Model
from jaxplume.physics.no2 import Dutch, Photostationary
from jaxplume.physics.site import Receptors, Sources, labels_of
from jaxplume.physics.weather import Weather
from jaxplume.reporting.catalogue import DAY_HOURS, ExtremeOptions
from jaxplume.reporting.report import Report
from jaxplume.reporting.totals import Chemistry, ReceptorColumn
from jaxplume.runtime.programs import own_formula
from jaxplume.study.delivery import Delivery

if TYPE_CHECKING:
    import xarray

InversionLike: TypeAlias = "xarray.Dataset | PathLike | None"

_LONGEST_NAME = 59
"""That of a pollutant, in letters, so that it fits a title."""

_MOST_NAMED = 20
"""A message names so many groups at most."""


@dataclass(frozen=True)
class Request:
    """The arguments of `run` that decide what is reported. Every study passes through this door, once."""

    model: Model | None
    method: str
    time_factors: TableLike | None
    local_time: str | None
    background: TableLike | None
    local_background: ReceptorColumn | None
    no2: Chemistry | None
    pollutant: str | None
    average: Average = "period"
    capture: float = 0.0
    person: str | None = None
    percentiles: Sequence[float] = ()
    ranks: Sequence[int] = ()
    hour_limits: Sequence[float] = ()
    day_limits: Sequence[float] = ()
    day_hours: int = DAY_HOURS
    design_ranks: Sequence[int] = ()
    day_percentiles: Sequence[float] = ()
    inversion: InversionLike = None
    draws_from_inversion: bool = False

    @classmethod
    def among(cls, arguments: Mapping[str, Any]) -> Self:
        """Those among a study's `arguments`, so that no study can take one and forget to pass it on."""
        return cls(**{field.name: arguments[field.name] for field in fields(cls) if field.name in arguments})

    def report(self, sources: Sources, receptors: Receptors, met: Weather, delivery: Delivery | None = None) -> Report:
        """Check the job, and say what it reports."""
        return self.report_of(self.checked(sources, receptors, met, delivery), delivery)

    def checked(self, sources: Sources, receptors: Receptors, met: Weather, delivery: Delivery | None) -> Job:
        """The job, before its time factors and any inversion."""
        name = self.pollutant
        if name is not None and not (isinstance(name, str) and name.isprintable() and 0 < len(name) <= _LONGEST_NAME):
            raise InputError(f"{spelled('--pollutant')} takes a short name, such as PM2.5.")
        input_names = delivery.names if delivery else InputNames()
        job = checked_job(self.model, sources, receptors, met, self.method, input_names)
        require_pollutant(job.sources.pollutant, name, makes_no2=self.no2 is not None)
        return replace(job, pollutant=name)

    def report_of(self, job: Job, delivery: Delivery | None) -> Report:
        """What a `checked` job reports."""
        job, background = self._as_fitted(job.in_time(self.time_factors, self.local_time))
        lists = self.percentiles, self.ranks, self.hour_limits, self.day_limits
        wanted = ExtremeOptions(*lists, self.day_hours, [*self.design_ranks] or None, [*self.day_percentiles] or None)
        report = Report(job, background, self.no2, wanted, self.local_background)
        if self.no2 is not None:
            inputs = np.ones(len(inspect.signature(self.no2.no2).parameters))
            report.choices += own_formula(lambda chemistry, values: chemistry.no2(*values), self.no2, inputs)
        if delivery and "solar_radiation" in report.attributes:
            delivery.runner.say(f"The solar radiation is {report.attributes['solar_radiation']}.")
        report.require(self.average, self.capture)
        if self.person is not None:
            report.follow_people(self.person, self.average, self.capture)
        return report

    def _as_fitted(self, job: Job) -> tuple[Job, TableLike | None]:
        """The job and its background, after any inversion."""
        if self.inversion is None:
            return job, self.background
        fit = read_inversion(self.inversion, "NOx" if self.no2 and not self.pollutant else self.pollutant)
        is_given = self.background is not None or self.local_background is not None
        _match_pollutants(fit, self.pollutant, self.no2, takes_background=not is_given and fit.background is not None)
        fit = with_traces(fit) if self.draws_from_inversion else fit
        job = _adjusted(job, fit)
        fitted = _background(fit, is_given, self.no2)
        return replace(job, fit=fit._replace(background=fitted)), self.background if is_given else fitted


def levels_and_limits(quantiles: Sequence[float], thresholds: Sequence[float], memory: float = 1) -> list[np.ndarray]:
    """The `quantiles` and the `thresholds` in order, once all three arguments are checked."""
    if not all(0 <= level <= 1 for level in quantiles) or not np.isfinite(thresholds).all():
        raise InputError("Give quantiles from 0 to 1, such as 0.95, and thresholds as finite numbers.")
    if not memory > 0:
        raise InputError(f"The memory is {memory}. Give megabytes, such as 256.")
    return [np.unique(np.array(each, float)) for each in (quantiles, thresholds)]


def _match_pollutants(fit: Inversion, pollutant: str | None, no2: Chemistry | None, takes_background: bool) -> None:
    """A fit's background serves no other pollutant, and its factors only with a warning. NO2 is made from NOx."""
    theirs = "NOx" if fit.through_no2 else fit.pollutant
    ours = pollutant if no2 is None else "NOx"
    if ours is None:
        return
    cure = f"Give this job's as {spelled('--background')}."
    if theirs is None:
        if takes_background and no2 is None:
            warn(f"{fit.where}: this fit names no pollutant, and its background is taken for one of {ours}. {cure}")
        return
    if plain_pollutant(theirs) == plain_pollutant(ours):
        return
    if takes_background:
        raise InputError(f"{fit.where}: its background is of {quoted(theirs)}, and not of {quoted(ours)}. {cure}")
    warn(f"{fit.where}: its factors were fitted for {quoted(theirs)}, and here scale the emissions of {ours}.")


def _adjusted(job: Job, fit: Inversion) -> Job:
    """The job with the fit's factors and constants. A group that the fit lacks, such as a new road, stays as it is."""
    known = job.model.having([*fit.constants, *fit.held]).leaves()
    factors = {group: fit.factors[group] for group in job.groups if group in fit.factors}
    if not factors:
        groups = ", ".join(map(quoted, list(fit.factors)[:_MOST_NAMED]))
        cure = f"It has {groups}. Give the groups their names in the fit."
        raise InputError(f"{fit.where}: this has a factor for none of the sources' groups. {cure}")
    for group in job.groups:
        if group not in factors:
            warn(f"{fit.where}: the group {quoted(group)} has no factor, so its emissions stay as they are.")
    if unknown := [name for name in fit.constants if name not in known]:
        raise InputError(f"{fit.where}: this model has no constant {quoted(unknown[0])}. Give the model of the fit.")
    if other := [name for name, value in fit.held.items() if not np.isclose(known.get(name, np.nan), value)]:
        warn(f"{fit.where}: this fit had another model or other constants ({', '.join(other)}) than this job has.")
    emission = job.sources.emission * [factors.get(group, 1.0) for group in job.named(labels_of(job.sources))]
    job = replace(job, sources=job.sources.replace(emission=emission), model=job.model.replace(**fit.constants))
    words = [f"{quoted(group)} times {factor:.3g}" for group, factor in list(factors.items())[:_MOST_NAMED]]
    words += [f"{name} = {value:.3g}" for name, value in fit.constants.items()]
    monitors = f"monitors for {quoted(fit.pollutant)}" if fit.pollutant else "monitors"
    return job.noting([f"As fitted to {monitors}: {', '.join(words)}."])


def _background(fit: Inversion, is_given: bool, no2: Chemistry | None) -> float | None:
    """The fit's background, if it serves this job."""
    if fit.background is None:
        if not is_given:
            warn(f"{fit.where}: this fit had a background, and this job has none. Give {spelled('--background')}.")
        return None
    if is_given:
        warn(f"{fit.where}: its background of {fit.background:.3g} ug/m3 is not used, since you give one.")
        return None
    if fit.through_no2 != (no2 is not None) or isinstance(no2, Photostationary | Dutch):
        kind = "NO2 for ARM2" if fit.through_no2 else "the pollutant as it is emitted"
        raise InputError(f"{fit.where}: its background is of {kind}. Give this job's as {spelled('--background')}.")
    return fit.background
