"""`jaxplume run` and `jaxplume check`."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal

import typer

from jaxplume.cli.inputs import Inputs, file_job, input_paths, located
from jaxplume.cli.jobs import require_outputs, working
from jaxplume.cli.options import Machine, Physics, SchedulerOption, option, with_groups
from jaxplume.cli.terminal import assignments, numbers, printable, say
from jaxplume.io.errors import InputError
from jaxplume.io.numbers import is_number

_KINDS = (".nc", ".csv", ".zarr", ".gpkg", ".tif", ".tiff", ".png", ".html")
_TOTALS = "Background, NO2 and limits"


@dataclass(frozen=True)
class Totals:
    """What is added to the sources' part, and how that becomes NO2."""

    background: Annotated[
        str | None,
        option("UG_M3_OR_FILE", "A number or an hourly table. For photostationary: nox=N,no2=N,ozone=N.", _TOTALS),
    ] = None
    no2: Annotated[
        Literal["arm2", "photostationary"] | None, option("METHOD", "Convert NOx by arm2 or photostationary.", _TOTALS)
    ] = None
    no2_ratios: Annotated[
        str | None, option("LOW,HIGH", "For arm2: the limits of NO2 over NOx.", _TOTALS, show_default="0.5,0.9")
    ] = None
    primary_share: Annotated[float | None, option("SHARE", "For photostationary: of NOx, emitted as NO2.", _TOTALS)] = (
        None
    )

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

    def arguments(self) -> tuple[Any, Any]:
        """The background and the chemistry, as `run` takes them."""
        from jaxplume.physics.no2 import Arm2, Photostationary

        background: Any = self.file or self.background
        if isinstance(background, str) and "=" in background:
            background = {name.lower(): value for name, (value,) in assignments("--background", [background]).items()}
        elif isinstance(background, str):
            (background,) = assignments("--background", [f"background={background}"])["background"]
        if self.no2 == "photostationary":
            return background, Photostationary(self.primary_share)
        return background, Arm2(*numbers("--no2-ratios", [self.no2_ratios or ""])) if self.no2 else None


@with_groups
def run(
    context: typer.Context,
    inputs: Inputs,
    *,
    out: Annotated[
        list[Path] | None,
        option("FILE", "A result: .nc, .csv, .zarr, .gpkg, .tif, .png or .html. Repeat it for several."),
    ] = None,
    average: Annotated[
        Literal["hour", "day", "period"] | None,
        option("NAME", "The means in .nc, .csv and .zarr: hour, day or period.", show_default="hour"),
    ] = None,
    totals: Totals,
    percentiles: Annotated[list[str] | None, option("LEVELS", "Of the hours, such as 98,99.8.", _TOTALS)] = None,
    ranks: Annotated[list[str] | None, option("RANKS", "Of the highest hours and days, such as 1,19.", _TOTALS)] = None,
    hour_limits: Annotated[list[str] | None, option("UG_M3", "Count the hours above each.", _TOTALS)] = None,
    day_limits: Annotated[list[str] | None, option("UG_M3", "Count the days above each.", _TOTALS)] = None,
    day_hours: Annotated[int, option("N", "The usable hours that a day needs to be ranked or counted.", _TOTALS)] = 18,
    physics: Physics,
    machine: Machine,
    scheduler: SchedulerOption = None,
) -> None:
    """Compute concentrations from roads, points or stacks.

    Give an R-LINE control file, or --sources, --receptors or --grid, --met and --out.
    Options replace what a control file says.
    """
    lists = {"percentiles": percentiles, "ranks": ranks, "hour-limits": hour_limits, "day-limits": day_limits}
    extremes: list[Any] = [numbers(f"--{name}", values) for name, values in lists.items()]
    if inputs.control_file and not out and (average or any(extremes) or totals != Totals()):
        raise InputError("Means, background, NO2 and limits apply to --out, and not to R-LINE's files. Add --out.")
    paths = [] if inputs.control_file and not out else require_outputs(out, _KINDS)
    with working(inputs, physics, machine, scheduler, [totals.file], totals.no2 == "photostationary") as work:
        from jaxplume.cli.results import run_outputs
        from jaxplume.io.layout import run_layout
        from jaxplume.study.extremes import Wanted
        from jaxplume.study.run import computed, with_total

        job, total = with_total(work.job, *totals.arguments())
        work, wanted = work._replace(job=job), Wanted(*extremes, day_hours)  # type: ignore[call-arg]
        outputs, averages = run_outputs(work, paths, average or "hour", _given(context))
        work.deliver(
            outputs,
            lambda runner: computed(job, averages, runner, total, wanted),
            layout_of=lambda results: run_layout(results[averages[0]]),
        )
        if total is not None and "solar_radiation" in total.attributes:
            say(f"The solar radiation is {total.attributes['solar_radiation']}.")


@with_groups
def check(
    inputs: Inputs,
    *,
    out: Annotated[Path, option("FILE.png", "For the layout and the wind rose.")] = Path("jaxplume-check.png"),
    totals: Totals,
    physics: Physics,
) -> None:
    """Read all inputs of a run, list every fault, and draw the layout and a wind rose."""
    require_outputs([out], (".png",))
    inputs, control = located(inputs)

    from jaxplume.io.atomic import staged
    from jaxplume.plots.images import write_png
    from jaxplume.plots.site import site_figure
    from jaxplume.study.checking import check_files
    from jaxplume.study.files import refuse_all

    files = file_job(inputs, physics, control, totals.no2 == "photostationary")
    with staged([out], input_paths(inputs, physics, [totals.file])) as (draft,):
        found = check_files(files, inputs.time_factors, inputs.local_time, *totals.arguments())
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
