"""The top of a stack in each hour: its fluxes, its downwash and its rise in air of constant density."""

import jax.numpy as jnp
from jax import Array

from jaxplume.physics.aermod.column import Air, Column
from jaxplume.physics.aermod.profiles import DRY_LAPSE_RATE, GRAVITY
from jaxplume.physics.model import Spot
from jaxplume.runtime.pytree import Floats, Pytree


class StackTop(Pytree):
    """A stack in one hour's weather.

    Attributes:
        height: The stack's height [m].
        release: That height less the downwash at its tip [m].
        air: The air at the top, with AERMOD's least values.
        buoyancy: The flux of buoyancy F_b [m4/s3].
        momentum: The flux of momentum F_m [m4/s2].
    """

    height: Array
    release: Array
    air: Air
    buoyancy: Array
    momentum: Array

    @property
    def final_distance(self) -> Array:
        """The distance of the final rise [m] is $49 F_b^{5/8}$ below $F_b = 55$, and $119 F_b^{2/5}$ above."""
        return jnp.where(self.buoyancy < 55, 49 * power(self.buoyancy, 5 / 8), 119 * power(self.buoyancy, 2 / 5))

    def rise(self, distance: Array, wind: Array, entrainment: Floats) -> Array:
        r"""Briggs's rise [m], $\Delta h^3 = 3 F_m x / \beta^2 u^2 + 3 F_b x^2 / 2 \beta^2 u^3$, with no limit."""
        time = distance / wind
        return power(3 * time * (self.momentum + self.buoyancy * time / 2) / (entrainment**2 * wind), 1 / 3)


def stack_top(column: Column, spot: Spot) -> StackTop:
    r"""$F_b = g w_s d^2 (T_s - T_a) / 4 T_s$, $F_m = w_s^2 d^2 T_a / 4 T_s$, and a downwash of $2 d (1.5 - w_s/u)$.

    A negative exit temperature is an excess over the air's, and 0 is an excess of 1e-5 K. That excess is carried
    on its own, since float32 would lose it in T_s.
    """
    assert spot.exit_temperature is not None
    assert spot.exit_velocity is not None
    assert spot.diameter is not None
    air = column.at(spot.height).floored()
    ambient = air.theta - column.warming - DRY_LAPSE_RATE * spot.height
    given = spot.exit_temperature
    excess = jnp.where(given > 0, jnp.maximum(given - ambient, 0.0), jnp.where(given < 0, -given, 1e-5))
    velocity = jnp.maximum(spot.exit_velocity, 1e-5)
    diameter = jnp.maximum(spot.diameter, 1e-5)
    flow = velocity * diameter**2 / (4 * (ambient + excess))
    downwash = 2 * diameter * jnp.maximum(1.5 - velocity / air.wind, 0.0)
    return StackTop(
        height=jnp.asarray(spot.height + jnp.zeros_like(ambient)),
        release=jnp.maximum(spot.height - downwash, 0.0),
        air=air,
        buoyancy=jnp.maximum(GRAVITY * flow * excess, 1e-10),
        momentum=jnp.maximum(velocity * flow * ambient, 1e-10),
    )


def power(base: Array, exponent: float) -> Array:
    """A power of a positive `base`. On a CPU, exp and log together are quicker than `**`."""
    return jnp.exp(exponent * jnp.log(base))
