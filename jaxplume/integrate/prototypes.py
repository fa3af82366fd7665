"""A few releases whose plumes, mixed, stand for those of all links.

A plume depends on its release's height and initial spread, but mostly through one number, its depth. So far fewer
prototypes do than a grid in both has. The plumes of all releases are computed in a sample of hours, distances and
heights, and the release that the prototypes mimic worst is added until all fit.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxplume.integrate.part import scaled_release
from jaxplume.integrate.scope import Scope, Variant
from jaxplume.physics.aermod.passive import PassivePlumes
from jaxplume.physics.coupling import PlumeState, Release, solve_state
from jaxplume.physics.model import PlumeModel
from jaxplume.physics.plume import has_meander
from jaxplume.runtime.loops import row_of
from jaxplume.runtime.programs import program
from jaxplume.runtime.pytree import AnyArray, Numbers, as_floats

StateFrom: TypeAlias = Callable[[Numbers], PlumeState]
"""From a receptor's height [m] to the state that it sees."""

FAINT = 0.01
"""A value below this share of that on the plume's centre line is judged by its absolute error."""

LEAST_PLUME = 0.2
"""Where meander leaves the plume less than this share, the plume hardly counts."""

_FLANK = math.sqrt(5)
"""So many sigma_y from the axis, a plume grows as the fourth power of its opening."""

_WORST = 0.02
_TYPICAL = 0.0035
"""A mix may miss a release by so much in the worst case of the sample, and as a root mean square."""

_WITHIN_REACH = 3.0
"""Mixes that miss by less than this times what they may are fitted again, before a prototype is added."""

_LEVELLING_ROUNDS = 4
_LONG_RANGE = 400.0
"""Distances that differ by more than this factor get twice as many trials."""

_MOST_PROBES = 2
_HOURS_IN_TRIAL = 32
_RELEASES_AT_ONCE = 128


class Prototypes(NamedTuple):
    """The prototypes come first among the `releases`. The others are probes, by which each hour checks the mixes.

    Attributes:
        mixes: The prototypes' shares in each release that was asked for, with the axes (release, prototype).
        probes: The mix of each probe.
    """

    releases: Release
    mixes: np.ndarray
    probes: np.ndarray


def states_of(model: PlumeModel, air: Any, release: Release, distance: Array) -> StateFrom:
    """The plume's states at a `distance` [m]. A family of spreads has the same for all heights of receptors."""
    if isinstance(model, PassivePlumes):
        return model.states(air, release, distance)
    state = solve_state(model, air, release, distance)
    return lambda _: state


def on_centre_line(state: PlumeState) -> Array:
    """The crosswind integral [s/m2] of a Gaussian plume at its own height, by which to judge what is faint."""
    return PlumeState.crosswind_integral(state, state.height)


def moments(state: PlumeState, z: AnyArray, distance: AnyArray, with_meander: bool) -> tuple[Array, Array]:
    r"""Three numbers that are linear in a plume, along a new first axis, and the scales on which to judge their errors.

    With the plume's strength A and opening s, they are $A / s$ for its axis, $A s^4$ for its flanks, and the crosswind
    integral V for its meander. An interpolation that holds these holds the whole plume. `with_meander`, an error on
    the axis or the flank counts against the plume and the meander of that place together.
    """
    opening = state.sigma_y / distance
    share = 1 - state.meander_weight
    plume = state.plume_integral(z)
    around = state.crosswind_integral(z)
    faint = FAINT * on_centre_line(state) + 1e-30
    # XLA vectorises a choice, but not a stack.
    moment = np.arange(3).reshape(3, *[1] * plume.ndim)
    factor = jnp.where(moment == 0, 1 / opening, opening**4)
    # On the flank the plume is fainter. So is meander, by the square of the greater radius.
    on_flank = math.exp(_FLANK**2 / 2) / (1 + (_FLANK * opening) ** 2)
    dilution = jnp.where(moment == 0, 1.0, on_flank)
    meander = with_meander * state.meander_weight * opening * dilution / math.sqrt(2 * math.pi)
    judged = jnp.maximum(share + meander, LEAST_PLUME) * (plume + faint)
    values = jnp.where(moment == 2, around, share * plume * factor)
    return values, jnp.where(moment == 2, around + faint, judged * factor)


