"""The few combinations of a basis that hold all plumes which may come.

Most of a basis is never needed apart: prototypes are alike, and a kink's place goes with the plume's width. Trial
plumes show which combinations occur, and a table of those is five to twenty times smaller.

The rings come in equal sections, and each combination lies within one. A single section gives the smallest table, but
holds only plumes like those that were tried. Short sections hold any that are like those in each section apart.
"""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxplume.integrate.maps.bands import ranges
from jaxplume.integrate.part import scaled_release
from jaxplume.integrate.scope import TRIAL_HOURS, Scope, Variant
from jaxplume.integrate.table.basis import Basis
from jaxplume.integrate.table.weights import basis_weights, in_sections, probe_matrix, probed, states
from jaxplume.physics.coupling import Release
from jaxplume.runtime.devices import in_threads
from jaxplume.runtime.programs import program
from jaxplume.runtime.pytree import as_single, on_device

_TRIALS_AT_ONCE = 8

MOST_REPEATS = 3
"""Each trial is repeated at so many heights of receptors."""

MOST_WEIGHTS = 4e8
"""Trials end after so many weights. The most unlike hours come first."""

_MOST_AT_ONCE = 32
"""At most so many combinations are added in one round, until there are very many."""


class Combinations(NamedTuple):
    """`analysis`, `synthesis` and `kept` are those of a `Zone`.

    Attributes:
        combined: The weights of each, with the axes (prototype, shape, ring, combination).
        turns: At how many turns of a degree each must be stored.
    """

    analysis: tuple[np.ndarray, ...]
    synthesis: np.ndarray
    kept: np.ndarray
    combined: np.ndarray
    turns: np.ndarray


def combinations_for(
    scope: Scope,
    basis: Basis,
    releases: Release,
    heights: np.ndarray,
    turns: np.ndarray,
    sections: int,
    tolerance: float,
) -> Combinations:
    """They miss no trial plume by more than the `tolerance`. Only shapes with the same `turns` are combined."""
    spans = list[list[_Span]]()
    for weights, scales, probes in _trials(scope, basis, releases, heights, len(turns), sections):
        # Each probe gets a unit of its own, so that all count alike.
        spans = spans or [[_Span(probes, turns == each, unit) for each in np.unique(turns)] for unit in scales.min(1)]
        for section, of_section in enumerate(spans):
            strictness = of_section[0].unit / as_single(tolerance) / scales[section]
            for span in of_section:
                span.widen(weights[section], strictness.reshape(len(strictness), -1))
    return _assembled(spans, probes, np.unique(turns), basis.plume_count)


