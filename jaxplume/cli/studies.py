"""The commands `ensemble`, `compare`, `sensitivity` and `invert`."""

from dataclasses import asdict, dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, Literal

from jaxplume.cli.inputs import InputOptions, Words, table_file
from jaxplume.cli.jobs import call_study
from jaxplume.cli.options import Machine, Physics, option, with_groups
from jaxplume.cli.reported import CAPTURE, INVERSION, LIMIT_NAMES, PERSON, SPANS, WIDE, Limits, Span, Totals
from jaxplume.cli.terminal import listed, named_words, numbers, printable
from jaxplume.io.errors import InputError

_VARYING = "Vary a quantity, as in a=uniform:0.4:0.7 or height_factor=lognormal:1:1.2. Repeat it for more."
_OF = option(
    "VARIABLE",
    "The reported value to study, such as no2_percentile, or one row of it, such as no2_percentile_99.8.",
    show_default="the period mean of NO2, or else of the total",
)
_ENDS = ("", "_lower", "_upper")
_SCORES = {"rms_error": "RMSE [ug/m3]", "fractional_bias": "fractional bias", "share_within_25": "share within 25 %"}
_STAGES = {"_before": "before", "": "after", "_left_out": "left out"}
_MEMBERS = "Members"


@dataclass(frozen=True)
class MemberOptions:
    """Which members to take, and what to say of them."""

    samples: Path | None = option(
        "FILE", "A table with a row for each member, or a fit.json to draw them from.", _MEMBERS
    )
    vary: Words = option("NAME=DISTRIBUTION", _VARYING, _MEMBERS)
    members: int | None = option("N", "The number of members to draw.", _MEMBERS)
    sampler: Literal["random", "sobol"] = option(
        "NAME", "How to draw the members: random or sobol.", _MEMBERS, "random"
    )
    seed: int = option("N", "The seed of the random draws.", _MEMBERS, 0)
    uncertainty: Literal["nuts", "bootstrap", "sandwich", "none"] | None = option(
        "NAME",
        "Which uncertainty of a fit to use: nuts, bootstrap or sandwich. With none, an --inversion does not vary.",
        _MEMBERS,
        show_default="the first that it has",
    )
    site_effect: bool = option(
        None, "Draw a site's effect too, from a fit with site effects.", _MEMBERS, False, names=["--site-effect"]
    )
    statistics: bool = option(None, "Add the mean and the spread over the members.", _MEMBERS, False)
    quantiles: Words = option("LEVELS", "Add these quantiles over the members, such as 0.05,0.95.", _MEMBERS)
    memory: float = option("MEGABYTES", "The memory for one batch of members.", _MEMBERS, 256.0)

    def arguments(self, physics: Physics) -> tuple[dict[str, Any], Physics]:
        """The arguments of `ensemble`, and the physics. One fit.json gives both the constants and their draws."""
        samples = self.samples
        if samples is None and self.members and not self.vary and (physics.constants or "").lower().endswith(".json"):
            samples = Path(physics.constants or "")
        if samples and samples.suffix.lower() == ".json" and physics.constants is None:
            physics = replace(physics, constants=str(samples))
        lists = {"vary": named_words("--vary", self.vary), "quantiles": numbers("--quantiles", self.quantiles)}
        return asdict(self) | lists | {"samples": samples}, physics


@with_groups
def ensemble(
    inputs: InputOptions,
    *,
    out: list[Path] | None = option(
        "FILE", "Write the result as .nc, .csv, .parquet or .zarr, or a figure as .png, .pdf or .svg. Repeat it."
    ),
    of: str | None = _OF,
    thresholds: Words = option(
        "VALUES", "Add the share of members in which that value is above each of these.", names=LIMIT_NAMES
    ),
    average: Span = option("NAME", f"Write each member's means over {SPANS}.", default="period"),
    capture: float = CAPTURE,
    person: str | None = PERSON,
    wide: bool = WIDE,
    drawing: MemberOptions,
    totals: Totals,
    limits: Limits,
    inversion: Path | None = INVERSION,
    physics: Physics,
    machine: Machine,
) -> None:
    """Compute what run reports, for each member of an ensemble.

    Give a table of members with --samples. Or give --members, and draw them with --vary, --samples fit.json or
    --inversion.
    """
    chosen, physics = drawing.arguments(physics)
    chosen |= {"of": of, "thresholds": numbers("--thresholds", thresholds), "inversion": inversion}
    chosen |= {"average": average, "capture": capture, "person": person, "wide": wide, **limits.arguments()}
    call_study("ensemble", inputs, physics, machine, totals, out, reads=[chosen["samples"], inversion], **chosen)


