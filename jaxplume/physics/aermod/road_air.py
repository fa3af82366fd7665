"""The weather of AERMOD's roads: in open country, in a city, and behind a barrier."""

import math
from dataclasses import KW_ONLY

import jax.numpy as jnp
from jax import Array

from jaxplume.physics.aermod.city import urban_scales
from jaxplume.physics.aermod.hours import LEAST_FRICTION_VELOCITY, ScreenedHours
from jaxplume.physics.aermod.profiles import LEAST_WIND, gridded_sigma_v
from jaxplume.physics.root import bisected
from jaxplume.physics.surface_layer import KARMAN, NO_LID, SurfaceLayer, psi
from jaxplume.runtime.pytree import Floats

_INTERVALS = 99
"""The table of the wind has so many intervals. It is linear within each, and goes on straight above the last."""

_HALVINGS = 7
"""So many find one of those intervals."""


class RoadAir(SurfaceLayer):
    """The plume is reflected at a `lid` [m], so `mixing_height` caps nothing. `wind_scale` is a plain factor here.

    Attributes:
        least_wind: The least wind U_min [m/s].
        open_velocity, open_length: u* and L without any barrier, which set the lateral spread.
        lift: The wind is taken this much above the plume [m].
        skipped: Whether u* is 0, so that AERMOD leaves roads out of the hour.
    """

    _: KW_ONLY
    lid: Array
    least_wind: Array
    open_velocity: Array
    open_length: Array
    lift: Array
    skipped: Array

    def behind(self, barrier: Floats, lift: Floats = 0.0) -> "RoadAir":
        r"""This open air as it is behind a `barrier` of the height H [m].

        With $z_{0H} = \max(z_0, H/9)$ and $\alpha = (z_{0H}/z_0)^{0.14}$, it has $\alpha u_*$ and $\alpha^3 L$.
        """
        roughness = jnp.maximum(self.roughness, barrier / 9)
        alpha = (roughness / self.roughness) ** 0.14
        length = alpha**3 * self.obukhov_length
        return self.replace(
            friction_velocity=alpha * self.friction_velocity,
            obukhov_length=length,
            roughness=roughness,
            displacement=5 * roughness,
            psi_ground=psi(roughness / length),
            lift=lift + 0 * roughness,
        )

    def wind(self, height: Floats, floor: Floats = 1.0) -> Array:
        r"""The wind $U = \max(U_{min}, s \max(T, U_{min}))$ [m/s] at a `height` [m]. `floor` scales the least value."""
        return jnp.maximum(floor * self._floor, self.wind_scale * self.tabulated(height))

    def tabulated(self, height: Floats) -> Array:
        """T [m/s], the similarity wind at 100 heights in geometric progression, and linear between them."""
        position = jnp.log(jnp.maximum(height, 1e-9) / (6 * self.roughness)) / self._step
        heights, winds = self._interval(jnp.clip(jnp.floor(position), 0, _INTERVALS - 1))
        return winds[0] + (winds[1] - winds[0]) * (height - heights[0]) / (heights[1] - heights[0])

    @property
    def floor_height(self) -> Array:
        """The height [m] at which the wind rises above its least value."""
        least = self._floor / self.wind_scale
        below = bisected(lambda number: self._nodes(number)[1] < least, 2.0**_HALVINGS, _HALVINGS, least)
        heights, winds = self._interval(jnp.minimum(below, _INTERVALS - 1))
        share = jnp.clip((least - winds[0]) / jnp.maximum(winds[1] - winds[0], 1e-9), 0, 1)
        return heights[0] + share * (heights[1] - heights[0]) - self.lift

    @property
    def _floor(self) -> Array:
        """The least wind after scaling [m/s]."""
        return self.least_wind * jnp.maximum(self.wind_scale, 1.0)

    @property
    def _step(self) -> Array:
        """The table's step in the logarithm of height. It reaches from 6 z0 to the lid, or to 500 m if that is more."""
        return jnp.log(jnp.maximum(self.lid, 500.0) / (6 * self.roughness)) / _INTERVALS

    def _interval(self, number: Array) -> tuple[Array, Array]:
        """The `_nodes` at both ends of the interval with this `number`, along a new first axis."""
        return self._nodes(number + jnp.arange(2.0).reshape(2, *[1] * number.ndim))

    def _nodes(self, number: Array) -> tuple[Array, Array]:
        """The heights [m] and winds [m/s] of the table's nodes with this `number`."""
        above = 6 * jnp.exp(number * self._step) - 5
        shape = jnp.log(above) - psi(above * self.roughness / self.obukhov_length) + self.psi_ground
        return (above + 5) * self.roughness, self.friction_velocity / KARMAN * shape


def road_air(
    hours: ScreenedHours, population: Floats, city_roughness: Floats, sigma_v: Floats | None = None
) -> RoadAir:
    """A `population` of 0 is open country. A given `sigma_v` [m/s] replaces AERMOD's where it is not NaN."""
    city = urban_scales(hours, population, city_roughness)
    u_star = city.friction_velocity
    length = city.obukhov_length
    turbulence = jnp.maximum(gridded_sigma_v(hours, city.convective_velocity, city.depth), 0.2)
    if sigma_v is not None:
        turbulence = jnp.where(sigma_v > 0, jnp.maximum(sigma_v, 0.2), turbulence)
    roughness = jnp.where(city.urban, city_roughness, hours.roughness)
    zero = jnp.zeros_like(length)
    air = RoadAir(
        friction_velocity=u_star,
        obukhov_length=length,
        roughness=roughness,
        displacement=5 * roughness,
        mixing_height=zero + NO_LID,
        sigma_v=turbulence,
        bearing=hours.bearing,
        wind_scale=zero + 1,
        psi_ground=psi(roughness / length),
        lid=city.lid,
        least_wind=jnp.maximum(jnp.maximum(4.47 * u_star, math.sqrt(2) * turbulence), LEAST_WIND),
        open_velocity=u_star,
        open_length=length,
        lift=zero,
        skipped=hours.friction_velocity <= LEAST_FRICTION_VELOCITY,
    )
    return air.replace(wind_scale=hours.wind_speed / jnp.maximum(air.tabulated(hours.wind_height), air.least_wind))
