"""The spreads of Venkatram et al. (2013), Atmospheric Environment 77, 846-855."""

import jax.numpy as jnp
from jax import Array

from jaxplume.physics.model import PlumeModel
from jaxplume.physics.surface_layer import SurfaceLayer
from jaxplume.runtime.pytree import Floats


class NearSurface(PlumeModel):
    """The near-surface spreads. The defaults are those of the paper's equations 30 and 31, and of R-LINE.

    Attributes:
        a: The rate of vertical growth in neutral air.
        b_s: How much stable air slows the vertical growth.
        b_u: How much unstable air speeds up the vertical growth.
        c: The ratio of lateral to vertical growth in neutral air, in units of sigma_v over u*.
        d_s: How much stable air raises that ratio.
        d_u: How much unstable air lowers that ratio.
    """

    a: Floats = 0.57
    b_s: Floats = 3.0
    b_u: Floats = 1.5
    c: Floats = 1.6
    d_s: Floats = 2.5
    d_u: Floats = 1.0

    def vertical_spread(self, distance: Array, wind: Array, air: SurfaceLayer) -> Array:
        r"""Equations 24 and 26 [m], with $r = u_*/U_e$.

        $$\sigma_{zt} = \frac{a r x}{1 + b_s r (x/L)^{2/3}} \quad (L > 0), \qquad
        \sigma_{zt} = a r x (1 + b_u r x / |L|) \quad (L < 0)$$
        """
        ratio = air.friction_velocity / wind
        scaled = distance / jnp.abs(air.obukhov_length)
        # On a CPU, exp and log together are quicker than a power.
        damping = 1 + self.b_s * ratio * jnp.exp(2 / 3 * jnp.log(scaled))
        return self.a * ratio * distance * jnp.where(air.stable, 1 / damping, 1 + self.b_u * ratio * scaled)

    def lateral_spread(self, distance: Array, wind: Array, growth: Array, air: SurfaceLayer) -> Array:
        r"""Equation 29 [m], with $g$ the vertical growth.

        $$\sigma_{yt} = c \frac{\sigma_v}{u_*} g (1 + d_s g / L) \quad (L > 0), \qquad
        \sigma_{yt} = c \frac{\sigma_v}{u_*} g (1 + d_u g / |L|)^{-1/2} \quad (L < 0)$$
        """
        scaled = growth / jnp.abs(air.obukhov_length)
        stability = jnp.where(air.stable, 1 + self.d_s * scaled, 1 / jnp.sqrt(1 + self.d_u * scaled))
        return self.c * air.sigma_v / air.friction_velocity * growth * stability


MODELS = {"near-surface": NearSurface}

CONSTANTS = {
    "venkatram2013": NearSurface(),
    # AERMOD also changed the wind and the meander, so its constants alone do not reproduce it.
    "aermod2023": NearSurface(a=0.7, b_s=1.5, b_u=1.0, c=1.4, d_s=1.5, d_u=2.5),
    # What `jaxplume calibrate` gives for Prairie Grass and Idaho Falls.
    "refit": NearSurface(a=0.4942, b_s=1.935, b_u=1.85, c=1.794, d_s=0.8691, d_u=5.302),
    # For all of Prairie Grass and Idaho Falls, with flagged rows dropped and only the lateral constants free.
    "refit-lateral": NearSurface(c=1.391, d_s=2.543, d_u=2.835, least_sigma_v=0.2),
}
