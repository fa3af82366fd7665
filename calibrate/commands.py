"""`jaxplume calibrate` and `jaxplume evaluate`, which join the command line through an entry point."""

from pathlib import Path
from typing import Annotated, Literal

import typer

from jaxplume.cli.options import ConstantsOption, ModelOption, option
from jaxplume.cli.terminal import assignments, listed, say
from jaxplume.io.atomic import staged

Campaigns = Annotated[
    list[str] | None,
    typer.Argument(
        metavar="[CAMPAIGN]...",
        help="Folders of runs.csv and observations.csv.",
        show_default="prairie-grass idaho-falls",
    ),
]
Quantities = Annotated[
    list[str] | None,
    typer.Option("--quantities", metavar="NAMES", help="Use only concentration, peak, crosswind_integral or sigma_y."),
]
DropFlagged = Annotated[bool, typer.Option("--drop-flagged", help="Leave out observations that have a flag.")]


def calibrate(
    campaigns: Campaigns = None,
    out: Annotated[Path, typer.Option(metavar="DIR", help="For fit.json and report.html.")] = Path("fit"),
    model: ModelOption = None,
    constants: ConstantsOption = None,
    start: Annotated[list[str] | None, option("NAME=VALUE", "Start here, not at the value in --constants.")] = None,
    free: Annotated[list[str] | None, option("NAMES", "The constants to fit.", show_default="all")] = None,
    prior: Annotated[list[str] | None, option("NAME=CENTRE:FACTOR", "A log-normal prior, such as d_s=2.5:2.")] = None,
    weight: Annotated[
        list[str] | None, option("NAME=VALUE", "For a campaign, a quantity or CAMPAIGN:QUANTITY.")
    ] = None,
    loss: Annotated[Literal["squared", "huber"], typer.Option(help="huber limits the pull of outliers.")] = "squared",
    quantities: Quantities = None,
    drop_flagged: DropFlagged = False,
    bootstrap: Annotated[int, typer.Option(metavar="REFITS", help="Add intervals from resampled runs.")] = 0,
    nuts: Annotated[int, typer.Option(metavar="DRAWS", help="Add a posterior. Needs the extra bayes.")] = 0,
    cross_validate: Annotated[
        list[str] | None,
        option("NAMES", "What to leave out in turn: run, campaign, or none.", show_default="run"),
    ] = None,
    seed: Annotated[int, typer.Option(help="Of the bootstrap and NUTS.")] = 0,
    max_steps: Annotated[int, typer.Option(help="The most gradients in one fit.")] = 300,
) -> None:
    """Fit the constants to tracer data, with intervals and a report.

    Options that take NAMES or NAME=... can be repeated, or can list several with commas.
    The status is 3 if the fit did not converge.
    """
    starts, weights = assignments("--start", start), assignments("--weight", weight)
    priors = assignments("--prior", prior, count=2)

    from calibrate.fitting import fit
    from calibrate.outcome import FILES, write_files
    from calibrate.reading import as_campaigns
    from calibrate.settings import require_constants
    from calibrate.text import fit_summary
    from jaxplume.io.constants import load_model
    from jaxplume.study.cache import enable_compilation_cache

    enable_compilation_cache()
    first, loaded = load_model(constants, model=model), as_campaigns(campaigns)
    require_constants(list(starts), first.leaves())
    several_runs = sum(campaign.runs["cluster"].nunique() for campaign in loaded) > 1
    folds = listed(cross_validate) or ["run"] * several_runs
    with staged([out / name for name in FILES]) as drafts:
        result = fit(
            loaded,
            model=first.replace(**{name: value for name, (value,) in starts.items()}),
            free=listed(free) or None,
            priors={name: (centre, factor) for name, (centre, factor) in priors.items()},
            weights={name: value for name, (value,) in weights.items()},
            loss=loss,
            quantities=listed(quantities),
            drop_flagged=drop_flagged,
            bootstrap=bootstrap,
            nuts=nuts,
            cross_validate=[name for name in folds if name != "none"],
            seed=seed,
            max_steps=max_steps,
        )
        write_files(result, drafts)
    print(fit_summary(result))
    for warning in result.warnings:
        say(f"Warning: {warning}")
    say(f"Wrote {out / FILES[0]} and {out / FILES[1]}.")
    if not result.converged:
        raise typer.Exit(3)


def evaluate(
    campaigns: Campaigns = None,
    constants: Annotated[
        list[str] | None,
        option("NAME_OR_FIT_FILE", "A set to score. Repeat it to compare.", show_default="all named sets"),
    ] = None,
    model: Annotated[list[str] | None, option("NAME", "Also score this family, with its published constants.")] = None,
    out: Annotated[Path | None, option("DIR", "For report.html, statistics.csv and predictions.csv.")] = None,
    quantities: Quantities = None,
    drop_flagged: DropFlagged = False,
) -> None:
    """Score sets of constants against tracer data, side by side."""
    from calibrate.evaluation import chosen_models, evaluate_files
    from calibrate.text import statistics_table
    from jaxplume.study.cache import enable_compilation_cache

    enable_compilation_cache()
    models = chosen_models(constants or [], listed(model))
    print(statistics_table(evaluate_files(campaigns, models, listed(quantities), drop_flagged, out)))
    say(f"Wrote {out / 'report.html'} and its tables." if out else "For plots and tables, add --out DIR.")
