"""All that can be found out about a job without computing it."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from jaxplume.integrate.areas.outlines import area_of
from jaxplume.io.errors import InputError, PathLike, gathering
from jaxplume.io.series.time_factors import read_time_factors
from jaxplume.io.text.in_memory import TableLike
from jaxplume.job.files import FileJob, input_names, read_records, with_deck
from jaxplume.job.job import Job, checked_job
from jaxplume.job.summary import distinct_links
from jaxplume.physics.site import Receptors, Roads, Sources, on_one_plane, outlines_of, row_kinds
from jaxplume.physics.weather import Weather
from jaxplume.reporting.totals import Chemistry, background_for, with_total

_TONNES_A_YEAR = 31.536
"""One gram a second makes so many."""


class Findings(NamedTuple):
    """The records that could be read, the hours that are usable, all `faults`, and `lines` about a job with none."""

    sources: Sources | None
    receptors: Receptors | None
    met: Weather | None
    good: np.ndarray | None
    faults: list[str]
    lines: list[str]


def check_files(
    files: FileJob,
    time_factors: PathLike | None,
    local_time: str | None,
    background: TableLike | None,
    no2: Chemistry | None,
    local_background: str | None,
) -> Findings:
    """A table whose meaning rests on a faulty file is still checked as far as it can be."""
    job = None
    faults: list[str] = []
    sources, receptors, met, deck, _ = read_records(files, faults)
    background, no2 = with_deck(deck, {"background": background, "no2": no2}).values()
    if not faults:
        with gathering(faults):
            job = checked_job(files.model, sources, receptors, met, files.method, input_names(files, met))
    if job is None:
        clock = None if met is None else met.clock
        with gathering(faults):
            if time_factors is not None and sources is not None:
                read_time_factors(time_factors, sources.groups, [], clock, local_time if met else None)
        with gathering(faults):
            background_for(background, no2, [], 1, clock)
        with suppress(InputError):
            sources, receptors = on_one_plane(sources, receptors) if sources and receptors else (sources, receptors)
        return Findings(sources, receptors, met, met and np.asarray(files.model.usable(met)), faults, [])
    with gathering(faults):
        job = job.in_time(time_factors, local_time)
    with gathering(faults):
        job = with_total(job, background, no2, local_background)[0]
    return Findings(job.sources, job.receptors, job.met[job.hours.first], job.good, faults, _facts(job))


def _facts(job: Job) -> list[str]:
    """Figures by which a wrong unit or system shows."""
    sources = job.sources
    ends = job.ends or []
    length = np.hypot(sources.x2 - sources.x1, sources.y2 - sources.y1) if isinstance(sources, Roads) else np.ones(1)
    emitters = "The sources"
    if type(sources) is Roads:
        emitters = f"{length[distinct_links(sources)].sum() / 1e3:,.4g} km of road"
    kinds = row_kinds(sources)
    size = np.where(kinds.link, length, 1.0)
    size[kinds.area] = [area_of(outline) for outline in outlines_of(sources) if outline]
    rate = float(np.sum(size * sources.emission))
    lines = [*str(job.summary).splitlines(), f"{emitters} emit {rate:.3g} g/s, or {rate * _TONNES_A_YEAR:.3g} t a year"]
    lines.append(
        f"The hours end from {min(ends)} to {max(ends)}" + (f", UTC{job.met.clock.offset:+g}" if job.met.clock else "")
    )
    lines += [
        f"The {name} are in {record.frame.system.name}"
        for name, record in (("sources", sources), ("receptors", job.receptors))
        if record.frame
    ]
    return [*lines, "No faults."]
