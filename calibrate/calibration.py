"""A whole calibration: the fit, its uncertainty and its cross-validation."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import jax
import numpy as np
import pandas as pd

from calibrate.campaigns.campaign import Campaign, joined, leave_out, usable_rows
from calibrate.campaigns.reading import Campaigns, as_campaigns
from calibrate.fitting import bayes, uncertainty, validation
from calibrate.fitting.device import calibrating
from calibrate.fitting.estimation import FitEstimate, estimate
from calibrate.fitting.losses import LossFunction, loss_of
from calibrate.fitting.objective import FitProblem, Sample
from calibrate.fitting.outcome import Outcome
from calibrate.fitting.predictor import predictor_of
from calibrate.fitting.settings import FOLDS, FitSettings
from calibrate.reports.outputs import Out, is_picture, output_paths
from jaxplume.io.atomic import staged
from jaxplume.io.errors import InputError, place
from jaxplume.io.models.constants import load_model
from jaxplume.job.value_checks import check_constants
from jaxplume.physics.model import Model

FILES = ("fit.json", "report.html")

_LOST = 200
"""A prediction whose logarithm is this far from its observation's is zero to rounding."""


class Fit(Outcome):
    """What `fit` found.

    Attributes:
        model: The model with the fitted constants, ready for `jaxplume.run`.
        converged: Whether the fit reached a minimum.
        steps: The number of gradients that it took.
        uncertainty: The result of "sandwich", and of "bootstrap" and "nuts" if they were asked for. Each has
            `intervals`, `covariance`, `draws` and `diagnostics`.
        observations: Every observation with the columns of its run, its `weight` and its `status`.
        scatter: The standard deviations of the log ratios between each "site", "run" and "arc". The first is None
            without site effects.
        site_effects: For each site and quantity, the factor by which its observations exceed the model.
        sites_left_out: With cross-validation by site, a table of each one's error, and of the share of its
            observations that the prediction intervals hold.
    """

    def save(self, folder: Out) -> None:
        """Write `fit.json` and `report.html` into the `folder`, or to whatever else `out` of `fit` may be."""
        paths = output_paths(folder, FILES)
        with staged(paths) as drafts:
            _write(self, paths, drafts)


def _write(result: Fit, paths: list[Path], drafts: list[Path]) -> None:
    """Write what each of the `paths` is to hold into its draft."""
    if not paths:
        return  # That spares importing Matplotlib.
    from calibrate.reports.figures import write_sheet
    from calibrate.reports.fit_file import fit_json
    from calibrate.reports.pages import fit_report

    for path, draft in zip(paths, drafts, strict=True):
        if is_picture(path):
            write_sheet(draft, path.suffix, usable_rows(result.observations), result.predictions, result)
        else:
            draft.write_text(fit_json(result) if path.name == "fit.json" else fit_report(result), encoding="utf-8")


