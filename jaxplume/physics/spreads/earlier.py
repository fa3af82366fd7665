"""The earlier spreads against which Venkatram et al. (2013) compare theirs: their equations 2 and 3."""

import math

import jax.numpy as jnp
from jax import Array

from jaxplume.physics.model import PlumeModel
from jaxplume.physics.surface_layer import NO_LID, SurfaceLayer
from jaxplume.runtime.pytree import Floats


class Earlier(PlumeModel):
    """The earlier spreads in the coupled framework. The paper gives their constants no names; these are ours.

    Attributes:
        a: The rate of vertical growth in neutral air.
        b_s: How much stable air slows the vertical growth.
        b_u: How much unstable air speeds up the vertical growth.
        c: The rate of lateral growth near the source.
        d: How much travel time slows the lateral growth.
    """

    a: Floats = math.sqrt(2 / math.pi)
    b_s: Floats = 0.7
    b_u: Floats = 0.0006
    c: Floats = 1.0
    d: Floats = 78.0

    def vertical_spread(self, distance: Array, wind: Array, air: SurfaceLayer) -> Array:
        r"""Equation 2 [m].

        $$\sigma_{zt} = a \frac{u_* x}{U} (1 + b_s x / L)^{-1/3} \quad (L > 0), \qquad
        \sigma_{zt} = a \frac{u_* x}{U} (1 + b_u x^2 / L^2)^{1/2} \quad (L < 0)$$
        """
        scaled = distance / jnp.abs(air.obukhov_length)
        stable = jnp.exp(-jnp.log(1 + self.b_s * scaled) / 3)
        unstable = jnp.sqrt(1 + self.b_u * scaled**2)
        return self.a * air.friction_velocity * distance / wind * jnp.where(air.stable, stable, unstable)

    def lateral_spread(self, distance: Array, wind: Array, growth: Array, air: SurfaceLayer) -> Array:
        r"""Equation 3 [m], $\sigma_{yt} = c \frac{\sigma_v x}{U} (1 + d X)^{-0.3}$ with $X = \sigma_v x / U z_i$.

        Without a mixing height, $z_i = 2300 u_*^{3/2}$, the mechanical one of EPA's Idaho Falls case.
        """
        estimate = 2300 * air.friction_velocity * jnp.sqrt(air.friction_velocity)
        lid = jnp.where(air.mixing_height < NO_LID, air.mixing_height, estimate)
        travel = air.sigma_v * distance / wind
        return self.c * travel * jnp.exp(-0.3 * jnp.log(1 + self.d * travel / lid))


MODELS = {"earlier": Earlier}
