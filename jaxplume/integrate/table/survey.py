"""How the plumes that a table is to hold change with distance: how narrow they get, and where they have kinks."""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxplume.integrate.part import scaled_release
from jaxplume.integrate.prototypes import StateFrom, moments, states_of
from jaxplume.integrate.scope import Scope, Variant
from jaxplume.integrate.table.basis import Axis
from jaxplume.physics.coupling import Release
from jaxplume.runtime.loops import row_of
from jaxplume.runtime.programs import program
from jaxplume.runtime.pytree import AnyArray, as_floats, as_single

_SPACING = 0.05
"""Plumes are solved at distances that are this far apart in the logarithm."""

_STRIDES = (1, 2, 4)
"""Interpolations are tried whose samples are so many of those distances apart."""

_RING_STEPS = 0.03, 0.45
_ALONG_STEPS = 0.11, 1.0
"""The least and the greatest step between two rings, and between two nodes of meander, in the logarithm."""

MARGIN = 1.08
"""The range of openings that was found is widened by this factor at each end."""

_MEAN_TOLERANCE = 0.003
"""The share by which the rings may miss the crosswind integral of a mean."""

_MEAN_LENIENCE = 2, 4, 1
"""A mean's axis, flanks and crosswind integral may miss by so many times that, since directions blur the first two."""

_MOST_HEIGHTS = 12
"""So many heights of receptors are tried."""


class Survey(NamedTuple):
    """What trial plumes showed at some `distances` [m], which are the last axis of each array.

    Attributes:
        narrowest, widest: The logarithms of the openings in each hour that was tried, at every eighth distance.
        plume, weight: For each of `_STRIDES`, the worst error of a plume's moments, and of meander's weight.
        mean: The same for the crosswind integral of a variant's mean.
        peak: The most by which meander's weight at 1 m is above that at each distance, as a share of that at 100 m.
    """

    distances: np.ndarray
    narrowest: np.ndarray
    widest: np.ndarray
    plume: np.ndarray
    weight: np.ndarray
    mean: np.ndarray
    peak: np.ndarray

    def openings(self, inner: float, outer: float) -> tuple[np.ndarray, np.ndarray]:
        """Each hour's least and greatest opening between two distances [m]."""
        place = np.linspace(np.log(max(inner, 1)), np.log(max(outer, 1)), 12) / (8 * _SPACING)
        shares = np.maximum(1 - np.abs(np.arange(self.widest.shape[1])[:, None] - place), 0).astype(np.float32)
        return np.exp((self.narrowest @ shares).min(axis=1)), np.exp((self.widest @ shares).max(axis=1))

    def widest_at(self, distances: AnyArray) -> np.ndarray:
        """The greatest opening of any hour at each of these `distances` [m]."""
        return np.exp(np.interp(np.log(distances), np.log(self.distances[::8]), self.widest.max(axis=0)))

    def nodes(self, outer: float, tolerance: float, section: float = math.inf) -> np.ndarray:
        """Rings up to a distance [m], in equal sections of at most `section` rings."""
        excess = np.maximum(self.plume / tolerance, self.mean / _MEAN_TOLERANCE)
        return self._nodes(outer, excess, _RING_STEPS, section)

    def along_nodes(self, outer: float, tolerance: float) -> np.ndarray:
        """The nodes of meander's weight, up to a distance [m]."""
        return self._nodes(outer, self.weight / tolerance, _ALONG_STEPS)

    def _nodes(
        self, outer: float, excess: np.ndarray, limits: tuple[float, float], section: float = math.inf
    ) -> np.ndarray:
        """Nodes as far apart as the `excess` allows, which is each stride's error over the tolerance.

        At a kink, the error is in proportion to the step. The same is assumed for shorter steps than were tried.
        """
        steps = 2 * _SPACING * np.array(_STRIDES)
        excess = np.maximum.accumulate(np.maximum(excess, 1e-9))
        tried = np.log([steps[0] / 1e3, *steps, steps[-1] * 1e3])
        known = np.log(np.vstack([excess[0] / 1e3, excess, excess[-1] * 1e6]))
        allowed = np.clip(np.exp([np.interp(0, column, tried) for column in known.T]), *limits)
        # Steps change gradually, since a cubic spans three.
        logs = np.log(self.distances)
        allowed = np.min(allowed + 0.35 * np.maximum(np.abs(logs - logs[:, None]) - allowed, 0), axis=1)
        passed = np.cumsum(_SPACING / allowed) - _SPACING / allowed / 2
        first, last = np.interp(np.log([1, outer]), logs, passed)
        count = max(math.ceil(last - first) + 1, 4)
        count += -count % math.ceil(count / min(section, count))
        return np.exp(np.interp(np.linspace(first, last, count), passed, logs))