def choose_prototypes(
    scope: Scope,
    releases: Release,
    heights: np.ndarray,
    inner: float,
    outer: float,
    slack: float = 1.0,
    peak: float = 0.02,
) -> Prototypes:
    """Choose among distinct `releases`, for receptors at these `heights` and distances from `inner` to `outer` [m].

    The mixes may miss by `slack` times the usual. Meander is tried down to this angle from its `peak` across the wind.
    """
    count = len(releases.height)
    if count <= 2:
        return Prototypes(releases, np.eye(count), np.zeros((0, count)))
    values, scales = _trial_plumes(scope, releases, heights, inner, outer, peak)
    chosen = list[int]()
    units = values[:0]
    residuals = values.copy()
    errors = np.abs(values).sum(axis=1) + 2 * slack
    while errors.max() > slack and len(chosen) < count:
        chosen.append(int(errors.argmax()))
        units = np.vstack([units, residuals[chosen[-1]] / (np.linalg.norm(residuals[chosen[-1]]) or 1)])
        residuals -= np.outer(residuals @ units[-1], units[-1])
        misses = residuals.copy()
        errors = _errors(misses / scales)
        if errors.max() < _WITHIN_REACH * slack:
            failing = np.flatnonzero(errors > slack)
            misses[failing] = _levelled(misses[failing], scales[failing], units)
            errors[failing] = _errors(misses[failing] / scales[failing])
        errors[chosen] = 0
    mixes = (values - misses) @ np.linalg.pinv(values[chosen].astype(float))
    mixes[chosen] = np.eye(len(chosen))
    probes = np.argsort(-errors)[: min(_MOST_PROBES if slack <= 1 else 1, count - len(chosen))]
    return Prototypes(row_of(releases, np.r_[chosen, probes].astype(int)), mixes, mixes[probes])


def _errors(shares: np.ndarray) -> np.ndarray:
    """Each release's error, as a multiple of what it may have. It misses each case by one of the `shares`."""
    typical = np.linalg.norm(shares, axis=1) / shares.shape[1] ** 0.5
    return np.maximum(np.abs(shares).max(axis=1) / _WORST, typical / _TYPICAL)


def _levelled(misses: np.ndarray, scales: np.ndarray, units: np.ndarray) -> np.ndarray:
    """The `misses` of each release after a fit of the `units` that stresses its worst cases, as Lawson's does."""
    products = (units[:, None] * units).reshape(-1, units.shape[1]).T
    stress = np.ones_like(scales)
    for _ in range(_LEVELLING_ROUNDS):
        stress *= np.clip(np.abs(misses / scales) / (_WORST / 2), 1, 3) ** 2
        weights = stress / scales**2
        normal = (weights @ products).reshape(-1, len(units), len(units))
        shifts = np.linalg.pinv(normal, hermitian=True) @ ((weights * misses) @ units.T)[..., None]
        misses = misses - shifts[..., 0] @ units
    return misses


def _trial_plumes(
    scope: Scope, releases: Release, heights: np.ndarray, inner: float, outer: float, peak: float
) -> tuple[np.ndarray, np.ndarray]:
    """Values and scales with the axes (release, case), as shares of each case's largest scale."""
    generator = np.random.default_rng(0)
    count = len(releases.height)
    trial_count = 64 if count <= 16 * _RELEASES_AT_ONCE else 24
    shape = trial_count * (2 if outer > _LONG_RANGE * inner else 1), _HOURS_IN_TRIAL
    # Releases differ most under the lowest lids.
    lowest = np.resize(np.argsort(scope.variants[0].met.mixing_height)[:16], 80)
    hours = np.resize(np.r_[scope.unlike_hours[:160], lowest], shape)
    trials = scope.trials(np.arange(shape[0]) % len(scope.variants), hours)
    # The ends of the range are the hardest, so they are tried most.
    distance = inner * (outer / inner) ** np.clip(generator.uniform(-0.2, 1.1, shape), 0, 1)
    along = np.maximum(distance * min(peak, 1) ** generator.uniform(0, 1, shape), 1)
    places = as_floats((np.stack([distance, along], axis=1), generator.choice(heights, shape)))
    blocks = np.resize(np.arange(count), (-(-count // _RELEASES_AT_ONCE), _RELEASES_AT_ONCE))
    found = jax.device_get([_plumes(trials, *places, as_floats(row_of(releases, block))) for block in blocks])
    values, scales = np.concatenate(found, axis=1)[:, :count]
    settled = np.isfinite(values).all(axis=0)
    largest = scales[:, settled].max(axis=0)
    return values[:, settled] / largest, scales[:, settled] / largest + 1e-12


@program
def _plumes(trials: Variant, distances: Array, heights: Array, releases: Release) -> Array:
    def of_trial(case: tuple[Variant, Array, Array]) -> Array:
        (model, met, factors), distance, z = case
        column = row_of(scaled_release(releases, factors), (slice(None), None))
        z = z * factors.get("z", 1.0)
        states = states_of(model, model.air(met), column, distance[:, None])(z)
        values, scales = moments(row_of(states, 0), z, distance[0], has_meander(model))
        # Meander's weight is that at the distance along the wind.
        weight = states.meander_weight[0 if model.weighs_by_radius else 1] + 1e-9
        return jnp.stack([values, scales]).at[:, 2].multiply(weight)

    found = jax.lax.map(of_trial, (trials, distances, heights))
    return found.transpose(1, 3, 0, 2, 4).reshape(2, _RELEASES_AT_ONCE, -1)
