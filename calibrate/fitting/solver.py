"""optax's L-BFGS on `jax.grad` of the objective. Python drives it, so the model is compiled once for all fits."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
import optax

from calibrate.fitting.objective import SCALE, Linearised, Problem, Sample
from jaxplume.execution.progress import progress_bar
from jaxplume.runtime.devices import in_threads
from jaxplume.runtime.tracing import QUICK_TO_COMPILE

Found = TypeVar("Found")

TOLERANCE, REFIT_TOLERANCE = 1e-4, 1e-2
"""A fit has converged when it is this many standard errors from the minimum, judged by its gradient."""

_LONGEST_STEP = 1.0
"""No step changes a constant by more than a factor of e."""

_ROUGHNESS = 1e-4
"""The objective may jump by this much where the nodes of a line move."""

_DIRECTIONS = optax.scale_by_lbfgs(memory_size=12, scale_init_precond=False)
_forgotten, _update = map(partial(jax.jit, compiler_options=QUICK_TO_COMPILE), _DIRECTIONS)


class Solution(NamedTuple):
    """`steps` counts evaluations of the gradient, and `values` are ln P without site effects."""

    parameters: np.ndarray
    converged: bool
    steps: int
    values: np.ndarray


def hessian_of(sample: Sample, near: Linearised) -> np.ndarray:
    """Gauss-Newton's, with a ridge that bounds what the data leave open."""
    return (near.jacobian.T * sample.weights) @ near.jacobian / SCALE**2 + np.diag(sample.precision + 0.1)


def solve(
    problem: Problem, sample: Sample, start: np.ndarray, near: Linearised, max_steps: int, tolerance: float = TOLERANCE
) -> Solution:
    """In a basis in which the objective is about round, if the minimum is `near`. A step that fails is shortened."""
    basis = np.linalg.inv(np.linalg.cholesky(hessian_of(sample, near))).T
    position = gradient = step = np.zeros_like(start)
    memory, least, values, count = _forgotten(position), np.inf, near.values, 0
    while count < max_steps and (not count or (np.linalg.norm(gradient) >= tolerance and np.abs(step).max() > 1e-9)):
        value, slope, predicted = problem.objective(start + basis @ (position + step), sample)
        slope, count = slope @ basis, count + 1
        flatter = value < least + _ROUGHNESS and slope @ slope < gradient @ gradient / 4
        if not (np.isfinite(slope).all() and (flatter or value <= least + 1e-4 * gradient @ step)):
            step = 0.3 * step
            continue
        position, least, gradient, values = position + step, value, slope, predicted
        uphill, memory = _update(gradient, memory, position)
        if not (uphill := np.asarray(uphill)) @ gradient > 0:  # The objective curves the wrong way here.
            uphill, memory = gradient, _forgotten(position)
        step = -uphill / max(np.abs(basis @ uphill).max() / _LONGEST_STEP, 1.0)
    # At a kink, such as the cap on sigma_z, the gradient cannot vanish. It is enough that no step helps.
    converged = np.isfinite(least) and np.linalg.norm(gradient) < (0.1 if count < max_steps else tolerance)
    return Solution(start + basis @ position, bool(converged), count, values)


def refit(problem: Problem, sample: Sample, fitted: Linearised, max_steps: int) -> Solution:
    """For a `sample` that is much like the one of the `fitted` parameters. Their derivatives give the first step."""
    slopes = sample.weights * problem.loss_slopes(fitted.values - sample.log_observed)[0]
    gradient = slopes @ fitted.jacobian + sample.precision * (fitted.parameters - sample.prior_centre)
    step = np.linalg.solve(hessian_of(sample, fitted), gradient)
    start = fitted.parameters - step / max(np.abs(step).max() / _LONGEST_STEP, 1.0)
    return solve(problem, sample, start, fitted, max_steps, REFIT_TOLERANCE)


def for_each(fit: Callable[[Any], Found], items: Sequence[Any], label: str) -> list[Found]:
    """Two fits at a time, since one leaves cores idle. With a `label`, a bar shows the progress."""
    found = []
    with progress_bar(label, len(items), shown=bool(label)) as advance:
        for result in in_threads(fit, items, 2):
            found.append(result)
            advance(1)
    return found
