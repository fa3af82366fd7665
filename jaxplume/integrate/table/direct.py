"""The plume's integrals for the stretches near a receptor, direction by direction. They hold a road's width exactly."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxplume.integrate.table.basis import DIRECTIONS, Basis
from jaxplume.integrate.table.stretches import Links, Stretches
from jaxplume.physics.plume import held_distance, wind_frame


def direct_integrals(points: Stretches, strengths: Array, links: Links, basis: Basis, lookup: Array, turn: Array) -> Array:
    """For the `points` of one row, at whole degrees plus a `turn`. `lookup` is that of the rings.

    The axes are (direction in half a turn, half, shape, prototype and ring). What is downwind in one half is upwind in
    the other, so both share their functions.
    """
    heading = links.heading[points.link]
    wind = jnp.radians(jnp.arange(DIRECTIONS // 2) + turn)[:, None]
    cos, sin = wind_frame(wind, jnp.sin(heading), jnp.cos(heading))
    x = points.middle * cos - points.across * sin
    y = points.middle * sin + points.across * cos
    shapes = basis.plume_shapes(x, y, links.width[points.link] / 2 * cos)
    # The plume starts abruptly, so a point counts by the share of its length that is upwind.
    upwind = jnp.clip(x / (jnp.abs(points.length * cos) + 1e-6), -0.5, 0.5)
    halves = 0.5 + np.float32([1, -1])[:, None] * upwind[:, None]
    rings = lookup[basis.rings.place(held_distance(x))][:, :, None] * strengths[:, :, None]
    return jnp.einsum("dhsn,dnk->dhsk", halves[:, :, None] * shapes[:, None], rings.reshape(*x.shape, -1), precision="highest")
