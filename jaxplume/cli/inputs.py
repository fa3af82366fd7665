"""The options that name a job's files and say how to read them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import typer

from jaxplume.cli.options import Physics, option
from jaxplume.cli.terminal import named_words, numbers
from jaxplume.io.errors import InputError, warn
from jaxplume.io.rline.control import Control, read_control
from jaxplume.io.text.columns import TableFile
from jaxplume.io.text.containers import SHAPEFILE_PARTS
from jaxplume.io.text.foreign import is_aermod
from jaxplume.io.text.lines import code_page, read_lines

if TYPE_CHECKING:
    from jaxplume.job.files import FileJob

_SOURCES = "Sources"
_RECEPTORS = "Receptors"
_TIME = "Weather and time"
Words = list[str] | None
_ROWS = "COLUMN=CELL"
_CHOOSE = "Read only these rows, as in"
_FOR_FILES = {
    "sources": ("layer", "source_rows", "column", "value", "emission_unit", "traffic_per", "lane_width", "skip_empty"),
    "receptors": ("receptor_crs", "receptor_layer", "receptor_column", "receptor_rows"),
    "met": ("time_zone", "met_column", "met_value", "met_rows"),
}


@dataclass(frozen=True)
class InputOptions:
    """The files of a job, and how to read them."""

    control_file: Path | None = typer.Argument(None, help="A control file of AERMOD or R-LINE, which names the rest.")
    sources: list[Path] | None = option(
        "FILE", "The roads, points or stacks, as a table, a GIS layer or an R-LINE file. Repeat it for several."
    )
    receptors: list[Path] | None = option(
        "FILE", "The places to compute, as a table, a GIS layer or an R-LINE file. Repeat it for several."
    )
    met: list[Path] | None = option(
        "FILE", "The weather, as a table, a download or an AERMET surface file. Repeat it for several."
    )
    crs: str | None = option("SYSTEM", "The coordinate system of files that state none, such as EPSG:4326.")
    metres: bool = option(None, "Take coordinates that look like degrees as metres.", None, False, names=["--metres"])
    encoding: str | None = option("NAME", "The encoding of text files that are not Unicode.", show_default="cp1252")

    layer: str | None = option("NAME", "The layer or the sheet to read, if the file has several.", _SOURCES)
    column: Words = option(
        "OURS=YOURS",
        "Read one of our columns from yours, as in traffic=AADT. A unit may follow, as in 'height=H (ft)'.",
        _SOURCES,
    )
    value: Words = option("OURS=VALUE", "Give all sources one value in a column, as in height=1.3.", _SOURCES)
    source_rows: Words = option(_ROWS, f"{_CHOOSE} Pollutant=NOx. The cell mean averages all.", _SOURCES)
    emission_unit: str | None = option(
        "UNIT", "The unit of the emissions, such as g/km/h. With traffic it is one vehicle's, such as g/km.", _SOURCES
    )
    traffic_per: Literal["hour", "day", "year"] | None = option(
        "SPAN", "Take the emission as traffic times emission_factor, with traffic per hour, day or year.", _SOURCES
    )
    lane_width: float | None = option("METRES", "The width of one lane, for the links of an R-LINE file.", _SOURCES)
    skip_empty: bool = option(
        None, "Leave out, and count, sources with no emission or traffic.", _SOURCES, False, names=["--skip-empty"]
    )

    receptor_height: float | None = option(
        "METRES", "The height of all receptors, in place of any in their file.", _RECEPTORS
    )
    receptor_crs: str | None = option("SYSTEM", "The receptors' coordinate system, if it is not --crs.", _RECEPTORS)
    receptor_layer: str | None = option("NAME", "The layer or the sheet to read, if the file has several.", _RECEPTORS)
    receptor_column: Words = option("OURS=YOURS", "Read one of our columns from yours, as in x=Easting.", _RECEPTORS)
    receptor_rows: Words = option(_ROWS, f"{_CHOOSE} use=school.", _RECEPTORS)
    grid: float | None = option(
        "METRES", "Make a grid with this spacing, in place of --receptors or beside them.", _RECEPTORS
    )
    grid_height: float | None = option(
        "METRES", "The grid's height above the ground.", _RECEPTORS, show_default="--receptor-height, or 1.5"
    )
    grid_near_sources: float | None = option(
        "METRES", "Make the grid finer near the sources, until its spacing there is at most this.", _RECEPTORS
    )
    grid_margin: float | None = option(
        "METRES", "How far the grid reaches beyond the sources.", _RECEPTORS, show_default="500"
    )
    grid_bounds: str | None = option("W,S,E,N", "The grid's edges, in the sources' coordinates.", _RECEPTORS)

    time_zone: str | None = option("ZONE", "The zone of the times in tables, such as Europe/Berlin or UTC-5.", _TIME)
    met_column: Words = option(
        "OURS=YOURS",
        "Read a column of the weather from yours, as in time_start=Zeit or 'wind_speed=FH (0.1 m/s)'.",
        _TIME,
    )
    met_value: Words = option("OURS=VALUE", "Give all hours one value in a column, as in roughness=0.3.", _TIME)
    met_rows: Words = option(_ROWS, f"{_CHOOSE} STATION=72219013874.", _TIME)
    keep_repeats: bool = option(
        None, "Count all rows of the weather that have the same time.", _TIME, False, names=["--keep-repeats"]
    )
    latitude: float | None = option(
        "DEGREES", "The site's latitude, for the sun and for the shear that the model shear estimates.", _TIME
    )
    longitude: float | None = option("DEGREES", "The site's longitude, east of Greenwich, for the sun.", _TIME)
    time_factors: Path | None = option("FILE", "Factors on the emissions, hourly or by hour, weekday and month.", _TIME)
    local_time: str | None = option("ZONE", "The zone of the factors' hours, if it is not --time-zone.", _TIME)
    factor_column: Words = option("OURS=YOURS", "Read a column of the factors from yours, as in factor=Index.", _TIME)
    factor_rows: Words = option(_ROWS, f"{_CHOOSE} roadTypeID=5.", _TIME)

    @property
    def factors(self) -> TableFile | None:
        """The time factors, as the studies take them."""
        return table_file("factor", self.time_factors, self.factor_column, self.factor_rows)


EMISSION_OPTIONS = {"sources", *_FOR_FILES["sources"], "time_factors", "local_time", "factor_column", "factor_rows"}
"""The `InputOptions` that may differ between pollutants and between scenarios."""


def table_file(kind: str, path: Path | None, columns: Words, rows: Words) -> TableFile | None:
    """The table that a file gives with the words of the options --KIND-column and --KIND-rows."""
    if path is None:
        if columns or rows:
            raise InputError(
                f"--{kind}-{'column' if columns else 'rows'} applies to a file, and there is none. Give it."
            )
        return None
    names = {ours.lower(): theirs for ours, theirs in named_words(f"--{kind}-column", columns).items()}
    return TableFile(path, columns=names, rows=named_words(f"--{kind}-rows", rows))


def located(inputs: InputOptions) -> tuple[InputOptions, Control | None]:
    """The `inputs` with what R-LINE's control file adds. This also sets the code page for all that is read."""
    code_page.set(inputs.encoding)
    gridded = inputs.grid is not None
    if not gridded and {inputs.grid_height, inputs.grid_near_sources, inputs.grid_margin, inputs.grid_bounds} != {None}:
        raise InputError("The options for a grid need one. Add --grid METRES.")
    given = {
        "--sources": inputs.sources[0] if inputs.sources else None,
        "--receptors": Path("grid") if gridded else inputs.receptors[0] if inputs.receptors else None,
        "--met": inputs.met[0] if inputs.met else None,
    }
    if inputs.control_file is None:
        if lacking := [name for name, path in given.items() if path is None]:
            raise InputError(
                f"Missing {', '.join(lacking)}. "
                "Give --sources, --receptors or --grid, and --met, or a control file of AERMOD or R-LINE."
            )
        return inputs, None
    if is_aermod(read_lines(inputs.control_file)):
        for part, names in _FOR_FILES.items():
            for name in (name for name in names if getattr(inputs, name) and not getattr(inputs, part)):
                warn(f"--{name.replace('_', '-')} is not used, since it applies to --{part} and not to a deck.")
        return inputs, None
    control = read_control(inputs.control_file, list(given.values()))
    lane_width = control.lane_width if inputs.lane_width is None else inputs.lane_width
    receptors = inputs.receptors or (None if gridded else [control.receptors])
    met = inputs.met or [control.met]
    sources = inputs.sources or [control.sources]
    # R-LINE computes each row of the weather, and its tracer studies have several in one hour.
    inputs = replace(inputs, sources=sources, receptors=receptors, met=met, lane_width=lane_width, keep_repeats=True)
    return inputs, control


