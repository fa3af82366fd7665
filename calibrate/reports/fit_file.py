"""`fit.json`. `jaxplume.load_model` reads the constants back."""

import json
import math
from typing import Any

import numpy as np

from calibrate.campaigns.campaign import status_counts
from calibrate.fitting.outcome import Outcome
from calibrate.fitting.scores import overall
from calibrate.fitting.uncertainty import LEVEL, Uncertainty
from jaxplume._version import __version__
from jaxplume.io.models.catalogue import family_name
from jaxplume.io.models.constants import fit_format_version


def fit_json(fit: Outcome) -> str:
    """Strict JSON, in which an unknown number or an infinite bound is null."""
    free = fit.settings.free
    errors = overall(fit.statistics)["rms_log"]
    contents = {
        "format_version": fit_format_version(fit.model),
        "program": f"jaxplume {__version__}",
        "model": family_name(fit.model),
        "constants": fit.constants,
        "options": fit.model.changed_options(),
        "converged": fit.converged,
        "undetermined": fit.undetermined,
        "warnings": fit.warnings,
        "rms_log_error": {"start": errors["start"], "fitted": errors["fitted"]},
        "free": free,
        "level": LEVEL,
        "intervals": fit.intervals,
        "scatter": fit.doubt.scatter._asdict(),
        "site_effects": fit.site_effects,
        "campaigns": [campaign.name for campaign in fit.campaigns],
        "settings": vars(fit.settings) | {"loss": fit.settings.loss_name},
        "observations": status_counts(fit.observations).to_dict("records"),
        "cross_validation": {kind: _validation_entry(fit, kind, errors[f"{kind} left out"]) for kind in fit.validation},
        "uncertainty": {method: _uncertainty_entry(free, found) for method, found in fit.uncertainty.items()},
    }
    return json.dumps(_plain(contents), indent=2, allow_nan=False) + "\n"


def _validation_entry(fit: Outcome, kind: str, error: float) -> dict[str, Any]:
    validation = fit.validation[kind]
    entry: dict[Any, Any] = {
        "rms_log_error": error,
        "folds": validation.folds,
        "constants": dict(zip(fit.settings.free, validation.constants.T, strict=True)),
    }
    if kind == "site" and fit.sites_left_out is not None:
        entry |= fit.sites_left_out[["held", "reach"]].to_dict("list")
    return entry


def _uncertainty_entry(free: tuple[str, ...], uncertainty: Uncertainty) -> dict[str, Any]:
    entry = {
        "intervals": dict(zip(free, uncertainty.intervals, strict=True)),
        "log_covariance": uncertainty.covariance,
        **uncertainty.diagnostics,
    }
    if uncertainty.draws is not None:
        entry["draws"] = dict(zip(free, uncertainty.draws.T, strict=True))
    return entry


def _plain(value: Any) -> Any:
    """The `value` in Python's own types, with None for a number that is not finite."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
