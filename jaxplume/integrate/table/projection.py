"""Each hour's weights on the table's combinations, and whether those hold its plumes. Hours are the last axis."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxplume.integrate.part import Factors, scaled_release
from jaxplume.integrate.prototypes import moments
from jaxplume.integrate.table.basis import Basis
from jaxplume.integrate.table.weights import (
    along_axis,
    basis_weights,
    centre_line,
    in_sections,
    meander_misses,
    parted,
    probed,
    states,
)
from jaxplume.physics.coupling import PlumeState, Release
from jaxplume.physics.model import PlumeModel
from jaxplume.physics.plume import has_meander
from jaxplume.physics.surface_layer import SurfaceLayer
from jaxplume.runtime.loops import row_of
from jaxplume.runtime.pytree import AnyArray

TOLERANCE = 0.028
"""The most by which an interpolation may miss the plume of a single point."""

WHOLE = 2e-4
"""A direction within this of a whole degree counts as one [degrees]."""


class Heights(NamedTuple):
    """The plumes at the receptors' heights are mixed from those at a few `levels` [m].

    To check that, the plumes at the heights `probes` [m] are compared with their `mixes` of the levels.
    """

    levels: AnyArray
    probes: AnyArray
    mixes: AnyArray


class LevelEvidence(NamedTuple):
    """What the errors at one level are found from. It is linear in the plume, so that of a sum of hours is the sum.

    Attributes:
        weights: Those on the basis, summed over the prototypes.
        combined: The weights on the combinations.
        moments, scales: Those of each release at the rings' samples.
        meander_misses, meander_scales: The errors in meander's weight, and the scales on which to judge them.
        centre: The `centre_line`, summed over the prototypes.
    """

    weights: Array
    combined: Array
    moments: Array
    scales: Array
    meander_misses: Array
    meander_scales: Array
    centre: Array


class Evidence(NamedTuple):
    """That of all `levels` along a first axis, and the moments with their scales at the heights' probes."""

    levels: LevelEvidence
    probe_moments: Array
    probe_scales: Array


