"""The few combinations of a basis that hold all plumes which may come.

Most of a basis is never needed apart: prototypes are alike, and a kink's place goes with the plume's width. Trial
plumes show which combinations occur, and a table of those is five to twenty times smaller.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxplume.integrate.part import scaled_release
from jaxplume.integrate.scope import Scope, Variant
from jaxplume.integrate.table.basis import Basis
from jaxplume.integrate.table.weights import basis_weights, probe_scales, probed, states
from jaxplume.physics.coupling import Release
from jaxplume.runtime.pytree import as_floats

import os
KNOB = dict(kv.split("=") for kv in os.environ.get("KNOB", "").split())
def knob(name, default): return float(KNOB.get(name, default))

_HOURS_IN_TRIAL = 32
_AT_ONCE = 32
"""So many combinations are added in each round."""


def combinations_for(
    scope: Scope, basis: Basis, releases: Release, count: int, heights: np.ndarray, turns: np.ndarray, tolerance: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The analysis and the synthesis of a `Zone` whose first `count` releases are prototypes, and each combination's turns.

    Only shapes that need the same number of `turns` are combined.
    """
    generator = np.random.default_rng(0)
    trials = int(knob("trials", 64)) * (1 if len(scope.variants) == 1 and len(heights) < 3 else 2)
    hours = generator.choice(len(scope.variants[0].met), (trials, _HOURS_IN_TRIAL))
    hours[:, ::2] = np.resize(scope.unlike_hours, hours[:, ::2].shape)
    cases = scope.trials(np.arange(trials) % len(scope.variants), hours)
    z = generator.permuted(np.resize(generator.permutation(heights), hours.size)).reshape(hours.shape)
    weights, scales, probes = jax.device_get(_trial_weights(cases, *as_floats((z,)), basis, as_floats(releases)))
    settled = np.isfinite(scales).all(axis=(1, 2, 3))
    weights, scales = weights[settled, :count], scales[settled, :count]
    # Each hour and each probe gets a scale of its own, so that all count alike.
    size = np.exp(np.log(scales[:, :, ::4, ::4]).mean(axis=(1, 2, 3), keepdims=True))
    weights /= size
    scales /= size
    least = np.percentile(scales[:: len(scales) // 256 + 1], 2, axis=0).astype(np.float32)
    scales /= least
    found = []
    for own in np.unique(turns):
        chosen = (turns == own)[:, None]
        values = (probes @ (weights * chosen) / least).reshape(len(weights), -1)
        directions = _directions(values, scales.reshape(values.shape), tolerance)
        analysis = probes.T @ (directions.reshape(-1, *least.shape) / least) * chosen
        few = values @ directions.T
        inverse = np.linalg.solve(few.T.astype(float) @ few, few.T).astype(np.float32)
        synthesis = (inverse @ weights.reshape(values.shape)).reshape(analysis.shape) * chosen
        found.append((analysis, synthesis, np.full(len(directions), own)))
    analysis, synthesis, turns = map(np.concatenate, zip(*found, strict=True))
    return analysis, np.moveaxis(synthesis, 0, -1), turns


def _directions(values: np.ndarray, scales: np.ndarray, tolerance: float) -> np.ndarray:
    """Orthonormal rows whose span holds all rows of `values`. Each round mixes at random what is missed most."""
    generator = np.random.default_rng(0)
    found = np.zeros((0, values.shape[1]), np.float32)
    misses = values.copy()
    while len(found) < min(values.shape):
        errors = np.abs(misses / scales).max(axis=1)
        if errors.max() < tolerance:
            break
        mix = generator.standard_normal((_AT_ONCE, len(values)), np.float32) * errors / (np.linalg.norm(misses, axis=1) + 1e-20)
        new = mix @ misses
        new -= new @ found.T @ found
        _, sizes, new = np.linalg.svd(new, full_matrices=False)
        new = new[sizes > 1e-4 * sizes[0]]
        misses -= misses @ new.T @ new
        found = np.vstack([found, new])
    return found


@jax.jit
def _trial_weights(trials: Variant, heights: Array, basis: Basis, releases: Release) -> tuple[Array, Array, Array]:
    """The weights and the probes' scales, with the axes (case, prototype, shape, ring), and the probes' matrix."""

    def of_trial(case: tuple[Variant, Array]) -> tuple[Array, Array]:
        (model, met, factors), z = case
        state = states(basis, model, model.air(met), scaled_release(releases, factors))
        weights = basis_weights(basis, model, state, z * factors.get("z", 1.0))
        return jnp.moveaxis(weights, -1, 0), jnp.moveaxis(probe_scales(basis, weights), -1, 0)

    weights, scales = (jax.lax.collapse(each, 0, 2) for each in jax.lax.map(of_trial, (trials, heights)))
    return weights, scales, probed(basis, jnp.eye(weights.shape[2])[None, :, :, None])[0, :, :, 0]
