"""Each hour's unit plume, times the radius, on the rings of a zone and in the wind's frame."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxplume.integrate.polar.grid import angles
from jaxplume.integrate.polar.prototypes import Prototype
from jaxplume.integrate.wind_table import tabulated_state
from jaxplume.physics.coupling import Release
from jaxplume.physics.model import PlumeModel
from jaxplume.physics.plume import MIN_DISTANCE, has_meander, has_plume, meander_term, plume_term
from jaxplume.physics.surface_layer import SurfaceLayer

_TABLE_SIZE = 64


@jax.jit
def kernels(model: PlumeModel, air: SurfaceLayer, prototypes: Prototype, radii: Array) -> tuple[Array, Array]:
    """r C/Q [s/m2] with the axes (prototype, hour, ring, angle), and each hour's least sigma_y / r.

    The kernel is even about the wind. The angles are `angles()`, and then pi minus them, where there is
    only meander.
    """
    radius = radii[:, None, None]
    x = jnp.maximum(radius * jnp.cos(jnp.asarray(angles(), radii.dtype))[:, None], MIN_DISTANCE)
    y = radius * jnp.sin(jnp.asarray(angles(), radii.dtype))[:, None]

    @jax.checkpoint
    def kernel(link: Prototype) -> tuple[Array, Array]:
        # With hours as the last axis, every look-up in the table copies a row.
        state_at = tabulated_state(model, air, Release(link.height, link.sigma_z0), _TABLE_SIZE)
        ahead = behind = jnp.zeros((*x.shape[:2], len(air.bearing)))
        if has_meander(model):
            ahead = behind = meander_term(state_at, link.height, x, radius, link.z)
        if has_plume(model):
            sigma_y0 = link.width / 2 * jnp.cos(link.heading - air.bearing)
            ahead += plume_term(state_at(x), link.height, y, link.z, sigma_y0)
        values = radius * jnp.concatenate([ahead, behind], axis=1)
        return values.transpose(2, 0, 1), jnp.min(state_at(radius).sigma_y / radius, axis=(0, 1))

    values, opening = jax.lax.map(kernel, prototypes)
    return values, opening.min(axis=0)
