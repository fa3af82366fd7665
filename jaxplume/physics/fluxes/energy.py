"""The surface's balance of energy, after Holtslag and van Ulden (1983). The sun's elevation is in degrees."""

from operator import mul
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxplume.physics.sun import solar_radiation
from jaxplume.runtime.pytree import Numbers

LOW_SUN = 10.0
"""Below this elevation, sunlight says little of the cloud."""


class Surface(NamedTuple):
    """The air's `temperature` [K], the `cloud` cover, the `albedo` at noon and the `bowen_ratio`."""

    temperature: Array
    cloud: Array
    albedo: Array
    bowen_ratio: Array

    def net_radiation(self, elevation: Array, measured: Array | float = jnp.nan) -> Array:
        r"""$R_n = ((1 - \alpha) R + 5.31 \cdot 10^{-13} T^6 - \sigma T^4 + 60 n) / 1.12$ [W/m2].

        The sunlight $R$ is `measured`, or where that is NaN, estimated. The albedo rises as the sun sinks:
        $\alpha = \alpha_0 + (1 - \alpha_0) \exp(-0.1 \phi - (1 - \alpha_0)^2 / 2)$.
        """
        estimated = solar_radiation(jnp.sin(jnp.deg2rad(elevation)), self.cloud)
        sunlight, dark = jnp.where(jnp.isnan(measured), estimated, measured), 1 - self.albedo
        absorbed = jnp.where(elevation > 0, dark * (1 - jnp.exp(-0.1 * jnp.abs(elevation) - dark**2 / 2)), 0.0)
        emitted = self.temperature**4 * (5.67e-8 - 5.31e-13 * self.temperature**2)
        return (absorbed * sunlight - emitted + 60 * self.cloud) / 1.12

    def heat_flux(self, elevation: Array, measured: Array | float = jnp.nan) -> Array:
        r"""$H = \max(0.1, 0.9 R_n / (1 + 1/B))$ [W/m2] while the sun is up and $R_n > 0$, and otherwise 0."""
        net = self.net_radiation(elevation, measured)
        return jnp.where((elevation > 0) & (net > 0), jnp.maximum(0.1, 0.9 * net / (1 + 1 / self.bowen_ratio)), 0.0)

    def critical_elevation(self) -> Array:
        """At which the net radiation is 0. It rises with the sun, so 50 bisections reach any precision."""

        def halve(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
            gains = fixed.net_radiation(middle := sum(ends) / 2) > 0  # type: ignore[arg-type]
            return jnp.where(gains, ends[0], middle), jnp.where(gains, middle, ends[1])

        fixed, ones = jax.lax.stop_gradient(self), jnp.ones_like(self.temperature)
        found = jax.lax.fori_loop(0, 50, halve, (ones, 90 * ones))[1]
        # A Newton step gives the root its derivative.
        slope, inside = jax.jvp(fixed.net_radiation, (found,), (ones,))[1], (found > 1.75) & (found < 90)
        return found - jnp.where(inside, self.net_radiation(found) / jnp.where(inside, slope, 1.0), 0.0)


def sun_elevation(hour: Numbers, day_of_year: Numbers, longitude: Numbers, latitude: Numbers) -> Array:
    """At an `hour` in UTC, by the series that AERMET has for the sun's longitude and the time of its noon.

    It differs from `sine_of_elevation` by tenths of a degree, which is enough to move single hours around sunrise.
    """
    season = 0.0172028 * (day_of_year - 1)
    waves = jnp.sin(season), jnp.cos(season), jnp.sin(2 * season), jnp.cos(2 * season)
    ecliptic = 279.9348 + sum(map(mul, (1.914827, -0.079525, 0.019938, -0.00162), waves))
    noon = 12 + sum(map(mul, (0.12357, -0.004289, 0.153809, 0.060783), waves))
    declination, north = jnp.arcsin(0.39785 * jnp.sin(season + jnp.deg2rad(ecliptic))), jnp.deg2rad(latitude)
    angle = jnp.deg2rad(15 * (hour - noon) + longitude)
    sine = jnp.sin(declination) * jnp.sin(north) + jnp.cos(declination) * jnp.cos(north) * jnp.cos(angle)
    return jnp.rad2deg(jnp.arcsin(jnp.clip(sine, -1, 1)))


def cloud_from_sunlight(elevation: Array, sunlight: Array) -> Array:
    r"""The $n$ at which `solar_radiation` is the measured `sunlight` [W/m2], or NaN in a low sun."""
    known = (elevation > LOW_SUN) & (sunlight == sunlight)
    clear = solar_radiation(jnp.sin(jnp.deg2rad(jnp.maximum(elevation, LOW_SUN))), 0.0)
    power = jnp.clip((1 - jnp.where(known, sunlight, 0.0) / clear) / 0.75, 1e-12, 1.0)
    return jnp.where(known, power ** (1 / 3.4), jnp.nan)
