"""Each hour's unit plume on the rings of a zone: in the wind's frame, and then turned into the map's.

Hours are the last axis in every step, so that all loops vectorise. No shape here depends on the zone or on
the scene, so each function compiles once.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxplume.integrate.polar.grid import (
    DEGREES,
    MAX_MODES,
    MODE_BLOCK,
    angles,
    cosine_transform,
    ring_polynomials,
)
from jaxplume.integrate.polar.prototypes import Prototype
from jaxplume.integrate.wind_table import WindTable
from jaxplume.physics.model import PlumeModel
from jaxplume.physics.plume import MIN_DISTANCE, has_meander, has_plume, meander_term, plume_term
from jaxplume.physics.pytree import Pytree
from jaxplume.physics.surface_layer import SurfaceLayer

MODES_PER_OPENING = 5.2
"""A plume that is sigma_y / r radians wide uses this many modes, divided by that angle."""

_TAPER = 0.15


class Rings(Pytree):
    """A zone in numbers.

    Attributes:
        radii: Of its rings [m].
        reach: No emission is farther away than this [m].
        least_modes, modes: The range within which each hour chooses its last mode.
    """

    radii: Array
    reach: Array
    least_modes: Array
    modes: Array


class Kernel(Pytree):
    """One prototype's r C/Q [s/m2] in the wind's frame.

    Attributes:
        values: With the axes (low or high degrees, plume or meander and angle, degree, hour).
        last_mode: Where each hour's series has faded to zero. So an hour is the same beside any others.
    """

    values: Array
    last_mode: Array


@jax.jit
def wind_frame_kernel(model: PlumeModel, air: SurfaceLayer, table: WindTable, link: Prototype, rings: Rings) -> Kernel:
    """The kernel at `angles()`, as polynomials across the rings."""
    radius, angle = rings.radii[:, None, None], angles()[:, None]
    x = jnp.maximum(radius * jnp.asarray(np.cos(angle), radius.dtype), MIN_DISTANCE)
    y = radius * jnp.asarray(np.sin(angle), radius.dtype)
    state_at = partial(table.state_at, model, air)
    state = state_at(x)
    plume = meander = jnp.zeros_like(state.wind)
    if has_plume(model):
        sigma_y0 = link.width / 2 * jnp.cos(link.heading - air.bearing)
        plume = plume_term(state, link.height, y, link.z, sigma_y0)
    if has_meander(model):
        meander = meander_term(state, state_at(radius), link.height, radius, link.z)
    basis = jnp.asarray(ring_polynomials(), radius.dtype) * rings.radii
    terms = jnp.stack([jnp.einsum("dr,rah->dah", basis, term, precision="highest") for term in (plume, meander)])
    values = terms.reshape(2, 2, DEGREES, *terms.shape[2:]).transpose(1, 0, 3, 2, 4)
    opening = jnp.min(state.sigma_y[:, 0] / jnp.minimum(rings.radii, rings.reach)[:, None], axis=0)
    last_mode = jnp.clip(MODES_PER_OPENING / opening, rings.least_modes, rings.modes)
    return Kernel(values.reshape(2, -1, *values.shape[3:]), last_mode)


@jax.jit
def phases(bearing: Array) -> Array:
    """The cosine and sine of mode times bearing, with the axes (block, cosine or sine, mode, hour)."""
    within = jnp.arange(MODE_BLOCK, dtype=bearing.dtype)[:, None] * bearing
    first = jnp.arange(0, MAX_MODES, MODE_BLOCK, dtype=bearing.dtype)[:, None] * bearing
    # Sines are slow, so the angles are added by a rotation.
    cos, sin = jnp.cos(first), jnp.sin(first)
    along, across = (jnp.stack(pair, axis=1)[:, :, None] for pair in ((cos, sin), (-sin, cos)))
    return along * jnp.cos(within) + across * jnp.sin(within)


@jax.jit
def map_frame_tile(kernel: Kernel, turns: Array, tile: Array | int, mix: Array | None) -> Array:
    """A tile of the kernel's Fourier series in bearing, with the axes (column, hour). `turns` are `phases`."""
    dtype, block = kernel.values.dtype, jnp.maximum(tile - 1, 0)
    transform = jnp.asarray(np.hstack(list(cosine_transform())), dtype).reshape(len(turns), MODE_BLOCK, -1)
    degrees = kernel.values[jnp.where(tile == 0, 1, 0)]
    cosines = jnp.einsum("ma,adh->mdh", transform[block], degrees, precision="highest")
    mode = (block * MODE_BLOCK + jnp.arange(MODE_BLOCK)).astype(dtype)[:, None]
    fade = jnp.clip((1 - mode / kernel.last_mode) / _TAPER, 0.0, 1.0)
    faded = turns[block] * fade**2 * (3 - 2 * fade)
    if mix is None:
        return (faded[:, :, None] * cosines).reshape(-1, cosines.shape[-1])
    return jnp.einsum("cmh,mdh,hp->cmdp", faded, cosines, mix, precision="highest").reshape(-1, mix.shape[1])
