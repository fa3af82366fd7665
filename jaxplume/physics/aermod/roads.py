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
from jaxplume.runtime.pytree import Numbers

_DISPERSED = 1e18
"""A plume of this depth [m] adds nothing."""


class AermodRoads(NearSurface):
    """What `Aermod` is to the roads of one city. A `population` of 0 is open country.

    The wind alone carries the plume, a lid reflects it, and meander is weighed at the distance from the source.
    """

    population: Numbers = 0.0
    city_roughness: Numbers = 1.0

    weighs_by_radius: ClassVar[bool] = True

    def requirements(self, met: Weather) -> dict[str, Numbers]:
        """AERMOD's own screening, if the weather has its fields."""
        return requirements(met) if met.mechanical_height is None else screening.requirements(met)

    def air(self, met: Weather) -> RoadAir:
        """Weather without AERMET's fields, such as that of a tracer campaign, keeps any measured sigma_v."""
        good, measured = self.usable(met), None
        if met.mechanical_height is None:
            lids = dict.fromkeys(("convective_height", "mechanical_height"), met.mixing_height)
            measured, rising = met.sigma_v, jnp.where(met.convective_velocity > 0, met.convective_velocity, 0.0)
            met = met.replace(
                **lids, convective_velocity=rising, temperature=288.0, temperature_height=2.0, lapse_rate=0.01
            )
        return road_air(screening.limited_hours(met, good), self.population, self.city_roughness, measured)

    def effective_wind(self, air: Any, height: Numbers, centre: Array, floor: Numbers) -> Array:
        r"""$U_e = U(\bar z + \delta)$ [m/s], where $\delta$ is the lift of a barrier."""
        return air.wind(centre + air.lift, floor / WIND_FLOOR)

    def lateral_spread(self, distance: Array, wind: Array, growth: Array, air: Any) -> Array:
        """As over open ground, whatever a barrier does to the vertical growth."""
        unsheltered = air.replace(friction_velocity=air.open_velocity, obukhov_length=air.open_length)
        return super().lateral_spread(distance, wind, growth, unsheltered)

    def completed(self, state: PlumeState, air: Any) -> PlumeState:
        r"""With the lid $Z = \max(z_i, h + 2.15 \sigma_z)$."""
        sigma_z = jnp.where(air.skipped, _DISPERSED, state.sigma_z)
        lid = jnp.maximum(air.lid, state.height + EDGE * sigma_z)
        return state.replace(sigma_z=sigma_z, meander_weight=jnp.minimum(state.meander_weight, 1.0), lid=lid)

    def lid_distance(self, air: Any, release: Release, z: Numbers, centre: Numbers = None) -> Array:
        """Where Z passes z. The spread there gives the wind, and the distance is then the root of a cubic or a square.

        An eddy may have lifted the plume's `centre` [m] above its release.
        """
        sigma_z = (z - (release.height if centre is None else centre)) / EDGE
        hidden = (z > air.lid) & (sigma_z > release.sigma_z0 + 1e-3)
        growth = jnp.sqrt(jnp.where(hidden, sigma_z**2 - release.sigma_z0**2, 1.0))
        ratio, length = (
            air.friction_velocity / effective_wind(self, air, release, growth, WIND_FLOOR),
            air.obukhov_length,
        )
        neutral = growth / (self.a * ratio)
        third, half = self.b_s * growth / (3 * self.a * jnp.cbrt(length**2)), neutral / 2
        root = jnp.cbrt(third**3 + half + jnp.sqrt(half) * jnp.sqrt(half + 2 * third**3))
        unstable = 2 * neutral / (1 + jnp.sqrt(1 + 4 * self.b_u * growth / (self.a * jnp.abs(length))))
        distance = jnp.where(air.stable, (third + root + third**2 / root) ** 3, unstable)
        return jnp.where(hidden, jnp.clip(distance, 1.0, 1e7), 1.0)
