"""`jaxplume run` and `jaxplume check`."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import typer

import jaxplume as jp
from jaxplume.cli.inputs import Inputs, Words, file_job, input_paths, located, table_file
from jaxplume.cli.jobs import call_study
from jaxplume.cli.options import Machine, Physics, option, with_groups
from jaxplume.cli.terminal import assignments, numbers, printable, say
from jaxplume.io.atomic import require_extensions, staged
from jaxplume.io.errors import InputError
from jaxplume.io.text.numbers import is_number

_TOTALS = "Background, NO2 and limits"


@dataclass(frozen=True)
class Totals:
    """What is added to the sources' part, and how that becomes NO2."""

    background: str | None = option(
        "UG_M3_OR_FILE",
        "The background, as a number or a table in time. Write it as nox=N,no2=N,ozone=N for photostationary.",
        _TOTALS,
    )
    background_column: Words = option(
        "OURS=YOURS", "Read a column of the background from yours, as in time_start=date or 'no2=Value (ppb)'.", _TOTALS
    )
    background_rows: Words = option("COLUMN=CELL", "Read only these rows of it, as in Pollutant=NO2.", _TOTALS)
    no2: Literal["arm2", "photostationary"] | None = option(
        "METHOD", "Convert NOx to NO2 by the method arm2 or photostationary.", _TOTALS
    )
    no2_ratios: str | None = option(
        "LOW,HIGH", "The least and the greatest ratio of NO2 to NOx in arm2.", _TOTALS, show_default="0.5,0.9"
    )
    primary_share: float | None = option("SHARE", "The share of NOx emitted as NO2, for photostationary.", _TOTALS)

    def __post_init__(self) -> None:
        if (self.primary_share is None) == (self.no2 == "photostationary"):
            raise InputError(
                "--no2 photostationary and --primary-share, such as 0.15, go together. Give both or neither."
            )
        if self.no2_ratios and (self.no2 != "arm2" or len(numbers("--no2-ratios", [self.no2_ratios])) != 2):
            raise InputError("--no2-ratios takes two numbers, such as 0.5,0.9, and goes with --no2 arm2.")

    @property
    def file(self) -> Path | None:
        """The background, if it is one."""
        text = self.background
        return Path(text) if text and (Path(text).exists() or not (is_number(text) or "=" in text)) else None

    def arguments(self) -> dict[str, Any]:
        """The background and the chemistry, as `run` takes them."""
        background: Any = table_file("background", self.file, self.background_column, self.background_rows)
        background = background or self.background
        if isinstance(background, str) and "=" in background:
            background = {name.lower(): value for name, (value,) in assignments("--background", [background]).items()}
        elif isinstance(background, str):
            (background,) = assignments("--background", [f"background={background}"])["background"]
        ratios = numbers("--no2-ratios", [self.no2_ratios or ""])
        chemistry = jp.Arm2(*ratios) if self.no2 == "arm2" else self.no2 and jp.Photostationary(self.primary_share)
        return {"background": background, "no2": chemistry}


@with_groups
def run(
    context: typer.Context,
    inputs: Inputs,
    *,
    out: list[Path] | None = option(
        "FILE", "Write the result as .nc, .csv, .zarr, .gpkg, .tif, .png or .html. Repeat it for several."
    ),
    average: Literal["hour", "day", "period"] | None = option(
        "NAME", "Write means over each hour, each day or the whole period to .nc, .csv and .zarr.", show_default="hour"
    ),
    totals: Totals,
    percentiles: Words = option("LEVELS", "Report these percentiles of the hours, such as 98,99.8.", _TOTALS),
    ranks: Words = option("RANKS", "Report the highest hours and days of these ranks, such as 1,19.", _TOTALS),
    hour_limits: Words = option("UG_M3", "Count the hours above each of these concentrations.", _TOTALS),
    day_limits: Words = option("UG_M3", "Count the days above each of these concentrations.", _TOTALS),
    day_hours: int = option("N", "A day needs this many usable hours to be ranked or counted.", _TOTALS, 18),
    physics: Physics,
    machine: Machine,
) -> None:
    """Compute concentrations from roads, points or stacks.

    Give --sources, --met, --out, and either --receptors or --grid.
    Or give an R-LINE control file. Options then replace what it says.
    """
    lists = {"percentiles": percentiles, "ranks": ranks, "hour_limits": hour_limits, "day_limits": day_limits}
    chosen: dict[str, Any] = {name: numbers(f"--{name.replace('_', '-')}", each) for name, each in lists.items()}
    if inputs.control_file and not out and (average or any(chosen.values()) or totals.background or totals.no2):
        raise InputError("Means, background, NO2 and limits apply to --out, and not to R-LINE's files. Add --out.")
    chosen |= {"average": average or "hour", "day_hours": day_hours, **totals.arguments()}
    balanced = totals.no2 == "photostationary"
    call_study(
        "run", inputs, physics, machine, out, reads=totals.file, balanced=balanced, options=_given(context), **chosen
    )


@with_groups
def check(
    inputs: Inputs,
    *,
    out: Path = option("FILE.png", "Draw the layout and the wind rose here.", None, Path("jaxplume-check.png")),
    totals: Totals,
    physics: Physics,
) -> None:
    """Read all inputs of a run, list every fault, and draw the layout and a wind rose."""
    require_extensions([out], (".png",))
    inputs, control = located(inputs)

    from jaxplume.job.files import refuse_all
    from jaxplume.plots.images import write_png
    from jaxplume.plots.site import site_figure
    from jaxplume.study.check import check_files

    files = file_job(inputs, physics, control, totals.no2 == "photostationary")
    with staged([out], input_paths(inputs, physics, [totals.file])) as (draft,):
        found = check_files(files, inputs.factors, inputs.local_time, **totals.arguments())
        write_png(draft, site_figure(found.sources, found.receptors, found.met, found.good))
    say(f"Wrote {out}.")
    refuse_all(found.faults)
    print("\n".join(printable(line) for line in found.lines))


def _given(context: typer.Context) -> dict[str, str]:
    """The options that are not at their defaults, for the report."""
    found = {}
    for parameter in context.command.params:
        value = context.params[parameter.name or ""]
        if value not in (None, (), [], parameter.default) and parameter.name != "scheduler":
            found[parameter.opts[0]] = " ".join(map(str, value)) if isinstance(value, list | tuple) else str(value)
    return found
