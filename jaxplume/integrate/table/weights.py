"""Each hour's weights on the columns of one zone, and whether they hold its plume. Hours are the last axis."""

from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxplume.integrate.prototypes import FAINT, moments
from jaxplume.integrate.table.basis import SIDE_NODES, YOUNG, Basis
from jaxplume.physics.coupling import PlumeState, Release, gaussian, solve_state
from jaxplume.physics.model import PlumeModel
from jaxplume.physics.plume import has_meander, has_plume
from jaxplume.physics.surface_layer import SurfaceLayer
from jaxplume.runtime.loops import row_of
from jaxplume.runtime.pytree import Numbers, as_single

OPENING_STEP = 0.26
"""Between openings, in the logarithm. A mix then misses a Gaussian by about 1 % at most, even at 1 % of its peak."""

_SIDE_PROBE = 0.62
"""The polynomial through `SIDE_NODES` is checked here."""

_WHOLE = 2e-4
"""A direction within this of a whole degree counts as one [degrees]."""


class Heights(NamedTuple):
    """Those of the receptors are mixed from a few `levels` [m]. The `probes` [m] check that, by their `mixes`."""

    levels: Numbers
    probes: Numbers
    mixes: Numbers


class Evidence(NamedTuple):
    """What the errors are found from. All of it is linear in the plume, so that of a sum of hours is the sum.

    Attributes:
        weights: On the basis, summed over the prototypes. This and the next three have a first axis of the levels.
        combined: The weights on the combinations.
        moments, scales: Those of each release at the rings' samples.
        probe_moments, probe_scales: The same at the heights' probes.
        meander_misses, meander_scales: Of meander's weight.
    """

    weights: Array
    combined: Array
    moments: Array
    scales: Array
    probe_moments: Array
    probe_scales: Array
    meander_misses: Array
    meander_scales: Array


class Zone(NamedTuple):
    """What the hours need of the roads within one range of distance from each receptor.

    Attributes:
        releases, probes: As in `Prototypes`.
        analysis: From the weights of each term to those on the few combinations of it that the table holds.
            The axes are (section, combination, shape and prototype and ring), and combinations are padded with zeros.
        synthesis: From those to the sum of the prototypes, as it is `probed`. Its last axis is the combination.
        kept: Which of all sections' combinations are no padding.
        narrowest: The least opening that the table holds at a whole degree, and then between two.
        blind: For sectors of half a turn, whether it blurs meander's peak too much in a wind from there.
    """

    basis: Basis
    releases: Release
    probes: Numbers
    analysis: Numbers
    synthesis: Numbers
    kept: Numbers
    narrowest: Numbers
    blind: Numbers

    def weights(
        self, model: PlumeModel, air: SurfaceLayer, heights: Heights, shares: Array | None
    ) -> tuple[Array, Evidence, Array]:
        """The weights with the axes (level, combination, hour), their `Evidence`, and the error of each hour's angles.

        The evidence is each hour's, or with `shares` of the axes (hour, sum) that of those sums.
        """
        state = states(self.basis, model, air, self.releases)
        prototypes = row_of(state, slice(self.probes.shape[1]))
        ahead, aside = _parted(self.basis, jax.lax.stop_gradient(state))
        samples = self.basis.rings.samples[:, None]

        def summed(*arrays: Array) -> tuple[Array, ...]:
            arrays = jax.lax.stop_gradient(arrays)
            return arrays if shares is None else tuple(jnp.matmul(each, shares, precision="highest") for each in arrays)

        def at_level(z: Array) -> tuple[Array, tuple[Array, ...]]:
            terms = basis_weights(self.basis, model, prototypes, z)
            plume, meander = (
                jnp.matmul(analysis, jax.lax.collapse(in_sections(term, len(analysis)), 1, 4), precision="highest")
                for analysis, term in zip(self.analysis, terms, strict=True)
            )
            combined = plume + meander
            weights = jnp.concatenate([term.sum(axis=1) for term in terms])[:, None]
            return jax.lax.collapse(combined, 0, 2)[self.kept], summed(weights, combined, *moments(ahead, z, samples))

        combined, at_levels = jax.lax.map(at_level, heights.levels)
        at_probes = jax.vmap(lambda z: summed(*moments(ahead, z, samples)))(heights.probes)
        evidence = Evidence(*at_levels, *at_probes, *summed(*_weight_misses(self.basis, ahead, aside)))
        return combined, evidence, self._angle_errors(air, ahead)

    def _angle_errors(self, air: SurfaceLayer, ahead: PlumeState) -> Array:
        """Up to 1 in an hour whose plume is too narrow or too wide, or whose wind is from a blind sector."""
        samples = self.basis.rings.samples[:, None]
        opening = (ahead.sigma_y / samples)[: self.probes.shape[1]]
        degrees = jnp.degrees(air.bearing)
        least = jnp.where(jnp.abs(degrees - jnp.round(degrees)) < _WHOLE, *self.narrowest)
        outside = ((opening < least) | (opening > self.basis.openings[-3])) * self.basis.importance(samples)
        sector = (degrees / 180 * len(self.blind)).astype(np.int32) % len(self.blind)
        return outside.max(axis=(0, 1)) + self.blind[sector]

    def errors(self, evidence: Evidence, heights: Heights) -> dict[str, Array]:
        """The worst of each interpolation in each hour or sum, as a share of the plume of a single point."""
        basis = self.basis
        count = self.probes.shape[1]
        samples = basis.rings.samples[:, None]
        importance = basis.importance(samples)

        def at_level(given: tuple[Array, ...]) -> dict[str, Array]:
            weights, combined, values, scales = given
            scales = scales / importance + 1e-30
            mixed = _along(self.probes, jax.lax.collapse(values[:, :count], 2)).reshape(values[:, count:].shape)
            plume, plume_scales = probed(basis, weights)
            plume, plume_scales = (in_sections(each, len(combined)) for each in (plume, plume_scales))
            restored = jnp.matmul(self.synthesis, combined, precision="highest").reshape(plume.shape)
            misfits = _along(basis.rings.misfit * samples.T / samples, values[:, :count])
            return {
                "rings": _worst(misfits / scales[:, :count]),
                "prototypes": _worst((mixed - values[:, count:]) / scales[:, count:]),
                "combinations": _worst((restored - plume) / plume_scales),
            }

        at_probes = jnp.tensordot(heights.mixes, evidence.moments, 1, precision="highest")
        return jax.tree.map(_worst, jax.lax.map(at_level, evidence[:4])) | {
            "levels": _worst((at_probes - evidence.probe_moments) * importance / (evidence.probe_scales + 1e-30)),
            "meander's weight": _worst(evidence.meander_misses / (evidence.meander_scales + 1e-30)),
        }


