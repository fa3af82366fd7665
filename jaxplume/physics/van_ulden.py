"""The theory behind the near-surface spreads: van Ulden's (1978) plume and Eckman's (1994) lateral spread.

Equation numbers are those of Venkatram et al. (2013). The source is on the ground.
"""

from dataclasses import KW_ONLY

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln

from jaxplume.physics.coupling import gaussian
from jaxplume.physics.model import PointModel, Spot
from jaxplume.physics.plume import PLUME_START, held_distance, wind_frame
from jaxplume.physics.surface_layer import KARMAN, WIND_FLOOR, SurfaceLayer, surface_layer, wind_speed
from jaxplume.physics.weather import Weather
from jaxplume.runtime.pytree import Floats, Mask, Numbers, Pytree, static

_STEPS = 12
"""The number of Runge-Kutta steps from the source to a receptor."""

_RUNGE_KUTTA = ((0.0, 1 / 6, 0.5), (0.5, 1 / 3, 0.5), (0.5, 1 / 3, 1.0), (1.0, 1 / 6, 0.0))
"""The classical method's stages: each one's place in the step, its weight, and how far ahead the next one looks."""

_LOG_HEIGHTS = (-5.0, 1.75, 19)
"""The range and number of the levels ln(z / mean height) over which the wind is averaged."""


class GroundPlume(Pytree):
    """Van Ulden's plume at some distance.

    Attributes:
        mean_height: The plume's mean height above the ground [m].
        wind: The wind averaged over the plume [m/s].
        shape: The exponent s of the vertical profile.
        sigma_y: Eckman's lateral spread [m].
    """

    mean_height: Array
    wind: Array
    shape: Floats
    sigma_y: Array

    @property
    def sigma_z(self) -> Array:
        r"""Equation 16 [m], $\sigma_z = \bar z \sqrt{\Gamma(3/s) / \Gamma(1/s) B^2}$."""
        return self.mean_height * jnp.sqrt(_gamma_ratio(3, self.shape)) / _gamma_ratio(2, self.shape)

    def crosswind_integral(self, z: Numbers) -> Array:
        r"""Equations 12 and 14 [s/m2], at the height `z` [m].

        $$\frac{C^y}Q = \frac A{\bar U \bar z} e^{-(B z / \bar z)^s}, \quad B = \frac{\Gamma(2/s)}{\Gamma(1/s)},
        \quad A = \frac{s B}{\Gamma(1/s)}$$
        """
        b = _gamma_ratio(2, self.shape)
        decay = (b * jnp.maximum(z, 1e-12) / self.mean_height) ** self.shape
        return self.shape * b * jnp.exp(-gammaln(1 / self.shape) - decay) / (self.wind * self.mean_height)


