"""One whole estimate: the constants, any site effects, the scatter of the data, and the default intervals."""

from itertools import compress
from typing import NamedTuple

import numpy as np

from calibrate.fitting.objective import FitProblem, Linearised, Sample
from calibrate.fitting.scatter import SITE_SCATTER, scatter_of
from calibrate.fitting.solver import hessian_of, solve
from calibrate.fitting.uncertainty import Uncertainty, sandwich
from jaxplume.io.models.fit_uncertainty import Doubt

OPEN_FACTOR = 1.5
"""With site effects, a constant that the data leave open is held at its start, and is uncertain by this factor."""

_OPEN = 1.0
"""It is open if even independent errors would leave its logarithm this uncertain."""

_HELD = 1e4
"""The precision with which such a constant's logarithm is held."""

_SETTLED = 0.002
"""The scatter of sites has settled when a round changes its logarithm by less."""


class FitEstimate(NamedTuple):
    """The result of `estimate`.

    Attributes:
        fitted: The model, linearised at the fitted parameters.
        sample: The data, with the priors that were used in the end.
        doubt: What prediction intervals need, with the scatter of the data.
        left_open: The names of the constants that were held.
    """

    fitted: Linearised
    sample: Sample
    converged: bool
    steps: int
    sandwich: Uncertainty
    doubt: Doubt
    left_open: tuple[str, ...]


def estimate(problem: FitProblem, sample: Sample, at_start: Linearised, max_steps: int) -> FitEstimate:
    """Fit from the start. The parameters and the scatter between sites are found in turns, until both settle."""
    site_scatter = SITE_SCATTER
    sample = _with_site_scatter(problem, sample, site_scatter)
    is_open = _left_open(problem, sample, at_start)
    sample = _with_prior(sample, np.flatnonzero(is_open), _HELD, np.log(OPEN_FACTOR))
    fitted = at_start
    steps = 0
    while True:
        # The first round is judged in the basis of the start, which may be far from round. So it never settles.
        is_first = steps == 0
        solution = solve(problem, sample, fitted.parameters, fitted, max_steps - steps)
        steps += solution.steps
        fitted = problem.linearised(solution.parameters)
        scatter = scatter_of(problem, sample, fitted)
        new_site_scatter = scatter.site or site_scatter
        settled = not is_first and abs(np.log(new_site_scatter / site_scatter)) < _SETTLED
        if settled or steps >= max_steps:
            break
        site_scatter = new_site_scatter
        sample = _with_site_scatter(problem, sample, site_scatter)
    uncertainty = sandwich(problem, sample, fitted, scatter)
    return FitEstimate(
        fitted=fitted,
        sample=sample,
        converged=solution.converged and settled,
        steps=steps,
        sandwich=uncertainty,
        doubt=Doubt(problem.free, uncertainty.covariance, uncertainty.diagnostics["degrees_of_freedom"], scatter),
        left_open=tuple(compress(problem.free, is_open)),
    )


def _left_open(problem: FitProblem, sample: Sample, at_start: Linearised) -> np.ndarray:
    """Whether each free constant must be held. That happens only with site effects, and to one without a prior."""
    if not problem.effects.size:
        return np.zeros(len(problem.free), bool)
    variances, _ = problem.split(np.diag(np.linalg.inv(hessian_of(sample, at_start))))
    precisions, _ = problem.split(sample.precision)
    return (variances > _OPEN**2) & (precisions == 0)


def _with_site_scatter(problem: FitProblem, sample: Sample, scatter: float) -> Sample:
    """The `sample` with this standard deviation for all site effects."""
    return _with_prior(sample, slice(len(problem.free), None), scatter**-2, scatter)


def _with_prior(sample: Sample, parameters: slice | np.ndarray, precision: float, spread: float) -> Sample:
    """The `sample` with another prior for some `parameters`."""
    changed = sample._replace(precision=sample.precision.copy(), spread=sample.spread.copy())
    changed.precision[parameters] = precision
    changed.spread[parameters] = spread
    return changed
