"""The wind above the surface layer: an Ekman spiral of constant diffusivity, with the thermal wind.

Walcek proposes this estimate of the shear and gives no formulas; these are derived for this project.
Horizontal vectors are complex numbers, east + i north.
"""

import math

import jax.numpy as jnp
from jax import Array

from jaxplume.runtime.pytree import Floats

_EARTH_ROTATION = 7.292e-5
"""The earth's angular speed [radians/s]."""

_BUOYANCY = 9.81 / 288
"""Gravity over a typical temperature of the air, g / T_0 [m/s2/K]."""


def coriolis(latitude: float) -> float:
    r"""The Coriolis parameter $f = 2 \Omega \sin(latitude)$ [1/s], for a `latitude` in degrees north."""
    return 2 * _EARTH_ROTATION * math.sin(math.radians(latitude))


def ekman_wind(
    surface_wind: Array, friction_velocity: Floats, diffusivity: Floats, f: float, gradient: Array, z: Floats
) -> tuple[Array, Array]:
    r"""The wind W [m/s] at `z` [m] above the level of the `surface_wind` $W_a$, and its cross-wind shear [1/s].

    $$W = W_a + S z + (u_*^2 \hat e / K - S) \frac{1 - e^{-mz}}m, \qquad m = (1 \pm i) \sqrt{|f| / 2K},
    \qquad S = \frac{i g}{f T_0} \nabla T, \qquad \Lambda = \mathrm{Im}(\overline W \, dW/dz) / |W|$$

    The stress at the surface is along $\hat e = W_a / |W_a|$, the sign in m is that of f, and `gradient` is
    the horizontal one of temperature [K/m].
    """
    m = complex(1, math.copysign(1, f)) * jnp.sqrt(abs(f) / (2 * diffusivity))
    thermal = 1j * _BUOYANCY / f * gradient
    friction = friction_velocity**2 / diffusivity * surface_wind / jnp.abs(surface_wind) - thermal
    decay = jnp.exp(-m * z)
    wind = surface_wind + thermal * z + friction * (1 - decay) / m
    return wind, jnp.imag(jnp.conj(wind) * (thermal + friction * decay)) / jnp.abs(wind)
