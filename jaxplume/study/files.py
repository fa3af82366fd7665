"""From input files to output files, in the two forms of `jaxplume run`."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import NamedTuple

from jaxplume.io.atomic import staged
from jaxplume.io.control import Control
from jaxplume.io.errors import InputError, place
from jaxplume.io.inputs import met_columns, read_met, read_receptors, read_sources_for
from jaxplume.io.netcdf import write_netcdf
from jaxplume.io.result import Average, Result
from jaxplume.io.rline_output import rline_files, write_rline
from jaxplume.io.suitability import Names
from jaxplume.io.tidy_csv import write_tidy_csv
from jaxplume.physics.model import Model
from jaxplume.physics.weather import Weather
from jaxplume.study.run import computed
from jaxplume.study.summary import Summary

_WRITERS = {".nc": write_netcdf, ".csv": write_tidy_csv}


@dataclass(frozen=True)
class FileJob:
    """A run, as the command line states it.

    Attributes:
        out: The one output. If it is None, the `control` file says what to write.
        other_inputs: Further files that no output may replace.
    """

    sources: Path
    receptors: Path
    met: Path
    model: Model
    out: Path | None
    method: str = "fast"
    average: Average = "hour"
    lane_width: float | None = None
    control: Control | None = None
    other_inputs: tuple[str | Path, ...] = ()
    stations: Path | None = None
    shear: float | None = None


class _Output(NamedTuple):
    path: Path
    average: Average
    write: Callable[[Path, Result], None]


def run_files(job: FileJob) -> tuple[list[Path], Summary]:
    """Read, compute and write. Returns the files written."""
    obstacles = job.control is not None and job.control.obstacles
    sources = read_sources_for(job.sources, job.lane_width, "refuse" if obstacles else "warn")
    receptors, met = read_receptors(job.receptors), read_met(job.met, stations=job.stations)
    if job.shear is not None:
        met = met.replace(shear=job.shear)
    names = Names(place(job.sources), place(job.receptors), place(job.met), met_columns(job.met))
    outputs = _outputs(job, met, len(sources))
    paths, averages = [output.path for output in outputs], list({output.average for output in outputs})
    with (
        staged(paths, [job.sources, job.receptors, job.met, *job.other_inputs]) as drafts,
        computed(
            job.model,
            sources,
            receptors,
            met,
            job.method,
            averages,
            folder=drafts[0].parent,
            names=names,
        ) as (results, summary),
    ):
        for draft, output in zip(drafts, outputs, strict=True):
            output.write(draft, results[output.average])
    return paths, summary


def _outputs(job: FileJob, met: Weather, source_count: int) -> list[_Output]:
    if job.out is not None:
        if job.out.suffix.lower() not in _WRITERS:
            raise InputError(f"{place(job.out)}: the extension says what to write. Use {' or '.join(_WRITERS)}.")
        return [_Output(job.out, job.average, _WRITERS[job.out.suffix.lower()])]
    assert job.control is not None
    files = rline_files(job.control, met.stamps or ())
    if not files:
        raise InputError(
            f"{place(job.control.path, 30)}: hourly and daily output are both off, so nothing would be "
            "written. Put 'A' or 'M' here, or 'Y' on line 27, or give --out."
        )
    write = partial(write_rline, control=job.control, source_count=source_count)
    return [_Output(file.path, file.average, partial(write, hours=file.hours)) for file in files]
