"""Each hour's weights on the functions of a basis, and the probes that judge them. Hours are the last axis."""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxplume.integrate.prototypes import FAINT, LEAST_PLUME, StateFrom, on_centre_line, states_of
from jaxplume.integrate.table.basis import SIDE_NODES, YOUNG, Basis
from jaxplume.physics.coupling import PlumeState, Release, gaussian
from jaxplume.physics.model import PlumeModel
from jaxplume.physics.plume import has_meander, has_plume
from jaxplume.physics.surface_layer import SurfaceLayer
from jaxplume.runtime.loops import row_of
from jaxplume.runtime.pytree import AnyArray, ArrayKind, as_single

OPENING_STEP = 0.26
"""Openings are this far apart in the logarithm. A mix then holds a Gaussian to 1 %, down to 1 % of its peak."""

_BLEND_BELOW = 4
_BLEND_ABOVE = 10
"""A mix takes shapes within so many steps of its own opening. Narrow ones are costly, and gain little."""

_FAINT_MEANDER = 3e-4
"""As a share of the plume's crosswind integral, this is a fifth of the meander in a strong wind."""

_SIDE_PROBE = 0.62
"""The polynomial through `SIDE_NODES` is checked here."""


def states(basis: Basis, model: PlumeModel, air: SurfaceLayer, releases: Release) -> StateFrom:
    """The states with the axes (release, distance, hour), at the rings' samples and then at those of meander."""
    aside = basis.along.samples if basis.along else _side_radii(basis).ravel()
    distances = jnp.concatenate([basis.rings.samples, aside])
    return states_of(model, air, row_of(releases, np.s_[:, None, None]), distances[:, None])


def basis_weights(basis: Basis, model: PlumeModel, state: PlumeState, z: Array) -> tuple[Array, Array]:
    """The plume's and meander's weights at the height `z` [m], with the axes (shape, prototype, ring, hour)."""
    samples = basis.rings.samples[:, None]
    fit = basis.rings.fit
    ahead, aside = parted(basis, state)
    whole = has_plume(model) * samples * ahead.plume_integral(z)
    around = has_meander(model) * samples * ahead.crosswind_integral(z)
    strength = along_axis(fit, (1 - ahead.meander_weight) * whole)[None]
    if basis.along:
        meander = along_axis(fit, around) * along_axis(basis.along.fit, aside).swapaxes(0, 1)[:, :, None]
        meander *= _meander_shapes(basis) <= _last_meander_shape(basis)
    else:
        meander = along_axis(fit, ahead.meander_weight * around)[None]
        strength = jnp.concatenate([strength, _side_powers(ahead, aside)[:-1] * whole[:, ::2]])
    count = len(basis.openings)
    position = along_axis(fit, jnp.log(ahead.sigma_y / (samples * basis.openings[0]))) / OPENING_STEP
    splines = _splines(jnp.clip(position, 0, count - 1), count)
    blend = jnp.tensordot(_blends(count).astype(splines.dtype), splines, 1, precision="highest")
    return jax.lax.collapse(strength[:, None] * blend, 0, 2), meander


def _meander_shapes(basis: Basis) -> np.ndarray:
    return np.arange(basis.shape_count - basis.plume_count)[:, None, None, None]


def _last_meander_shape(basis: Basis) -> int | AnyArray:
    """The last shape that each ring needs, since the distance along the wind is at most the radius."""
    if not basis.along:
        return 0
    nodes = basis.rings.nodes
    farthest = nodes[np.minimum(np.arange(len(nodes)) + 2, len(nodes) - 1)]
    return basis.along.first[basis.along.place(farthest)][:, None] + 3


def in_sections(weights: Array, sections: int) -> Array:
    """From the axes (shape, prototype, ring, hour) to the same after a first one of so many `sections` of rings."""
    shapes, prototypes, _, hours = weights.shape
    return jnp.moveaxis(weights.reshape(shapes, prototypes, sections, -1, hours), 2, 0)


