"""From the files that a command names to a checked job."""

from dataclasses import dataclass
from pathlib import Path

from jaxplume.io.control import Control
from jaxplume.io.errors import place
from jaxplume.io.inputs import met_columns, read_met, read_receptors, read_sources_for
from jaxplume.io.suitability import Names
from jaxplume.physics.model import Model
from jaxplume.study.job import Job, checked_job


@dataclass(frozen=True)
class FileJob:
    """A job, as the command line states it."""

    sources: Path
    receptors: Path
    met: Path
    model: Model
    method: str = "fast"
    lane_width: float | None = None
    control: Control | None = None
    stations: Path | None = None
    shear: float | None = None


def read_job(files: FileJob) -> Job:
    """Read and check all inputs."""
    obstacles = files.control is not None and files.control.obstacles
    sources = read_sources_for(files.sources, files.lane_width, "refuse" if obstacles else "warn")
    receptors, met = read_receptors(files.receptors), read_met(files.met, stations=files.stations)
    if files.shear is not None:
        met = met.replace(shear=files.shear)
    names = Names(place(files.sources), place(files.receptors), place(files.met), met_columns(files.met))
    return checked_job(files.model, sources, receptors, met, files.method, names)
