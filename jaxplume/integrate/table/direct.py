"""The plume's columns for the stretches near a receptor, direction by direction. They hold a road's width exactly."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxplume.integrate.table.basis import DIRECTIONS, Basis
from jaxplume.integrate.table.stretches import Links, Stretches
from jaxplume.physics.plume import held_distance, wind_frame


def direct_columns(points: Stretches, strengths: Array, links: Links, basis: Basis, lookup: Array) -> Array:
    """With the axes (direction, column), for the `points` of one row. `lookup` is that of the rings."""
    shapes = basis.plume

    def of_turn(turn: Array) -> Array:
        """What is downwind in one half of the directions is upwind in the other, so both share their functions."""
        wind = jnp.radians(jnp.arange(DIRECTIONS // 2) + turn / shapes.most_turns)[:, None]
        cos, sin = wind_frame(wind, *directions)
        x = points.middle * cos - points.across * sin
        y = points.middle * sin + points.across * cos
        functions = basis.plume_functions(x, y, links.width[points.link] / 2 * cos)
        # The plume starts abruptly, so a point counts by the share of its length that is upwind.
        upwind = jnp.clip(x / (jnp.abs(points.length * cos) + 1e-6), -0.5, 0.5)
        sides = 0.5 + np.float32([1, -1])[:, None] * upwind[:, None]
        weighted = sides[:, :, None, None] * strengths.T[:, None] * functions[:, None, None]
        rings = lookup[basis.rings.place(held_distance(x))]
        return jnp.einsum("dhpsn,dni->dhpsi", weighted, rings, precision="highest")

    directions = jnp.sin(links.heading[points.link]), jnp.cos(links.heading[points.link])
    if shapes.most_turns == 1:
        found = of_turn(jnp.zeros(()))
    else:
        every = jax.lax.map(of_turn, jnp.arange(shapes.most_turns, dtype=strengths.dtype))
        found = jnp.moveaxis(every[shapes.turn * shapes.most_turns // shapes.turns, ..., shapes.function, :], 0, 3)
    return found.swapaxes(0, 1).reshape(DIRECTIONS, -1)
