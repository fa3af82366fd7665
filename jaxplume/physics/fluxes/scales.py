"""The friction velocity and the Obukhov length, from the wind and the flux of heat."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxplume.physics.root import rising_root
from jaxplume.physics.surface_layer import KARMAN, psi

GRAVITY = 9.80655
"""The acceleration of gravity [m/s2], as AERMET has it."""


class Mast(NamedTuple):
    """The `wind` [m/s] at a `height` [m] over the `roughness` [m], in air of this `temperature` [K].

    A `flux` is that of heat, over the air's density and heat capacity [K m/s]. It is positive upwards.
    """

    wind: Array
    height: Array
    roughness: Array
    temperature: Array

    def obukhov_length(self, u_star: Array, flux: Array) -> Array:
        r"""The Obukhov length $L = -T u_*^3 / (\kappa g F)$ [m]."""
        return -self.temperature * u_star**3 / (KARMAN * GRAVITY * flux)

    def flux(self, u_star: Array, length: Array) -> Array:
        """The flux [K m/s] that gives this Obukhov `length` [m]. The formula stays the same if L and F are swapped."""
        return self.obukhov_length(u_star, length)

    def u_star_from_length(self, length: Array) -> Array:
        r"""The friction velocity $u_* = \kappa U / (\ln(z/z_0) - \psi(z/L) + \psi(z_0/L))$ [m/s]."""
        shape = jnp.log(self.height / self.roughness) - psi(self.height / length) + psi(self.roughness / length)
        return KARMAN * self.wind / shape

    def convective_u_star(self, flux: Array) -> Array:
        """The u* [m/s] that agrees with its own Obukhov length under an upward `flux`, or NaN if none is found."""

        def residual(log_u_star: Array) -> Array:
            length = jnp.minimum(self.obukhov_length(jnp.exp(log_u_star), flux), -1e-4)
            return log_u_star - jnp.log(self.u_star_from_length(length))

        neutral = KARMAN * self.wind / jnp.log(self.height / self.roughness)
        return jnp.exp(rising_root(residual, jnp.log(neutral)))

    def stable_scales(self, theta_0: Array, adjusted: Array) -> tuple[Array, Array]:
        r"""$u_*$ [m/s] and $\theta_*$ [K], after Venkatram (1980), or if `adjusted` after Qian and Venkatram (2011).

        With the drag $C$, the critical wind $U_c$ and $q = U_c / U$, $\theta_* = \theta_0 / \max(1, q)$. Then
        $u_* = C U (1 + \sqrt{1 - q^2}) / 2$, or $\max(C U_c / 4, C U (1 + e^{-q^2/2}) / (2 (1 - e^{-2/q})))$.
        """
        beta, height, drag = self._profile(adjusted)
        critical = 2 * jnp.sqrt(
            beta * (height - adjusted * self.roughness) * GRAVITY * theta_0 / self.temperature / drag
        )
        q = critical / self.wind
        usual = 1 + jnp.where(q < 1, jnp.sqrt(jnp.where(q < 1, 1 - q**2, 1.0)), 0.0)
        raised = jnp.maximum(q / 2, (1 + jnp.exp(-(q**2) / 2)) / -jnp.expm1(-2 / q))
        u_star = drag * self.wind / 2 * jnp.where(adjusted, raised, usual)
        return u_star, theta_0 / jnp.maximum(1, q)

    def u_star_carrying(self, flux: Array, adjusted: Array) -> tuple[Array, Array]:
        r"""The largest root of $u^3 - C U u^2 - \beta z' g F C / T = 0$ [m/s], and whether there is one.

        If the wind cannot carry the `flux`, it is the double root at which it just could, $2 C U / 3$.
        """
        beta, height, drag = self._profile(adjusted)
        neutral = drag * self.wind
        cosine = 1 + 13.5 * beta * height * GRAVITY * flux * drag / (self.temperature * neutral**3)
        angle = jnp.arccos(jnp.clip(cosine, -1 + 1e-6, 1 - 1e-6))
        return neutral / 3 * (1 + 2 * jnp.cos(angle / 3)), cosine > -1

    def _profile(self, adjusted: Array) -> tuple[Array, Array, Array]:
        """The slope beta, the height z' above any displacement [m], and the drag C."""
        height = self.height - 5 * adjusted * self.roughness
        return jnp.where(adjusted, 4.7, 5.0), height, KARMAN / jnp.log(height / self.roughness)
