"""Solar radiation from the sun's height and the cloud cover, by the scheme of Holtslag and van Ulden (1983)."""

import jax.numpy as jnp
from jax import Array

from jaxplume.runtime.pytree import Numbers


def sine_of_elevation(day_of_year: Numbers, hour: Numbers, longitude: Numbers, latitude: Numbers) -> Array:
    """Of the sun, to about half a degree. The `hour` is in UTC, and the place in degrees east and north."""
    season = 2 * jnp.pi * day_of_year / 365.25
    ecliptic = 4.871 + season + 0.033 * jnp.sin(season)
    declination = jnp.arcsin(0.398 * jnp.sin(ecliptic))
    angle = jnp.deg2rad(longitude) + 0.043 * jnp.sin(2 * ecliptic) - 0.033 * jnp.sin(season) + jnp.pi * (hour / 12 - 1)
    north = jnp.deg2rad(latitude)
    return jnp.sin(declination) * jnp.sin(north) + jnp.cos(declination) * jnp.cos(north) * jnp.cos(angle)


def solar_radiation(sine: Numbers, cloud_cover: Numbers) -> Array:
    r"""$K = (990 \sin\phi - 30)(1 - 0.75 N^{3.4})$ [W/m2], for a cover $N$ from 0 to 1. At night it is 0."""
    clear = 990 * sine - 30
    return jnp.where(clear > 0, clear * (1 - 0.75 * cloud_cover**3.4), 0.0)
