"""`jaxplume ensemble`, `jaxplume sensitivity` and `jaxplume invert`."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Annotated, Any, Literal

from jaxplume.cli.inputs import Inputs
from jaxplume.cli.jobs import require_outputs, table_outputs, working
from jaxplume.cli.options import Machine, Physics, SchedulerOption, option, with_groups
from jaxplume.cli.terminal import listed, named_words, numbers, printable
from jaxplume.io.errors import InputError

VaryOption = Annotated[
    list[str] | None,
    option("NAME=DISTRIBUTION", "Such as a=uniform:0.4:0.7 or wind_speed_factor=lognormal:1:1.2. Repeat it for more."),
]
SeedOption = Annotated[int, option("N", "Of the draws.")]


@with_groups
def ensemble(
    inputs: Inputs,
    *,
    out: Annotated[
        list[Path] | None, option("FILE", "A result: .nc, .csv, .zarr, or .png for maps. Repeat it for several.")
    ] = None,
    samples: Annotated[
        Path | None, option("FILE", "A CSV with a row for each member, or a fit.json to draw from.")
    ] = None,
    vary: VaryOption = None,
    members: Annotated[int | None, option("N", "How many to draw.")] = None,
    sampler: Annotated[Literal["random", "sobol"], option("NAME", "random or sobol.")] = "random",
    seed: SeedOption = 0,
    uncertainty: Annotated[
        Literal["nuts", "bootstrap", "sandwich"] | None,
        option("NAME", "Of a fit: nuts, bootstrap or sandwich.", show_default="the first that it has"),
    ] = None,
    statistics: Annotated[bool, option(None, "Add the mean and spread over the members.")] = False,
    quantiles: Annotated[list[str] | None, option("LEVELS", "Such as 0.05,0.95.")] = None,
    thresholds: Annotated[list[str] | None, option("UG_M3", "Add the share of members above each.")] = None,
    memory: Annotated[float, option("MEGABYTES", "For one batch of members.")] = 256.0,
    physics: Physics,
    machine: Machine,
    scheduler: SchedulerOption = None,
) -> None:
    """Compute the period mean for each member of an ensemble.

    Give --samples FILE.csv, or --members N with --vary or --samples fit.json.
    """
    paths, varied = require_outputs(out, (".nc", ".csv", ".zarr", ".png")), named_words("--vary", vary)
    levels, limits = numbers("--quantiles", quantiles), numbers("--thresholds", thresholds)
    if samples is None and not vary and (physics.constants or "").lower().endswith(".json"):
        samples = Path(physics.constants or "")
    if samples and samples.suffix.lower() == ".json" and physics.constants is None:
        physics = replace(physics, constants=str(samples))
    statistics |= any(path.suffix.lower() == ".png" for path in paths)
    with working(inputs, physics, machine, scheduler, [samples]) as work:
        from jaxplume.study.ensemble import Ensemble, ensemble_layout

        def picture(layout: Any) -> Any:
            from jaxplume.plots.studies import ensemble_maps

            return ensemble_maps(layout, work.job.sources, work.job.receptors)

        choices = Ensemble(samples, varied, members, sampler, seed, uncertainty, statistics, levels, limits, memory)
        work.deliver(table_outputs(paths, picture), partial(ensemble_layout, work.job, choices))


@with_groups
def sensitivity(
    inputs: Inputs,
    *,
    out: Annotated[
        list[Path] | None, option("FILE", "A result: .nc, .csv, or .png for a tornado plot. Repeat it for several.")
    ] = None,
    parameters: Annotated[
        list[str] | None,
        option("NAMES", "Single ones, or constants, weather, sources, emissions or all.", show_default="constants"),
    ] = None,
    at: Annotated[
        str | None, option("RECEPTOR", "A name, or a row from 0: add each source's share there, and plot it.")
    ] = None,
    vary: VaryOption = None,
    members: Annotated[int, option("N", "With --vary: the size of each Sobol sample, a power of 2.")] = 256,
    seed: SeedOption = 0,
    physics: Physics,
    machine: Machine,
) -> None:
    """Find which input matters most, by automatic differentiation.

    With --vary, also find Sobol indices and derivative-based bounds over those ranges.
    """
    paths, varied = require_outputs(out, (".nc", ".csv", ".png")), named_words("--vary", vary)
    with working(inputs, physics, machine) as work:
        from jaxplume.study.sensitivity import Sensitivity, sensitivity_layout

        def picture(layout: Any) -> Any:
            from jaxplume.plots.studies import tornado

            return tornado(layout)

        choices = Sensitivity(listed(parameters), at, varied, members, seed)
        work.deliver(table_outputs(paths, picture), lambda _: sensitivity_layout(work.job, choices, work.runner))


@with_groups
def invert(
    inputs: Inputs,
    *,
    monitors: Annotated[
        Path | None, option("FILE", "CSV with time,name,concentration. A name is a receptor's.")
    ] = None,
    out: Annotated[list[Path] | None, option("FILE", "A result: .nc or .csv. Repeat it for both.")] = None,
    physics: Physics,
    machine: Machine,
) -> None:
    """Estimate a factor on each group's emissions, and a background, from monitors."""
    paths = require_outputs(out, (".nc", ".csv"))
    if monitors is None:
        raise InputError("Missing --monitors. Give a CSV file with the columns time,name,concentration.")
    with working(inputs, physics, machine, others=[monitors]) as work:
        from jaxplume.study.inversion import inversion_layout, inversion_text

        def compute(_: object) -> Any:
            layout = inversion_layout(work.job, monitors, work.runner)
            print(printable(inversion_text(layout)))
            return layout

        work.deliver(table_outputs(paths), compute)