def in_sections(weights: Array, sections: int) -> Array:
    """From the axes (shape, prototype, ring, hour) to the same after a first one of so many `sections` of rings."""
    shapes, prototypes, _, hours = weights.shape
    return jnp.moveaxis(weights.reshape(shapes, prototypes, sections, -1, hours), 2, 0)


def _worst(errors: Array) -> Array:
    """In each place along the last axis."""
    return jnp.abs(errors).reshape(-1, errors.shape[-1]).max(axis=0, initial=0)


def states(basis: Basis, model: PlumeModel, air: SurfaceLayer, releases: Release) -> PlumeState:
    """With the axes (release, distance, hour): at the rings' samples, and then at those for meander's weight."""
    aside = basis.along.samples if basis.along else _side_radii(basis).ravel()
    distances = jnp.concatenate([basis.rings.samples, aside])
    return solve_state(model, air, row_of(releases, np.s_[:, None, None]), distances[:, None])


def basis_weights(basis: Basis, model: PlumeModel, state: PlumeState, z: Array) -> tuple[Array, Array]:
    """The plume's and meander's at the height `z` [m], with the axes (shape, prototype, ring, hour)."""
    samples, fit = basis.rings.samples[:, None], basis.rings.fit
    ahead, aside = _parted(basis, state)
    whole = has_plume(model) * samples * ahead.plume_integral(z)
    around = has_meander(model) * samples * ahead.crosswind_integral(z)
    strength = _along(fit, (1 - ahead.meander_weight) * whole)[None]
    if basis.along:
        meander = _along(fit, around) * _along(basis.along.fit, aside).swapaxes(0, 1)[:, :, None]
    else:
        meander = _along(fit, ahead.meander_weight * around)[None]
        strength = jnp.concatenate([strength, _side_powers(ahead, aside)[:-1] * whole[:, ::2]])
    count = len(basis.openings)
    position = _along(fit, jnp.log(ahead.sigma_y / (samples * basis.openings[0]))) / OPENING_STEP
    splines = _splines(jnp.clip(position, 0, count - 1), count)
    blend = jnp.tensordot(_blends(count).astype(splines.dtype), splines, 1, precision="highest")
    return jax.lax.collapse(strength[:, None] * blend, 0, 2), meander


