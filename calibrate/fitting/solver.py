"""Many fits at once: optax's L-BFGS on `jax.grad` of the objective, batched with `vmap`."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from calibrate.fitting.objective import SCALE, Linearised, Problem, Sample, objective
from jaxplume.execution.progress import progress_bar

_BATCH = 4
_TOLERANCE = 1e-4
"""A fit has converged when it is this many standard errors from the minimum, judged by its gradient."""

_LONGEST_STEP = 1.0
"""No step changes a constant by more than a factor of e."""


class Solution(NamedTuple):
    """Each field has the fits as its first axis. `steps` counts evaluations of the gradient."""

    theta: Any
    converged: Any
    steps: Any


class _Search(NamedTuple):
    """The best point so far, in whitened coordinates, and the step from it that is tried next."""

    position: Array
    value: Array
    gradient: Array
    memory: Any
    step: Array
    trials: Array


def whitening(problem: Problem, sample: Sample, near: Linearised) -> np.ndarray:
    """A basis for theta in which the objective is about round. The ridge bounds what the data leave open."""
    hessian = (near.jacobian.T * sample.weights) @ near.jacobian / SCALE**2 + np.diag(problem.precision + 0.1)
    return np.linalg.inv(np.linalg.cholesky(hessian)).T


def solve(
    problem: Problem,
    samples: Sequence[Sample],
    start: np.ndarray,
    basis: np.ndarray,
    max_steps: int,
    label: str = "",
) -> Solution:
    """A fit from `start` for each sample. With a `label`, a bar shows the progress."""
    found = []
    with progress_bar(label, len(samples), shown=bool(label)) as advance:
        for first in range(0, len(samples), _BATCH):
            batch = [samples[min(first + index, len(samples) - 1)] for index in range(_BATCH)]
            stacked = Sample(*map(np.stack, zip(*batch, strict=True)))
            found.append(jax.device_get(_solve_batch(problem, stacked, start, basis, max_steps)))
            advance(_BATCH)
    return Solution(*(np.concatenate(parts)[: len(samples)] for parts in zip(*found, strict=True)))


@jax.jit
def _solve_batch(problem: Problem, samples: Sample, start: Array, basis: Array, max_steps: int) -> Solution:
    return jax.vmap(lambda sample: _solve_one(problem, sample, start, basis, max_steps))(samples)


def _solve_one(problem: Problem, sample: Sample, start: Array, basis: Array, max_steps: int) -> Solution:
    """A step that fails is shortened. optax's own line searches would compile the model a second time."""
    directions = optax.scale_by_lbfgs(memory_size=12, scale_init_precond=False)
    value_and_grad = jax.value_and_grad(lambda position: objective(start + basis @ position, problem, sample))

    def converged(search: _Search) -> Array:
        return jnp.isfinite(search.value) & (jnp.linalg.norm(search.gradient) < _TOLERANCE)

    def advance(search: _Search) -> _Search:
        position = search.position + search.step
        value, gradient = value_and_grad(position)
        better = (value <= search.value + 1e-4 * search.gradient @ search.step) & jnp.isfinite(gradient).all()
        uphill, memory = directions.update(gradient, search.memory, position)
        # Where the objective curves the wrong way, forget the past and follow the gradient.
        lost = ~(uphill @ gradient > 0)
        memory = jax.tree.map(lambda new, old: jnp.where(lost, new, old), directions.init(position), memory)
        step = -jnp.where(lost, gradient, uphill)
        step /= jnp.maximum(jnp.abs(basis @ step).max() / _LONGEST_STEP, 1.0)
        accepted = _Search(position, value, gradient, memory, step, search.trials + 1)
        refused = search._replace(step=0.3 * search.step, trials=search.trials + 1)
        return jax.tree.map(lambda yes, no: jnp.where(better, yes, no), accepted, refused)

    def goes_on(search: _Search) -> Array:
        stuck = (search.trials > 0) & (jnp.abs(search.step).max() < 1e-9)
        return ~converged(search) & ~stuck & (search.trials < max_steps)

    zero = jnp.zeros_like(start)
    first = _Search(zero, jnp.asarray(jnp.inf, start.dtype), zero, directions.init(zero), zero, jnp.asarray(0))
    last = jax.lax.while_loop(goes_on, advance, first)
    # At a kink, such as the cap on sigma_z, the gradient cannot vanish. It is enough that no step helps.
    at_kink = (last.trials < max_steps) & jnp.isfinite(last.value) & (jnp.linalg.norm(last.gradient) < 0.1)
    return Solution(start + basis @ last.position, converged(last) | at_kink, last.trials)
