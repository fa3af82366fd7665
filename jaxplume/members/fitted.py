"""Members drawn from the uncertainty of a fit to monitors."""

from collections.abc import Mapping

import numpy as np

from jaxplume.io.errors import InputError, warn
from jaxplume.io.results.inversion_file import Inversion
from jaxplume.io.results.verification import Interval, unknown_name
from jaxplume.job.job import Job
from jaxplume.members.variation import FITTED_BACKGROUND

_UPPER_END = 1.6448536
"""That of a standard normal variable's 90 % interval."""

_TRACE = 1e-6
"""A factor of 0 is applied as this share of its upper end, so that members have an emission to scale."""

_LEAST_CONSTANT = 0.1
"""A constant is drawn no lower than this share of its estimate."""


def with_traces(fit: Inversion) -> Inversion:
    """The `fit` with a trace of emission in each group whose factor is 0 but may be more."""
    least = {group: _TRACE * np.nan_to_num(fit.verification.get("factor_upper", group)) for group in fit.factors}
    return fit._replace(factors={group: value or least[group] for group, value in fit.factors.items()})


class FittedUnknowns:
    """The factors, background and constants that a job takes from a fit, and whose uncertainty that fit holds."""

    def __init__(self, job: Job, fit: Inversion) -> None:
        taken = {f"emission_{group}_factor": ("factor", group) for group in job.groups if fit.factors.get(group)}
        taken |= {} if fit.background is None else {FITTED_BACKGROUND: ("background", "")}
        taken |= {name: ("constant", name) for name in fit.constants}
        self._fit = fit
        self._unknowns = {name: each for name, each in taken.items() if fit.verification.is_fitted(*each)}
        if not fit.verification.values["correlation"]:
            warn(f"{fit.where}: this does not hold its whole uncertainty, so no member varies it. Run invert again.")

    def __len__(self) -> int:
        return len(self._unknowns)

    def drawn(self, normal: np.ndarray) -> dict[str, np.ndarray]:
        """Each one's values as a quantity of an ensemble, from standard `normal` ones with the axes (member, unknown).

        Those are given the correlation of the fit's errors. Each is then stretched to either side of its estimate, so
        that its 5 and 95 % quantiles are the ends of the fit's interval. A factor counts from the fitted emission.
        """
        correlation = self._fit.verification.correlation(list(self._unknowns.values()))
        if not np.all(np.abs(correlation) <= 1 + 1e-6):
            raise InputError(f"{self._fit.where}: a correlation is missing or beyond 1. Run invert again.")
        variances, axes = np.linalg.eigh(correlation)
        scores = normal @ (axes * np.sqrt(np.maximum(variances, 0)) @ axes.T) / _UPPER_END
        columns = {}
        for (name, (kind, label)), score in zip(self._unknowns.items(), scores.T, strict=True):
            value, lower, upper = self._interval(kind, label)
            values = value + score * np.where(score > 0, upper - value, value - lower)
            values = np.maximum(values, _LEAST_CONSTANT * value if kind == "constant" else 0)
            columns[name] = values / self._fit.factors[label] if kind == "factor" else values
        return columns

    def _interval(self, kind: str, label: str) -> Interval:
        interval = self._fit.verification.interval(kind, label)
        if not interval.lower <= interval.value <= interval.upper < np.inf:
            fault = f"the {unknown_name(kind, label)} lies outside its interval"
            raise InputError(f"{self._fit.where}: {fault}. If you change an estimate, change its ends too.")
        return interval


def combined(fitted: Mapping[str, np.ndarray], chosen: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The `fitted` quantities and those that the user has `chosen`. Two factors multiply, and a chosen value wins."""
    both = {name: fitted[name] * chosen[name] for name in fitted if name in chosen and name.endswith("_factor")}
    return {**fitted, **chosen, **both}
