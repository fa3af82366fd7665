"""Each hour's unit plume on the rings of a zone: in the wind's frame, and then turned into the map's.

Hours are the last axis in every step, so that all loops vectorise. No shape here depends on the zone or on
the scene, so each function compiles once.
"""

from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxplume.integrate.polar.grid import (
    DEGREES,
    MAX_MODES,
    MODE_BLOCK,
    RINGS,
    angles,
    block_modes,
    cosine_transform,
    ring_polynomials,
)
from jaxplume.integrate.polar.prototypes import Prototype
from jaxplume.integrate.steps import step
from jaxplume.integrate.wind_table import WindTable
from jaxplume.physics.coupling import PlumeState
from jaxplume.physics.model import PlumeModel
from jaxplume.physics.plume import MIN_DISTANCE, StateAt, has_meander, has_plume, meander_term, plume_term
from jaxplume.physics.pytree import Pytree
from jaxplume.physics.surface_layer import SurfaceLayer

MODES_PER_OPENING = 5.2
"""A plume that is sigma_y / r radians wide uses this many modes, divided by that angle."""

_MILD_CUSP = 5.5
"""A zone's least modes do while the weight of meander is at most this many times higher across the wind than along it.

A strong wind over rough ground passes that, since it is far slower at the source's height than aloft.
"""

_CUSP_REACH = 3e3
"""Beyond this distance [m] the weight changes too slowly to sharpen the cusp."""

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
        low, high: The degrees, with the axes (even or odd modes, angle, degree, hour). The plume is zero behind
            the source and the meander is as ahead. So odd modes see the plume, and even ones twice the meander too.
        last_mode: Where each hour's series has faded to zero. So an hour is the same beside any others.
    """

    low: Array
    high: Array
    last_mode: Array

    def tile(self, turns: Array, tile: Array | int, mix: Array | None) -> Array:
        """Of its Fourier series in bearing, in the map's frame. See `Zone.tiles`."""
        if isinstance(tile, int):
            return _turned(self.low if tile else self.high, self.last_mode, turns, max(tile - 1, 0), mix)
        return _turned(jnp.where(tile == 0, self.high, self.low), self.last_mode, turns, jnp.maximum(tile - 1, 0), mix)


@step
def wind_frame_kernel(model: PlumeModel, air: SurfaceLayer, table: WindTable, link: Prototype, rings: Rings) -> Kernel:
    """The kernel at `angles()`, as polynomials across the rings."""
    radius, angle = rings.radii[:, None], angles()[:, None, None]
    x = jnp.maximum(radius * jnp.asarray(np.cos(angle), radius.dtype), MIN_DISTANCE)
    y = radius * jnp.asarray(np.sin(angle), radius.dtype)
    state_at = partial(table.state_at, model, air)
    state = state_at(x)
    plume = meander = jnp.zeros_like(state.wind)
    if has_plume(model):
        # As a product, the cosine of the angle between road and wind is taken once for each hour.
        road, wind = (jnp.stack([jnp.cos(angle), jnp.sin(angle)]) for angle in (link.heading, air.bearing))
        sigma_y0 = link.width / 2 * jnp.matmul(road, wind, precision="highest")
        plume = plume_term(state, y, link.z, sigma_y0)
    if has_meander(model):
        meander = meander_term(state, state_at(radius), radius, link.z)
    basis = jnp.broadcast_to(jnp.asarray(ring_polynomials(), radius.dtype) * rings.radii, (len(angle), RINGS, RINGS))
    terms = jnp.stack([jnp.matmul(basis, term, precision="highest") for term in (plume + 2 * meander, plume)])
    return Kernel(terms[:, :, :DEGREES], terms[:, :, DEGREES:], _last_mode(state, state_at, rings))


def _last_mode(state: PlumeState, state_at: StateAt, rings: Rings) -> Array:
    """Enough for the plume's opening, and for the cusp of meander. `state` has the axes (angle, ring, hour)."""
    openings = state.sigma_y[0] / jnp.minimum(rings.radii[:, None], rings.reach)
    # The derivative of `min` seeks its place by equality, and is NaN if a compiler rounds two copies differently.
    opening = jnp.take_along_axis(openings, openings.argmin(axis=0)[None], axis=0)[0]
    ends = jnp.clip(rings.radii[0] * jnp.arange(2)[:, None], MIN_DISTANCE, _CUSP_REACH)
    aside, ahead = state_at(ends).meander_weight + 1e-9
    for_cusp = rings.least_modes * jnp.maximum(aside / ahead / _MILD_CUSP, 1.0) ** 1.5
    return jnp.minimum(jnp.maximum(MODES_PER_OPENING / opening, for_cusp), rings.modes)


def phases(bearing: Array) -> Array:
    """The cosine and sine of mode times bearing, with the axes (block, cosine or sine, mode, hour).

    Sines are slow, so few are taken, and a rotation adds their angles. In one step XLA would take them all.
    """
    return _rotated(*_few_phases(bearing))


@step
def _few_phases(bearing: Array) -> tuple[Array, ...]:
    within = jnp.asarray(block_modes(), bearing.dtype)[:, None] * bearing
    first = jnp.arange(0, MAX_MODES, MODE_BLOCK, dtype=bearing.dtype)[:, None] * bearing
    return jnp.cos(first), jnp.sin(first), jnp.cos(within), jnp.sin(within)


@step
def _rotated(cos: Array, sin: Array, cos_within: Array, sin_within: Array) -> Array:
    along, across = (jnp.stack(pair, axis=1)[:, :, None] for pair in ((cos, sin), (-sin, cos)))
    return along * cos_within + across * sin_within


@step
def _turned(degrees: Array, last_mode: Array, turns: Array, block: Array | int, mix: Array | None) -> Array:
    """A block of modes of a kernel's low or high `degrees`, with the axes (column, hour). `turns` are `phases`."""
    transform = jnp.asarray(cosine_transform(), degrees.dtype)[block]
    cosines = jnp.einsum("pma,padh->pmdh", transform, degrees, precision="highest").reshape(MODE_BLOCK, DEGREES, -1)
    mode = (block * MODE_BLOCK + block_modes()).astype(degrees.dtype)[:, None]
    fade = jnp.clip((1 - mode / last_mode) / _TAPER, 0.0, 1.0)
    faded = turns[block] * fade**2 * (3 - 2 * fade)
    if mix is None:
        return (faded[:, :, None] * cosines).reshape(-1, cosines.shape[-1])
    return jnp.einsum("cmh,mdh,hp->cmdp", faded, cosines, mix, precision="highest").reshape(-1, mix.shape[1])
