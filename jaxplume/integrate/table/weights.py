"""Each hour's weights on the basis, and whether they hold its plume. Hours are the last axis throughout."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxplume.integrate.prototypes import Prototypes, moments
from jaxplume.integrate.table.basis import SIDE_NODES, YOUNG, Axis, Basis, Shapes
from jaxplume.integrate.wind_table import lagrange_weights
from jaxplume.physics.coupling import PlumeState
from jaxplume.physics.model import PlumeModel
from jaxplume.physics.plume import has_meander, has_plume
from jaxplume.runtime.loops import row_of
from jaxplume.runtime.pytree import Numbers

TOLERANCE = 0.028
"""The most by which an interpolation may miss the plume of a single point."""

STEP_IN_OPENINGS = 0.4
"""Cubics between directions hold a plume if they are at most this many of its openings apart."""

_WHOLE = 2e-4
"""A direction within this of a whole degree counts as one [degrees]."""

_SIDE_PROBE = 0.62


class Terms(NamedTuple):
    """Something of the plume, and the same of meander, if the table has that."""

    plume: Numbers
    meander: Numbers


def sample_distances(basis: Basis) -> Array:
    """At which the state is needed [m]: the rings' samples, and then those for meander's weight."""
    if basis.along is not None:
        return jnp.concatenate([basis.rings.samples, basis.along.samples])
    nodes = basis.rings.nodes
    sides = np.float32([*SIDE_NODES[1:], _SIDE_PROBE])[:, None]
    return jnp.concatenate(
        [basis.rings.samples, ((nodes + YOUNG) * jnp.exp(sides * basis.sideways(nodes)) - YOUNG).ravel()]
    )


def opening_splines(position: Numbers, count: int, arrays: Numbers = jnp) -> Numbers:
    """Cubic B-splines at half steps of so many openings, along a new first axis. The first opening is at 0."""
    gap = arrays.abs(2 * position - arrays.arange(-1, 2 * count).reshape(-1, *[1] * position.ndim))
    return (arrays.maximum(2 - gap, 0) ** 3 - 4 * arrays.maximum(1 - gap, 0) ** 3) / 6


def hour_weights(basis: Basis, model: PlumeModel, state: PlumeState, z: Array) -> Terms:
    """With the axes (sheet, prototype, function, ring, hour), from a `state` with the axes (prototype, sample, hour).

    Each sheet of the table has a height `z` [m].
    """
    samples = basis.rings.samples[:, None]
    ahead = row_of(state, np.s_[:, : len(samples)])
    aside = state.meander_weight[:, len(samples) :]
    z = z[:, None, None, None]
    whole = has_plume(model) * samples * ahead.plume_integral(z)
    strength = _along(basis.rings.fit, (1 - ahead.meander_weight) * whole)[:, :, None]
    position = jnp.clip(_along(basis.rings.fit, _position(basis, ahead)), 0, len(basis.openings) - 1)
    blend = jnp.tensordot(basis.blends, opening_splines(position, len(basis.openings)), 1, precision="highest")
    around = has_meander(model) * samples * ahead.crosswind_integral(z)
    if basis.along is None:
        powers = _side_powers(ahead, aside)[0] * whole[:, :, None, ::2]
        strength = jnp.concatenate([strength, powers], axis=2)
        meander = _along(basis.rings.fit, ahead.meander_weight * around)[:, :, None]
    else:
        meander = _along(basis.rings.fit, around)[:, :, None] * _along(basis.along.fit, aside)[:, :, None]
    plume = strength[:, :, :, None] * blend.swapaxes(0, 1)[:, None]
    return Terms(jax.lax.collapse(plume, 2, 4), basis.meander and meander)


def _position(basis: Basis, ahead: PlumeState) -> Array:
    """Among the openings."""
    opening = ahead.sigma_y / basis.rings.samples[:, None]
    return jnp.log(opening / basis.openings[0]) / jnp.log(basis.openings[1] / basis.openings[0])


def _along(matrix: Array, values: Array) -> Array:
    """A `matrix` times the axis of the samples."""
    return jnp.matmul(jnp.broadcast_to(matrix, (*values.shape[:-2], *matrix.shape)), values, precision="highest")


def _side_powers(ahead: PlumeState, aside: Array) -> tuple[Array, Array]:
    """The plume's share is a polynomial towards the side. These are its further coefficients, and its error."""
    changes = ahead.meander_weight[:, None, ::2] - aside.reshape(len(aside), len(SIDE_NODES), -1, aside.shape[-1])
    to_powers = np.linalg.inv(np.vander(SIDE_NODES, increasing=True))[1:, 1:]
    to_probe = _SIDE_PROBE ** np.arange(1, len(SIDE_NODES)) @ to_powers
    matrix = np.block([[to_powers, np.zeros((len(to_powers), 1))], [to_probe, -1]])
    found = jnp.einsum("os,psih->poih", matrix.astype(aside.dtype), changes, precision="highest")
    return found[:, :-1], found[:, -1]


