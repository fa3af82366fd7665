"""From a checked job and the options that all studies share to what it is to report."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from jaxplume.io.errors import InputError, quoted, spelled, warn
from jaxplume.io.results.inversion_file import Inversion, read_inversion
from jaxplume.io.text.in_memory import TableLike
from jaxplume.job.job import Job
from jaxplume.physics.no2 import Photostationary
from jaxplume.physics.site import labels_of
from jaxplume.reporting.extremes import ExtremeOptions
from jaxplume.reporting.report import Report
from jaxplume.reporting.totals import Chemistry
from jaxplume.runtime.programs import own_formula
from jaxplume.study.delivery import Delivery


def report_of(
    job: Job,
    delivery: Delivery,
    background: TableLike | None,
    no2: Chemistry | None,
    wanted: ExtremeOptions = ExtremeOptions(),
    inversion: Any = None,
    local_background: Any = None,
    pollutant: str | None = None,
) -> Report:
    """The arguments are those of `run`."""
    if pollutant is not None and not (
        isinstance(pollutant, str) and pollutant.isprintable() and 0 < len(pollutant) < 60
    ):
        raise InputError(f"{spelled('--pollutant')} takes a short name, such as PM2.5.")
    if inversion is not None:
        found = read_inversion(inversion)
        given = local_background if background is None else background
        _match_pollutants(found, pollutant, no2, takes_background=given is None and found.background is not None)
        job = _adjusted(job, found)
        fitted = _background(found, given, no2)
        background = fitted if local_background is None else background
    report = Report(replace(job, pollutant=pollutant), background, no2, wanted, local_background)
    if no2 is not None:
        inputs = np.ones(6 if isinstance(no2, Photostationary) else 1)
        report.choices += own_formula(lambda own, values: own.no2(*values), no2, inputs)
    if "solar_radiation" in report.attributes:
        delivery.runner.say(f"The solar radiation is {report.attributes['solar_radiation']}.")
    return report


def levels_and_limits(quantiles: Sequence[float], thresholds: Sequence[float], memory: float = 1) -> list[np.ndarray]:
    """The first two in order, once all are checked."""
    if not all(0 <= level <= 1 for level in quantiles) or not np.isfinite(thresholds).all():
        raise InputError("Give quantiles from 0 to 1, such as 0.95, and thresholds as finite numbers.")
    if not memory > 0:
        raise InputError(f"The memory is {memory}. Give megabytes, such as 256.")
    return [np.unique(np.array(each, float)) for each in (quantiles, thresholds)]


def _match_pollutants(found: Inversion, pollutant: str | None, no2: Chemistry | None, takes_background: bool) -> None:
    """A fit's background serves no other pollutant, and its factors only with a warning. NO2 is made from NOx."""
    theirs = "NOx" if found.through_no2 else found.pollutant
    ours = pollutant if no2 is None else "NOx"
    if ours is None:
        return
    cure = f"Give this job's as {spelled('--background')}."
    if theirs is None:
        if takes_background and no2 is None:
            warn(f"{found.where}: this fit names no pollutant, and its background is taken for one of {ours}. {cure}")
        return
    if _plain(theirs) == _plain(ours):
        return
    if takes_background:
        raise InputError(f"{found.where}: its background is of {quoted(theirs)}, and not of {quoted(ours)}. {cure}")
    warn(f"{found.where}: its factors were fitted for {quoted(theirs)}, and here scale the emissions of {ours}.")


def _plain(pollutant: str) -> str:
    """The same for "PM2.5", "pm25" and "PM 2,5", and with subscripts."""
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", pollutant)).casefold()


def _adjusted(job: Job, found: Inversion) -> Job:
    """A group that the fit lacks keeps its emissions, as a new road does."""
    sources, known = job.sources, job.model.having([*found.constants, *found.held]).leaves()
    factors = {group: found.factors[group] for group in job.groups if group in found.factors}
    if not factors:
        cure = f"It has {', '.join(map(quoted, list(found.factors)[:20]))}. Give the groups their names in the fit."
        raise InputError(f"{found.where}: this has a factor for none of the sources' groups. {cure}")
    for group in (group for group in job.groups if group not in factors):
        warn(f"{found.where}: the group {quoted(group)} has no factor, so its emissions stay as they are.")
    for name in (name for name in found.constants if name not in known):
        raise InputError(f"{found.where}: this model has no constant {quoted(name)}. Give the model of the fit.")
    if other := [name for name, value in found.held.items() if not np.isclose(known.get(name, np.nan), value)]:
        warn(f"{found.where}: this fit had another model or other constants ({', '.join(other)}) than this job has.")
    groups = job.named(labels_of(sources))
    sources = sources.replace(emission=sources.emission * [factors.get(group, 1.0) for group in groups])
    words = [f"{quoted(group)} times {factor:.3g}" for group, factor in list(factors.items())[:20]]
    words += [f"{name} = {value:.3g}" for name, value in found.constants.items()]
    job = replace(job, sources=sources, model=job.model.replace(**found.constants))
    monitors = f"monitors for {quoted(found.pollutant)}" if found.pollutant else "monitors"
    return job.noting([f"As fitted to {monitors}: {', '.join(words)}."])


def _background(found: Inversion, given: TableLike | None, no2: Chemistry | None) -> TableLike | None:
    if found.background is None:
        if given is None:
            warn(f"{found.where}: this fit had a background, and this job has none. Give {spelled('--background')}.")
        return given
    if given is not None:
        warn(f"{found.where}: its background of {found.background:.3g} ug/m3 is not used, since you give one.")
        return given
    if found.through_no2 != (no2 is not None) or isinstance(no2, Photostationary):
        kind = "NO2 for ARM2" if found.through_no2 else "the pollutant as it is emitted"
        raise InputError(f"{found.where}: its background is of {kind}. Give this job's as {spelled('--background')}.")
    return found.background