def _trials(
    scope: Scope, basis: Basis, releases: Release, heights: np.ndarray, shapes: int, sections: int
) -> Iterator[tuple[np.ndarray, ...]]:
    """`_trial_weights` for one batch of trials after another. They take turns among the `heights` [m]."""
    basis, releases = on_device((basis, releases))
    variant, hours = scope.trial_hours()
    repeats = min(len(heights), MOST_REPEATS)
    z = np.resize(np.random.default_rng(0).permutation(heights), (len(variant) * repeats, 1))
    if len(heights) > repeats and scope.pooled == 1:
        z = np.random.default_rng(0).choice(heights, (len(z), TRIAL_HOURS))
    batches = np.resize(np.arange(len(z)), (-(-len(z) // _TRIALS_AT_ONCE), _TRIALS_AT_ONCE))
    batch_size = _TRIALS_AT_ONCE * TRIAL_HOURS * len(releases.height) * shapes * len(basis.rings.nodes)
    sizes = np.zeros((sections, scope.pooled), bool)

    def tried(batch: np.ndarray) -> tuple[np.ndarray, ...]:
        trials = scope.trials(variant[batch // repeats], hours[batch // repeats])
        return jax.device_get(_trial_weights(trials, on_device(z[batch]), basis, releases, sizes))

    return in_threads(tried, batches[: int(MOST_WEIGHTS / batch_size) + 2], 1)


def _assembled(spans: list[list["_Span"]], probes: np.ndarray, turns: np.ndarray, plume_count: int) -> Combinations:
    """From the span of each section and each count of `turns`."""
    ranks = np.array([[len(span.directions) for span in of_section] for of_section in spans])
    section, place = ranges(ranks.sum(axis=1))
    prototypes, shapes, rings = spans[0][0].unit.shape
    analysis, weights = np.zeros((2, len(spans), place.max() + 1, prototypes, shapes, rings), np.float32)
    matrices = [span.matrices() for of_section in spans for span in of_section]
    analysis[section, place], weights[section, place] = map(np.concatenate, zip(*matrices, strict=True))
    combined = np.zeros((prototypes, shapes, len(spans), rings, len(section)), np.float32)
    combined[:, :, section, :, np.arange(len(section))] = weights[section, place]
    terms = np.split(analysis.swapaxes(2, 3), [plume_count], axis=2)
    return Combinations(
        analysis=tuple(term.reshape(*term.shape[:2], -1) for term in terms),
        synthesis=(probes @ weights.sum(axis=2)).reshape(*weights.shape[:2], -1).swapaxes(1, 2),
        kept=section * analysis.shape[1] + place,
        combined=combined.reshape(prototypes, shapes, -1, len(section)),
        turns=np.repeat(np.resize(turns, ranks.size), ranks.ravel()),
    )


class _Span:
    """Orthonormal `directions` among the probed plumes of some `chosen` shapes, and the weights that give each."""

    def __init__(self, probes: np.ndarray, chosen: np.ndarray, unit: np.ndarray) -> None:
        self.probes = probes * chosen
        self.chosen = chosen[:, None]
        self.unit = unit
        self.directions = np.zeros((0, unit.size), np.float32)
        self.weights = self.directions

    def widen(self, weights: np.ndarray, strictness: np.ndarray) -> None:
        """Until it misses no case's probes by more than 1 / `strictness`. Each round mixes at random what is missed."""
        generator = np.random.default_rng(0)
        probed_weights = np.tensordot(weights, self.probes, (2, 1)).swapaxes(2, 3)
        misses = (probed_weights / self.unit).reshape(strictness.shape)
        weights = weights.reshape(strictness.shape)
        added, added_weights = self.directions, self.weights
        for _ in range(self.unit.size):
            few = misses @ added.T
            misses -= few @ added
            errors = np.abs(misses * strictness).max(axis=1)
            left = np.flatnonzero(errors > 1)
            if not len(left):
                return
            misses, strictness = misses[left], strictness[left]
            weights = weights[left] - few[left] @ added_weights
            count = max(
                min(self.unit.size // 64 + 2, _MOST_AT_ONCE, len(left)), min(len(self.directions), len(left)) // 8
            )
            mix = generator.standard_normal((count, len(left))) * errors[left]
            mix = as_single(mix / np.linalg.norm(misses, axis=1))
            added, added_weights = self._add(mix @ misses, mix @ weights)

    def _add(self, new: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Make some `new` directions orthonormal, and give them with their weights. Rounding left some overlap."""
        overlap = new @ self.directions.T
        new = (new - overlap @ self.directions).astype(float)
        sizes, rotation = np.linalg.eigh(new @ new.T)
        kept = sizes > 1e-3 * sizes[-1]
        rotation = as_single(rotation[:, kept] / np.sqrt(sizes[kept])).T
        added, added_weights = rotation @ as_single(new), rotation @ (weights - overlap @ self.weights)
        self.directions = np.vstack([self.directions, added])
        self.weights = np.vstack([self.weights, added_weights])
        return added, added_weights

    def matrices(self) -> tuple[np.ndarray, np.ndarray]:
        """The analysis and the weights, each with the axes (combination, prototype, shape, ring)."""
        directions = self.directions.reshape(-1, *self.unit.shape)
        return self.probes.T @ (directions / self.unit), self.weights.reshape(directions.shape) * self.chosen


@program
def _trial_weights(
    trials: Variant, heights: Array, basis: Basis, releases: Release, sizes: Array
) -> tuple[Array, Array, Array]:
    """The weights and the probes' scales, with the axes (section, case, prototype, shape, ring), and the probes.

    The shape of `sizes` is (sections, hours in a case). Each case is divided by its own size in each section. One that
    has not settled asks for nothing.
    """
    sections, pooled = sizes.shape

    def of_trial(case: tuple[Variant, Array]) -> tuple[Array, Array]:
        (model, met, factors), z = case
        state = states(basis, model, model.air(met), scaled_release(releases, factors))
        weights = jnp.concatenate(basis_weights(basis, model, state, z * factors.get("z", 1.0)))
        weights = weights.reshape(*weights.shape[:3], -1, pooled).sum(axis=-1)
        scales = probed(basis, weights)[1]
        weights, scales = in_sections(weights, sections), in_sections(scales, sections)
        size = jnp.exp(jnp.log(scales[:, ::4, :, ::4]).mean(axis=(1, 2, 3), keepdims=True))
        settled = jnp.isfinite(scales.sum(axis=(0, 1, 2, 3)))
        found = jnp.where(settled, weights / size, 0.0), jnp.where(settled, scales / size, 1e9)
        return jax.tree.map(lambda each: each.transpose(4, 0, 2, 1, 3).astype(jnp.float32), found)

    weights, scales = (jax.lax.collapse(each, 0, 2).swapaxes(0, 1) for each in jax.lax.map(of_trial, (trials, heights)))
    return weights, scales, probe_matrix(basis).astype(jnp.float32)
