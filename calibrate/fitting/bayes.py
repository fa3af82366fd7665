"""Draws from the posterior by BlackJAX's NUTS.

NUTS takes dozens of gradients for each independent draw, so it moves on the posterior's emulator. The model itself
then accepts or rejects each move by Metropolis's rule, with the ratio of its density to the emulator's. NUTS is
reversible, so the draws are those of the model, however poor the emulator is. A poor one only has more moves rejected.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from calibrate.fitting.losses import SCALE
from calibrate.fitting.objective import FitProblem, Linearised, Sample, model_at
from calibrate.fitting.posterior import Posterior, widened
from calibrate.fitting.predictor import log_predictions
from calibrate.fitting.uncertainty import Uncertainty, from_draws
from jaxplume.execution.progress import progress_bar
from jaxplume.io.errors import from_extra
from jaxplume.runtime.tracing import quick_jit

CHAINS = 4
"""So many chains run, and R-hat compares them."""

_WARM_UP = 300
"""BlackJAX tunes the step and the mass matrix in so many steps."""

_TRAININGS = 2
"""So many times, the emulator is fitted to the model at the second half of a warm-up's positions."""

_OVERDISPERSION = 1.3
"""Those positions, and the starts of the chains, are spread out by this factor, so that they reach into the tails."""

_STEPS_IN_MOVE = 4
"""A move is so many steps of NUTS."""

_MOVES_IN_DRAW = 2
"""A draw is kept after so many moves, so that it seldom repeats the last."""

_ACCEPTANCE = 0.9
"""The step is tuned towards this rate of acceptance."""

_DOUBLINGS = 6
"""A trajectory doubles at most so many times."""


class _Chain(NamedTuple):
    """The kept `positions` of one chain, and how many of its moves were `accepted` and of its steps `diverged`."""

    positions: np.ndarray
    accepted: int
    diverged: int


def require_blackjax() -> Any:
    """The module, or an error that names the extra."""
    return from_extra("blackjax", "bayes", "NUTS")


