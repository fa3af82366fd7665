"""The few combinations of a basis that hold all plumes which may come.

Most of a basis is never needed apart: prototypes are alike, and a kink's place goes with the plume's width. Trial
plumes show which combinations occur, and a table of those is five to twenty times smaller.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxplume.integrate.part import scaled_release
from jaxplume.integrate.scope import TRIAL_HOURS, Scope, Variant
from jaxplume.integrate.table.basis import Basis
from jaxplume.integrate.table.weights import basis_weights, probe_matrix, probed, states
from jaxplume.physics.coupling import Release
from jaxplume.runtime.devices import in_threads
from jaxplume.runtime.programs import program
from jaxplume.runtime.pytree import as_single, on_device

_TRIALS_AT_ONCE = 8

MOST_WEIGHTS = 2e8
"""Trials end after so many weights. The most unlike hours come first."""

_AT_ONCE = 32
"""So many combinations are added in one round, or more once there are very many."""


class Combinations(NamedTuple):
    """`analysis` and `synthesis` are those of a `Zone`.

    Attributes:
        combined: The weights of each, with the axes (prototype, shape, ring, combination).
        turns: At how many turns of a degree each must be stored.
    """

    analysis: tuple[np.ndarray, ...]
    synthesis: np.ndarray
    combined: np.ndarray
    turns: np.ndarray


def combinations_for(
    scope: Scope, basis: Basis, releases: Release, heights: np.ndarray, turns: np.ndarray, tolerance: float
) -> Combinations:
    """They miss no trial plume by more than the `tolerance`. Only shapes with the same `turns` are combined."""
    basis, releases = on_device((basis, releases))
    variant, hours = scope.trial_hours()
    repeats = min(len(heights), 3)
    z = np.resize(np.random.default_rng(0).permutation(heights), (len(variant) * repeats, 1))
    if len(heights) > repeats and scope.pooled == 1:
        z = np.random.default_rng(0).choice(heights, (len(z), TRIAL_HOURS))
    batches = np.resize(np.arange(len(z)), (-(-len(z) // _TRIALS_AT_ONCE), _TRIALS_AT_ONCE))
    batch_size = _TRIALS_AT_ONCE * TRIAL_HOURS * len(releases.height) * len(turns) * len(basis.rings.nodes)

    pools = np.zeros(scope.pooled, bool)  # Only its length counts.

    def tried(batch: np.ndarray) -> tuple[np.ndarray, ...]:
        trials = scope.trials(variant[batch // repeats], hours[batch // repeats])
        return jax.device_get(_trial_weights(trials, on_device(z[batch]), basis, releases, pools))

    spans = list[_Span]()
    for weights, scales, probes in in_threads(tried, batches[: int(MOST_WEIGHTS / batch_size) + 2], 1):
        # Each probe gets a unit of its own, so that all count alike.
        spans = spans or [_Span(probes, turns == own, scales.min(axis=0)) for own in np.unique(turns)]
        strictness = (spans[0].unit / as_single(tolerance) / scales).reshape(len(scales), -1)
        for span in spans:
            span.widen(weights, strictness)
    analysis, combined = map(np.concatenate, zip(*(span.matrices() for span in spans), strict=True))
    return Combinations(
        tuple(term.swapaxes(1, 2).reshape(len(term), -1) for term in np.split(analysis, [basis.plume_count], axis=2)),
        (probes @ combined.sum(axis=1)).reshape(len(combined), -1).T,
        np.moveaxis(combined, 0, -1),
        np.repeat(np.unique(turns), [len(span.directions) for span in spans]),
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
        misses = (self.probes @ weights / self.unit).reshape(strictness.shape)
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
            count = max(min(_AT_ONCE, len(left)), min(len(self.directions), len(left)) // 4)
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
    trials: Variant, heights: Array, basis: Basis, releases: Release, pools: Array
) -> tuple[Array, Array, Array]:
    """The weights and the probes' scales, with the axes (case, prototype, shape, ring), and the probes' matrix.

    Each case is divided by its own size. One that has not settled asks for nothing.
    """

    def of_trial(case: tuple[Variant, Array]) -> tuple[Array, Array]:
        (model, met, factors), z = case
        state = states(basis, model, model.air(met), scaled_release(releases, factors))
        weights = jnp.concatenate(basis_weights(basis, model, state, z * factors.get("z", 1.0)))
        weights = weights.reshape(*weights.shape[:3], -1, len(pools)).sum(axis=-1)
        scales = probed(basis, weights)[1]
        size = jnp.exp(jnp.log(scales[::4, :, ::4]).mean(axis=(0, 1, 2)))
        settled = jnp.isfinite(scales.sum(axis=(0, 1, 2)))
        found = jnp.where(settled, weights / size, 0.0), jnp.where(settled, scales / size, 1e9)
        return jax.tree.map(lambda each: each.transpose(3, 1, 0, 2).astype(jnp.float32), found)

    weights, scales = (jax.lax.collapse(each, 0, 2) for each in jax.lax.map(of_trial, (trials, heights)))
    return weights, scales, probe_matrix(basis).astype(jnp.float32)
