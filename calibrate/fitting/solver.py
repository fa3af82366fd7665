"""optax's L-BFGS on `jax.grad` of the objective. Python drives it, so the model is compiled once for all fits.

The line search is not optax's, because that traces the objective into its own loop. It would compile the model again
for each choice of free constants, which doubles the time of a fit, and it sets no limit to the length of a step.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import jax
import numpy as np
import optax

from calibrate.fitting.losses import SCALE
from calibrate.fitting.objective import FitProblem, Linearised, Sample
from jaxplume.execution.progress import progress_bar
from jaxplume.runtime.devices import in_threads
from jaxplume.runtime.tracing import QUICK_TO_COMPILE

Case = TypeVar("Case")
Found = TypeVar("Found")

TOLERANCE = 1e-4
"""A fit has converged when it is this many standard errors from the minimum, judged by its gradient."""

REFIT_TOLERANCE = 1e-2
"""The same for the many refits of a bootstrap or a cross-validation."""

_KINK_TOLERANCE = 0.1
"""The same where no step helps. At a kink, such as the cap on sigma_z, the gradient cannot vanish."""

_LONGEST_STEP = 1.0
"""No step changes a constant by more than a factor of e."""

_SHORTEST_STEP = 1e-9
"""A search ends when its step is shorter than so many standard errors."""

_SHORTENING = 0.3
"""A step that fails is tried again at this share of its length."""

_LEAST_DECREASE = 1e-4
"""A step must gain this share of what the gradient promises, which is Armijo's condition."""

_ROUGHNESS = 1e-4
"""The objective may jump by this much where the nodes of a line move."""

_RIDGE = 0.1
"""This curvature in every direction bounds what the data leave open."""

_LBFGS = optax.scale_by_lbfgs(memory_size=12, scale_init_precond=False)
_empty_memory = jax.jit(_LBFGS.init, compiler_options=QUICK_TO_COMPILE)
_uphill_and_memory = jax.jit(_LBFGS.update, compiler_options=QUICK_TO_COMPILE)


class Solution(NamedTuple):
    """The end of a search. `steps` counts evaluations of the gradient, and `values` are ln P without site effects."""

    parameters: np.ndarray
    converged: bool
    steps: int
    values: np.ndarray


class _Visit(NamedTuple):
    """The objective at a `position`, with its `gradient` and the logarithms of the `predictions` there."""

    position: np.ndarray
    objective: float
    gradient: np.ndarray
    predictions: np.ndarray


def hessian_of(sample: Sample, near: Linearised) -> np.ndarray:
    """The Gauss-Newton Hessian of the objective, with a ridge."""
    return (near.jacobian.T * sample.weights) @ near.jacobian / SCALE**2 + np.diag(sample.precision + _RIDGE)


def solve(
    problem: FitProblem,
    sample: Sample,
    start: np.ndarray,
    near: Linearised,
    max_steps: int,
    tolerance: float = TOLERANCE,
) -> Solution:
    """Search from the `start`, in a basis in which the objective is about round if the minimum is `near`."""
    basis = np.linalg.inv(np.linalg.cholesky(hessian_of(sample, near))).T
    step = np.zeros_like(start)
    best = _Visit(position=step, objective=np.inf, gradient=step, predictions=near.values)
    memory = _empty_memory(best.position)
    steps = 0
    while steps < max_steps:
        position = best.position + step
        objective, gradient, predictions = problem.objective(start + basis @ position, sample)
        trial = _Visit(position, objective, gradient @ basis, predictions)
        steps += 1
        if _improves(trial, best, step):
            best = trial
            uphill, memory = _uphill_and_memory(best.gradient, memory, best.position)
            uphill = np.asarray(uphill)
            if not uphill @ best.gradient > 0:  # The objective curves the wrong way here.
                uphill = best.gradient
                memory = _empty_memory(best.position)
            step = -uphill / _excess(basis @ uphill)
        else:
            step = _SHORTENING * step
        if not (np.linalg.norm(best.gradient) >= tolerance and np.abs(step).max() > _SHORTEST_STEP):
            break
    allowed = _KINK_TOLERANCE if steps < max_steps else tolerance
    converged = np.isfinite(best.objective) and np.linalg.norm(best.gradient) < allowed
    return Solution(start + basis @ best.position, bool(converged), steps, best.predictions)


def _improves(trial: _Visit, best: _Visit, step: np.ndarray) -> bool:
    """Whether a `step` lowers the objective, or else halves the gradient within the objective's roughness."""
    lower = trial.objective <= best.objective + _LEAST_DECREASE * best.gradient @ step
    level = trial.objective < best.objective + _ROUGHNESS
    flatter = trial.gradient @ trial.gradient < best.gradient @ best.gradient / 4
    return bool(np.isfinite(trial.gradient).all() and (lower or (level and flatter)))


def _excess(change: np.ndarray) -> float:
    """The factor by which a `change` of the parameters is too long, or 1."""
    return max(np.abs(change).max() / _LONGEST_STEP, 1.0)


def refit(problem: FitProblem, sample: Sample, fitted: Linearised, max_steps: int) -> Solution:
    """A fit to a `sample` that is much like the one already `fitted`, whose derivatives give the first step."""
    slopes = sample.weights * problem.loss.slope(fitted.values, sample.log_observed)
    gradient = slopes @ fitted.jacobian + sample.precision * (fitted.parameters - sample.prior_centre)
    step = np.linalg.solve(hessian_of(sample, fitted), gradient)
    return solve(problem, sample, fitted.parameters - step / _excess(step), fitted, max_steps, REFIT_TOLERANCE)


def for_each(fit: Callable[[Case], Found], cases: Sequence[Case], label: str) -> list[Found]:
    """Fit the `cases` two at a time, since one leaves cores idle. With a `label`, a bar shows the progress."""
    found = []
    with progress_bar(label, len(cases), shown=bool(label)) as advance:
        for result in in_threads(fit, cases, 2):
            found.append(result)
            advance(1)
    return found
