"""One whole estimate: the constants, any site effects, the scatter of the data, and the default intervals."""

from typing import NamedTuple

import numpy as np

from calibrate.fitting.objective import Linearised, Problem, Sample
from calibrate.fitting.scatter import SITE_SCATTER, scatter_of
from calibrate.fitting.solver import hessian_of, solve
from calibrate.fitting.uncertainty import Uncertainty, sandwich
from jaxplume.io.models.fit_uncertainty import Doubt, Scatter

OPEN_FACTOR = 1.5
"""With site effects, a constant that the data leave open is held at its start, and is uncertain by this factor."""

_OPEN = 1.0
"""It is open if even independent errors would leave its logarithm this uncertain."""

_HELD = 1e4

_SETTLED = 0.002
"""The scatter of sites has settled when a round changes its logarithm by less."""


class Estimate(NamedTuple):
    """`sample` has the priors that were used in the end, and `left_open` names the constants that were held."""

    at: Linearised
    sample: Sample
    converged: bool
    steps: int
    scatter: Scatter
    sandwich: Uncertainty
    doubt: Doubt
    left_open: tuple[str, ...]


def estimate(problem: Problem, sample: Sample, before: Linearised, max_steps: int) -> Estimate:
    """From the start, at which the model is linear as `before`. Site effects and their scatter are found in turns."""
    count, with_sites = len(problem.free), bool(problem.effects.size)
    site, precision, spread = SITE_SCATTER, sample.precision.copy(), sample.spread.copy()
    precision[count:], spread[count:] = site**-2, site
    sample, left_open = sample._replace(precision=precision, spread=spread), np.zeros(count, bool)
    if with_sites:
        left_open = np.diag(np.linalg.inv(hessian_of(sample, before)))[:count] > _OPEN**2
        left_open &= precision[:count] == 0
        precision[:count][left_open], spread[:count][left_open] = _HELD, np.log(OPEN_FACTOR)
    at, steps = before, 0
    while True:
        found = solve(problem, sample, at.parameters, at, max_steps - steps)
        first, at, steps = not steps, problem.linearised(found.parameters), steps + found.steps
        scatter = scatter_of(problem, sample, at)
        # The first round is judged in the basis of the start, which may be far from round.
        settled = not first and abs(np.log((scatter.site or site) / site)) < _SETTLED
        if settled or steps >= max_steps:
            break
        site = scatter.site or site
        precision[count:], spread[count:] = site**-2, site
    default = sandwich(problem, sample, at, scatter)
    doubt = Doubt(problem.free, default.covariance, default.diagnostics["degrees_of_freedom"], scatter)
    names = tuple(name for name, own in zip(problem.free, left_open, strict=True) if own)
    return Estimate(at, sample, found.converged and settled, steps, scatter, default, doubt, names)
