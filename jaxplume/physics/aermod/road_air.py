"""The weather of AERMOD's roads: in open country, in a city, and behind a barrier."""

import math
from dataclasses import KW_ONLY

import jax.numpy as jnp
from jax import Array

from jaxplume.physics.aermod.hours import Hours
from jaxplume.physics.aermod.profiles import GRAVITY, LEAST_WIND, gridded_sigma_v
from jaxplume.physics.surface_layer import KARMAN, NO_LID, SurfaceLayer, psi
from jaxplume.runtime.pytree import Numbers

_INTERVALS = 99
"""Of the table of the wind. It is linear between its heights, and goes on straight above them."""


class RoadAir(SurfaceLayer):
    """The plume is reflected at a `lid` [m], so `mixing_height` caps nothing. `wind_scale` is a plain factor here.

    Attributes:
        least_wind: U_min [m/s].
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

    def behind(self, barrier: Numbers, lift: Numbers = 0.0) -> "RoadAir":
        r"""Of open air. A `barrier` of height H [m] gives $z_{0H} = \max(z_0, H/9)$, $\alpha = (z_{0H}/z_0)^{0.14}$,
        $u_{*H} = \alpha u_*$ and $L_H = \alpha^3 L$.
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

    def wind(self, height: Numbers, floor: Numbers = 1.0) -> Array:
        r"""$U = \max(U_{min}, s \max(T, U_{min}))$ [m/s]. `floor` scales the least value."""
        return jnp.maximum(floor * self._floor, self.wind_scale * self.tabulated(height))

    def tabulated(self, height: Numbers) -> Array:
        """T [m/s], the similarity wind at 100 heights in geometric progression, and linear between them."""
        position = jnp.log(jnp.maximum(height, 1e-9) / (6 * self.roughness)) / self._step
        heights, winds = self._nodes(
            jnp.clip(jnp.floor(position), 0, _INTERVALS - 1) + jnp.arange(2.0).reshape(2, *[1] * position.ndim)
        )
        return winds[0] + (winds[1] - winds[0]) * (height - heights[0]) / (heights[1] - heights[0])

    @property
    def floor_height(self) -> Array:
        """Where the wind rises above its least value."""
        heights, winds = self._nodes(jnp.arange(_INTERVALS + 1.0).reshape(-1, *[1] * self.lid.ndim))
        below = jnp.clip(
            (self._floor / self.wind_scale - winds[:-1]) / jnp.maximum(jnp.diff(winds, axis=0), 1e-9), 0, 1
        )
        return heights[0] + jnp.sum(below * jnp.diff(heights, axis=0), axis=0) - self.lift

    @property
    def _floor(self) -> Array:
        return self.least_wind * jnp.maximum(self.wind_scale, 1.0)

    @property
    def _step(self) -> Array:
        return jnp.log(jnp.maximum(self.lid, 500.0) / (6 * self.roughness)) / _INTERVALS

    def _nodes(self, number: Array) -> tuple[Array, Array]:
        above = 6 * jnp.exp(number * self._step) - 5
        shape = jnp.log(above) - psi(above * self.roughness / self.obukhov_length) + self.psi_ground
        return (above + 5) * self.roughness, self.friction_velocity / KARMAN * shape


def road_air(hours: Hours, population: Numbers, city_roughness: Numbers, sigma_v: Numbers = None) -> RoadAir:
    r"""A `population` of 0 is open country. A given `sigma_v` [m/s] replaces AERMOD's where it is not NaN.

    At night a city of n people has a mixed layer $z_{iu} = 400 (n / 2 \cdot 10^6)^{1/4}$, driven by the buoyancy flux
    $B = 0.36 (1 + 0.1 \ln(n / 2 \cdot 10^6)) g u_* / T$. That raises $u_*$, $|L|$ and $\sigma_v$.
    """
    size, u_star, length = (
        jnp.where(population > 0, population, 2e6) / 2e6,
        hours.friction_velocity,
        hours.obukhov_length,
    )
    depth, buoyancy = (
        400 * size**0.25,
        0.36 * jnp.maximum(1 + 0.1 * jnp.log(size), 1e-6) * GRAVITY * u_star / hours.temperature,
    )
    urban, rising = (population > 0) & (hours.stable | (hours.convective_height <= depth)), jnp.cbrt(buoyancy * depth)
    low, lid = 7 * jnp.maximum(city_roughness, hours.roughness), jnp.maximum(depth, hours.mechanical_height)
    raised = math.sqrt(1.6) / 1.3 * rising * jnp.cbrt(low / depth) / jnp.sqrt(jnp.maximum(1 - low / lid, 1e-6))
    u_star = jnp.where(urban, jnp.maximum(u_star, raised), u_star)
    length = jnp.where(urban, jnp.maximum(jnp.sign(length) * u_star**3 / (KARMAN * buoyancy), length), length)
    turbulence = jnp.maximum(gridded_sigma_v(hours, jnp.where(urban, rising, 0.0), depth), 0.2)
    turbulence = turbulence if sigma_v is None else jnp.where(sigma_v > 0, jnp.maximum(sigma_v, 0.2), turbulence)
    roughness, zero = jnp.where(urban, city_roughness, hours.roughness), jnp.zeros_like(length)
    air = RoadAir(
        *(u_star, length, roughness, 5 * roughness, zero + NO_LID, turbulence, hours.bearing, zero + 1),
        psi(roughness / length),
        lid=jnp.where(urban, lid, hours.mixing_height),
        least_wind=jnp.maximum(jnp.maximum(4.47 * u_star, math.sqrt(2) * turbulence), LEAST_WIND),
        open_velocity=u_star,
        open_length=length,
        lift=zero,
        skipped=hours.friction_velocity <= 1e-4,
    )
    return air.replace(wind_scale=hours.wind_speed / jnp.maximum(air.tabulated(hours.wind_height), air.least_wind))
