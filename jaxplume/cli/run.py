"""`jaxplume run`."""

from pathlib import Path
from typing import Annotated, Any, Literal

from jaxplume.cli.jobs import require_outputs, working
from jaxplume.cli.options import Inputs, Machine, Physics, SchedulerOption, option, with_groups
from jaxplume.io.errors import InputError


@with_groups
def run(
    inputs: Inputs,
    *,
    out: Annotated[list[Path] | None, option("FILE", "A result: .nc, .csv or .zarr. Repeat it for several.")] = None,
    average: Annotated[
        Literal["hour", "day", "period"] | None,
        option("NAME", "The means in --out: hour, day or period.", show_default="hour"),
    ] = None,
    physics: Physics,
    machine: Machine,
    scheduler: SchedulerOption = None,
) -> None:
    """Compute concentrations from roads, points or stacks.

    Give an R-LINE control file, or --sources, --receptors, --met and --out.
    Options replace what a control file says.
    """
    if inputs.control_file and average and not out:
        raise InputError("--average applies to --out. Add --out, or choose means in the control file.")
    paths = [] if inputs.control_file and not out else require_outputs(out, (".nc", ".csv", ".zarr"))
    with working(inputs, physics, machine, scheduler) as work:
        from jaxplume.io.layout import run_layout
        from jaxplume.io.netcdf import write_netcdf
        from jaxplume.io.rline_output import rline_files, write_rline
        from jaxplume.io.tidy_csv import write_tidy_csv
        from jaxplume.study.outputs import Output
        from jaxplume.study.run import computed

        mean = average or "hour"
        writers: Any = {
            ".nc": lambda p, r: write_netcdf(p, run_layout(r[mean])),
            ".csv": lambda p, r: write_tidy_csv(p, r[mean]),
            ".zarr": None,
        }
        outputs, averages = [Output(path, writers[path.suffix.lower()]) for path in paths], [mean]
        if not paths:
            files = rline_files(work.control, work.job.stamps or ())
            averages = list(dict.fromkeys(f.average for f in files))
            outputs = [
                Output(
                    f.path, lambda p, r, f=f: write_rline(p, r[f.average], work.control, len(work.job.sources), f.hours)
                )
                for f in files
            ]
        work.deliver(
            outputs, lambda runner: computed(work.job, averages, runner), layout_of=lambda r: run_layout(r[mean])
        )
