"""Cross-validation by real refits."""

from dataclasses import dataclass

import numpy as np

from calibrate.fitting.estimation import FitEstimate, estimate
from calibrate.fitting.objective import FitProblem, Linearised, Sample
from calibrate.fitting.solver import REFIT_TOLERANCE, Solution, for_each, hessian_of, refit, solve
from calibrate.fitting.uncertainty import prediction_reach

_MOSTLY = 0.1
"""A fold has taught the fit most of what it knows in a direction if the others hold less than this share of it."""


@dataclass(frozen=True)
class Validation:
    """Each fold left out in turn.

    Attributes:
        folds: The names of the folds.
        constants: The constants of the fit without each fold, with the axes (fold, free constant).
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
    problem: FitProblem, whole: FitEstimate, fold: np.ndarray, names: list[str], max_steps: int, label: str
) -> Validation:
    """A refit begins where the `whole` fit ended, unless it would so keep what only the left-out fold has taught."""
    whole_hessian = hessian_of(whole.sample, whole.fitted)

    def without(left_out: int) -> Solution:
        sample = whole.sample._replace(weights=whole.sample.weights * (fold != left_out))
        shares_kept = np.linalg.eigvals(np.linalg.solve(whole_hessian, hessian_of(sample, whole.fitted))).real
        if shares_kept.min() > _MOSTLY:
            return refit(problem, sample, whole.fitted, max_steps)
        return solve(problem, sample, problem.start, whole.fitted, max_steps, REFIT_TOLERANCE)

    solutions = for_each(without, range(len(names)), label)
    return Validation(
        folds=names,
        constants=np.exp([problem.split(solution.parameters)[0] for solution in solutions]),
        converged=np.array([solution.converged for solution in solutions]),
        predicted=np.exp(_unseen([solution.values for solution in solutions], fold)),
        fold=fold,
    )


def by_site(
    problem: FitProblem, sample: Sample, at_start: Linearised, names: list[str], max_steps: int, label: str
) -> Validation:
    """The whole estimate is made again, so that the left-out site has no part in its own intervals either."""

    def without(left_out: int) -> FitEstimate:
        others = sample._replace(weights=sample.weights * (problem.site != left_out))
        return estimate(problem, others, at_start, max_steps)

    estimates = for_each(without, range(len(names)), label)
    reaches = [prediction_reach(found.doubt, found.fitted.jacobian[:, : len(problem.free)]) for found in estimates]
    return Validation(
        folds=names,
        constants=np.exp([problem.split(found.fitted.parameters)[0] for found in estimates]),
        converged=np.array([found.converged for found in estimates]),
        predicted=np.exp(_unseen([problem.without_effects(found.fitted) for found in estimates], problem.site)),
        fold=problem.site,
        reach=_unseen(reaches, problem.site),
    )


def _unseen(by_fit: list[np.ndarray], fold: np.ndarray) -> np.ndarray:
    """Each observation's value from the fit that left out its `fold`."""
    return np.array(by_fit)[fold, np.arange(len(fold))]
