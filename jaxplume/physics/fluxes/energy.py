"""The surface's balance of energy, after Holtslag and van Ulden (1983). The sun's elevation is in degrees."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxplume.physics.sun import sine_from_angles, solar_radiation
from jaxplume.runtime.pytree import Floats, Numbers

LOW_SUN = 10.0
"""Below this elevation [degrees], sunlight says little of the cloud."""

_BISECTIONS = 50
"""So many halve 90 degrees to the precision of float64."""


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
        sunlight = jnp.where(jnp.isnan(measured), estimated, measured)
        absorbed_at_noon = 1 - self.albedo
        glancing = jnp.exp(-0.1 * jnp.abs(elevation) - absorbed_at_noon**2 / 2)
        absorbed = jnp.where(elevation > 0, absorbed_at_noon * (1 - glancing), 0.0)
        emitted = self.temperature**4 * (5.67e-8 - 5.31e-13 * self.temperature**2)
        return (absorbed * sunlight - emitted + 60 * self.cloud) / 1.12

    def heat_flux(self, elevation: Array, measured: Array | float = jnp.nan) -> Array:
        r"""$H = \max(0.1, 0.9 R_n / (1 + 1/B))$ [W/m2] while the sun is up and $R_n > 0$, and otherwise 0."""
        net = self.net_radiation(elevation, measured)
        return jnp.where((elevation > 0) & (net > 0), jnp.maximum(0.1, 0.9 * net / (1 + 1 / self.bowen_ratio)), 0.0)

    def critical_elevation(self) -> Array:
        """The sun's elevation [degrees] at which the net radiation is 0, by bisection."""
        fixed = jax.lax.stop_gradient(self)
        ones = jnp.ones_like(self.temperature)

        def halve(_: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
            low, high = bracket
            middle = (low + high) / 2
            gains = fixed.net_radiation(middle) > 0
            return jnp.where(gains, low, middle), jnp.where(gains, middle, high)

        _, root = jax.lax.fori_loop(0, _BISECTIONS, halve, (ones, 90 * ones))
        # A Newton step gives the root its derivative. Below 1.75 degrees there is no sunlight, and so no slope.
        _, slope = jax.jvp(fixed.net_radiation, (root,), (ones,))
        inside = (root > 1.75) & (root < 90)
        return root - jnp.where(inside, self.net_radiation(root) / jnp.where(inside, slope, 1.0), 0.0)


def sun_elevation(hour: Numbers, day_of_year: Numbers, longitude: Numbers, latitude: Numbers) -> Array:
    """The sun's elevation [degrees] at an `hour` in UTC, by AERMET's series for its longitude and the time of noon.

    It differs from `sine_of_elevation` by tenths of a degree, which is enough to move single hours around sunrise.
    """
    season = 0.0172028 * (day_of_year - 1)
    waves = jnp.sin(season), jnp.cos(season), jnp.sin(2 * season), jnp.cos(2 * season)

    def series(*amplitudes: float) -> Floats:
        return sum(amplitude * wave for amplitude, wave in zip(amplitudes, waves, strict=True))

    longitude_offset = 279.9348 + series(1.914827, -0.079525, 0.019938, -0.00162)
    noon = 12 + series(0.12357, -0.004289, 0.153809, 0.060783)
    declination = jnp.arcsin(0.39785 * jnp.sin(season + jnp.deg2rad(longitude_offset)))
    hour_angle = jnp.deg2rad(15 * (hour - noon) + longitude)
    sine = sine_from_angles(declination, jnp.deg2rad(latitude), hour_angle)
    return jnp.rad2deg(jnp.arcsin(jnp.clip(sine, -1, 1)))


def cloud_from_sunlight(elevation: Array, sunlight: Array) -> Array:
    """The cloud cover at which `solar_radiation` is the measured `sunlight` [W/m2], or NaN in a low sun."""
    known = (elevation > LOW_SUN) & ~jnp.isnan(sunlight)
    clear_sky = solar_radiation(jnp.sin(jnp.deg2rad(jnp.maximum(elevation, LOW_SUN))), 0.0)
    dimming = 1 - jnp.where(known, sunlight, 0.0) / clear_sky
    return jnp.where(known, jnp.clip(dimming / 0.75, 1e-12, 1.0) ** (1 / 3.4), jnp.nan)
