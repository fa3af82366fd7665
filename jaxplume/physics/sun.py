"""Solar radiation from the sun's height and the cloud cover, by the scheme of Holtslag and van Ulden (1983)."""

import jax.numpy as jnp
from jax import Array

from jaxplume.runtime.pytree import Numbers


def sine_of_elevation(day_of_year: Numbers, hour: Numbers, longitude: Numbers, latitude: Numbers) -> Array:
    """The sine of the sun's elevation, which is good to about half a degree.

    The `hour` is in UTC, and the place is in degrees east and north.
    """
    season = 2 * jnp.pi * day_of_year / 365.25
    solar_longitude = 4.871 + season + 0.033 * jnp.sin(season)
    declination = jnp.arcsin(0.398 * jnp.sin(solar_longitude))
    angle_at_noon_utc = jnp.deg2rad(longitude) + 0.043 * jnp.sin(2 * solar_longitude) - 0.033 * jnp.sin(season)
    hour_angle = angle_at_noon_utc + jnp.pi * (hour / 12 - 1)
    return sine_from_angles(declination, jnp.deg2rad(latitude), hour_angle)


def sine_from_angles(declination: Array, latitude: Array, hour_angle: Array) -> Array:
    """The sine of the sun's elevation, from three angles in radians."""
    return jnp.sin(declination) * jnp.sin(latitude) + jnp.cos(declination) * jnp.cos(latitude) * jnp.cos(hour_angle)


def solar_radiation(sine: Numbers, cloud_cover: Numbers) -> Array:
    r"""$K = (990 \sin\phi - 30)(1 - 0.75 N^{3.4})$ [W/m2], for a cover $N$ from 0 to 1. At night it is 0."""
    clear_sky = 990 * sine - 30
    return jnp.where(clear_sky > 0, clear_sky * (1 - 0.75 * cloud_cover**3.4), 0.0)