def probe_matrix(basis: Basis) -> Array:
    """From weights to the plume at one angle for each of its shapes, and likewise to meander at distances."""
    plume = [gaussian(_probe_angles(basis), basis.openings)] * (basis.plume_count // len(basis.openings))
    return jax.scipy.linalg.block_diag(*plume, jnp.eye(len(basis.along.nodes) if basis.along else 1) / (2 * np.pi))


def _probe_angles(basis: Basis) -> Array:
    """A column of y / x: the plume's axis, and then the flank of each further shape."""
    return 2 * basis.openings[:, None] * (np.arange(len(basis.openings)) > 0)[:, None]


def probed(basis: Basis, weights: Array) -> tuple[Array, Array]:
    """The `probe_matrix` times the weights, and the scales on which to judge its errors.

    The plume's flanks count until they are faint, or until meander hides them. What is faint falls off with the
    angle, since a road can fill far more of the view than the plume does.
    """
    values = jnp.tensordot(probe_matrix(basis), weights, 1, precision="highest")
    sizes = jnp.abs(values)
    count = len(basis.openings)
    axis = sizes[0]
    angles = _probe_angles(basis)[:, :, None, None]
    breadth = jnp.abs(weights[:count].sum(axis=0)) / (axis + 1e-30) + 1e-6
    faint = FAINT * axis / (1 + (angles / breadth) ** 2)
    # A ring that the plume has hardly reached counts little, as in `moments`.
    meander = sizes[-1] + FAINT**1.5 * (axis + sizes[-1]).max(axis=(0, 1)) + 1e-20
    # A probe on the flank lies farther from the source than its ring does.
    farther = jnp.sqrt(1 + angles**2)
    rings = basis.rings.nodes[:, None]
    plume = (sizes[:count] + faint + meander / farther**2) / basis.importance(farther * rings)
    around = (sizes[basis.plume_count :] + meander) / basis.importance(rings)
    return values, jnp.concatenate([*[plume] * (basis.plume_count // count), around])


def _parted(basis: Basis, state: PlumeState) -> tuple[PlumeState, Array]:
    """The state at the rings' samples, and meander's weight at the others."""
    count = len(basis.rings.samples)
    return row_of(state, np.s_[:, :count]), state.meander_weight[:, count:]


def _along(matrix: Array, values: Array) -> Array:
    """A `matrix` times the axis before the last."""
    return jnp.matmul(jnp.broadcast_to(matrix, (*values.shape[:-2], *matrix.shape)), values, precision="highest")


def _side_radii(basis: Basis) -> Array:
    """With the axes (further side node or probe, ring) [m]."""
    sides = as_single([*SIDE_NODES[1:], _SIDE_PROBE])[:, None]
    return (basis.rings.nodes + YOUNG) * jnp.exp(sides * basis.sideways(basis.rings.nodes)) - YOUNG


def _side_powers(ahead: PlumeState, aside: Array) -> Array:
    """The plume's share is a polynomial towards the side. These are its further coefficients, and then its error."""
    changes = ahead.meander_weight[:, None, ::2] - aside.reshape(len(aside), len(SIDE_NODES), -1, aside.shape[-1])
    matrix = -np.eye(len(SIDE_NODES))
    matrix[:-1, :-1] = np.linalg.inv(np.vander(SIDE_NODES, increasing=True))[1:, 1:]
    matrix[-1, :-1] = _SIDE_PROBE ** np.arange(1, len(SIDE_NODES)) @ matrix[:-1, :-1]
    return jnp.einsum("os,psih->opih", matrix.astype(aside.dtype), changes, precision="highest")


def _weight_misses(basis: Basis, ahead: PlumeState, aside: Array) -> tuple[Array, Array]:
    """The errors in meander's weight, and the scales on which to judge them."""
    if basis.along:
        return _along(basis.along.misfit, aside), aside
    radius = _side_radii(basis)[-1, :, None]
    weight = ahead.meander_weight[:, ::2]
    sigma_y = jnp.hypot(ahead.sigma_y[:, ::2], basis.half_width)
    flank = gaussian(jnp.sqrt(radius**2 - basis.rings.nodes[:, None] ** 2), sigma_y)
    return _side_powers(ahead, aside)[-1] * flank, (1 - weight) * flank + weight / (2 * np.pi * radius)


def _splines(position: Numbers, count: int) -> Numbers:
    """Cubic B-splines at half steps of so many openings, along a new first axis."""
    gap = abs(2 * position - np.arange(-1, 2 * count, dtype=np.float32).reshape(-1, *[1] * position.ndim))
    return ((2 - gap).clip(0) ** 3 - 4 * (1 - gap).clip(0) ** 3) / 6


@cache
def _blends(count: int) -> np.ndarray:
    """From the `_splines` to the mix of Gaussians that is closest to any other one, also far out on its flanks."""
    position = np.linspace(0, count - 1, 4 * count)
    angle = np.exp(OPENING_STEP * np.arange(-6, count + 6, 0.125))[:, None]
    openings = np.exp(OPENING_STEP * np.r_[:count, position])
    given, wanted = np.hsplit(np.exp(-((angle / openings) ** 2) / 2) / openings, [count])
    # Far from its axis, even a trace of a narrow plume would outweigh the meander.
    scales = np.maximum(wanted, FAINT / 10 * wanted[0] * np.minimum(4 * openings[count:] / angle, 1) ** 2)
    mixes = [np.linalg.lstsq(given / scales[:, [case]], (wanted / scales)[:, case])[0] for case in range(4 * count)]
    blends = np.linalg.lstsq(_splines(position, count).T, np.array(mixes))[0].T
    return blends / blends.sum(axis=0)  # A mix keeps the plume's crosswind integral, so means have no bias.
