"""The options that name a job's files and say how to read them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from jaxplume.cli.options import Physics, option
from jaxplume.cli.terminal import named_words, numbers
from jaxplume.io.control import Control, read_control
from jaxplume.io.errors import InputError
from jaxplume.io.reading import Reading
from jaxplume.io.text import code_page

if TYPE_CHECKING:
    from jaxplume.study.files import FileJob

_SOURCES, _RECEPTORS, _TIME = "Sources", "Receptors", "Weather and time"
_SHAPEFILE = (".dbf", ".shx", ".prj", ".cpg")
Words = list[str] | None


@dataclass(frozen=True)
class Inputs:
    """The files of a job, and how to read them."""

    control_file: Annotated[Path | None, typer.Argument(help="An R-LINE control file.")] = None
    sources: Annotated[Path | None, option("FILE", "Roads, points or stacks: CSV, a GIS layer or an R-LINE file.")] = (
        None
    )
    receptors: Annotated[Path | None, option("FILE", "CSV, a GIS layer of points or an R-LINE file.")] = None
    met: Annotated[
        list[Path] | None, option("FILE", "Weather: CSV or an AERMET surface file. Repeat it for several.")
    ] = None
    crs: Annotated[str | None, option("SYSTEM", "Of the files that state none, such as EPSG:4326.")] = None
    metres: Annotated[bool, option(None, "Coordinates that look like degrees are metres.", names=["--metres"])] = False
    encoding: Annotated[str | None, option("NAME", "Of text files that are not Unicode.", show_default="cp1252")] = None

    layer: Annotated[str | None, option("NAME", "Of a GeoPackage that has several.", _SOURCES)] = None
    column: Annotated[Words, option("OURS=YOURS", "Your name for a column, such as traffic=AADT.", _SOURCES)] = None
    value: Annotated[Words, option("OURS=VALUE", "One value for all rows, such as height=1.3.", _SOURCES)] = None
    emission_unit: Annotated[str | None, option("UNIT", "Such as g/km/h, or with traffic g/km.", _SOURCES)] = None
    traffic_per: Annotated[
        Literal["hour", "day", "year"] | None,
        option("SPAN", "hour, day or year. The emission is then traffic times emission_factor.", _SOURCES),
    ] = None
    lane_width: Annotated[
        float | None, option("METRES", "Gives the links of an R-LINE source file a width.", _SOURCES)
    ] = None

    receptor_height: Annotated[float | None, option("METRES", "Above the ground, for all receptors.", _RECEPTORS)] = (
        None
    )
    receptor_crs: Annotated[str | None, option("SYSTEM", "In place of --crs.", _RECEPTORS)] = None
    receptor_layer: Annotated[str | None, option("NAME", "Of a GeoPackage that has several.", _RECEPTORS)] = None
    receptor_column: Annotated[
        Words, option("OURS=YOURS", "Your name for a column, such as x=Rechtswert.", _RECEPTORS)
    ] = None
    grid: Annotated[
        float | None, option("METRES", "In place of --receptors: a grid with this spacing.", _RECEPTORS)
    ] = None
    grid_near_sources: Annotated[
        float | None, option("METRES", "Halve it down to this towards the sources.", _RECEPTORS)
    ] = None
    grid_margin: Annotated[float | None, option("METRES", "Around the sources.", _RECEPTORS, show_default="500")] = None
    grid_bounds: Annotated[
        str | None, option("W,S,E,N", "In the sources' coordinates, in place of a margin.", _RECEPTORS)
    ] = None

    time_zone: Annotated[
        str | None, option("ZONE", "Of the times in tables, such as Europe/Berlin or UTC-5.", _TIME)
    ] = None
    met_column: Annotated[Words, option("OURS=YOURS", "Your name for a column, such as time_start=Zeit.", _TIME)] = None
    met_value: Annotated[Words, option("OURS=VALUE", "One value for all hours, such as roughness=0.3.", _TIME)] = None
    time_factors: Annotated[
        Path | None, option("FILE", "On the emissions: by hour, weekday and month, or hourly.", _TIME)
    ] = None
    local_time: Annotated[str | None, option("ZONE", "Of those hours of the day, if not --time-zone.", _TIME)] = None


def located(inputs: Inputs) -> tuple[Inputs, Control | None]:
    """The `inputs` with what their control file adds. This also sets the code page for all that is read."""
    code_page.set(inputs.encoding)
    gridded = inputs.grid is not None
    if gridded and (inputs.receptors or inputs.receptor_height is None):
        raise InputError("--grid makes the receptors. Give --receptor-height, such as 1.5, and leave out --receptors.")
    if not gridded and {inputs.grid_near_sources, inputs.grid_margin, inputs.grid_bounds} != {None}:
        raise InputError("The options for a grid need one. Add --grid METRES.")
    given = {
        "--sources": inputs.sources,
        "--receptors": Path("grid") if gridded else inputs.receptors,
        "--met": inputs.met[0] if inputs.met else None,
    }
    if inputs.control_file is None:
        if lacking := [name for name, path in given.items() if path is None]:
            raise InputError(
                f"Missing {', '.join(lacking)}. "
                "Give --sources, --receptors or --grid, and --met, or an R-LINE control file."
            )
        return inputs, None
    control = read_control(inputs.control_file, list(given.values()))
    lane_width = control.lane_width if inputs.lane_width is None else inputs.lane_width
    receptors, met = None if gridded else control.receptors, inputs.met or [control.met]
    return replace(inputs, sources=control.sources, receptors=receptors, met=met, lane_width=lane_width), control


def input_paths(inputs: Inputs, physics: Physics, others: Sequence[Path | None]) -> list[Path]:
    """All files that a command reads, from `located` inputs."""
    fit = Path(physics.constants) if physics.constants and Path(physics.constants).is_file() else None
    named = [inputs.control_file, inputs.sources, inputs.receptors, *(inputs.met or ()), inputs.time_factors]
    paths = [path for path in (*named, physics.stations, fit, *others) if path]
    beside = (path.with_suffix(ending) for path in paths if path.suffix.lower() == ".shp" for ending in _SHAPEFILE)
    return list(dict.fromkeys([*paths, *filter(Path.exists, beside)]))


def file_job(inputs: Inputs, physics: Physics, control: Control | None, balanced: bool) -> "FileJob":
    """From `located` inputs."""
    from jaxplume.study.files import FileJob

    def names(flag: str) -> dict[str, str]:
        return {
            ours.lower(): theirs
            for ours, theirs in named_words(f"--{flag}", getattr(inputs, flag.replace("-", "_"))).items()
        }

    model, placing = physics.loaded(control), dict[str, Any](height=inputs.receptor_height)
    if inputs.grid is None:
        placing |= {"crs": inputs.receptor_crs or inputs.crs, "layer": inputs.receptor_layer}
        placing |= {"columns": names("receptor-column"), "metres": inputs.metres}
    else:
        placing |= {"spacing": inputs.grid, "near_sources": inputs.grid_near_sources, "margin": inputs.grid_margin}
        placing["bounds"] = inputs.grid_bounds and numbers("--grid-bounds", [inputs.grid_bounds])
    emissions = inputs.emission_unit, inputs.traffic_per, inputs.lane_width
    stations, shear = (physics.stations, physics.shear) if "shear" in model.uses else (None, None)
    return FileJob(
        sources=inputs.sources or Path(),
        reading=Reading(inputs.crs, inputs.layer, names("column"), names("value"), inputs.metres, *emissions),
        receptors=inputs.receptors,
        receptor_options={name: value for name, value in placing.items() if value is not None},
        met=inputs.met or [],
        met_options={
            "time_zone": inputs.time_zone,
            "columns": names("met-column"),
            "values": names("met-value"),
            "stations": stations,
        },
        model=model,
        method=physics.method,
        shear=shear,
        obstacles=control is not None and control.obstacles,
        balanced=balanced,
    )
