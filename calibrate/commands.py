"""`jaxplume calibrate` and `jaxplume evaluate`, which join the command line through an entry point."""

import threading
from importlib import import_module
from pathlib import Path
from typing import Any, Literal

import typer

from jaxplume.cli.inputs import Words
from jaxplume.cli.options import (
    CONSTANTS,
    LEAST_SIGMA_V,
    MODEL,
    Device,
    choose_platform,
    named_family,
    option,
    with_options,
)
from jaxplume.cli.terminal import assignments, listed, say

_CAMPAIGNS = typer.Argument(
    None,
    metavar="[CAMPAIGN]...",
    help="Folders that hold runs.csv and observations.csv, or the names of embedded campaigns.",
    show_default="prairie-grass idaho-falls",
)
_DEVICE = option("NAME", "Compute on a device of this kind: cpu, gpu or tpu.", "Machine", show_default="cpu")
_QUANTITIES = option("NAMES", "Use only these quantities: concentration, peak, crosswind_integral or sigma_y.")
_OR_FIGURES = "or a .pdf, .svg or .png for all figures. Repeat it for several."
_DROP_FLAGGED = option(None, "Leave out the observations that have a flag.", None, False, names=["--drop-flagged"])


def calibrate(
    campaigns: Words = _CAMPAIGNS,
    out: list[Path] | None = option(
        "PATH", f"The folder for fit.json and report.html, {_OR_FIGURES}", show_default="fit"
    ),
    model: str | None = MODEL,
    constants: str | None = CONSTANTS,
    least_sigma_v: float | None = LEAST_SIGMA_V,
    start: Words = option("NAME=VALUE", "Start a constant at this value, and not at that of --constants."),
    free: Words = option("NAMES", "Fit these constants, and hold the others fixed.", show_default="all"),
    prior: Words = option("NAME=CENTRE:FACTOR", "Give a constant a log-normal prior, as in d_s=2.5:2."),
    weight: Words = option("NAME=VALUE", "Give a weight to a campaign, a quantity or CAMPAIGN:QUANTITY."),
    loss: Literal["squared", "huber"] = option(
        "NAME", "The loss is squared, or huber, which limits the pull of outliers.", default="squared"
    ),
    quantities: Words = _QUANTITIES,
    drop_flagged: bool = _DROP_FLAGGED,
    site_effects: bool = option(
        None,
        "Give each site and quantity a random effect, for intervals at a new site.",
        None,
        False,
        names=["--site-effects"],
    ),
    bootstrap: int = option("REFITS", "Add intervals from this many refits to resampled runs.", default=0),
    nuts: int = option("DRAWS", "Add this many draws from the posterior. It needs the extra bayes.", default=0),
    cross_validate: Words = option(
        "NAMES", "What to leave out in turn: run, campaign, site or none.", show_default="run"
    ),
    seed: int = option("N", "The seed of the bootstrap and of NUTS.", default=0),
    max_steps: int = option("N", "The greatest number of gradients in one fit.", default=300),
    device: Device = _DEVICE,
) -> None:
    """Fit the constants to tracer data, with intervals and a report.

    Options that take NAMES or NAME=... can be repeated, or can list several with commas.
    The status is 3 if the fit did not converge.
    """
    starts = {name: value for name, (value,) in assignments("--start", start).items()}
    weights = assignments("--weight", weight)
    priors = assignments("--prior", prior, count=2)
    choose_platform(device or "cpu")

    from calibrate.calibration import FILES, fit
    from calibrate.campaigns.reading import as_campaigns
    from calibrate.fitting.settings import require_constants
    from calibrate.reports.outputs import output_paths
    from calibrate.reports.text import fit_summary
    from jaxplume.execution.platforms import on_platform, within_memory
    from jaxplume.io.models.constants import load_model
    from jaxplume.runtime.cache import enable_compilation_cache

    enable_compilation_cache()
    threading.Thread(target=_import_ahead).start()
    out = out or [Path("fit")]
    with on_platform(device), within_memory():
        start_model = load_model(constants, model=named_family(model)).completed_by(starts)
        loaded = as_campaigns(campaigns, start_model.columns)
        start_model = with_options(start_model, {"least_sigma_v": least_sigma_v})
        require_constants(list(starts), start_model.leaves())
        several_runs = sum(campaign.runs["cluster"].nunique() for campaign in loaded) > 1
        folds = listed(cross_validate) or (["run"] if several_runs else [])
        result = fit(
            loaded,
            model=start_model.replace(**starts),
            free=listed(free) or None,
            priors={name: (centre, factor) for name, (centre, factor) in priors.items()},
            weights={name: value for name, (value,) in weights.items()},
            loss=loss,
            quantities=listed(quantities),
            drop_flagged=drop_flagged,
            site_effects=site_effects,
            bootstrap=bootstrap,
            nuts=nuts,
            cross_validate=[name for name in folds if name != "none"],
            seed=seed,
            max_steps=max_steps,
            out=out,
        )
    print(fit_summary(result))
    for warning in result.warnings:
        say(f"Warning: {warning}")
    say(f"Wrote {' and '.join(map(str, output_paths(out, FILES)))}.")
    if not result.converged:
        raise typer.Exit(3)


def _import_ahead() -> None:
    """Import what the end of a calibration needs. Python has nothing else to do while XLA compiles."""
    import_module("scipy.optimize")
    import_module("calibrate.reports.pages")


def evaluate(
    campaigns: Words = _CAMPAIGNS,
    constants: Words = option(
        "NAME_OR_FIT_FILE", "Score this set of constants. Repeat it to compare several.", show_default="all named sets"
    ),
    model: Words = option(
        "NAME", "Also score this family of spreads, with its published constants. Your own is module:Class."
    ),
    out: list[Path] | None = option(
        "PATH", f"The folder for report.html, statistics.csv and predictions.csv, {_OR_FIGURES}"
    ),
    quantities: Words = _QUANTITIES,
    drop_flagged: bool = _DROP_FLAGGED,
    device: Device = _DEVICE,
) -> None:
    """Score sets of constants against tracer data, side by side."""
    choose_platform(device or "cpu")

    from calibrate.evaluation import evaluate
    from calibrate.reports.text import intervals_held, statistics_table
    from jaxplume.execution.platforms import on_platform
    from jaxplume.io.models.catalogue import family_name, named_constants
    from jaxplume.io.models.constants import load_model
    from jaxplume.runtime.cache import enable_compilation_cache

    enable_compilation_cache()
    # A fit of the user's own family can be read only once that is imported.
    families = {name: load_model(model=named_family(name)) for name in listed(model)}
    covered = {family_name(load_model(name)) for name in constants or ()}
    models: dict[str, Any] = {name: name for name in constants or ()}
    models |= {name: family for name, family in families.items() if family_name(family) not in covered}
    with on_platform(device):
        scores = evaluate(
            models or named_constants(), campaigns, quantities=listed(quantities), drop_flagged=drop_flagged, out=out
        )
    print(statistics_table(scores), *intervals_held(scores), sep="\n")
    say(f"Wrote {' and '.join(map(str, out))}." if out else "For plots and tables, add --out DIR.")
