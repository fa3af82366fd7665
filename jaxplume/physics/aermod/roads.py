"""The plume of AERMOD's sources RLINE and RLINEXT, which is that of Venkatram et al. (2013) reworked."""

from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from jaxplume.physics.aermod import hours as screening
from jaxplume.physics.aermod.road_air import RoadAir, road_air
from jaxplume.physics.aermod.section import EDGE
from jaxplume.physics.coupling import PlumeState, Release, effective_wind
from jaxplume.physics.spreads.near_surface import NearSurface
from jaxplume.physics.surface_layer import WIND_FLOOR
from jaxplume.physics.weather import Weather, requirements
from jaxplume.runtime.pytree import Floats, Mask, Numbers

_DISPERSED = 1e18
"""A plume of this depth [m] adds nothing."""


class AermodRoads(NearSurface):
    """What `Aermod` is to the roads of one city. A `population` of 0 is open country.

    The wind alone carries the plume, a lid reflects it, and meander is weighed at the distance from the source.
    """

    population: Floats = 0.0
    city_roughness: Floats = 1.0

    weighs_by_radius: ClassVar[bool] = True

    def requirements(self, met: Weather) -> dict[str, Mask]:
        """AERMOD's own screening, if the weather has its fields."""
        return requirements(met) if met.mechanical_height is None else screening.requirements(met)

    def air(self, met: Weather) -> RoadAir:
        """Weather without AERMET's fields, such as that of a tracer campaign, keeps any measured sigma_v."""
        usable = self.usable(met)
        measured_sigma_v = None
        if met.mechanical_height is None:
            measured_sigma_v = met.sigma_v
            met = met.replace(
                convective_height=met.mixing_height,
                mechanical_height=met.mixing_height,
                convective_velocity=jnp.where(met.convective_velocity > 0, met.convective_velocity, 0.0),
                temperature=288.0,
                temperature_height=2.0,
                lapse_rate=0.01,
            )
        return road_air(screening.limited_hours(met, usable), self.population, self.city_roughness, measured_sigma_v)

    def effective_wind(self, air: Any, height: Numbers, centre: Array, floor: Floats) -> Array:
        r"""$U_e = U(\bar z + \delta)$ [m/s], where $\delta$ is the lift of a barrier."""
        return air.wind(centre + air.lift, floor / WIND_FLOOR)

    def lateral_spread(self, distance: Array, wind: Array, growth: Array, air: Any) -> Array:
        """The lateral spread [m] is that over open ground, whatever a barrier does to the vertical growth."""
        unsheltered = air.replace(friction_velocity=air.open_velocity, obukhov_length=air.open_length)
        return super().lateral_spread(distance, wind, growth, unsheltered)

    def completed(self, state: PlumeState, air: Any) -> PlumeState:
        r"""The state with its lid, $Z = \max(z_i, h + 2.15 \sigma_z)$ [m]."""
        sigma_z = jnp.where(air.skipped, _DISPERSED, state.sigma_z)
        lid = jnp.maximum(air.lid, state.height + EDGE * sigma_z)
        return state.replace(sigma_z=sigma_z, meander_weight=jnp.minimum(state.meander_weight, 1.0), lid=lid)

    def lid_distance(self, air: Any, release: Release, z: Numbers, centre: Numbers | None = None) -> Array:
        """The distance [m] at which the lid Z passes the height `z` [m].

        An eddy may have lifted the plume's `centre` [m] above its release.
        """
        sigma_z = (z - (release.height if centre is None else centre)) / EDGE
        hidden = (z > air.lid) & (sigma_z > release.sigma_z0 + 1e-3)
        growth = jnp.sqrt(jnp.where(hidden, sigma_z**2 - release.sigma_z0**2, 1.0))
        wind = effective_wind(self, air, release, growth, WIND_FLOOR)
        return jnp.where(hidden, jnp.clip(self._distance_of_growth(growth, wind, air), 1.0, 1e7), 1.0)

    def _distance_of_growth(self, growth: Array, wind: Array, air: RoadAir) -> Array:
        """The inverse of `vertical_spread` [m]: Cardano's root of a cubic in stable air, and else of a quadratic."""
        neutral = growth / (self.a * (air.friction_velocity / wind))
        shift = self.b_s * growth / (3 * self.a * jnp.cbrt(air.obukhov_length**2))
        half = neutral / 2
        root = jnp.cbrt(shift**3 + half + jnp.sqrt(half) * jnp.sqrt(half + 2 * shift**3))
        stable = (shift + root + shift**2 / root) ** 3
        unstable = 2 * neutral / (1 + jnp.sqrt(1 + 4 * self.b_u * growth / (self.a * jnp.abs(air.obukhov_length))))
        return jnp.where(air.stable, stable, unstable)
