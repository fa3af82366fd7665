"""The top of a stack in each hour: its fluxes, its downwash and its rise in air of constant density.

A volume and an element of an area have a top too, from which nothing rises.
"""

import math
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxplume.physics.aermod.column import Air, Column
from jaxplume.physics.aermod.mast import DRY_LAPSE_RATE
from jaxplume.physics.aermod.profiles import GRAVITY
from jaxplume.physics.model import Spot
from jaxplume.runtime.pytree import Floats, Numbers, Pytree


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

    rises: ClassVar[bool] = True

    trials: ClassVar[int] = 1
    """In a mixed layer, the trial spreads are found so many times, each with the last one's effective sigma_w."""

    @property
    def final_distance(self) -> Array:
        """The distance of the final rise [m] is $49 F_b^{5/8}$ below $F_b = 55$, and $119 F_b^{2/5}$ above."""
        return jnp.where(self.buoyancy < 55, 49 * power(self.buoyancy, 5 / 8), 119 * power(self.buoyancy, 2 / 5))

    def rise(self, distance: Array, wind: Array, entrainment: Floats) -> Array:
        r"""Briggs's rise [m], $\Delta h^3 = 3 F_m x / \beta^2 u^2 + 3 F_b x^2 / 2 \beta^2 u^3$, with no limit."""
        time = distance / wind
        return power(3 * time * (self.momentum + self.buoyancy * time / 2) / (entrainment**2 * wind), 1 / 3)

    def own_spreads(self, rise: Array) -> tuple[Numbers, Numbers]:
        """The lateral and the vertical spread [m] that the air's turbulence has not made, after this `rise` [m]."""
        return buoyant_spread(rise), buoyant_spread(rise)


class VolumeTop(StackTop):
    """A release with no fluxes, which starts with the spreads `sigma_y0` and `sigma_z0` [m]."""

    sigma_y0: Numbers
    sigma_z0: Numbers

    rises = False

    @property
    def final_distance(self) -> Array:
        return jnp.zeros_like(self.height)

    def rise(self, distance: Array, wind: Array, entrainment: Floats) -> Array:
        return jnp.zeros_like(distance / wind)

    def own_spreads(self, rise: Array) -> tuple[Numbers, Numbers]:
        return self.sigma_y0, jnp.maximum(self.sigma_z0, 1e-5)


class AreaTop(VolumeTop):
    """An element of an area. AERMOD takes its trial sigma_w from the element before, which makes a fixed point."""

    trials = 4


def top_of(column: Column, spot: Spot) -> StackTop:
    """A `spot` with an exit is a stack, one with a `sigma_y0` is a volume, and any other is an element of an area."""
    if spot.diameter is not None:
        return _stack_top(column, spot)
    air = column.at(spot.height).floored()
    zero = jnp.zeros_like(air.wind)
    height = zero + spot.height
    if spot.sigma_y0 is None:
        return AreaTop(height, height, air, zero, zero, 0.0, spot.sigma_z0)
    return VolumeTop(height, height, air, zero, zero, spot.sigma_y0, spot.sigma_z0)


def _stack_top(column: Column, spot: Spot) -> StackTop:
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


def buoyant_spread(rise: Array) -> Array:
    r"""The spread that a plume gains by its own rise, $0.4 \Delta h / \sqrt2$ [m]."""
    return 0.4 / math.sqrt(2) * rise


def penetration(top: StackTop, depth: Array, stiffness: Array) -> tuple[Array, Array]:
    r"""The share p of a plume that passes a lid, which is a `depth` D [m] above its release, and that share's rise [m].

    With the `stiffness` $u N^2$ [m/s3] and $P = F_b / u N^2 D^3$, the rise in the air aloft is $\eta D$, where
    $\eta^3 = 2.6^3 P + (2/3)^3$. Then $p = 3/2 - 1/\eta$, within 0 to 1.
    """
    # ln(3 eta / 2), which is small for most stacks. AERMOD rounds (2/3)^3 to 0.296296.
    excess = jnp.log1p(27 / 8 * 17.576 * top.buoyancy / (stiffness * depth**3) - 1e-6) / 3
    eta = 2 / 3 * jnp.exp(excess)
    return jnp.clip(-1.5 * jnp.expm1(-excess), 0.0, 1.0), depth * jnp.where(eta < 2, 0.75 * eta + 0.5, eta)


def power(base: Array, exponent: float) -> Array:
    """A power of a positive `base`. On a CPU, exp and log together are quicker than `**`."""
    return jnp.exp(exponent * jnp.log(base))
