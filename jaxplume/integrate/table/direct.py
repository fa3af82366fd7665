"""The plume's columns for the stretches near a receptor, direction by direction. They hold a road's width exactly."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxplume.integrate.table.basis import DIRECTIONS, Basis
from jaxplume.integrate.table.stretches import Links, Stretches
from jaxplume.physics.plume import held_distance
from jaxplume.runtime.pytree import as_single


def point_vectors(points: Stretches, links: Links) -> Array:
    """Vectors with the axes (east or north, part). Along the wind they give x, y, sigma_y0 and the extent in x."""
    heading = links.heading[points.link]
    ahead = jnp.stack([jnp.sin(heading), jnp.cos(heading)])
    left = jnp.stack([-ahead[1], ahead[0]])
    place = points.middle * ahead + points.across * left
    aside = points.across * ahead - points.middle * left
    return jnp.stack([place, aside, links.width[points.link] / 2 * ahead, points.length * ahead], axis=1)


def half_turn(turns: int) -> np.ndarray:
    """The winds at whole degrees plus each of so many `turns`, with the axes (turn, direction, east or north)."""
    angles = np.radians(np.arange(DIRECTIONS // 2) + np.arange(turns)[:, None] / turns)
    return np.stack([np.sin(angles), np.cos(angles)], axis=-1)


def direct_integrals(vectors: Array, strengths: Array, winds: Array, basis: Basis, lookup: Array) -> Array:
    """Of the basis, for some points in half a turn of `winds`. `lookup` is that of the rings.

    The axes are (direction, half of the turn and prototype and shape, ring). What is downwind in one half is upwind in
    the other, so both share their functions.
    """
    # XLA would take each sine again for every shape, but it does not look into a matrix product.
    x, y, sigma_y0, extent = jnp.tensordot(winds, vectors, 1, precision="highest").swapaxes(0, 1)
    # The plume starts abruptly, so a point counts by the share of its length that is upwind.
    upwind = jnp.clip(x / (jnp.abs(extent) + 1e-6), -0.5, 0.5)
    halves = 0.5 + as_single([1, -1])[:, None] * upwind[:, None]
    weighted = (halves[:, :, None] * strengths)[:, :, :, None] * basis.plume_shapes(x, y, sigma_y0)[:, None, None]
    rings = lookup[basis.rings.place(held_distance(x))]
    return jnp.matmul(jax.lax.collapse(weighted, 1, 4), rings, precision="highest")
