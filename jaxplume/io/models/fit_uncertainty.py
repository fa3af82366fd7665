"""How well a `fit.json` knows its constants."""

import json
from typing import NamedTuple

import numpy as np

from jaxplume.io.errors import InputError, PathLike, place, quoted, spelled
from jaxplume.io.text.lines import read_lines


class FitUncertainty(NamedTuple):
    """Of the `free` constants: `draws` with the axes (draw, constant), or else the `covariance` of their logarithms."""

    method: str
    free: list[str]
    covariance: np.ndarray | None
    draws: np.ndarray | None


def read_fit_uncertainty(path: PathLike, method: str | None) -> FitUncertainty:
    """By default the posterior, else the bootstrap, else the sandwich. `load_model` must have taken the file."""
    fit, again = json.loads("\n".join(read_lines(path))), "Calibrate again"
    try:
        free, methods = [name for name in fit["free"] if fit["constants"][name]], fit["uncertainty"]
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
