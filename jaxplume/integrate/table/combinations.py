"""The few combinations of a basis that hold all plumes which may come.

Most of a basis is never needed apart: prototypes are alike, and a kink's place goes with the plume's width. Trial
plumes show which combinations occur, and a table of those is five to twenty times smaller.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxplume.integrate.part import scaled_release
from jaxplume.integrate.scope import Variant
from jaxplume.integrate.table.basis import Basis
from jaxplume.integrate.table.weights import basis_weights, probe_matrix, probed, states
from jaxplume.physics.coupling import Release
from jaxplume.runtime.pytree import on_device

import os
KNOB = dict(kv.split("=") for kv in os.environ.get("KNOB", "").split())
def knob(name, default): return float(KNOB.get(name, default))

_AT_ONCE = 48
"""So many combinations are added in each round."""


def combinations_for(
    cases: Variant, basis: Basis, releases: Release, heights: np.ndarray, turns: np.ndarray, tolerance: float
) -> tuple[np.ndarray, ...]:
    """For plumes like those of the `cases`. Only shapes that need the same number of `turns` are combined.

    The results are the analysis and the synthesis of a `Zone`, the weights of each combination with the axes
    (prototype, shape, ring, combination), and its turns.
    """
    count = len(cases.met.wind_speed)
    z = np.resize(np.random.default_rng(0).permutation(heights), (min(len(heights), 3), count))
    found = jax.device_get([_trial_weights(cases, *on_device((own, basis, releases))) for own in z])
    weights, scales = (np.concatenate(each) for each in list(zip(*found, strict=True))[:2])
    probes = found[0][2]
    # Each hour and each probe gets a scale of its own, so that all count alike.
    size = np.exp(np.log(scales[:, :, ::4, ::4]).mean(axis=(1, 2, 3), keepdims=True))
    weights = np.nan_to_num(weights / size, copy=False)
    least = np.nanmin(scales[::16] / size[::16], axis=0)
    strictness = np.nan_to_num(size * least / scales, copy=False).reshape(len(weights), -1) / np.float32(tolerance)
    groups = []
    for own in np.unique(turns):
        chosen = (turns == own)[:, None]
        values = ((probes * chosen.T) @ weights / least).reshape(strictness.shape)
        directions = _directions(values, strictness)
        analysis = (probes * chosen.T).T @ (directions.reshape(-1, *least.shape) / least)
        few = (values @ directions.T).astype(float)
        inverse = np.linalg.solve(few.T @ few, few.T).astype(np.float32)
        combined = (inverse @ weights.reshape(values.shape)).reshape(analysis.shape) * chosen
        groups.append((analysis, combined, np.full(len(directions), own)))
    analysis, combined, turns = map(np.concatenate, zip(*groups, strict=True))
    synthesis = (probes @ combined).reshape(len(turns), -1).T
    return analysis.reshape(len(turns), -1), synthesis, np.moveaxis(combined, 0, -1), turns


def _directions(values: np.ndarray, strictness: np.ndarray) -> np.ndarray:
    """Orthonormal rows whose span misses no row of `values` by more than 1 / `strictness` anywhere.

    Each round takes random mixes of the rows that are still missed.
    """
    generator = np.random.default_rng(0)
    found = np.zeros((0, values.shape[1]), np.float32)
    misses = values
    while len(found) < min(values.shape):
        errors = np.abs(misses * strictness).max(axis=1)
        if errors.max() < 1:
            break
        if np.mean(left := errors > 0.5) < 0.7:
            misses, strictness, errors = misses[left], strictness[left], errors[left]
        mix = generator.standard_normal((_AT_ONCE, len(misses)), np.float32)
        new = (mix * errors / (np.einsum("nc,nc->n", misses, misses) + 1e-20) ** 0.5) @ misses
        new = (new - new @ found.T @ found).astype(float)
        sizes, rotation = np.linalg.eigh(new @ new.T)
        kept = sizes > 1e-7 * sizes[-1]
        new = (rotation[:, kept].T @ new / np.sqrt(sizes[kept, None])).astype(np.float32)
        misses = misses - misses @ new.T @ new
        found = np.vstack([found, new])
    return found


@jax.jit
def _trial_weights(cases: Variant, heights: Array, basis: Basis, releases: Release) -> tuple[Array, Array, Array]:
    """The weights and the probes' scales, with the axes (case, prototype, shape, ring), and the probes' matrix."""

    def of_case(case: Variant, z: Array) -> tuple[Array, Array]:
        model, met, factors = case
        state = states(basis, model, model.air(met), scaled_release(releases, factors))
        weights = basis_weights(basis, model, state, z * factors.get("z", 1.0))
        return weights[..., 0], probed(basis, weights)[1][..., 0]

    return *jax.vmap(of_case)(cases, heights), probe_matrix(basis)
