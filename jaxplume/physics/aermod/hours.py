"""AERMOD's screening and limits of the hourly weather."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxplume.physics.aermod.mast import Mast, mast_of
from jaxplume.physics.weather import Weather
from jaxplume.runtime.pytree import Floats, Mask, Numbers, Pytree

NEEDED = (
    "temperature",
    "temperature_height",
    "lapse_rate",
    "convective_height",
    "mechanical_height",
    "convective_velocity",
)
"""The fields of `Weather` that an AERMET file has, and that AERMOD's model cannot do without."""

LEAST_FRICTION_VELOCITY = 1e-4
"""A friction velocity of 0 becomes this [m/s], so that the equations stay finite."""

_CLOUD_GAP = 9.9
"""AERMOD computes with the code for a missing cloud cover, which is 99 tenths."""


class CityHours(NamedTuple):
    """What a stack, a volume or an area needs of its city, besides the profiles.

    Attributes:
        urban: Whether the city has a mixed layer of its own.
        lid: The mixing height [m].
        rural_slowness, rural_theta: The results of `Column.up_to_lid` outside the city, at sea level.
    """

    urban: Array
    lid: Array
    rural_slowness: Array
    rural_theta: Array


class ScreenedHours(Pytree):
    """The fields of `Weather` within AERMOD's limits, and finite in all hours. `bearing` is in radians."""

    bearing: Array
    wind_speed: Array
    wind_height: Array
    friction_velocity: Array
    convective_velocity: Array
    obukhov_length: Array
    roughness: Array
    temperature: Array
    temperature_height: Array
    lapse_rate: Array
    convective_height: Array
    mechanical_height: Array
    adjusted_friction_velocity: Array
    cloud_cover: Array
    station_elevation: Floats | None = None
    mast: Mast | None = None
    city: CityHours | None = None

    @property
    def stable(self) -> Array:
        """Whether L is positive."""
        return self.obukhov_length > 0

    @property
    def mixing_height(self) -> Array:
        """The mixing height z_i [m] is the mechanical one, or in a convective hour the larger of the two."""
        if self.city is not None:
            return self.city.lid
        return jnp.where(
            self.stable, self.mechanical_height, jnp.maximum(self.convective_height, self.mechanical_height)
        )


def requirements(met: Weather) -> dict[str, Mask]:
    """For each field, whether each hour's value is valid. Three fields matter only in convective hours."""
    assert met.temperature is not None
    assert met.temperature_height is not None
    assert met.mechanical_height is not None
    assert met.convective_height is not None
    stable = met.obukhov_length > 0
    return {
        "wind speed": (met.wind_speed > 0) & (met.wind_speed < 90),
        "wind direction": (met.wind_direction > -9) & (met.wind_direction <= 900),
        "wind height": met.wind_height > 0,
        "friction velocity": (met.friction_velocity >= 0) & (met.friction_velocity < 9),
        "Obukhov length": abs(met.obukhov_length) > 0,
        "roughness": met.roughness >= 0,
        "temperature": (met.temperature > 0) & (met.temperature <= 900),
        "temperature height": (met.temperature_height >= 0) & (met.temperature_height < 5000),
        "mechanical height": (met.mechanical_height >= 0) & (met.mechanical_height <= 90000),
        "convective height": stable | ((met.convective_height >= 0) & (met.convective_height <= 90000)),
        "convective velocity": stable | (met.convective_velocity >= 0),
        "lapse rate": stable | (met.lapse_rate == met.lapse_rate),
    }


def limited_hours(met: Weather, usable: Mask) -> ScreenedHours:
    """The weather within AERMOD's limits. Unusable hours get stand-ins, and so do stable hours' convective fields."""
    convective = usable & (met.obukhov_length < 0)

    def given(values: Numbers | None, stand_in: float, where: Mask = usable) -> Array:
        assert values is not None
        return jnp.where(where, values, stand_in)

    length = given(met.obukhov_length, 50.0)
    w_star = given(met.convective_velocity, 1.0, convective)
    adjusted = False if met.adjusted_friction_velocity is None else met.adjusted_friction_velocity
    cloud = jnp.full(jnp.shape(usable), jnp.nan) if met.cloud_cover is None else met.cloud_cover
    wind_speed = given(met.wind_speed, 3.0)
    return ScreenedHours(
        bearing=jnp.deg2rad(given(met.wind_direction, 0.0)),
        wind_speed=wind_speed,
        wind_height=given(met.wind_height, 10.0),
        friction_velocity=jnp.maximum(given(met.friction_velocity, 0.3), LEAST_FRICTION_VELOCITY),
        convective_velocity=jnp.where(w_star == 0, 1e-3, w_star),
        obukhov_length=jnp.sign(length) * jnp.clip(jnp.abs(length), 1.0, 1e9),
        roughness=jnp.maximum(given(met.roughness, 0.1), 1e-4),
        temperature=given(met.temperature, 288.0),
        temperature_height=given(met.temperature_height, 2.0),
        lapse_rate=jnp.maximum(given(met.lapse_rate, 0.01, convective), 0.005),
        convective_height=jnp.clip(given(met.convective_height, 500.0, convective), 1.0, 4000.0),
        mechanical_height=jnp.clip(given(met.mechanical_height, 500.0), 1.0, 4000.0),
        adjusted_friction_velocity=given(adjusted, 0.0),
        cloud_cover=given(cloud, _CLOUD_GAP, cloud == cloud),
        station_elevation=met.station_elevation,
        mast=mast_of(met.levels, wind_speed, usable) if met.levels else None,
    )