class VanUlden(PointModel):
    """Van Ulden's plume in the similarity profiles, with no meander and no lid.

    Attributes:
        s: The exponent of the vertical profile.
        vertical: A factor on the diffusivity.
        lateral: A factor on the lateral spread.
        displacement_ratio: The displacement height over the roughness length.
    """

    s: Floats = 1.5
    vertical: Floats = 1.0
    lateral: Floats = 1.0
    _: KW_ONLY
    displacement_ratio: float = static(default=5.0)

    uses = ("convective_velocity", "sigma_v")

    def requirements(self, met: Weather) -> dict[str, Mask]:
        """The requirements of the surface layer, without the mixing height."""
        return super().requirements(met.replace(mixing_height=jnp.inf))

    def air(self, met: Weather) -> SurfaceLayer:
        """The surface layer, with no lid."""
        return surface_layer(met.replace(mixing_height=jnp.inf), self.displacement_ratio)

    def unit_concentration(self, air: SurfaceLayer, spot: Spot) -> Array:
        r"""$C/Q = G(y; \sigma_y) C^y / Q$ [s/m3]."""
        x, y = wind_frame(air.bearing, spot.east, spot.north)
        plume = self.plume(air, spot.height, held_distance(x))
        return jnp.where(x >= PLUME_START, plume.crosswind_integral(spot.z) * gaussian(y, plume.sigma_y), 0.0)

    def details(self, air: SurfaceLayer, spot: Spot, emission: Array) -> dict[str, Array]:
        """The plume's wind, height and spreads."""
        x, _ = wind_frame(air.bearing, spot.east, spot.north)
        plume = self.plume(air, spot.height, held_distance(x))
        return {name: getattr(plume, name) for name in ("wind", "mean_height", "sigma_y", "sigma_z")}

    def plume(self, air: SurfaceLayer, height: Numbers, distance: Array) -> GroundPlume:
        r"""Equations 18 and 27, by Runge-Kutta steps that are even in ln(x + 10 z) from $z = \max(z_s, d + 2 z_0)$.

        $$\frac{d\bar z}{dx} = s B^s \frac{K(\bar z)}{U(\bar z) \bar z}, \qquad \frac{d\sigma_y}{dx} =
        \frac{\sigma_v}{\bar U}, \qquad K = \kappa u_* z / \phi$$

        Here $\phi = 1 + 5 z/L$ in stable air, and otherwise $(1 - 16 z/L)^{-1/2}$.
        """
        start = jnp.maximum(height, air.displacement + WIND_FLOOR * air.roughness)
        span = jnp.log1p(distance / (10 * start))
        growth = self.vertical * self.s * _gamma_ratio(2, self.s) ** self.s * KARMAN * air.friction_velocity

        def stage(carry: tuple[Array, Array], step: Array) -> tuple[tuple[Array, Array], None]:
            """`total` holds ln z and sigma_y so far. `trial` holds ln z at the step's start and at this stage."""
            total, trial = carry
            progress, weight, ahead = step
            z = jnp.exp(trial[1])
            step_length = 10 * start * jnp.exp(span * progress) * span / _STEPS
            zeta = z / jnp.abs(air.obukhov_length)
            rise = step_length * growth * jnp.where(air.stable, 1 / (1 + 5 * zeta), jnp.sqrt(1 + 16 * zeta))
            rise /= wind_speed(air, z) * z
            widening = step_length * air.sigma_v / self._mean_wind(air, z)
            total += weight * jnp.stack([rise, widening])
            base = jnp.where(ahead > 0, trial[0], total[0])
            return (total, jnp.stack([base, base + ahead * rise])), None

        stages = [((step + at) / _STEPS, weight, ahead) for step in range(_STEPS) for at, weight, ahead in _RUNGE_KUTTA]
        first = jnp.log(start) + 0 * span
        carry = jnp.stack([first, 0 * first]), jnp.stack([first, first])
        carry, _ = jax.lax.scan(jax.checkpoint(stage), carry, jnp.asarray(stages, span.dtype))
        log_height, sigma_y = carry[0]
        centre = jnp.exp(log_height)
        return GroundPlume(centre, self._mean_wind(air, centre), self.s, self.lateral * sigma_y)

    def _mean_wind(self, air: SurfaceLayer, centre: Array) -> Array:
        """The wind weighted by the concentration, which conserves mass. For a power law it is equation 17."""
        levels = jnp.exp(jnp.linspace(*_LOG_HEIGHTS, dtype=centre.dtype))
        weights = levels * jnp.exp(-((_gamma_ratio(2, self.s) * levels) ** self.s))
        weights = weights.at[0].multiply(1 / (1 - levels[0] / levels[1]))  # For all levels below the first.
        winds = wind_speed(air, levels.reshape(-1, *[1] * centre.ndim) * centre)
        return jnp.tensordot(weights / weights.sum(), winds, 1, precision="highest")


def power_law_plume(
    distance: Numbers, *, wind: Numbers, p: Floats, diffusivity: Numbers, n: Floats, sigma_v: Numbers
) -> GroundPlume:
    r"""The exact solution of $U \partial_x C = \partial_z K \partial_z C$ for $U = U_1 z^p$ and $K = K_1 z^n$.

    $$s = p - n + 2, \qquad \bar z = B (s^2 K_1 x / U_1)^{1/s}, \qquad
    \bar U = U(\bar z) \frac{\Gamma((p+1)/s)}{\Gamma(1/s) B^p}, \qquad \sigma_y = \frac{\sigma_v x}{(1 - p/s) \bar U}$$

    Args:
        distance: The distance downwind [m].
        wind: The wind at a height of 1 m [m/s].
        p: The wind's exponent.
        diffusivity: The diffusivity at a height of 1 m [m2/s].
        n: The diffusivity's exponent, below 2.
        sigma_v: The crosswind turbulence [m/s].
    """
    s = p - n + 2
    depth = jnp.asarray(s**2 * diffusivity * distance / wind) ** (1 / s)
    mean_wind = wind * depth**p * _gamma_ratio(p + 1, s)
    centre = _gamma_ratio(2, s) * depth
    sigma_y = jnp.asarray(sigma_v * distance / ((1 - p / s) * mean_wind))
    return GroundPlume(centre, mean_wind, s, sigma_y)


def _gamma_ratio(top: Floats, s: Floats) -> Array:
    """The ratio Gamma(top / s) / Gamma(1 / s)."""
    return jnp.exp(gammaln(top / s) - gammaln(1 / s))


MODELS = {"van-ulden": VanUlden}
