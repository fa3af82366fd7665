"""`jaxplume run` and `jaxplume check`."""

from pathlib import Path
from typing import Any

from jaxplume.cli.inputs import InputOptions, Words, file_job, input_paths, located
from jaxplume.cli.jobs import call_study
from jaxplume.cli.options import Machine, Physics, choose_platform, option, with_groups
from jaxplume.cli.reported import CAPTURE, INVERSION, LIMIT_NAMES, PERSON, SPANS, WIDE, Limits, Span, Totals
from jaxplume.cli.terminal import numbers, printable, say
from jaxplume.io.atomic import require_extensions, staged
from jaxplume.io.errors import InputError
from jaxplume.plots import PICTURES


@with_groups
def run(
    inputs: InputOptions,
    *,
    out: list[Path] | None = option(
        "FILE", "Write the result as .nc, .csv, .parquet, .zarr, .gpkg, .tif, .png, .pdf, .svg or .html. Repeat it."
    ),
    average: Span | None = option("NAME", f"Write means over {SPANS}.", show_default="hour"),
    capture: float = CAPTURE,
    person: str | None = PERSON,
    wide: bool = WIDE,
    thresholds: Words = option("UG_M3", "Draw these limits of the period's mean on maps.", names=LIMIT_NAMES),
    totals: Totals,
    limits: Limits,
    inversion: Path | None = INVERSION,
    physics: Physics,
    machine: Machine,
) -> None:
    """Compute concentrations from roads, points or stacks.

    Give --sources, --met, --out, and either --receptors or --grid.
    Or give a control file of AERMOD or R-LINE. Options then replace what it says.
    """
    if inputs.control_file and not out and (average or limits or inversion or any(totals.arguments().values())):
        raise InputError(
            "Means, background, NO2, limits and fits apply to --out, and not to a deck's own files. Add --out."
        )
    chosen: dict[str, Any] = {"average": average or "hour", "inversion": inversion, **limits.arguments()}
    chosen |= {"capture": capture, "person": person, "wide": wide, "thresholds": numbers("--thresholds", thresholds)}
    call_study("run", inputs, physics, machine, totals, out, reads=[inversion], **chosen)


@with_groups
def check(
    inputs: InputOptions,
    *,
    out: Path = option(
        "FILE", "Draw the layout and the wind rose as .png, .pdf or .svg.", None, Path("jaxplume-check.png")
    ),
    totals: Totals,
    physics: Physics,
) -> None:
    """Read all inputs of a run, list every fault, and draw the layout and a wind rose."""
    require_extensions([out], PICTURES)
    inputs, control = located(inputs)
    choose_platform("cpu")

    from jaxplume.job.files import refuse_all
    from jaxplume.plots.images import write_picture
    from jaxplume.plots.site import site_figure
    from jaxplume.reporting.check import check_files

    files = file_job(inputs, physics, control, totals.no2 == "photostationary")
    with staged([out], input_paths(inputs, physics, [totals.file])) as (draft,):
        found = check_files(files, inputs.factors, inputs.local_time, **totals.arguments())
        write_picture(draft, site_figure(found.sources, found.receptors, found.met, found.good), out.suffix)
    say(f"Wrote {out}.")
    refuse_all(found.faults)
    print("\n".join(printable(line) for line in found.lines))
