"""`jaxplume run`."""

import time
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any, Literal

import typer

from jaxplume.cli.terminal import ConstantsOption, ModelOption, say
from jaxplume.io.control import read_control
from jaxplume.io.errors import InputError, counted, warn
from jaxplume.io.text import require_file


def _file(what: str) -> Any:
    return typer.Option(metavar="FILE", help=what)


def run(
    control_file: Annotated[Path | None, typer.Argument(help="An R-LINE control file.")] = None,
    sources: Annotated[Path | None, _file("Roads, points or stacks: CSV, or an R-LINE source file.")] = None,
    receptors: Annotated[Path | None, _file("CSV, or an R-LINE receptor file.")] = None,
    met: Annotated[Path | None, _file("Weather: CSV, or an AERMET surface file.")] = None,
    out: Annotated[Path | None, _file("The result: .nc for NetCDF, .csv for a tidy table.")] = None,
    average: Annotated[
        Literal["hour", "day", "period"] | None, typer.Option(help="The means in --out.", show_default="hour")
    ] = None,
    model: ModelOption = None,
    constants: ConstantsOption = None,
    method: Annotated[
        Literal["fast", "exact", "horst-venkatram", "briant"], typer.Option(help="How roads are integrated.")
    ] = "fast",
    lane_width: Annotated[
        float | None, typer.Option(metavar="METRES", help="Gives the links of an R-LINE source file a width.")
    ] = None,
    displacement_ratio: Annotated[
        float | None,
        typer.Option(metavar="RATIO", help="Displacement height over roughness.", show_default="5"),
    ] = None,
    part: Annotated[
        Literal["total", "plume", "meander"] | None,
        typer.Option(help="One term alone.", show_default="total"),
    ] = None,
    meander: Annotated[bool, typer.Option(help="Without meander, the plume takes all the weight.")] = True,
    shear: Annotated[
        float | None, typer.Option(metavar="PER_SECOND", help="For --model shear: one for all hours.")
    ] = None,
    latitude: Annotated[
        float | None, typer.Option(metavar="DEGREES", help="For --model shear: estimate it here.")
    ] = None,
    stations: Annotated[Path | None, _file("For --model shear: temperatures, for the thermal wind.")] = None,
    precision: Annotated[Literal["single", "double"], typer.Option(help="Float32 or float64.")] = "single",
) -> None:
    """Compute concentrations from roads, points or stacks.

    Give an R-LINE control file, or --sources, --receptors, --met and --out.
    Options replace what a control file says.
    """
    started = time.monotonic()
    settings: dict[str, Any] = {}
    control = None if control_file is None else read_control(control_file, (sources, receptors, met))
    if control is not None:
        sources, receptors, met = control.sources, control.receptors, control.met
        lane_width = control.lane_width if lane_width is None else lane_width
        settings |= {"displacement_ratio": control.displacement_ratio, "part": control.part}
        if average is not None and out is None:
            raise InputError("--average applies to --out. Add --out, or choose means in the control file.")
    if sources is None or receptors is None or met is None or (out is None and control is None):
        given = {"--sources": sources, "--receptors": receptors, "--met": met, "--out": out}
        lacking = ", ".join(name for name, value in given.items() if value is None)
        raise InputError(f"Missing {lacking}. Give all of {', '.join(given)}, or an R-LINE control file.")
    for path in (sources, receptors, met):
        require_file(path)
    options = {
        "displacement_ratio": displacement_ratio,
        "part": part,
        "meander": None if meander else False,
        "latitude": latitude,
    }

    import jax

    from jaxplume.cli.cache import enable_compilation_cache
    from jaxplume.io.constants import load_model
    from jaxplume.study.files import FileJob, run_files

    enable_compilation_cache()
    loaded = load_model(constants, model=model)
    applies = {*loaded.options(), *(("shear", "stations") if "shear" in loaded.uses else ())}
    for name, value in (options | {"shear": shear, "stations": stations}).items():
        if value is not None and name not in applies:
            warn(f"This model does not use --{'no-' * (value is False)}{name.replace('_', '-')}.")
    settings |= {name: value for name, value in options.items() if value is not None}
    try:
        loaded = loaded.replace(**{name: value for name, value in settings.items() if name in applies})
    except ValueError as error:
        raise InputError(str(error)) from None
    others = tuple(path for path in (control_file, constants, stations) if path)
    job = FileJob(sources, receptors, met, loaded, out, method, average or "hour", lane_width, control, others)
    if "shear" in applies:
        job = replace(job, shear=shear, stations=stations)
    with jax.enable_x64(precision == "double"):
        written, summary = run_files(job)
    say(summary)
    more = f" and {counted(len(written) - 1, 'more file')}" if len(written) > 1 else ""
    say(f"Wrote {written[0]}{more} in {time.monotonic() - started:.1f} s.")
