"""The posterior of the constants by NUTS, with the effects of runs and any sites that `scatter` describes.

The effects are integrated out. So a position holds only the logarithms of the free constants and of the scales of the
scatter. The chain moves in whitened coordinates, in which the posterior is about round.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from calibrate.fitting.losses import SCALE
from calibrate.fitting.objective import FitProblem, Linearised, Sample
from calibrate.fitting.predictor import Predictor, log_predictions
from calibrate.fitting.scatter import VAGUE, nested_products, scale_prior
from calibrate.fitting.uncertainty import Uncertainty, from_draws
from jaxplume.execution.progress import progress_bar
from jaxplume.io.errors import from_extra
from jaxplume.physics.model import Model
from jaxplume.runtime.pytree import AnyArray, Pytree, as_floats, static

CHAINS = 4
"""So many chains run, and R-hat compares them."""

_WARM_UP = 150
"""Each chain tunes its step for so many draws, which are then dropped."""

_ROUND = 25
"""One compiled call makes so many draws."""

_START_SPREAD = 1.5
"""The chains start so many times as far apart as the posterior is wide, so that R-hat can tell whether they meet."""

_FIRST_STEP = 0.4
"""The step with which a chain starts, in whitened coordinates."""

_ACCEPTANCE = 0.88
"""The step is tuned towards this rate of acceptance."""


class _Posterior(Pytree):
    """The posterior of the `free` constants of a `model`, and of the scales of the scatter."""

    model: Model
    predictor: Predictor
    sample: Sample
    nesting: tuple[AnyArray, ...]
    free: tuple[str, ...] = static()

    def log_density(self, position: Array) -> Array:
        """The logarithm of the density at a `position`, up to a constant."""
        model = self.model.replace(**dict(zip(self.free, jnp.exp(position), strict=False)))
        return self.log_density_given(position, log_predictions(model, self.predictor))

    def log_density_given(self, position: Array, predictions: Array) -> Array:
        """The same, if the logarithms of the `predictions` at that `position` are known."""
        sample = self.sample
        count = len(self.free)
        log_scales = position[count:]
        residuals = (predictions - sample.log_observed)[:, None]
        squares, log_determinant = nested_products(residuals, sample.weights, self.nesting, log_scales)
        precision = jnp.where(sample.spread > 0, sample.spread, VAGUE)[:count] ** -2
        prior = precision @ (position[:count] - sample.prior_centre[:count]) ** 2
        return -(squares[0, 0] + log_determinant + prior + scale_prior(log_scales)) / 2


class _Whitening(NamedTuple):
    """The whitened coordinates z stand for the position `centre` + `basis` z."""

    centre: np.ndarray
    basis: np.ndarray


def require_blackjax() -> Any:
    """The module, or an error that names the extra."""
    return from_extra("blackjax", "bayes", "NUTS")


def nuts(problem: FitProblem, sample: Sample, fitted: Linearised, *, count: int, seed: int, label: str) -> Uncertainty:
    """The uncertainty from `count` draws, which the chains share between them."""
    blackjax = require_blackjax()
    posterior = _Posterior(as_floats(problem.model), problem.predictor, sample, problem.nesting, free=problem.free)
    whitening = _laplace(posterior, fitted)
    generator = np.random.default_rng(seed)
    per_chain = -(-count // CHAINS)
    rounds = -(-(_WARM_UP + per_chain) // _ROUND)
    kept = slice(_WARM_UP, _WARM_UP + per_chain)
    chains = []
    divergences = 0
    with progress_bar(label, CHAINS * rounds, shown=bool(label)) as advance:
        for keys in jax.random.split(jax.random.key(seed), (CHAINS, rounds)):
            start = _START_SPREAD * generator.standard_normal(len(whitening.centre))
            draws, diverged = _chain(posterior, whitening, start, keys, advance)
            chains.append(whitening.centre + draws[kept] @ whitening.basis.T)
            divergences += int(diverged[kept].sum())
    positions = np.stack(chains)
    log_constants, log_scales = np.split(positions, [len(problem.free)], axis=2)
    scales = np.exp(np.median(log_scales, axis=(0, 1))).tolist()
    diagnostics = {
        "seed": seed,
        "chains": CHAINS,
        "r_hat": float(np.max(blackjax.diagnostics.potential_scale_reduction(_halves(positions)))),
        "effective_draws": float(np.min(blackjax.diagnostics.effective_sample_size(positions))),
        "divergences": divergences,
        **dict(zip(("noise_within_run", "noise_between_runs", "noise_between_sites"), scales, strict=False)),
    }
    return from_draws(log_constants.reshape(-1, len(problem.free)), diagnostics)


def _chain(
    posterior: _Posterior, whitening: _Whitening, start: np.ndarray, keys: Array, advance: Callable[[int], object]
) -> tuple[np.ndarray, np.ndarray]:
    """All whitened draws of one chain, and whether each diverged. It takes a round for each of the `keys`."""
    log_step = math.log(_FIRST_STEP)
    draws = []
    diverged = []
    for number, key in enumerate(keys, 1):
        positions, acceptance, failed = jax.device_get(_round(posterior, whitening, start, math.exp(log_step), key))
        draws.append(positions)
        diverged.append(failed)
        start = positions[-1]
        if number * _ROUND <= _WARM_UP:
            log_step += 3 / math.sqrt(number) * (acceptance.mean() - _ACCEPTANCE)
        advance(1)
    return np.concatenate(draws), np.concatenate(diverged)


@jax.jit
def _round(
    posterior: _Posterior, whitening: _Whitening, start: Array, step_size: float, key: Array
) -> tuple[Array, Array, Array]:
    """Some whitened draws, with their acceptance rates and whether they diverged."""

    def log_density(whitened: Array) -> Array:
        return posterior.log_density(whitening.centre + jnp.matmul(whitening.basis, whitened))

    sampler = require_blackjax().nuts(log_density, step_size, jnp.ones_like(start), max_num_doublings=7)

    def draw(state: Any, key: Array) -> tuple[Any, tuple[Array, Array, Array]]:
        state, info = sampler.step(key, state)
        return state, (state.position, info.acceptance_rate, info.is_divergent)

    return jax.lax.scan(draw, sampler.init(start), jax.random.split(key, _ROUND))[1]


def _halves(chains: np.ndarray) -> np.ndarray:
    """Each chain as two, so that R-hat also sees a drift."""
    half = chains.shape[1] // 2
    return np.concatenate([chains[:, :half], chains[:, half : 2 * half]])


def _laplace(posterior: _Posterior, fitted: Linearised) -> _Whitening:
    """The mode of the linearised posterior, and a basis in which it is round. They only make the chain quick."""
    from scipy.optimize import minimize

    count = len(posterior.free)

    def energy(position: Array) -> Array:
        change = jnp.zeros(len(fitted.parameters)).at[:count].set(position[:count]) - fitted.parameters
        return -posterior.log_density_given(position, fitted.values + jnp.matmul(fitted.jacobian, change))

    start = np.append(fitted.parameters[:count], np.log([SCALE] * (len(posterior.nesting) + 1)))
    mode = minimize(jax.jit(jax.value_and_grad(energy)), start, jac=True, method="BFGS").x
    curvatures, directions = np.linalg.eigh(np.asarray(jax.jit(jax.hessian(energy))(mode)))
    return _Whitening(mode, directions / np.sqrt(np.maximum(curvatures, VAGUE**-2)))