def fit(
    campaigns: Campaigns = None,
    *,
    model: Model | None = None,
    free: Sequence[str] | None = None,
    priors: Mapping[str, tuple[float, float]] | None = None,
    weights: Mapping[str, float] | None = None,
    loss: str | LossFunction = "squared",
    quantities: Sequence[str] | None = None,
    drop_flagged: bool = False,
    site_effects: bool = False,
    bootstrap: int = 0,
    nuts: int = 0,
    cross_validate: Sequence[str] = (),
    seed: int = 0,
    max_steps: int = 300,
    progress: bool = True,
    out: Out = None,
) -> Fit:
    """Fit constants to the logarithms of predicted over observed, in float64.

    Args:
        campaigns: Campaigns, or their folders or names. By default they are Prairie Grass and Idaho Falls.
        model: The family of spreads, with the constants to start from. By default it is `NearSurface()`.
        free: The constants to fit. By default they are all that the model has. The optional "meander_scale" and
            "sigma_z0" are fitted only if they are named or set.
        priors: A log-normal prior for some constants, as its centre and the factor of one standard deviation.
        weights: Weights by campaign, by quantity, or by "campaign:quantity". Those that apply to a row multiply.
        loss: "squared", or "huber", which limits the pull of outliers. It may also be a JAX function of the arrays
            `predicted` and `observed`, which gives each observation a loss that depends on no other.
        quantities: The quantities to fit. By default all are fitted.
        drop_flagged: Whether to leave out the observations that have a flag.
        site_effects: Whether each site and quantity has a random effect, so that intervals hold for a new site.
        bootstrap: The number of refits to runs that are drawn with replacement.
        nuts: The number of draws from the posterior. It needs the extra `bayes`.
        cross_validate: What to leave out in turn: any of "run", "campaign" and "site".
        seed: The seed of the bootstrap and of NUTS.
        max_steps: The greatest number of gradients in one fit.
        progress: Whether to show progress bars.
        out: A folder for `fit.json` and `report.html`, or a .pdf, .svg or .png for all figures, or a list of those.
            They are written before NUTS begins, and again when it ends.

    Raises:
        InputError: If the data or the choices cannot be used.
    """
    model = (load_model() if model is None else model).having(_words(free or ()))
    model = model.for_sources(roads=True, points=False)
    loaded = as_campaigns(campaigns, model.columns)
    if "sigma_z0" in _words(free or ()) and "sigma_z0" in model.unset():
        model = model.replace(sigma_z0=_usual_spread(loaded))
    check_constants(model)
    start = {name: float(value) for name, value in model.leaves().items()}
    settings = FitSettings(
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
    table = joined(loaded, settings.quantities, drop_flagged)
    table["weight"] = settings.row_weights(table)
    leave_out(table, table["weight"] == 0, "weight of zero")
    rows = usable_rows(table)
    for name in (*settings.cross_validate, *(["run"] if bootstrap else [])):
        if len(_names(rows, *FOLDS[name])) < 2:
            raise InputError(f"Leaving out or drawing a {name} needs two of them. Add one, or turn that off.")
    paths = output_paths(out, FILES)
    with calibrating():
        with staged(paths) as drafts:
            result, problem, whole = _calibrated(model, tuple(loaded), table, settings, progress)
            _write(result, paths, drafts)
        if nuts:
            chains = bayes.nuts(problem, whole.sample, whole.fitted, count=nuts, seed=seed, progress=progress)
            result = replace(result, uncertainty=result.uncertainty | {"nuts": chains})
            result.save(out)
    return result


def _usual_spread(campaigns: Sequence[Campaign]) -> float:
    """The median of the initial spreads above 0 [m], from which a fit of that constant starts."""
    of_runs = [each.runs.query("release != 'sources'")["sigma_z0"] for each in campaigns]
    of_sources = [np.ravel(each.sources.sigma_z0) for each in campaigns if each.sources is not None]
    spreads = np.concatenate([*of_runs, *of_sources])
    if not spreads.any():
        raise InputError("No source has a sigma_z0 to fit. Give those that have an initial spread a first guess of it.")
    return float(np.median(spreads[spreads > 0]))


def problem_of(
    model: Model, campaigns: Sequence[Campaign], rows: pd.DataFrame, settings: FitSettings
) -> tuple[FitProblem, Sample]:
    """The arrays of a fit to `rows`. Call it with float64 enabled."""
    nesting = [_numbers(rows, *FOLDS["run"], "quantity")]
    effects = np.zeros((len(rows), 0))
    if settings.site_effects:
        site_effect = _numbers(rows, "site", "quantity")
        nesting.append(site_effect)
        effects = np.eye(site_effect.max() + 1)[site_effect]
    log_observed = np.log(rows["observed"].to_numpy())
    problem = FitProblem(
        model=model,
        predictor=jax.device_put(predictor_of(rows, campaigns)),
        free=settings.free,
        loss=loss_of(settings.loss, log_observed),
        effects=effects,
        cluster=_numbers(rows, *FOLDS["run"]),
        site=_numbers(rows, "site"),
        nesting=tuple(nesting),
    )
    priors = settings.prior_arrays(effects.shape[1])
    return problem, Sample(log_observed, rows["weight"].to_numpy(), *priors)


def _calibrated(
    model: Model, campaigns: tuple[Campaign, ...], table: pd.DataFrame, settings: FitSettings, progress: bool
) -> tuple[Fit, FitProblem, FitEstimate]:
    """The fit to the usable rows of the `table`, with all that the `settings` ask for but NUTS, and what that needs."""
    rows = usable_rows(table)
    problem, sample = problem_of(model, campaigns, rows, settings)
    at_start = problem.linearised(problem.start)
    _require_reachable(rows, at_start.values - sample.log_observed)
    whole = estimate(problem, sample, at_start, settings.max_steps)
    uncertainties = _uncertainties(problem, whole, settings, progress)
    validations = {}
    for kind in settings.cross_validate:
        names = _names(rows, *FOLDS[kind])
        label = f"Leaving out each {kind}" if progress else ""
        if kind == "site":
            validations[kind] = validation.by_site(problem, sample, at_start, names, settings.max_steps, label)
        else:
            fold = _numbers(rows, *FOLDS[kind])
            validations[kind] = validation.by_refits(problem, whole, fold, names, settings.max_steps, label)
    log_constants, site_effects = problem.split(whole.fitted.parameters)
    fitted = dict(zip(settings.free, np.exp(log_constants).tolist(), strict=True))
    result = Fit(
        campaigns=campaigns,
        settings=settings,
        observations=table,
        model=model.replace(**settings.start | fitted),
        converged=whole.converged,
        steps=whole.steps,
        predictions={"start": np.exp(at_start.values), "fitted": np.exp(problem.without_effects(whole.fitted))},
        uncertainty=uncertainties,
        validation=validations,
        doubt=whole.doubt,
        site_effects=_factors_by_site(rows, site_effects),
        left_open=whole.left_open,
    )
    return result, problem, whole


def _uncertainties(
    problem: FitProblem, whole: FitEstimate, settings: FitSettings, progress: bool
) -> dict[str, uncertainty.Uncertainty]:
    """The sandwich and any bootstrap, by their names."""
    found = {"sandwich": whole.sandwich}
    if settings.bootstrap:
        found["bootstrap"] = uncertainty.bootstrap(
            problem,
            whole.sample,
            whole.fitted,
            count=settings.bootstrap,
            seed=settings.seed,
            max_steps=settings.max_steps,
            label="Bootstrap" if progress else "",
        )
    return found


def _factors_by_site(rows: pd.DataFrame, site_effects: np.ndarray) -> dict[str, dict[str, float]]:
    """The factor of each site and quantity. It is empty for a fit without site effects."""
    factors: dict[str, dict[str, float]] = {}
    pairs = rows[["site", "quantity"]].drop_duplicates().values
    for (site, quantity), effect in zip(pairs, site_effects, strict=False):
        factors.setdefault(site, {})[quantity] = float(np.exp(effect))
    return factors


def _words(given: Sequence[str]) -> tuple[str, ...]:
    """One name or several, as a tuple without repeats."""
    return (given,) if isinstance(given, str) else tuple(dict.fromkeys(given))


def _numbers(rows: pd.DataFrame, *columns: str) -> np.ndarray:
    """A number for each row, which rows with the same `columns` share. They count in order of first appearance."""
    return rows.groupby(list(columns), sort=False).ngroup().to_numpy()


def _names(rows: pd.DataFrame, *columns: str) -> list[str]:
    """A name for each of those numbers."""
    return rows[list(columns)].drop_duplicates().agg(" ".join, axis=1).tolist()


def _require_reachable(rows: pd.DataFrame, residuals: np.ndarray) -> None:
    """A prediction that is zero to rounding has no gradient, and would swamp the errors of all others."""
    lost = np.flatnonzero(~(np.abs(residuals) < _LOST))
    if len(lost):
        row = rows.iloc[lost[0]]
        raise InputError(
            f"{place(row['campaign'] + '/observations.csv', row['line'])}: the model gives nothing like this "
            "value. Check the sampler's place, the run's weather and the starting constants."
        )
