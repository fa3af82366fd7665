"""`fit.json`. `jaxplume.load_model` reads the constants back."""

import json
import math
from dataclasses import asdict
from typing import Any

import numpy as np

from calibrate.campaigns.campaign import status_counts
from calibrate.fitting.outcome import Outcome
from calibrate.fitting.uncertainty import LEVEL
from jaxplume._version import __version__
from jaxplume.io.models.catalogue import family_name
from jaxplume.io.models.constants import fit_format_version


def fit_json(fit: Outcome) -> str:
    """Strict JSON, in which an unknown number or an infinite bound is null."""
    free, statistics, sites = fit.settings.free, fit.statistics, fit.sites_left_out
    overall = statistics.tail(statistics["constants"].nunique()).set_index("constants")["rms_log"]
    contents = {
        "format_version": fit_format_version(fit.model),
        "program": f"jaxplume {__version__}",
        "model": family_name(fit.model),
        "constants": fit.constants,
        "options": fit.model.changed_options(),
        "converged": fit.converged,
        "undetermined": fit.undetermined,
        "warnings": fit.warnings,
        "rms_log_error": {"start": overall["start"], "fitted": overall["fitted"]},
        "free": free,
        "level": LEVEL,
        "intervals": fit.intervals,
        "scatter": fit.doubt.scatter._asdict(),
        "site_effects": fit.site_effects,
        "campaigns": [campaign.name for campaign in fit.campaigns],
        "settings": asdict(fit.settings),
        "observations": status_counts(fit.observations).to_dict("records"),
        "cross_validation": {
            name: {
                "rms_log_error": overall[f"{name} left out"],
                "folds": result.folds,
                "constants": dict(zip(free, result.constants.T, strict=True)),
                **(sites[["held", "reach"]].to_dict("list") if name == "site" and sites is not None else {}),
            }
            for name, result in fit.validation.items()
        },
        "uncertainty": {
            method: {
                "intervals": dict(zip(free, doubt.intervals, strict=True)),
                "log_covariance": doubt.covariance,
                **doubt.diagnostics,
                **({} if doubt.draws is None else {"draws": dict(zip(free, doubt.draws.T, strict=True))}),
            }
            for method, doubt in fit.uncertainty.items()
        },
    }
    return json.dumps(_plain(contents), indent=2, allow_nan=False) + "\n"


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
