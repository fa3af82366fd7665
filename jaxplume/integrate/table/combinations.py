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

from jaxplume.integrate.part import scaled_release
from jaxplume.integrate.scope import TRIAL_HOURS, Scope, Variant
from jaxplume.integrate.table.basis import Basis
from jaxplume.integrate.table.weights import basis_weights, centre_line, in_sections, probe_matrix, probed, states
from jaxplume.physics.coupling import Release
from jaxplume.runtime.devices import in_threads
from jaxplume.runtime.loops import ranges
from jaxplume.runtime.programs import program
from jaxplume.runtime.pytree import as_single, on_device

_TRIALS_AT_ONCE = 8
_WEIGHTS_AT_ONCE = 2**24
"""A batch has so many trials, or fewer if their weights would be more numbers than this."""

MOST_REPEATS = 3
"""Each trial is repeated at so many heights of receptors."""

MOST_WEIGHTS = 1.2e9
"""Trials end after so many weights. The most unlike hours come first."""

_ROUNDING = 3e-6
"""A miss below this share of a case is float32's own. The check of each hour says whether it does harm."""

_MOST_AT_ONCE = 32
"""At most so many combinations are added in one round, until there are very many."""


class Combinations(NamedTuple):
    """The combinations that a search found. `analysis`, `synthesis` and `kept` are those of a `Projection`.

    Attributes:
        ranks: How many combinations each section has.
        weights: Their weights on the basis, with the axes (combination, prototype, shape, ring of its section).
        turns: At how many turns of a degree each must be stored.
    """

    analysis: tuple[np.ndarray, ...]
    synthesis: np.ndarray
    kept: np.ndarray
    ranks: np.ndarray
    weights: np.ndarray
    turns: np.ndarray


def combinations_for(
    scope: Scope,
    basis: Basis,
    releases: Release,
    heights: np.ndarray,
    turns: np.ndarray,
    tolerance: float,
) -> Combinations:
    """The combinations that miss no trial plume by more than the `tolerance`.

    `turns` has the axes (section, shape). Only shapes with the same turns are combined.
    """
    spans = list[list[_Span]]()
    for weights, scales, probes in _trials(scope, basis, releases, heights, *turns.shape):
        # Each probe gets a unit of its own, so that all count alike.
        spans = spans or [
            [_Span(probes, of_shapes == each, unit) for each in np.unique(of_shapes)]
            for of_shapes, unit in zip(turns, scales.min(axis=-1), strict=True)
        ]
        for section, of_section in enumerate(spans):
            for span in of_section:
                span.widen(weights[section], scales[section], tolerance)
    return _assembled(spans, probes, turns, basis.plume_count)


