"""How well a `fit.json` knows its constants, and how much its data scatter around them."""

import json
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from jaxplume.io.errors import InputError, PathLike, place, quoted, spelled
from jaxplume.io.text.lines import read_lines


class FitUncertainty(NamedTuple):
    """The `free` constants' `draws` with the axes (draw, constant), or the `covariance` of their logarithms."""

    method: str
    free: list[str]
    covariance: np.ndarray | None
    draws: np.ndarray | None


class Scatter(NamedTuple):
    """Standard deviations of ln(predicted/observed), with degrees of freedom. A fit without site effects has None."""

    site: float | None
    run: float
    arc: float
    site_freedom: float | None
    run_freedom: float


class Doubt(NamedTuple):
    """All that a prediction interval needs. The `covariance` is the sandwich's, with NaN where it has no bounds."""

    free: Sequence[str]
    covariance: np.ndarray
    freedom: np.ndarray
    scatter: Scatter


def read_doubt(path: PathLike) -> Doubt | None:
    """A fit's doubt, or None if it holds constants alone. One of the first release knows only its whole error."""
    fit = json.loads("\n".join(read_lines(path)))
    if "uncertainty" not in fit:
        return None
    with suppress(KeyError, TypeError, ValueError):
        free = [name for name in fit["free"] if fit["constants"][name]]
        sandwich = fit["uncertainty"]["sandwich"]
        covariance = np.array(sandwich["log_covariance"], float).reshape(len(free), len(free))
        whole = None, 0.0, fit["rms_log_error"]["fitted"], None, max(sandwich["clusters"] - 1, 1)
        scatter = Scatter(**fit["scatter"]) if "scatter" in fit else Scatter(*whole)
        freedom = np.array(sandwich["degrees_of_freedom"], float)
        sizes = [
            *scatter[1:3],
            scatter.site or 0,
            scatter.run_freedom - 1,
            (scatter.site_freedom or 1) - 1,
            *freedom - 1,
        ]
        if all(0 <= size < np.inf for size in sizes) and np.linalg.eigvalsh(np.nan_to_num(covariance)).min() > -1e-9:
            return Doubt(free, covariance, freedom, scatter)
    raise InputError(f"{place(path)}: found no usable scatter or covariance. Calibrate again.")


def read_fit_uncertainty(path: PathLike, method: str | None) -> FitUncertainty:
    """The uncertainty by a `method`: by default the posterior, else the bootstrap, else the sandwich.

    `load_model` must have taken the file.
    """
    fit = json.loads("\n".join(read_lines(path)))
    again = "Calibrate again"
    try:
        free = [name for name in fit["free"] if fit["constants"][name]]
        methods = fit["uncertainty"]
        method = method or next(name for name in ("nuts", "bootstrap", "sandwich") if name in methods)
        if method not in methods:
            raise InputError(f"{place(path)}: this fit has no {quoted(method)}. Choose from: {', '.join(methods)}.")
        if "draws" in methods[method]:
            draws = np.array([methods[method]["draws"][name] for name in free], float).T
            if draws.ndim == 2 and len(draws) and (draws >= 0).all():
                return FitUncertainty(method, free, None, draws)
        else:
            covariance = np.array(methods[method]["log_covariance"], float).reshape(len(free), len(free))
            spreads = np.sqrt(np.abs(np.diag(covariance)))
            if loose := [name for name, spread in zip(free, spreads, strict=True) if not spread < 5]:
                cure = f"{again} with {spelled('--prior', '`priors`')}."
                raise InputError(f"{place(path)}: the data did not determine {', '.join(loose)}. {cure}")
            if np.allclose(covariance, covariance.T) and np.linalg.eigvalsh(covariance).min() > -1e-9:
                return FitUncertainty(method, free, covariance, None)
    except InputError:
        raise
    except (KeyError, TypeError, ValueError, StopIteration):
        pass
    raise InputError(f"{place(path)}: found no usable covariance or draws. {again}, or give {spelled('--vary')}.")
