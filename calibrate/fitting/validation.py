"""Cross-validation by real refits."""

from dataclasses import dataclass

import numpy as np

from calibrate.fitting.estimation import Estimate, estimate
from calibrate.fitting.objective import Linearised, Problem, Sample
from calibrate.fitting.solver import REFIT_TOLERANCE, for_each, hessian_of, refit, solve
from calibrate.fitting.uncertainty import prediction_reach

_MOSTLY = 0.1
"""A fold has taught the fit most of what it knows in a direction if the others hold less than this share of it."""


@dataclass(frozen=True)
class Validation:
    """Each fold left out in turn.

    Attributes:
        folds: Their names.
        constants: Of the fit without each fold, with the axes (fold, free constant).
        converged: Whether each of those fits converged.
        predicted: Each observation's prediction by the fit that did not see it.
        fold: The number of each observation's fold.
        reach: For sites, the factor by which each prediction's 90 % interval reaches either way.
    """

    folds: list[str]
    constants: np.ndarray
    converged: np.ndarray
    predicted: np.ndarray
    fold: np.ndarray
    reach: np.ndarray | None = None


def by_refits(
    problem: Problem, whole: Estimate, fold: np.ndarray, names: list[str], max_steps: int, label: str
) -> Validation:
    """A refit begins where the fit ended, unless it would so keep what only the left-out fold has taught."""
    known = hessian_of(whole.sample, whole.at)

    def without(index: int) -> tuple:
        sample = whole.sample._replace(weights=whole.sample.weights * (fold != index))
        if np.linalg.eigvals(np.linalg.solve(known, hessian_of(sample, whole.at))).real.min() > _MOSTLY:
            return refit(problem, sample, whole.at, max_steps)
        return solve(problem, sample, problem.start, whole.at, max_steps, REFIT_TOLERANCE)

    parameters, converged, _, values = map(np.array, zip(*for_each(without, range(len(names)), label), strict=True))
    return Validation(names, np.exp(parameters[:, : len(problem.free)]), converged, np.exp(_own(values, fold)), fold)


def by_site(
    problem: Problem, sample: Sample, before: Linearised, names: list[str], max_steps: int, label: str
) -> Validation:
    """The whole estimate is made again, so that the left-out site has no part in its own intervals either."""

    def without(index: int) -> tuple:
        found = estimate(problem, sample._replace(weights=sample.weights * (problem.site != index)), before, max_steps)
        (theta, effects), at = np.split(found.at.parameters, [len(problem.free)]), found.at
        reach = prediction_reach(found.doubt, at.jacobian[:, : len(theta)])
        return np.exp(theta), found.converged, np.exp(at.values - problem.effects @ effects), reach

    constants, converged, values, reach = map(np.array, zip(*for_each(without, range(len(names)), label), strict=True))
    return Validation(names, constants, converged, _own(values, problem.site), problem.site, _own(reach, problem.site))


def _own(values: np.ndarray, fold: np.ndarray) -> np.ndarray:
    return values[fold, np.arange(len(fold))]