def survey_of(scope: Scope, releases: Release, heights: np.ndarray, reach: float) -> Survey:
    """Try plumes out to a `reach` [m], in all hours of the first variant and in some of each other one."""
    distances = np.exp(_SPACING * np.arange(16 * math.ceil(math.log(max(1.5 * reach, 300)) / _SPACING / 16) + 1))
    variant, hours = scope.trial_hours
    trials = scope.trials(variant, hours)
    depth = np.hypot(releases.height, releases.sigma_z0)
    extremes = np.unique([depth.argmin(), depth.argmax(), releases.sigma_z0.argmin()])
    z = heights[np.unique(np.linspace(0, len(heights) - 1, _MOST_HEIGHTS).round().astype(int))]
    misfits, sample, stride = _misfits(distances)
    places = as_floats((row_of(releases, extremes), z, distances, misfits))
    narrowest, widest, plume, weight, misses, sums, peak = jax.device_get(_surveyed(trials, *places, sample))
    # The first trial of each variant has its unlike hours, which would give a false mean. One other is too few.
    is_typical = np.arange(len(variant)) >= len(scope.variants)
    of_variant = (variant == np.arange(len(scope.variants))[:, None]) & is_typical
    of_variant = of_variant[of_variant.sum(axis=1) >= min(2, of_variant[0].sum())]
    mean = np.abs(np.tensordot(of_variant, misses, 1) / np.tensordot(of_variant, sums, 1)[..., sample])

    def worst(errors: np.ndarray) -> np.ndarray:
        found = np.zeros((len(_STRIDES), len(distances)))
        np.maximum.at(found, (stride, sample), np.nan_to_num(errors).reshape(-1, len(sample)).max(axis=0))
        # An error counts at all distances within a stride of its own.
        for row, stride_length in enumerate(_STRIDES):
            padded = np.pad(found[row], stride_length, "edge")
            found[row] = np.lib.stride_tricks.sliding_window_view(padded, 2 * stride_length + 1).max(axis=1)
        return found

    narrowest, widest = (each.swapaxes(1, 2).reshape(hours.size, -1) for each in (narrowest, widest))
    settled = np.isfinite(narrowest + widest).all(axis=1)
    return Survey(
        distances, narrowest[settled], widest[settled], worst(plume), worst(weight), worst(mean), peak.max(axis=0)
    )


def _misfits(distances: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """From a function at all distances to the errors of each stride and shift, with the distance and stride of each."""
    rows = []
    samples = []
    strides = []
    for number, stride in enumerate(_STRIDES):
        for shift in range(stride):
            sample = np.arange(shift, len(distances), stride)
            sample = sample[: len(sample) - 1 + len(sample) % 2]
            rows.append(Axis.through(distances[sample[::2]]).misfit @ np.eye(len(distances))[sample])
            samples.append(sample)
            strides.append(np.full(len(sample), number))
    return np.vstack(rows), np.concatenate(samples).astype(np.int32), np.concatenate(strides)


@program
def _surveyed(trials: Variant, releases: Release, z: Array, distances: Array, misfits: Array, sample: Array) -> tuple:
    """For each trial: the least and greatest openings, three kinds of error, the scales of means, and the peak."""

    distance = distances[:, None]

    def at_height(state_from: StateFrom, z: Array) -> tuple[Array, ...]:
        state = state_from(z)
        # Meander hides some of the rings' error from a value, but they are placed without it for the derivatives' sake.
        values, scales = (distance * each for each in moments(state, z, distance, with_meander=False))
        misses = jnp.einsum("es,mrsh->mreh", misfits, values, precision="highest")
        meander = state.meander_weight
        weight = jnp.einsum("es,rsh->reh", misfits, meander, precision="highest")
        at_100_metres = meander[:, round(math.log(100) / _SPACING), None]
        opening = jnp.log(state.sigma_y / distance)[:, ::8]
        return (
            opening.min(axis=0),
            opening.max(axis=0),
            jnp.nan_to_num(jnp.abs(misses / scales[..., sample, :])).max(axis=-1),
            jnp.nan_to_num(jnp.abs(weight / meander[:, sample])).max(axis=-1),
            jnp.nansum(misses, axis=-1),
            jnp.nansum(scales, axis=-1) * as_single(_MEAN_LENIENCE)[:, None, None],
            jnp.nan_to_num((meander[:, :1] - meander) / at_100_metres).max(axis=(0, 2)),
        )

    def of_trial(trial: Variant) -> tuple[Array, ...]:
        model, met, factors = trial
        column = row_of(scaled_release(releases, factors), np.s_[:, None, None])
        state_from = states_of(model, model.air(met), column, distance)
        least, most, *errors, peak = jax.vmap(partial(at_height, state_from))(z * factors.get("z", 1.0))
        return least.min(axis=0), most.max(axis=0), *errors, peak.max(axis=0)

    return jax.lax.map(of_trial, trials)