@with_groups
def compare(
    inputs: InputOptions,
    *,
    scenario: Words = option(
        "NAME=SOURCES", "A scenario and its file of sources. Repeat it, also for more files of one."
    ),
    out: list[Path] | None = option(
        "FILE", "Write the result as .nc, .csv, .parquet, .gpkg, .tif, .png, .pdf, .svg or .html. Repeat it."
    ),
    of: str | None = _OF,
    weight: str | None = option("COLUMN", "Weigh the receptors by this column of theirs, such as population."),
    thresholds: Words = option(
        "VALUES", "Limits for that value, for the maps and the weight above.", names=LIMIT_NAMES
    ),
    average: Span = option("NAME", f"Write each scenario's means over {SPANS}.", default="period"),
    capture: float = CAPTURE,
    person: str | None = PERSON,
    wide: bool = WIDE,
    drawing: MemberOptions,
    totals: Totals,
    limits: Limits,
    inversion: Path | None = INVERSION,
    physics: Physics,
    machine: Machine,
) -> None:
    """Compare scenarios of sources with the first, at the same receptors.

    Any --sources belong to all scenarios. With members, the change also gets a range.
    """
    if len(scenario or ()) < 2:
        raise InputError("Give two scenarios or more, as in --scenario today=roads.csv --scenario bypass=new.csv.")
    chosen, physics = drawing.arguments(physics)
    chosen |= {"of": of, "thresholds": numbers("--thresholds", thresholds), "inversion": inversion, "weight": weight}
    chosen |= {
        "average": average,
        "capture": capture,
        "person": person,
        "wide": wide,
        **limits.arguments(),
    }
    call_study(
        "compare",
        inputs,
        physics,
        machine,
        totals,
        out,
        reads=[chosen["samples"], inversion],
        **chosen,
    )


@with_groups
def sensitivity(
    inputs: InputOptions,
    *,
    out: list[Path] | None = option(
        "FILE", "Write the result as .nc or .csv, or a tornado plot as .png, .pdf or .svg. Repeat it."
    ),
    of: str | None = _OF,
    parameters: Words = option(
        "NAMES",
        "What to differentiate by: single names, or the sets constants, weather, sources, emissions, background, "
        "chemistry and all.",
        show_default="constants",
    ),
    at: str | None = option("RECEPTOR", "Add each source's share at this receptor. Give its name, or its row from 0."),
    vary: Words = option("NAME=DISTRIBUTION", _VARYING),
    members: int = option("N", "The size of each Sobol sample for --vary. It must be a power of 2.", default=256),
    seed: int = option("N", "The seed of the random draws.", default=0),
    totals: Totals,
    limits: Limits,
    inversion: Path | None = INVERSION,
    physics: Physics,
    machine: Machine,
) -> None:
    """Find which input matters most, by automatic differentiation.

    With --vary, also find Sobol indices over those ranges, and bounds on them from derivatives.
    """
    chosen: dict[str, Any] = {"parameters": listed(parameters), "vary": named_words("--vary", vary)}
    chosen |= {"of": of, "at": at, "members": members, "seed": seed, "inversion": inversion, **limits.arguments()}
    call_study("sensitivity", inputs, physics, machine, totals, out, reads=[inversion], **chosen)


@with_groups
def invert(
    inputs: InputOptions,
    *,
    monitors: Path | None = option(
        "FILE", "The readings, as time,name,concentration, or without a time as period means. Names are receptors'."
    ),
    monitor_column: Words = option("OURS=YOURS", "Read a column of the readings from yours, as in name=Site."),
    monitor_rows: Words = option("COLUMN=CELL", "Read only these rows of the readings, as in Pollutant=NOX."),
    free: Words = option("NAMES", "Fit these constants of the model too, such as a."),
    fixed: Words = option("GROUP", "Hold this group's emissions as they are given. Repeat it for more."),
    representative_weather: bool = option(
        None,
        "Let the weather stand for the whole period of a reading, even if it covers less than 75 % of it.",
        default=False,
        names=["--representative-weather"],
    ),
    leave_out: bool = option(
        None,
        "Fit again without each monitor, to score the model there. A page does that too.",
        default=False,
        names=["--leave-out"],
    ),
    out: list[Path] | None = option(
        "FILE", "Write the result as .nc or .csv, a page as .html, or a scatter plot as .png, .pdf or .svg. Repeat it."
    ),
    totals: Totals,
    physics: Physics,
    machine: Machine,
) -> None:
    """Fit a factor on each group's emissions, a background and constants to monitors.

    A background that you give is held fixed. With --no2, the readings are of NO2.
    """
    if monitors is None:
        raise InputError("Missing --monitors. Give a CSV file with the columns time,name,concentration.")
    chosen: dict[str, Any] = {"monitors": table_file("monitor", monitors, monitor_column, monitor_rows)}
    chosen |= {"representative_weather": representative_weather, "fixed": fixed or (), "free": listed(free)}
    chosen["leave_out"] = leave_out
    show = partial(_print_fit, fixed=fixed)
    call_study("invert", inputs, physics, machine, totals, out, reads=[monitors], show=show, **chosen)


def _print_fit(layout: Any, fixed: Words) -> None:
    values = {name: variable.values for name, variable in layout.variables.items()}
    rows = [*zip(values["group"], *(values[f"factor{end}"] for end in _ENDS), strict=True)]
    if values["background_fitted"]:
        rows.append(("background [ug/m3]", *(values[f"background{end}"] for end in _ENDS)))
    rows += zip(values.get("parameter", ()), *(values.get(f"constant{end}", ()) for end in _ENDS), strict=True)
    width = max(len(name) for name in (*(row[0] for row in rows), *_SCORES.values()))
    print(f"{'':{width}}  {'estimate':>9}  {100 * layout.attributes['level']:g} % interval")
    for name, value, lower, upper in rows:
        interval = "held fixed" if name in (fixed or ()) else f"{lower:.3g} to {upper:.3g}"
        print(printable(f"{name:{width}}  {value:9.3g}  {interval}"))
    stages = {stage: words for stage, words in _STAGES.items() if f"rms_error{stage}" in values}
    print(f"\n{'':{width}}", *(f"{words:>9}" for words in stages.values()), sep="  ")
    for name, label in _SCORES.items():
        print(f"{label:{width}}", *(f"{values[name + stage]:9.3f}" for stage in stages), sep="  ")
