r"""The posterior of the constants by NUTS, with an effect for each run and quantity.

$$r_i = u_{g(i)} + \epsilon_i, \qquad u_g \sim N(0, \tau^2), \qquad \epsilon_i \sim N(0, \sigma^2 / w_i)$$

The effects u are integrated out in closed form, so the chain has only the constants, $\sigma$ and $\tau$.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from calibrate.fitting.design import log_predictions
from calibrate.fitting.objective import SCALE, Linearised, Problem, Sample
from calibrate.fitting.uncertainty import Uncertainty, from_draws
from jaxplume.execution.progress import progress_bar
from jaxplume.io.errors import from_extra

CHAINS = 4
_VAGUE = math.log(10)
"""The prior's standard deviation in the logarithm, for the noise and for constants that have none given."""

_WARM_UP = 150
_ROUND = 25


class _Posterior(NamedTuple):
    """The chain moves in z, where (theta, ln sigma, ln tau) = `centre` + `basis` z."""

    problem: Problem
    sample: Sample
    effect: Any
    centre: Any
    basis: Any

    def log_density(self, z: Array) -> Array:
        position = self.centre + self.basis @ z
        residuals = (
            log_predictions(self.problem.model_at(position[:-2]), self.problem.design) - self.sample.log_observed
        )
        return _log_density(position, residuals, self.problem, self.sample, self.effect)


def require_blackjax() -> Any:
    """The module, or an error that names the extra."""
    return from_extra("blackjax", "bayes", "NUTS")


def nuts(
    problem: Problem,
    sample: Sample,
    theta: np.ndarray,
    at: Linearised,
    effect: np.ndarray,
    *,
    count: int,
    seed: int,
    label: str,
) -> Uncertainty:
    """`count` draws, shared between the chains. `effect` numbers each observation's run and quantity."""
    blackjax = require_blackjax()
    posterior = _Posterior(problem, sample, effect, *_laplace(problem, sample, theta, at, effect))
    rng, per_chain = np.random.default_rng(seed), -(-count // CHAINS)
    rounds = -(-(_WARM_UP + per_chain) // _ROUND)
    chains, divergent = [], []
    with progress_bar(label, CHAINS * rounds, shown=bool(label)) as advance:
        for key in jax.random.split(jax.random.key(seed), (CHAINS, rounds)):
            z, log_step, parts = 1.5 * rng.standard_normal(len(theta) + 2), math.log(0.4), []
            for index in range(rounds):
                parts.append(jax.device_get(_round(posterior, z, math.exp(log_step), key[index])))
                z = parts[-1][0][-1]
                if (index + 1) * _ROUND <= _WARM_UP:
                    log_step += 3 / math.sqrt(index + 1) * (parts[-1][1].mean() - 0.88)
                advance(1)
            draws, _, diverged = (np.concatenate(part)[_WARM_UP:][:per_chain] for part in zip(*parts, strict=True))
            chains.append(posterior.centre + draws @ posterior.basis.T)
            divergent.append(diverged)
    stacked = np.stack(chains)
    sigma, tau = np.exp(np.median(stacked[..., -2:], axis=(0, 1)))
    diagnostics = {
        "seed": seed,
        "chains": CHAINS,
        "r_hat": float(np.max(blackjax.diagnostics.potential_scale_reduction(_halves(stacked)))),
        "effective_draws": float(np.min(blackjax.diagnostics.effective_sample_size(stacked))),
        "divergences": int(np.sum(divergent)),
        "noise_within_run": float(sigma),
        "noise_between_runs": float(tau),
    }
    return from_draws(stacked[..., :-2].reshape(-1, len(theta)), diagnostics)


def _halves(chains: np.ndarray) -> np.ndarray:
    """Each chain as two, so that R-hat also sees a drift."""
    half = chains.shape[1] // 2
    return np.concatenate([chains[:, :half], chains[:, half : 2 * half]])


@jax.jit
def _round(posterior: _Posterior, z: Array, step_size: float, key: Array) -> tuple[Array, Array, Array]:
    """Some draws, with their acceptance rates and whether they diverged."""
    sampler = require_blackjax().nuts(posterior.log_density, step_size, jnp.ones_like(z), max_num_doublings=7)

    def draw(state: Any, key: Array) -> tuple[Any, tuple[Array, Array, Array]]:
        state, info = sampler.step(key, state)
        return state, (state.position, info.acceptance_rate, info.is_divergent)

    return jax.lax.scan(draw, sampler.init(z), jax.random.split(key, _ROUND))[1]


def _log_density(position: Array, residuals: Array, problem: Problem, sample: Sample, effect: Any) -> Array:
    within, between = jnp.exp(2 * position[-2:])
    mass, sums = (
        jax.ops.segment_sum(part, effect, len(effect)) for part in (sample.weights, sample.weights * residuals)
    )
    squares = jnp.sum(sample.weights * residuals**2) - jnp.sum(between * sums**2 / (within + between * mass))
    volume = len(effect) * jnp.log(within) + jnp.sum(jnp.log1p(between * mass / within))
    precision = jnp.where(problem.precision > 0, problem.precision, _VAGUE**-2)
    prior = jnp.sum(precision * (position[:-2] - sample.prior_centre) ** 2)
    prior += jnp.sum((position[-2:] - math.log(SCALE)) ** 2) / _VAGUE**2
    return -(squares / within + volume + prior) / 2


def _laplace(
    problem: Problem, sample: Sample, theta: np.ndarray, at: Linearised, effect: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The mode of the linearised posterior and a basis in which it is round. They only make the chain quick."""
    from scipy.optimize import minimize

    def energy(position: Array) -> Array:
        return -_log_density(position, at.residuals + at.jacobian @ (position[:-2] - theta), problem, sample, effect)

    start = np.append(theta, np.log([SCALE, SCALE]))
    mode = minimize(jax.jit(jax.value_and_grad(energy)), start, jac=True, method="BFGS").x
    values, vectors = np.linalg.eigh(np.asarray(jax.jit(jax.hessian(energy))(mode)))
    return mode, vectors / np.sqrt(np.maximum(values, _VAGUE**-2))
