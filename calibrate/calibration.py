"""A whole calibration: the fit, its uncertainty and its cross-validation."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from calibrate.campaigns.campaign import joined, leave_out, usable_rows
from calibrate.campaigns.reading import Campaigns, as_campaigns
from calibrate.fitting import bayes, uncertainty, validation
from calibrate.fitting.design import design_of
from calibrate.fitting.device import calibrating
from calibrate.fitting.estimation import estimate
from calibrate.fitting.objective import Problem, Sample
from calibrate.fitting.outcome import Outcome
from calibrate.fitting.settings import Settings
from jaxplume.io.atomic import staged
from jaxplume.io.errors import InputError, PathLike, place
from jaxplume.io.models.constants import load_model
from jaxplume.job.value_checks import check_constants
from jaxplume.physics.model import Model

FILES = ("fit.json", "report.html")
_FOLDS = {"run": ("site", "cluster"), "campaign": ("campaign",), "site": ("site",)}


class Fit(Outcome):
    """What `fit` found.

    Attributes:
        model: The model with the fitted constants, ready for `jaxplume.run`.
        converged: Whether the fit reached a minimum.
        steps: The number of gradients that it took.
        uncertainty: The result of "sandwich", and of "bootstrap" and "nuts" if they were asked for. Each has
            `intervals`, `covariance`, `draws` and `diagnostics`.
        observations: All rows, as from `predict`, with their `weight` and `status`.
        scatter: The standard deviations of the log ratios between each "site", "run" and "arc". The first is None
            without site effects.
        site_effects: For each site and quantity, the factor by which its observations exceed the model.
        sites_left_out: With cross-validation by site, a table of each one's error, and of the share of its
            observations that the prediction intervals hold.
    """

    def save(self, folder: PathLike) -> None:
        """Write `fit.json` and `report.html` into the `folder`."""
        with staged([Path(folder, name) for name in FILES]) as drafts:
            write_files(self, drafts)


def write_files(result: Fit, paths: list[Path]) -> None:
    """Write the contents of `FILES` to these `paths`."""
    from calibrate.reports.fit_file import fit_json
    from calibrate.reports.pages import fit_report

    for path, text in zip(paths, (fit_json(result), fit_report(result)), strict=True):
        path.write_text(text, encoding="utf-8")


def fit(
    campaigns: Campaigns = None,
    *,
    model: Model | None = None,
    free: Sequence[str] | None = None,
    priors: Mapping[str, tuple[float, float]] | None = None,
    weights: Mapping[str, float] | None = None,
    loss: str = "squared",
    quantities: Sequence[str] | None = None,
    drop_flagged: bool = False,
    site_effects: bool = False,
    bootstrap: int = 0,
    nuts: int = 0,
    cross_validate: Sequence[str] = (),
    seed: int = 0,
    max_steps: int = 300,
    progress: bool = True,
) -> Fit:
    """Fit constants to the logarithms of predicted over observed, in float64.

    Args:
        campaigns: Campaigns, or their folders or names. By default they are Prairie Grass and Idaho Falls.
        model: The family of spreads, with the constants to start from. By default it is `NearSurface()`.
        free: The constants to fit. By default they are all that the model has. The optional "meander_scale" is
            fitted only if it is named or set.
        priors: A log-normal prior for some constants, as its centre and the factor of one standard deviation.
        weights: Weights by campaign, by quantity, or by "campaign:quantity". Those that apply to a row multiply.
        loss: "squared", or "huber", which limits the pull of outliers.
        quantities: The quantities to fit. By default all are fitted.
        drop_flagged: Whether to leave out the observations that have a flag.
        site_effects: Whether each site and quantity has a random effect, so that intervals hold for a new site.
        bootstrap: The number of refits to runs that are drawn with replacement.
        nuts: The number of draws from the posterior. It needs the extra `bayes`.
        cross_validate: What to leave out in turn: any of "run", "campaign" and "site".
        seed: The seed of the bootstrap and of NUTS.
        max_steps: The greatest number of gradients in one fit.
        progress: Whether to show progress bars.

    Raises:
        InputError: If the data or the choices cannot be used.
    """
    model = (load_model() if model is None else model).having(_words(free or ())).for_sources(True, False)
    check_constants(model)
    start = {name: float(value) for name, value in model.leaves().items()}
    settings = Settings(
        start=start,
        free=tuple(start) if free is None else _words(free),
        priors=dict(priors or {}),
        weights=dict(weights or {}),
        loss=loss,
        quantities=_words(quantities or ()),
        drop_flagged=drop_flagged,
        bootstrap=bootstrap,
        nuts=nuts,
        cross_validate=_words(cross_validate),
        seed=seed,
        max_steps=max_steps,
        site_effects=site_effects,
    )
    if nuts:
        bayes.require_blackjax()
    loaded = as_campaigns(campaigns)
    table = joined(loaded, settings.quantities, drop_flagged)
    table["weight"] = settings.row_weights(table)
    leave_out(table, table["weight"] == 0, "weight of zero")
    rows = usable_rows(table)
    for name in (*settings.cross_validate, *(["run"] if bootstrap else [])):
        if len(_numbered(rows, *_FOLDS[name])[1]) < 2:
            raise InputError(f"Leaving out or drawing a {name} needs two of them. Add one, or turn that off.")
    with calibrating():
        return Fit(tuple(loaded), settings, table, **_fit_rows(model, rows, settings, progress))


def problem_of(model: Model, rows: pd.DataFrame, settings: Settings) -> tuple[Problem, Sample]:
    """The arrays of a fit to `rows`. Call it with float64 enabled."""
    cluster, site, run_effect, site_effect = (
        _numbered(rows, *columns, *more)[0] for more in ((), ("quantity",)) for columns in (_FOLDS["run"], ("site",))
    )
    nesting = (run_effect, site_effect)[: 1 + settings.site_effects]
    effects = 1.0 * (site_effect[:, None] == np.arange((site_effect.max() + 1) * settings.site_effects))
    problem = Problem(model, design_of(rows, model), settings.free, settings.loss, effects, cluster, site, nesting)
    priors = settings.prior_arrays(effects.shape[1])
    return problem, Sample(np.log(rows["observed"].to_numpy()), rows["weight"].to_numpy(), *priors)


def _fit_rows(model: Model, rows: pd.DataFrame, settings: Settings, progress: bool) -> dict:
    (problem, sample), steps = problem_of(model, rows, settings), settings.max_steps
    before = problem.linearised(problem.start)
    _require_reachable(rows, before.values - sample.log_observed)
    whole = estimate(problem, sample, before, steps)
    theta, effects = np.split(whole.at.parameters, [len(settings.free)])
    doubts, fitted = {"sandwich": whole.sandwich}, (problem, whole.sample, whole.at)
    if settings.bootstrap:
        doubts["bootstrap"] = uncertainty.bootstrap(
            *fitted, count=settings.bootstrap, seed=settings.seed, max_steps=steps, label="Bootstrap" * progress
        )
    if settings.nuts:
        doubts["nuts"] = bayes.nuts(*fitted, count=settings.nuts, seed=settings.seed, label="NUTS" * progress)
    validations = {}
    for name in settings.cross_validate:
        (fold, names), label = _numbered(rows, *_FOLDS[name]), f"Leaving out each {name}" * progress
        if name == "site":
            validations[name] = validation.by_site(problem, sample, before, names, steps, label)
        else:
            validations[name] = validation.by_refits(problem, whole, fold, names, steps, label)
    by_site: dict[str, dict[str, float]] = {}
    for (site, quantity), effect in zip(rows[["site", "quantity"]].drop_duplicates().values, effects, strict=False):
        by_site.setdefault(site, {})[quantity] = float(np.exp(effect))
    return {
        "model": model.replace(**settings.start | dict(zip(settings.free, np.exp(theta).tolist(), strict=True))),
        "converged": whole.converged,
        "steps": whole.steps,
        "predictions": {"start": np.exp(before.values), "fitted": np.exp(whole.at.values - problem.effects @ effects)},
        "uncertainty": doubts,
        "validation": validations,
        "doubt": whole.doubt,
        "site_effects": by_site,
        "left_open": whole.left_open,
    }


def _words(given: Sequence[str]) -> tuple[str, ...]:
    return (given,) if isinstance(given, str) else tuple(dict.fromkeys(given))


def _numbered(rows: pd.DataFrame, *columns: str) -> tuple[np.ndarray, list[str]]:
    """A number for each row that is shared by rows with the same `columns`, and a name for each number."""
    names = rows[list(columns)].drop_duplicates().agg(" ".join, axis=1).tolist()
    return rows.groupby(list(columns), sort=False).ngroup().to_numpy(), names


def _require_reachable(rows: pd.DataFrame, residuals: np.ndarray) -> None:
    """A prediction that is zero to rounding has no gradient, and would swamp the errors of all others."""
    lost = np.flatnonzero(~(np.abs(residuals) < 200))
    if len(lost):
        row = rows.iloc[lost[0]]
        raise InputError(
            f"{place(row['campaign'] + '/observations.csv', row['line'])}: the model gives nothing like this "
            "value. Check the sampler's place, the run's weather and the starting constants."
        )
