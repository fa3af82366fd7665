"""How many Fourier modes a plume needs, and so how many a zone keeps."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxplume.integrate.matrices.grid import MAX_MODES, MODE_BLOCK, Rings, Zone
from jaxplume.physics.coupling import PlumeState, Release, solve_state
from jaxplume.physics.model import PlumeModel, air_of
from jaxplume.physics.plume import MIN_DISTANCE
from jaxplume.physics.surface_layer import WIND_FLOOR
from jaxplume.physics.weather import Weather
from jaxplume.runtime.pytree import as_floats
from jaxplume.runtime.steps import step

MODES_PER_OPENING = 5.2
"""A plume that is sigma_y / r radians wide uses this many modes, divided by that angle."""

NEAR_DISTANCE = 200.0
"""The width of plumes at this distance [m] tells best which tiles of the near basis they need."""

_MILD_CUSP = 5.5
"""A zone's least modes do while the weight of meander is at most this many times higher across the wind than along it.

A strong wind over rough ground passes that, since it is far slower at the source's height than aloft.
"""

_CUSP_REACH = 3e3
"""Beyond this distance [m] the weight falls too slowly to sharpen the cusp."""


def last_mode(state: PlumeState, radii: Array, first_weight: Array, rings: Rings) -> Array:
    """In each hour, enough for the plume's `state` at a zone's `radii`, and for the cusp of meander.

    `first_weight` is that of meander at 1 m. The result is a whole number, so a gradient that leaves it out is exact.
    """
    opening = jnp.min(state.sigma_y / jnp.minimum(radii, rings.reach), axis=0)
    cusp = (first_weight + 1e-9) / (state.meander_weight[0] + 1e-9) * jnp.minimum(_CUSP_REACH / rings.inner, 1.0) ** 0.3
    for_cusp = rings.least_modes * jnp.maximum(cusp / _MILD_CUSP, 1.0) ** 1.5
    return jnp.ceil(jnp.fmin(jnp.maximum(rings.plume * MODES_PER_OPENING / opening, for_cusp), rings.modes))


def usual_modes(zone: Zone) -> int:
    """What a zone keeps for any weather. Far out it is many, since a low lid stops a plume's growth."""
    return min(MODE_BLOCK * 2 ** max(zone.number - 3, 0), MAX_MODES)


def most_modes(model: PlumeModel, met: Weather, release: Release, rings: Rings) -> float:
    """The highest `last_mode` in some usable weather."""
    return float(np.asarray(_last_modes(*as_floats((model, met, release, rings)))).max())


@step
def _last_modes(model: PlumeModel, met: Weather, release: Release, rings: Rings) -> Array:
    edges = jnp.stack([rings.inner, jnp.minimum(rings.radii[-1, 0], rings.reach), MIN_DISTANCE])[:, None]
    state = solve_state(model, model.air(met), release, edges)
    return last_mode(state, edges, state.meander_weight[0 if model.weighs_by_radius else 2], rings)


@step
def alike_first(model: PlumeModel, met: Weather, distance: Array) -> Array:
    """The periods in an order that puts those together which need the same tiles, judged at a `distance` [m].

    The narrowest plumes go by their width, which sets their modes. The others go by how soon they meet the lid.
    AERMOD's are all wide. They go by how much the wind grows above a young plume, and then by their width.
    """
    air = air_of(model, met)[0]
    if model.weighs_by_radius:
        low, high = (model.effective_wind(air, 1.0, height + 0 * air.sigma_v, WIND_FLOOR) for height in (2.0, 7.0))
        return jnp.lexsort([low / air.sigma_v, high > 1.01 * low])
    wind, distance = 2 * air.sigma_v + 6 * air.wind_scale, distance + 0 * air.sigma_v
    free = model.vertical_spread(distance, wind, air)
    opening = model.lateral_spread(distance, wind, jnp.minimum(free, 0.8 * air.mixing_height), air) / distance
    blocks = jnp.minimum(jnp.ceil(MODES_PER_OPENING / MODE_BLOCK / opening), 3)
    by_width = (blocks == 3) | (distance <= NEAR_DISTANCE)
    return jnp.lexsort([jnp.where(by_width, -opening, free / air.mixing_height), blocks])
