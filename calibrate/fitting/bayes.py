"""The posterior of the constants by NUTS, with the effects of runs and any sites that `scatter` describes.

The effects are integrated out, so the chain has only the constants and the scales of the scatter.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from calibrate.fitting.design import Design, log_predictions
from calibrate.fitting.objective import SCALE, Linearised, Problem, Sample
from calibrate.fitting.scatter import VAGUE, nested_products, scale_prior
from calibrate.fitting.uncertainty import Uncertainty, from_draws
from jaxplume.execution.progress import progress_bar
from jaxplume.io.errors import from_extra
from jaxplume.physics.model import Model
from jaxplume.runtime.pytree import Numbers, Pytree, as_floats, static

CHAINS = 4
_WARM_UP = 150
_ROUND = 25


class _Posterior(Pytree):
    """The chain moves in z, where the logarithms of the `free` constants and of the scales are `centre` + `basis` z."""

    model: Model
    design: Design
    sample: Sample
    nesting: tuple[Numbers, ...]
    free: tuple[str, ...] = static()
    centre: Numbers = None
    basis: Numbers = None

    def log_density(self, z: Array) -> Array:
        position = self.centre + self.basis @ z
        model = self.model.replace(**dict(zip(self.free, jnp.exp(position), strict=False)))
        return self.given(position, log_predictions(model, self.design))

    def given(self, position: Array, predictions: Array) -> Array:
        """The log density at a `position` that has these logarithms of `predictions`."""
        count, (observed, weights, centre, _, spread) = len(self.free), self.sample
        squares, volume = nested_products((predictions - observed)[:, None], weights, self.nesting, position[count:])
        prior = jnp.where(spread > 0, spread, VAGUE)[:count] ** -2 @ (position[:count] - centre[:count]) ** 2
        return -(squares[0, 0] + volume + prior + scale_prior(position[count:])) / 2


def require_blackjax() -> Any:
    """The module, or an error that names the extra."""
    return from_extra("blackjax", "bayes", "NUTS")


def nuts(problem: Problem, sample: Sample, at: Linearised, *, count: int, seed: int, label: str) -> Uncertainty:
    """`count` draws, shared between the chains."""
    blackjax, size = require_blackjax(), len(problem.free)
    posterior = _laplace(
        _Posterior(as_floats(problem.model), problem.design, sample, problem.nesting, free=problem.free), at
    )
    rng, per_chain = np.random.default_rng(seed), -(-count // CHAINS)
    rounds = -(-(_WARM_UP + per_chain) // _ROUND)
    chains, divergent = [], []
    with progress_bar(label, CHAINS * rounds, shown=bool(label)) as advance:
        for key in jax.random.split(jax.random.key(seed), (CHAINS, rounds)):
            z, log_step, parts = 1.5 * rng.standard_normal(len(posterior.centre)), math.log(0.4), []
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
    scales = np.exp(np.median(stacked[..., size:], axis=(0, 1))).tolist()
    diagnostics = {
        "seed": seed,
        "chains": CHAINS,
        "r_hat": float(np.max(blackjax.diagnostics.potential_scale_reduction(_halves(stacked)))),
        "effective_draws": float(np.min(blackjax.diagnostics.effective_sample_size(stacked))),
        "divergences": int(np.sum(divergent)),
        **dict(zip(("noise_within_run", "noise_between_runs", "noise_between_sites"), scales, strict=False)),
    }
    return from_draws(stacked[..., :size].reshape(-1, size), diagnostics)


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


def _laplace(posterior: _Posterior, at: Linearised) -> _Posterior:
    """With the mode of the linearised posterior, and a basis in which it is round. They only make the chain quick."""
    from scipy.optimize import minimize

    count = len(posterior.free)

    def energy(position: Array) -> Array:
        change = jnp.zeros(len(at.parameters)).at[:count].set(position[:count]) - at.parameters
        return -posterior.given(position, at.values + at.jacobian @ change)

    start = np.append(at.parameters[:count], np.log([SCALE] * (len(posterior.nesting) + 1)))
    mode = minimize(jax.jit(jax.value_and_grad(energy)), start, jac=True, method="BFGS").x
    values, vectors = np.linalg.eigh(np.asarray(jax.jit(jax.hessian(energy))(mode)))
    return posterior.replace(centre=mode, basis=vectors / np.sqrt(np.maximum(values, VAGUE**-2)))