def input_paths(inputs: InputOptions, physics: Physics, others: Sequence[Path | None]) -> list[Path]:
    """All files that a command reads, from `located` inputs."""
    fit = Path(physics.constants) if physics.constants and Path(physics.constants).is_file() else None
    named = [
        inputs.control_file,
        *(inputs.sources or ()),
        *(inputs.receptors or ()),
        *(inputs.met or ()),
        inputs.time_factors,
    ]
    paths = [path for path in (*named, physics.stations, fit, *others) if path]
    beside = (path.with_suffix(ending) for path in paths if path.suffix.lower() == ".shp" for ending in SHAPEFILE_PARTS)
    return list(dict.fromkeys([*paths, *filter(Path.exists, beside)]))


def file_job(inputs: InputOptions, physics: Physics, control: Control | None, balanced: bool) -> "FileJob":
    """The job that `located` inputs state."""
    from jaxplume.io.text.columns import ReadOptions
    from jaxplume.job.files import FileJob

    def names(flag: str) -> dict[str, str]:
        return {
            ours.lower(): theirs
            for ours, theirs in named_words(f"--{flag}", getattr(inputs, flag.replace("-", "_"))).items()
        }

    def chosen(kind: str, paths: list[Path] | None, rows: Words) -> list[Any]:
        return [table_file(kind, path, None, rows) if rows else path for path in paths or []]

    deck = None if control else inputs.control_file
    physics = replace(physics, model=physics.model or "aermod") if deck else physics
    model = physics.loaded(control, inputs.latitude)
    grid = {
        "spacing": inputs.grid,
        "near_sources": inputs.grid_near_sources,
        "margin": inputs.grid_margin,
        "height": inputs.receptor_height if inputs.grid_height is None else inputs.grid_height,
        "bounds": inputs.grid_bounds and numbers("--grid-bounds", [inputs.grid_bounds]),
    }
    placing = {
        "height": inputs.receptor_height,
        "crs": inputs.receptor_crs or inputs.crs,
        "layer": inputs.receptor_layer,
        "columns": names("receptor-column"),
        "metres": inputs.metres,
    }
    emissions = inputs.emission_unit, inputs.traffic_per, inputs.lane_width, inputs.skip_empty
    uses_shear = "shear" in model.uses
    return FileJob(
        sources=chosen("source", inputs.sources, inputs.source_rows),
        reading=ReadOptions(inputs.crs, inputs.layer, names("column"), names("value"), inputs.metres, *emissions),
        receptors=chosen("receptor", inputs.receptors, inputs.receptor_rows),
        receptor_options={name: value for name, value in placing.items() if value is not None},
        grid={name: value for name, value in grid.items() if value is not None and inputs.grid is not None},
        met=chosen("met", inputs.met, inputs.met_rows),
        met_options={
            "time_zone": inputs.time_zone,
            "columns": names("met-column"),
            "values": names("met-value"),
            "stations": physics.stations if uses_shear else None,
            "latitude": inputs.latitude,
            "longitude": inputs.longitude,
            "keep_repeats": inputs.keep_repeats,
        },
        model=model,
        method=physics.method,
        shear=physics.shear if uses_shear else None,
        obstacles=control is not None and control.obstacles,
        balanced=balanced,
        deck=deck,
    )