class Projection(NamedTuple):
    """All that the hours need to know of a table.

    Attributes:
        releases, probes: The prototypes and the releases that check them, and the mix of prototypes for each of those.
        analysis: From the weights of each term to those on the few combinations of it that the table holds.
            The axes are (section, combination, shape and prototype and ring), and combinations are padded with zeros.
        synthesis: From those to the sum of the prototypes, as it is `probed`. Its last axis is the combination.
        kept: Which of all sections' combinations are no padding.
        narrowest: The least opening that the table holds at each sample of the rings. The first row is for whole
            degrees, and the second for other directions.
        blind: For sectors of half a turn, whether it blurs meander's peak too much in a wind from there.
    """

    basis: Basis
    releases: Release
    probes: AnyArray
    heights: Heights
    analysis: tuple[AnyArray, ...]
    synthesis: AnyArray
    kept: AnyArray
    narrowest: AnyArray
    blind: AnyArray

    def scaled(self, factors: Factors) -> "Projection":
        """The projection with the heights times their `factors`."""
        levels, probes, mixes = self.heights
        factor = factors.get("z", 1.0)
        heights = Heights(factor * levels, factor * probes, mixes)
        return self._replace(releases=scaled_release(self.releases, factors), heights=heights)

    def weights(self, model: PlumeModel, air: SurfaceLayer, shares: Array | None) -> tuple[Array, Evidence, Array]:
        """The weights with the axes (level, combination, hour), their `Evidence`, and the error of each hour's angles.

        The evidence is each hour's, or with `shares` of the axes (hour, sum) that of those sums.
        """
        state_from = states(self.basis, model, air, self.releases)
        samples = self.basis.rings.samples[:, None]

        def summed(*arrays: Array) -> tuple[Array, ...]:
            arrays = jax.lax.stop_gradient(arrays)
            return arrays if shares is None else tuple(jnp.matmul(each, shares, precision="highest") for each in arrays)

        def at_level(z: Array) -> tuple[Array, LevelEvidence, Array]:
            state = state_from(z)
            prototypes = row_of(state, slice(self.probes.shape[1]))
            ahead, aside = parted(self.basis, jax.lax.stop_gradient(state))
            terms = basis_weights(self.basis, model, prototypes, z)
            plume, meander = (
                jnp.matmul(analysis, jax.lax.collapse(in_sections(term, len(analysis)), 1, 4), precision="highest")
                for analysis, term in zip(self.analysis, terms, strict=True)
            )
            combined = plume + meander
            evidence = summed(
                jnp.concatenate([term.sum(axis=1) for term in terms])[:, None],
                combined,
                *moments(ahead, z, samples, has_meander(model)),
                *meander_misses(self.basis, ahead, aside),
                centre_line(self.basis, prototypes).sum(axis=0),
            )
            return jax.lax.collapse(combined, 0, 2)[self.kept], LevelEvidence(*evidence), self._angle_errors(air, ahead)

        def at_probe(z: AnyArray) -> tuple[Array, ...]:
            ahead, _ = parted(self.basis, jax.lax.stop_gradient(state_from(z)))
            return summed(*moments(ahead, z, samples, has_meander(model)))

        combined, at_levels, outside = jax.lax.map(at_level, self.heights.levels)
        at_probes = (
            jax.vmap(at_probe)(self.heights.probes) if len(self.heights.probes) else (at_levels.moments[:0],) * 2
        )
        return combined, Evidence(at_levels, *at_probes), outside.max(axis=0)

    def _angle_errors(self, air: SurfaceLayer, ahead: PlumeState) -> Array:
        """1 for an hour whose plume is too narrow or too wide, or whose wind is from a blind sector, and else 0."""
        samples = self.basis.rings.samples[:, None]
        opening = (ahead.sigma_y / samples)[: self.probes.shape[1]]
        degrees = jnp.degrees(air.bearing)
        is_whole = jnp.abs(degrees - jnp.round(degrees)) < WHOLE
        at_whole, between = self.narrowest[:, :, None]
        least = jnp.where(is_whole, at_whole, between)
        outside = (opening < least) | (opening > self.basis.widest[:, None])
        sector = (degrees / 180 * len(self.blind)).astype(np.int32) % len(self.blind)
        return 1.0 * (outside.any(axis=(0, 1)) | self.blind[sector])

    def errors(self, evidence: Evidence) -> dict[str, Array]:
        """The worst of each interpolation in each hour or sum, as a share of the plume of a single point."""
        basis = self.basis
        count = self.probes.shape[1]
        samples = basis.rings.samples[:, None]

        def at_level(level: LevelEvidence) -> dict[str, Array]:
            combined = level.combined
            values = level.moments
            scales = level.scales + 1e-30
            mixed = along_axis(self.probes, jax.lax.collapse(values[:, :count], 2)).reshape(values[:, count:].shape)
            plume, plume_scales = probed(basis, level.weights, level.centre)
            plume, plume_scales = (in_sections(each, len(combined)) for each in (plume, plume_scales))
            restored = jnp.matmul(self.synthesis, combined, precision="highest").reshape(plume.shape)
            misfits = along_axis(basis.rings.misfit * samples.T / samples, values[:, :count])
            return {
                "rings": _worst(misfits / scales[:, :count]),
                "prototypes": _worst((mixed - values[:, count:]) / scales[:, count:]),
                "combinations": _worst((restored - plume) / plume_scales),
                "meander's weight": _worst(level.meander_misses / (level.meander_scales + 1e-30)),
            }

        at_probes = jnp.tensordot(self.heights.mixes, evidence.levels.moments, 1, precision="highest")
        return jax.tree.map(_worst, jax.lax.map(at_level, evidence.levels)) | {
            "levels": _worst((at_probes - evidence.probe_moments) / (evidence.probe_scales + 1e-30)),
        }


def _worst(errors: Array) -> Array:
    """The largest of the `errors` in each place along the last axis."""
    return jnp.abs(errors).reshape(-1, errors.shape[-1]).max(axis=0, initial=0)