def probe_matrix(basis: Basis) -> Array:
    """From weights to the plume at one angle for each of its shapes, and likewise to meander at distances."""
    plume = [gaussian(_probe_angles(basis), basis.openings)] * (basis.plume_count // len(basis.openings))
    return jax.scipy.linalg.block_diag(*plume, jnp.eye(len(basis.along.nodes) if basis.along else 1) / (2 * np.pi))


def _probe_angles(basis: Basis) -> Array:
    """A column of y / x: the plume's axis, and then the flank of each further shape.

    The first are drawn towards the axis, so that an error between two probes is at most about twice theirs.
    """
    openings = basis.openings[:, None]
    return 2 * (openings - openings[0] ** 2 / openings)


def centre_line(basis: Basis, state: PlumeState) -> Array:
    """The crosswind integral at the release's own height, as a weight with the axes (prototype, ring, hour)."""
    at_rings = row_of(parted(basis, state)[0], np.s_[:, ::2])
    return on_centre_line(at_rings) * basis.rings.nodes[:, None]


def probed(basis: Basis, weights: Array, centre: Array) -> tuple[Array, Array]:
    """The `probe_matrix` times the weights, and the scales on which to judge its errors.

    The plume's flanks count until they are faint, or until meander hides them. What is faint falls off with the
    angle, since a road can fill far more of the view than the plume does. Far above or below the plume, what is faint
    goes by its `centre_line`.
    """
    values = jnp.tensordot(probe_matrix(basis), weights, 1, precision="highest")
    sizes = jnp.abs(values)
    count = len(basis.openings)
    angles = _probe_angles(basis)[:, :, None, None]
    breadth = jnp.clip(jnp.abs(weights[:count].sum(axis=0)) / (sizes[0] + 1e-30), basis.openings[0], None)
    axis = jnp.maximum(sizes[0], LEAST_PLUME * centre / breadth)
    faint = FAINT * axis / (1 + (angles / breadth) ** 2)
    at_the_radius = _meander_shapes(basis) == _last_meander_shape(basis)
    meander = jnp.sum(sizes[basis.plume_count :] * at_the_radius, axis=0) + _FAINT_MEANDER * centre + 1e-20
    # A probe on the flank lies farther from the source than its ring does.
    plume = sizes[:count] + faint + meander / (1 + angles**2)
    around = sizes[basis.plume_count :] + meander
    return values, jnp.concatenate([*[plume] * (basis.plume_count // count), around])


def parted(basis: Basis, state: PlumeState) -> tuple[PlumeState, Array]:
    """The state at the rings' samples, and meander's weight at the others."""
    count = len(basis.rings.samples)
    return row_of(state, np.s_[:, :count]), state.meander_weight[:, count:]


def along_axis(matrix: AnyArray, values: Array) -> Array:
    """A `matrix` times the axis before the last."""
    return jnp.matmul(jnp.broadcast_to(matrix, (*values.shape[:-2], *matrix.shape)), values, precision="highest")


def _side_radii(basis: Basis) -> Array:
    """The radii [m] of the further side nodes and of the probe, with the axes (node, ring)."""
    sides = as_single([*SIDE_NODES[1:], _SIDE_PROBE])[:, None]
    return jnp.asarray((basis.rings.nodes + YOUNG) * jnp.exp(sides * basis.sideways(basis.rings.nodes)) - YOUNG)


def _side_powers(ahead: PlumeState, aside: Array) -> Array:
    """The plume's share is a polynomial towards the side. These are its further coefficients, and then its error."""
    changes = ahead.meander_weight[:, None, ::2] - aside.reshape(len(aside), len(SIDE_NODES), -1, aside.shape[-1])
    matrix = -np.eye(len(SIDE_NODES))
    matrix[:-1, :-1] = np.linalg.inv(np.vander(SIDE_NODES, increasing=True))[1:, 1:]
    matrix[-1, :-1] = _SIDE_PROBE ** np.arange(1, len(SIDE_NODES)) @ matrix[:-1, :-1]
    return jnp.einsum("os,psih->opih", matrix.astype(aside.dtype), changes, precision="highest")


def meander_misses(basis: Basis, ahead: PlumeState, aside: Array) -> tuple[Array, Array]:
    """The errors in meander's weight, and the scales on which to judge them."""
    if basis.along:
        return along_axis(basis.along.misfit, aside), aside
    radius = _side_radii(basis)[-1, :, None]
    weight = aside[:, -len(radius) :]
    sigma_y = jnp.hypot(ahead.sigma_y[:, ::2], basis.half_width)
    flank = gaussian(jnp.sqrt(radius**2 - basis.rings.nodes[:, None] ** 2), sigma_y)
    misses = basis.side_share * _side_powers(ahead, aside)[-1] * flank
    return misses, (1 - weight) * flank + weight / (2 * np.pi * radius)


def _splines(position: ArrayKind, count: int) -> ArrayKind:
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
    splines = _splines(position, count).astype(float)
    gap = np.arange(count)[:, None] - np.arange(-1, 2 * count) / 2
    shape, spline = np.nonzero((gap >= -_BLEND_BELOW) & (gap <= _BLEND_ABOVE))
    # The normal equations of one least-squares fit at all positions.
    products = np.einsum("ap,ak,al->pkl", scales**-2, given, given, optimize=True)
    left = np.einsum("ip,jp,pkl->kilj", splines, splines, products, optimize=True)[shape, spline][:, shape, spline]
    right = (given.T @ (wanted / scales**2) @ splines.T)[shape, spline]
    blends = np.zeros(gap.shape)
    blends[shape, spline] = np.linalg.solve(left, right)
    return blends / blends.sum(axis=0)  # A mix keeps the plume's crosswind integral, so means have no bias.
