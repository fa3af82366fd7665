"""Cross-validation by real refits."""

from dataclasses import dataclass

import numpy as np

from calibrate.fitting.objective import Problem, Sample, log_predictions_at
from calibrate.fitting.solver import solve


@dataclass(frozen=True)
class Validation:
    """Each fold left out in turn.

    Attributes:
        folds: Their names.
        constants: Of the fit without each fold, with the axes (fold, free constant).
        converged: Whether each of those fits converged.
        predicted: Each observation's prediction by the fit that did not see it.
    """

    folds: list[str]
    constants: np.ndarray
    converged: np.ndarray
    predicted: np.ndarray


def cross_validate(
    problem: Problem,
    sample: Sample,
    start: np.ndarray,
    basis: np.ndarray,
    fold: np.ndarray,
    *,
    names: list[str],
    max_steps: int,
    label: str,
) -> Validation:
    """`fold` numbers each observation's fold. A constant that the other folds leave open stays at `start`."""
    samples = [sample._replace(weights=sample.weights * (fold != index)) for index in range(len(names))]
    refits = solve(problem, samples, start, basis, max_steps, label)
    predicted = np.empty(len(fold))
    for index, theta in enumerate(refits.theta):
        predicted[fold == index] = np.exp(log_predictions_at(problem, theta)[fold == index])
    return Validation(names, np.exp(refits.theta), refits.converged, predicted)
