"""Draws from the posterior by BlackJAX's NUTS.

NUTS takes dozens of gradients for each independent draw, so it moves on the posterior's emulator. The model itself
then accepts or rejects each move by Metropolis's rule, with the ratio of its density to the emulator's. NUTS is
reversible, so the draws are those of the model. A poor emulator would have most moves rejected, so where none fits,
NUTS takes the model itself.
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

_TRAININGS = 5
"""At most so many times, the emulator is fitted to the model at the second half of a warm-up's positions."""

_MISFIT = 1.0
"""It serves if, at new such positions, the logarithm of its density errs by a standard deviation of less than this."""

_OVERDISPERSION = 1.3
"""Those positions, and the starts of the chains, are spread out by this factor, so that they reach into the tails."""

_ACCEPTANCE = 0.9
"""The step is tuned towards this rate of acceptance."""

_DOUBLINGS = 6
"""A trajectory doubles at most so many times."""


class _Pace(NamedTuple):
    """The steps of BlackJAX's `warm_up`, the `steps` of NUTS in a move, and the `moves` from one draw to the next."""

    warm_up: int
    steps: int
    moves: int


def _pace(posterior: Posterior) -> _Pace:
    """Steps on the emulator are cheap, so it takes enough of them to make its draws nearly independent."""
    return _Pace(warm_up=300, steps=4, moves=2) if posterior.exact is None else _Pace(warm_up=150, steps=1, moves=1)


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

    linear = Posterior.linear(problem, sample, fitted)
    posterior, spread_out = _trained(problem, linear, predict, keys[:_TRAININGS], progress)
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
        "emulated": posterior.exact is None,
        "moves_accepted": sum(chain.accepted for chain in chains) / (len(drawn) * _pace(posterior).moves),
        "widening": log_constants.std(axis=0) / drawn[:, :free].std(axis=0),
        **dict(zip(("noise_within_run", "noise_between_runs", "noise_between_sites"), scales, strict=False)),
    }
    return from_draws(log_constants, diagnostics)


def _trained(
    problem: FitProblem, posterior: Posterior, predict: Callable[[np.ndarray], Array], keys: Array, progress: bool
) -> tuple[Posterior, np.ndarray]:
    """The `posterior` with an emulator that fits or else with none, and positions from which chains may start."""
    start = np.append(posterior.centre, np.log([SCALE] * (len(problem.nesting) + 1)))
    with progress_bar("NUTS warms up", len(keys), shown=progress) as advance:
        for key in keys:
            visited = np.asarray(_warm_up(posterior, start, key)[0])[_pace(posterior).warm_up // 2 :]
            middle = visited.mean(axis=0)
            positions = middle + _OVERDISPERSION * (visited - middle)
            predictions = np.array([predict(each) for each in positions])
            ratios = np.array([_log_ratio(posterior, *pair) for pair in zip(positions, predictions, strict=True)])
            posterior = posterior.trained(positions[:, : len(problem.free)], predictions)
            if np.isfinite(ratios).all() and ratios.std() < _MISFIT:
                return posterior, positions
            start = middle
            advance(1)
    return posterior.without_emulator(problem), positions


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
        for _ in range(_pace(posterior).moves):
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
    (_, tuning), history = adaptation.run(key, start, _pace(posterior).warm_up)
    return history.state.position, {name: tuning[name] for name in ("step_size", "inverse_mass_matrix")}


@quick_jit
def _move(posterior: Posterior, tuning: dict[str, Array], start: Array, key: Array) -> tuple[Array, Array, Array]:
    """Where some steps on the emulator end, how many of them diverged, and the next key."""
    sampler = require_blackjax().nuts(posterior.emulated_density, **tuning, max_num_doublings=_DOUBLINGS)

    def step(state: Any, key: Array) -> tuple[Any, Array]:
        state, info = sampler.step(key, state)
        return state, info.is_divergent

    keys = jax.random.split(key, _pace(posterior).steps + 1)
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
