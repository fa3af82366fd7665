"""The wind profile and the crosswind turbulence of the surface layer, as R-LINE 1.2 has them."""

from dataclasses import field

import jax
import jax.numpy as jnp
from jax import Array

from jaxplume.physics.weather import Weather, usable
from jaxplume.runtime.pytree import Floats, Numbers, Pytree, as_floats

KARMAN = 0.4
"""Von Karman's constant."""

WIND_FLOOR = 2.0
"""The wind is held constant below this many roughness lengths above the displacement height."""

NO_LID = 1e7
"""The mixing height [m] of a period that has none."""

_NEUTRAL = 1e12
"""The largest size of an Obukhov length [m]. It stands for infinity, which would spoil gradients."""

# Stands in for calm and missing periods, so that their codes and NaNs reach no gradient.
_HARMLESS = Weather(
    wind_speed=1.0,
    wind_direction=0.0,
    wind_height=10.0,
    friction_velocity=0.1,
    obukhov_length=20.0,
    roughness=0.1,
    mixing_height=1000.0,
    sigma_v=0.3,
)


class SurfaceLayer(Pytree):
    """Weather as the equations use it. Every field is finite, also for calm and missing periods.

    Attributes:
        friction_velocity: The friction velocity u* [m/s].
        obukhov_length: The Obukhov length L [m].
        roughness: The roughness length z0 [m].
        displacement: The displacement height d [m].
        mixing_height: The depth of the mixed layer [m].
        sigma_v: The crosswind turbulence [m/s].
        bearing: The bearing from which the wind blows [radians, clockwise from north].
        wind_scale: The measured wind over the profile's shape at its height, U_ref / F(z_ref) [m/s].
        psi_ground: The stability correction at the ground, psi(z0 / L).
        coefficients: Whatever else a family of spreads derives from the weather.
        columns: The user's own values that the family names in its `columns`, by name.
    """

    friction_velocity: Array
    obukhov_length: Array
    roughness: Array
    displacement: Array
    mixing_height: Array
    sigma_v: Array
    bearing: Array
    wind_scale: Array
    psi_ground: Array
    coefficients: tuple[Array, ...] = ()
    columns: dict[str, Array] = field(default_factory=dict)

    @property
    def stable(self) -> Array:
        """Whether L is positive."""
        return self.obukhov_length > 0

    @property
    def floor_height(self) -> Array:
        """Below this [m], the wind is held constant."""
        return self.displacement + WIND_FLOOR * self.roughness


def surface_layer(met: Weather, displacement_ratio: float) -> SurfaceLayer:
    """The surface layer of each period, with d = `displacement_ratio` z0."""
    met = as_floats(_HARMLESS.replace(**{name: getattr(met, name) for name in _HARMLESS.leaves()}))
    is_usable = usable(met)
    met = jax.tree.map(lambda given, stand_in: jnp.where(is_usable, given, stand_in), met, _HARMLESS)
    length = jnp.clip(met.obukhov_length, -_NEUTRAL, _NEUTRAL)
    air = SurfaceLayer(
        friction_velocity=met.friction_velocity,
        obukhov_length=length,
        roughness=met.roughness,
        displacement=displacement_ratio * met.roughness,
        mixing_height=jnp.minimum(met.mixing_height, NO_LID),
        sigma_v=crosswind_turbulence(met),
        bearing=jnp.deg2rad(met.wind_direction),
        wind_scale=jnp.ones_like(length),
        psi_ground=psi(met.roughness / length),
    )
    return air.replace(wind_scale=met.wind_speed / wind_speed(air, met.wind_height))


def crosswind_turbulence(met: Weather) -> Array:
    r"""Crosswind turbulence [m/s]: as measured, or else

    $$\sigma_v = \max(0.2, \sqrt{(0.6 w_*)^2 + (1.9 u_*)^2}).$$
    """
    convective = jnp.where(met.convective_velocity > 0, met.convective_velocity, 0.0)
    estimate = jnp.maximum(0.2, jnp.sqrt((0.6 * convective) ** 2 + (1.9 * met.friction_velocity) ** 2))
    return jnp.where(jnp.isnan(met.sigma_v), estimate, met.sigma_v)


def wind_speed(air: SurfaceLayer, height: Numbers, floor: Floats = WIND_FLOOR) -> Array:
    r"""The wind [m/s] at `height` [m], by Monin-Obukhov similarity through the measured wind.

    $$U = U_{ref} F(z) / F(z_{ref}), \quad F = \ln(h/z_0) - \psi(h/L) + \psi(z_0/L),$$

    with $h = \max(z - d, 2 z_0)$, where `floor` is the 2.
    """
    above = jnp.maximum(height - air.displacement, floor * air.roughness)
    return air.wind_scale * (jnp.log(above / air.roughness) - psi(above / air.obukhov_length) + air.psi_ground)


def psi(zeta: Numbers) -> Array:
    r"""The stability correction of the wind profile at $\zeta = z/L$.

    In stable air $\psi = -17 (1 - e^{-0.29 \zeta})$. Otherwise, with $\mu = (1 - 16 \zeta)^{1/4}$,

    $$\psi = 2 \ln\frac{1+\mu}2 + \ln\frac{1+\mu^2}2 - 2 \arctan\mu + \frac\pi2.$$
    """
    stable = zeta > 0
    mu = jnp.sqrt(jnp.sqrt(1 - 16 * jnp.where(stable, 0.0, zeta)))
    unstable = jnp.log((1 + mu) ** 2 * (1 + mu**2) / 8) - 2 * _arctan_of_fraction((mu - 1) / (mu + 1))
    return jnp.where(stable, -17 * (1 - jnp.exp(-0.29 * jnp.where(stable, zeta, 0.0))), unstable)


def psi_heat(zeta: Numbers) -> Array:
    r"""The stability correction of the temperature profile: `psi` if stable, and else $2 \ln((1 + \mu^2) / 2)$."""
    return jnp.where(zeta > 0, psi(zeta), 2 * jnp.log((1 + jnp.sqrt(1 - 16 * jnp.minimum(zeta, 0.0))) / 2))


def _arctan_of_fraction(tangent: Array) -> Array:
    """The arctangent of 0 to 1, to rounding: halve the angle, then sum its series.

    XLA does not vectorise `arctan` on a CPU, where it would take most of the coupled solve's time.
    """
    half = tangent / (1 + jnp.sqrt(1 + tangent**2))
    series = jnp.zeros_like(half)
    terms = 19 if half.dtype == jnp.float64 else 8
    for term in reversed(range(terms)):
        series = 1 / (2 * term + 1) - half**2 * series
    return 2 * half * series