def nuts(
    problem: FitProblem, sample: Sample, fitted: Linearised, *, count: int, seed: int, progress: bool
) -> Uncertainty:
    """The uncertainty from `count` draws, which the chains share between them."""
    blackjax = require_blackjax()
    keys = jax.random.split(jax.random.key(seed), _TRAININGS + CHAINS)
    per_chain = math.ceil(count / CHAINS)
    free = len(problem.free)

    def predict(position: np.ndarray) -> Array:
        return log_predictions(model_at(problem.model, problem.free, position[:free]), problem.predictor)

    posterior = Posterior.linear(problem, sample, fitted)
    start = np.append(posterior.centre, np.log([SCALE] * (len(problem.nesting) + 1)))
    with progress_bar("NUTS warms up", _TRAININGS, shown=progress) as advance:
        for key in keys[:_TRAININGS]:
            visited = np.asarray(_warm_up(posterior, start, key)[0])[_WARM_UP // 2 :]
            start = visited.mean(axis=0)
            spread_out = start + _OVERDISPERSION * (visited - start)
            posterior = posterior.trained(spread_out[:, :free], np.array([predict(each) for each in spread_out]))
            advance(1)
    posterior = jax.device_put(posterior)
    starts = np.random.default_rng(seed).choice(spread_out, CHAINS, replace=False)
    with progress_bar("NUTS draws", CHAINS * per_chain, shown=progress) as advance:
        chains = [
            _chain(posterior, predict, start, key, per_chain, advance)
            for start, key in zip(starts, keys[_TRAININGS:], strict=True)
        ]
    positions = np.stack([chain.positions for chain in chains])
    drawn = np.concatenate(positions)
    log_constants = widened(problem, sample, drawn)
    scales = np.exp(np.median(drawn[:, free:], axis=0)).tolist()
    diagnostics = {
        "seed": seed,
        "chains": CHAINS,
        "r_hat": float(np.max(quick_jit(blackjax.diagnostics.potential_scale_reduction)(_halves(positions)))),
        "effective_draws": float(np.min(quick_jit(blackjax.diagnostics.effective_sample_size)(positions))),
        "divergences": sum(chain.diverged for chain in chains),
        "moves_accepted": sum(chain.accepted for chain in chains) / (len(drawn) * _MOVES_IN_DRAW),
        "widening": log_constants.std(axis=0) / drawn[:, :free].std(axis=0),
        **dict(zip(("noise_within_run", "noise_between_runs", "noise_between_sites"), scales, strict=False)),
    }
    return from_draws(log_constants, diagnostics)


def _chain(
    posterior: Posterior,
    predict: Callable[[np.ndarray], Array],
    start: np.ndarray,
    key: Array,
    count: int,
    advance: Callable[[int], object],
) -> _Chain:
    """Warm up from the `start`, and make `count` draws. A further tenth comes first, and is dropped."""

    def log_ratio(position: np.ndarray) -> float:
        """Where the model has no value, it has no density."""
        return float(np.nan_to_num(_log_ratio(posterior, position, predict(position)), nan=-np.inf))

    warm_up_key, metropolis_key, move_key = jax.random.split(key, 3)
    visited, tuning = _warm_up(posterior, start, warm_up_key)
    position = np.asarray(visited)[-1]
    ratio = log_ratio(position)
    generator = np.random.default_rng(np.asarray(jax.random.key_data(metropolis_key)))
    positions = []
    accepted = 0
    diverged = 0
    for draw in range(-(count // 10), count):
        is_kept = draw >= 0
        for _ in range(_MOVES_IN_DRAW):
            proposal, divergences, move_key = _move(posterior, tuning, position, move_key)
            proposal = np.asarray(proposal)
            new_ratio = log_ratio(proposal)
            if new_ratio - ratio > -generator.exponential():
                position = proposal
                ratio = new_ratio
                accepted += is_kept
            diverged += is_kept * int(divergences)
        if is_kept:
            positions.append(position)
            advance(1)
    return _Chain(np.array(positions), accepted, diverged)


@quick_jit
def _warm_up(posterior: Posterior, start: Array, key: Array) -> tuple[Array, dict[str, Array]]:
    """The positions that BlackJAX's warm-up visits, and the step and the mass matrix that it finds."""
    blackjax = require_blackjax()
    adaptation = blackjax.window_adaptation(
        blackjax.nuts,
        posterior.emulated_density,
        is_mass_matrix_diagonal=False,
        initial_step_size=0.01,
        target_acceptance_rate=_ACCEPTANCE,
        max_num_doublings=_DOUBLINGS,
    )
    (_, tuning), history = adaptation.run(key, start, _WARM_UP)
    return history.state.position, {name: tuning[name] for name in ("step_size", "inverse_mass_matrix")}


@quick_jit
def _move(posterior: Posterior, tuning: dict[str, Array], start: Array, key: Array) -> tuple[Array, Array, Array]:
    """Where some steps on the emulator end, how many of them diverged, and the next key."""
    sampler = require_blackjax().nuts(posterior.emulated_density, **tuning, max_num_doublings=_DOUBLINGS)

    def step(state: Any, key: Array) -> tuple[Any, Array]:
        state, info = sampler.step(key, state)
        return state, info.is_divergent

    keys = jax.random.split(key, _STEPS_IN_MOVE + 1)
    state, diverged = jax.lax.scan(step, sampler.init(start), keys[1:])
    return state.position, diverged.sum(), keys[0]


@quick_jit
def _log_ratio(posterior: Posterior, position: Array, log_predicted: Array) -> Array:
    """The logarithm of the model's density over the emulator's."""
    return posterior.density_given(position, log_predicted) - posterior.emulated_density(position)


def _halves(chains: np.ndarray) -> np.ndarray:
    """Each chain as two, so that R-hat also sees a drift."""
    half = chains.shape[1] // 2
    return np.concatenate([chains[:, :half], chains[:, half : 2 * half]])