def _trials(
    scope: Scope, basis: Basis, releases: Release, heights: np.ndarray, sections: int, shapes: int
) -> Iterator[tuple[np.ndarray, ...]]:
    """`_trial_weights` for one batch of trials after another. They take turns among the `heights` [m]."""
    basis, releases = on_device((basis, releases))
    variant, hours = scope.trial_hours
    repeats = min(len(heights), MOST_REPEATS)
    z = np.resize(np.random.default_rng(0).permutation(heights), (len(variant) * repeats, 1))
    if len(heights) > repeats and scope.pooled == 1:
        z = np.random.default_rng(0).choice(heights, (len(z), TRIAL_HOURS))
    trial_size = TRIAL_HOURS * len(releases.height) * shapes * len(basis.rings.nodes)
    at_once = min(_WEIGHTS_AT_ONCE // trial_size + 1, _TRIALS_AT_ONCE)
    batches = np.resize(np.arange(len(z)), (-(-len(z) // at_once), at_once))
    sizes = np.zeros((sections, scope.pooled), bool)

    def tried(batch: np.ndarray) -> tuple[np.ndarray, ...]:
        trials = scope.trials(variant[batch // repeats], hours[batch // repeats])
        return jax.device_get(_trial_weights(trials, on_device(z[batch]), basis, releases, sizes))

    return in_threads(tried, batches[: int(MOST_WEIGHTS / (at_once * trial_size)) + 2], 1)


def _assembled(spans: list[list["_Span"]], probes: np.ndarray, turns: np.ndarray, plume_count: int) -> Combinations:
    """The combinations from the spans of each section. A section has one span for each count of its `turns`."""
    every_span = [span for of_section in spans for span in of_section]
    ranks = np.array([sum(len(span.directions) for span in of_section) for of_section in spans])
    section, place = ranges(ranks)
    analysis, weights = np.zeros((2, len(spans), ranks.max(), *every_span[0].unit.shape), np.float32)
    matrices = [span.matrices() for span in every_span]
    analysis[section, place], weights[section, place] = map(np.concatenate, zip(*matrices, strict=True))
    terms = np.split(analysis, [plume_count], axis=2)
    return Combinations(
        analysis=tuple(term.reshape(*term.shape[:2], -1) for term in terms),
        synthesis=(probes @ weights.sum(axis=3)).reshape(*weights.shape[:2], -1).swapaxes(1, 2),
        kept=section * ranks.max() + place,
        ranks=ranks,
        weights=weights[section, place].swapaxes(1, 2),
        turns=np.repeat(np.concatenate([*map(np.unique, turns)]), [len(span.directions) for span in every_span]),
    )


class _Span:
    """Orthonormal `directions` among the probed plumes of some `chosen` shapes.

    They have the axes (direction, probe and prototype and ring). The probes are taken in their `unit`.
    """

    def __init__(self, probes: np.ndarray, chosen: np.ndarray, unit: np.ndarray) -> None:
        self.probes = probes * chosen
        self.chosen = chosen
        self.unit = unit
        self.directions = np.zeros((0, unit.size), np.float32)

    def widen(self, weights: np.ndarray, scales: np.ndarray, tolerance: float) -> None:
        """Add directions until no case's probes are missed by more than the `tolerance` of their `scales`.

        Cases are the last axis. Each round takes random mixes of what is still missed as its new directions.
        """
        generator = np.random.default_rng(0)
        unit = self.unit.ravel()
        misses = np.tensordot(self.probes, weights, 1).reshape(len(unit), -1)
        scales = scales.reshape(misses.shape)
        added = self.directions
        held = np.zeros(misses.shape[1], np.float32)
        while len(self.directions) < len(unit):
            parts = (added / unit) @ misses
            misses -= (added * unit).T @ parts
            held += np.square(parts).sum(axis=0)
            shares = misses / scales
            errors = np.abs(shares, out=shares).max(axis=0)
            left = np.flatnonzero(errors > tolerance)
            lacking = unit**-2 @ np.square(misses.take(left, axis=1))
            is_real = lacking > _ROUNDING**2 * held[left]
            if not is_real.any():
                return
            left = left[is_real]
            lacking = lacking[is_real]
            misses, scales, held = (each.take(left, -1) for each in (misses, scales, held))
            usual_count = min(len(unit) // 64 + 2, _MOST_AT_ONCE, len(left))
            count = max(usual_count, min(len(self.directions), len(left)) // 8)
            mix = generator.standard_normal((count, len(left))) * errors[left]
            mix = as_single(mix / np.sqrt(lacking))
            added = self._add(mix @ misses.T / unit)

    def _add(self, new: np.ndarray) -> np.ndarray:
        """Make some `new` directions orthonormal, and give them. Rounding left some overlap."""
        new = (new - new @ self.directions.T @ self.directions).astype(float)
        sizes, rotation = np.linalg.eigh(new @ new.T)
        kept = sizes > 1e-3 * sizes[-1]
        added = as_single((rotation[:, kept] / np.sqrt(sizes[kept])).T @ new)
        self.directions = np.vstack([self.directions, added])
        return added

    def matrices(self) -> tuple[np.ndarray, np.ndarray]:
        """The analysis and the weights of each direction, with the axes (combination, shape, prototype, ring)."""
        directions = self.directions.reshape(-1, *self.unit.shape)
        analysis = np.einsum("os,copi->cspi", self.probes, directions / self.unit, optimize=True)
        inverse = np.zeros(self.probes.shape)
        inverse[self.chosen] = np.linalg.pinv(self.probes[:, self.chosen].astype(float))
        return analysis, np.einsum("so,copi->cspi", inverse, directions * self.unit, optimize=True)


@program
def _trial_weights(
    trials: Variant, heights: Array, basis: Basis, releases: Release, sizes: Array
) -> tuple[Array, Array, Array]:
    """The weights and the probes' scales, with the axes (section, shape, prototype, ring, case), and the probes.

    The shape of `sizes` is (sections, hours in a case). Each case is divided by its own size in each section. One that
    has not settled asks for nothing.
    """
    sections, pooled = sizes.shape

    def pools_of(hourly: Array) -> Array:
        return hourly.reshape(*hourly.shape[:-1], -1, pooled).sum(axis=-1)

    def of_trial(case: tuple[Variant, Array]) -> tuple[Array, Array]:
        (model, met, factors), z = case
        z = z * factors.get("z", 1.0)
        state = states(basis, model, model.air(met), scaled_release(releases, factors))(z)
        weights = jnp.concatenate(basis_weights(basis, model, state, z))
        weights, centre = (pools_of(each) for each in (weights, centre_line(basis, state)))
        scales = probed(basis, weights, centre)[1]
        weights = in_sections(weights, sections)
        scales = in_sections(scales, sections)
        size = jnp.exp(jnp.log(scales[:, ::4, :, ::4]).mean(axis=(1, 2, 3), keepdims=True))
        settled = jnp.isfinite(scales.sum(axis=(0, 1, 2, 3)))
        found = jnp.where(settled, weights / size, 0.0), jnp.where(settled, scales / size, 1e9)
        return jax.tree.map(lambda each: each.astype(jnp.float32), found)

    by_trial = jax.lax.map(of_trial, (trials, heights))
    weights, scales = (jax.lax.collapse(jnp.moveaxis(each, 0, -2), -2) for each in by_trial)
    return weights, scales, probe_matrix(basis).astype(jnp.float32)