def errors(basis: Basis, prototypes: Prototypes, state: PlumeState, z: Array) -> dict[str, Array]:
    """Of each interpolation in each hour, as a share of the plume. The `state` is that of all releases."""
    count = prototypes.probes.shape[1]
    samples = basis.rings.samples[:, None]
    ahead = row_of(state, np.s_[:, : len(samples)])
    aside = state.meander_weight[:count, len(samples) :]
    values, scales = (samples * each for each in moments(ahead, z[:, None, None, None], samples))
    scales /= basis.importance[:, None]
    mixed = jnp.einsum("qp,mzpsh->mzqsh", prototypes.probes, values[:, :, :count], precision="highest")
    # Beyond the second opening from either end, the error grows quickly.
    position = _position(basis, ahead)[:count]
    outside = jnp.maximum(0.6 - position, position + 1.9 - len(basis.openings)) > 0
    found = {
        "rings": _along(basis.rings.misfit, values[:, :, :count]) / scales[:, :, :count],
        "prototypes": (mixed - values[:, :, count:]) / scales[:, :, count:],
        "openings": outside * basis.importance[:, None],
    }
    if basis.along is None:
        sigma_y = jnp.sqrt(ahead.sigma_y[:count, ::2] ** 2 + basis.half_width**2)
        radius = sample_distances(basis)[-len(basis.rings.nodes) :, None]
        flank = jnp.exp((samples[::2] ** 2 - radius**2) / (2 * sigma_y**2)) / sigma_y
        weight = ahead.meander_weight[:count, ::2]
        found["sides"] = (
            _side_powers(row_of(ahead, np.s_[:count]), aside)[1]
            * flank
            / ((1 - weight) * flank + 0.4 * weight / radius)
        )
    else:
        found["along"] = _along(basis.along.misfit, aside) / (aside + 1e-30)
    return {name: jnp.abs(each).reshape(-1, each.shape[-1]).max(axis=0, initial=0) for name, each in found.items()}


def is_resolved(basis: Basis, state: PlumeState, degrees: Array, between: bool) -> Array:
    """Whether the table's directions hold each hour's plume. Only a table that goes `between` them takes fractions."""
    samples = basis.rings.samples[:, None]
    opening = jnp.min(state.sigma_y[:, : len(samples)] / samples, axis=(0, 1))
    step = np.radians(1 / basis.plume.most_turns)
    whole = jnp.abs(degrees - jnp.round(degrees)) < _WHOLE
    return (opening >= 0.9 * basis.plume.resolution) & (whole | (between & (opening * STEP_IN_OPENINGS >= 0.9 * step)))


def direction_weights(shapes: Shapes, fraction: Array) -> Array:
    """Cubics for a wind that is a `fraction` past a whole degree, with the axes (degree from -1 to 2, shape, hour)."""
    position = fraction * shapes.turns[:, None]
    cell = jnp.floor(position)
    node = (np.arange(-1, 3)[:, None] * shapes.turns + shapes.turn)[..., None] - cell + 1
    weights = lagrange_weights(position - cell + 1, 4)
    return jnp.asarray(sum(jnp.where(node == index, weight, 0.0) for index, weight in enumerate(weights)))
